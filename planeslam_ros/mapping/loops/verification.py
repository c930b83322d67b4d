"""Geometric verification: refines a detector's guess by ICP, and tests whether the two submaps then agree.

The query is the submap of the latest keyframes, and the target is the earlier submap that it is laid on.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.loops.submap import Submap
from planeslam_ros.mapping.loops.visibility import Agreement, Views, compare, wall_conflict
from planeslam_ros.mapping.snapshot import Edge
from planeslam_ros.mapping.solver import MIN_INFORMATION
from planeslam_ros.odometry.matching.icp import register
from planeslam_ros.odometry.matching.surfels import Surfels

# In m. ICP pairs points this far apart: more than a cell of the correlation, and less than the gap to another wall.
_MAX_GUESS_ERROR = 0.4
_SURFEL_CELL = 0.15  # m; smaller cells hold too few thinned points, and larger ones merge a door jamb with its wall
_MIN_OVERLAP = 0.4  # share of the query; less lets any corner fit, and more refuses a place seen from another side
_MAX_CONFLICT = 0.08  # share; doors and passers-by cause some at the true place, and a higher limit admits twins
_MAX_DIRECTION_CONFLICT = 0.2  # the same for one direction; higher, since one opened door is much of a corridor's end
# Among moved furniture: the overlap, and the two conflicts. Those also allow for a new partition.
_MIN_MOVED_OVERLAP, _MAX_MOVED_CONFLICTS = 0.5, (0.15, 0.3)
_MAX_LOOSE_CONFLICTS = (0.35, 0.5)  # the same where the long walls agree; a 2D laser sees little but furniture
_MAX_WALL_CONFLICT = 0.04  # share of the long walls that is refuted at the true place, by a door or two
_MIN_CONTRADICTION = 0.25  # share of conflict that no door or passer-by explains
_MIN_SCORE_LEAD = 0.1  # in score, of the best match over a different one; a smaller lead may be noise
_MAX_FREE_COSINE = 0.5  # of a free direction with up, under which a match measures the height
# In m and rad. Nearer matches are one answer: this is more than ICP's scatter, and less than a door's width.
_MAX_SAME_DISTANCE, _MAX_SAME_ANGLE = 0.3, 0.08
# A submap is not quite rigid, so no closure is more exact than these sigmas in m and rad, however many points agree.
SUBMAP_SIGMAS = np.repeat([0.01, 0.002], 3)
_SUBMAP_COVARIANCE = np.diag(SUBMAP_SIGMAS**2)  # m^2 and rad^2
# A 2D laser measures no height or tilt, so they are held to 1 mm and 1 mrad. Else the graph could be singular.
_PLANAR_INFORMATION = np.diag([0.0, 0.0, 1e6, 1e6, 1e6, 0.0])


@dataclass(frozen=True, eq=False)
class Match:
    """A query laid on a target.

    Attributes:
        information: 6x6 in the map's fixed axes; zero along what the two leave free.
        free: (0 to 3, 3) the directions of translation that they leave free.
    """

    query: Submap
    target: Submap
    target_from_query: Pose
    information: Floats
    free: Floats
    agreement: Agreement

    @cached_property
    def map_from_base(self) -> Pose:
        """Where it puts the query's anchor."""
        rotation = self.target_from_query[:3, :3] @ self.query.map_from_anchor[:3, :3]
        return pose.make(rotation, self.target.origin + self.target_from_query[:3, 3])

    @property
    def correction(self) -> Floats:
        """From where the graph has the query's anchor to there, in fixed axes; nothing along a free direction."""
        return self.apart_from(self.query.map_from_anchor)

    @property
    def height_error(self) -> float:
        """By how much the graph has the query too high. Where the views do not tell, the two bases should be level."""
        is_measured = not self.query.planar and np.linalg.norm(self.free[:, 2]) < _MAX_FREE_COSINE
        return float(self.query.origin[2] - (self.map_from_base[2, 3] if is_measured else self.target.origin[2]))

    @property
    def conflicts(self) -> bool:
        """Whether more of either submap lies in the other's free space than doors and passers-by explain."""
        return self.agreement.conflict >= _MAX_CONFLICT

    @property
    def is_consistent(self) -> bool:
        """Whether the submaps overlap enough, and neither has surfaces in the other's free space."""
        agreement = self.agreement
        consistent = not self.conflicts and agreement.direction_conflict < _MAX_DIRECTION_CONFLICT
        return consistent and agreement.overlap > _MIN_OVERLAP and bool(self.information.any())

    @property
    def fits_but_for_furniture(self) -> bool:
        """Whether most of the query lies on the target, and the conflict is no more than moved furniture causes.

        A look-alike passes this more easily than `is_consistent`, so it needs other support for the place.
        """
        agreement = self.agreement
        conflicts = np.array([agreement.conflict, agreement.direction_conflict])
        if agreement.overlap < _MIN_MOVED_OVERLAP or not self.information.any():
            return False
        if (conflicts < _MAX_MOVED_CONFLICTS).all():
            return True
        is_loose = bool((conflicts < _MAX_LOOSE_CONFLICTS).all())
        return is_loose and wall_conflict(self.query, self.target, agreement) < _MAX_WALL_CONFLICT

    def apart_from(self, map_from_base: Pose) -> Floats:
        """The step from another pose of the anchor to this one, but for what this match leaves free."""
        step = pose.difference(self.map_from_base, map_from_base)
        step[:3] -= self.free.T @ (self.free @ step[:3])
        return step

    def agrees_with(self, map_from_base: Pose) -> bool:
        """Whether another pose of the anchor is the same answer."""
        step = self.apart_from(map_from_base)
        return bool(np.linalg.norm(step[:3]) < _MAX_SAME_DISTANCE and np.linalg.norm(step[3:]) < _MAX_SAME_ANGLE)

    def with_prior(self, covariance: Floats) -> "Match":
        """This match, with a position of this 3x3 covariance as the prior along the directions that it leaves free."""
        information = self.information.copy()
        information[:3, :3] += self.free.T @ np.linalg.inv(self.free @ covariance @ self.free.T) @ self.free
        return replace(self, information=information)

    def edge(self) -> Edge:
        """The closure."""
        axes = pose.turn_axes(self.map_from_base[:3, :3])
        known = self.information + _PLANAR_INFORMATION if self.query.planar else self.information
        information = axes.T @ np.linalg.solve(np.eye(6) + known @ _SUBMAP_COVARIANCE, known) @ axes + MIN_INFORMATION
        motion = pose.inverse(self.target.map_from_anchor) @ self.map_from_base
        return Edge(self.target.anchor, self.query.anchor, motion, (information + information.T) / 2, True)


