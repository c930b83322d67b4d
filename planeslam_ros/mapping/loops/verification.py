"""From a detector's guesses to a closure that can be believed, or to none."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.loops.submap import Submap
from planeslam_ros.mapping.loops.visibility import Agreement, Views, compare
from planeslam_ros.mapping.snapshot import Edge
from planeslam_ros.mapping.solver import LEAST_INFORMATION
from planeslam_ros.odometry.matching.icp import register
from planeslam_ros.odometry.matching.surfels import Surfels

_REACH = 0.4  # metres that a guess may be off
_SURFEL_CELL = 0.15  # metres
_LEAST_OVERLAP = 0.4
_MOST_CONFLICT = 0.08
_MOST_WORST_CONFLICT = 0.2
_CONTRADICTION = 0.25  # a conflict that no door or passer-by explains
_LEAD = 0.1  # in score, that the best match must have over a different one
_SAME_DISTANCE, _SAME_ANGLE = 0.3, 0.08  # metres and radians within which two matches are one
# A submap is not quite rigid, so no closure is surer than this, however many points agree. One sigma.
_SUBMAP_ERROR = np.diag(np.array([0.01, 0.01, 0.01, 0.002, 0.002, 0.002]) ** 2)
_HELD_TO_THE_PLANE = np.diag([0.0, 0.0, 1e6, 1e6, 1e6, 0.0])  # what a 2D laser does not measure, it assumes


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
    def step(self) -> Floats:
        """From where the graph has the query's anchor to there, in fixed axes; nothing along a free direction."""
        return self.apart_from(self.query.map_from_anchor)

    @property
    def conflicts(self) -> bool:
        """Whether more of either submap lies in the other's free space than doors and passers-by explain."""
        return self.agreement.conflict >= _MOST_CONFLICT

    @property
    def is_sound(self) -> bool:
        """Whether the submaps overlap enough, and neither has surfaces in the other's free space."""
        seen = self.agreement
        consistent = not self.conflicts and seen.worst_conflict < _MOST_WORST_CONFLICT
        return consistent and seen.overlap > _LEAST_OVERLAP and bool(self.information.any())

    def apart_from(self, map_from_base: Pose) -> Floats:
        """The step from another pose of the anchor to this one, but for what this match leaves free."""
        step = pose.difference(self.map_from_base, map_from_base)
        step[:3] -= self.free.T @ (self.free @ step[:3])
        return step

    def agrees_with(self, map_from_base: Pose) -> bool:
        """Whether another pose of the anchor is the same answer."""
        step = self.apart_from(map_from_base)
        return bool(np.linalg.norm(step[:3]) < _SAME_DISTANCE and np.linalg.norm(step[3:]) < _SAME_ANGLE)

    def with_prior(self, covariance: Floats) -> "Match":
        """This match, with a position of this 3x3 covariance standing in along the directions that it leaves free."""
        information = self.information.copy()
        information[:3, :3] += self.free.T @ np.linalg.inv(self.free @ covariance @ self.free.T) @ self.free
        return replace(self, information=information)

    def edge(self) -> Edge:
        """The closure."""
        axes = pose.turn_axes(self.map_from_base[:3, :3])
        known = self.information + _HELD_TO_THE_PLANE if self.query.planar else self.information
        information = axes.T @ np.linalg.solve(np.eye(6) + known @ _SUBMAP_ERROR, known) @ axes + LEAST_INFORMATION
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
        fit = register(sample.points, sample.normals, self._surfels, guess, _REACH, query.submap.planar)
        free = fit.degeneracy.translations @ fit.pose[:3, :3].T
        return Match(query.submap, self.submap, fit.pose, fit.information, free, compare(query, self.views, fit.pose))

    def contradicts(self, query: Views, target_from_query: Pose) -> bool:
        """Whether the query cannot be there."""
        return compare(query, self.views, target_from_query).conflict > _CONTRADICTION


def unrivalled(matches: list[Match], lead: float = _LEAD) -> Match | None:
    """The best match, unless another place fits nearly as well."""
    if not matches:
        return None
    best = max(matches, key=lambda match: match.agreement.score)
    rivals = (match for match in matches if match.agreement.score > best.agreement.score - lead)
    return best if all(best.agrees_with(match.map_from_base) for match in rivals) else None