class Target:
    """A submap that queries are laid on."""

    def __init__(self, submap: Submap) -> None:
        self.submap = submap
        self.views = Views(submap)
        self._surfels = Surfels(submap.cloud.points, submap.cloud.normals, _SURFEL_CELL)

    def match(self, query: Views, guess: Pose) -> Match:
        """Refine a guess of `target_from_query` by ICP, and see how well the two then agree."""
        sample = query.submap.sample
        fit = register(sample.points, sample.normals, self._surfels, guess, _MAX_GUESS_ERROR, query.submap.planar)
        free = fit.degeneracy.translations @ fit.pose[:3, :3].T
        return Match(query.submap, self.submap, fit.pose, fit.information, free, compare(query, self.views, fit.pose))

    def contradicts(self, query: Views, target_from_query: Pose, refurnished: bool = False) -> bool:
        """Whether the query cannot be there. If the place may have been `refurnished`, long walls must conflict too."""
        agreement = compare(query, self.views, target_from_query)
        if agreement.conflict <= _MIN_CONTRADICTION:
            return False
        return not refurnished or wall_conflict(query.submap, self.submap, agreement) > _MAX_WALL_CONFLICT


def unrivalled(matches: list[Match], lead: float = _MIN_SCORE_LEAD) -> Match | None:
    """The best match, unless another place fits nearly as well."""
    if not matches:
        return None
    best = max(matches, key=lambda match: match.agreement.score)
    rivals = (match for match in matches if match.agreement.score > best.agreement.score - lead)
    return best if all(best.agrees_with(match.map_from_base) for match in rivals) else None
