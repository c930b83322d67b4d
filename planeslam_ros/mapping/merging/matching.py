"""Lays the surroundings of one keyframe on those of another, whichever sensors saw them."""

from collections import OrderedDict
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.detectors import Detector
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.oriented_points import OrientedPoints
from planeslam_ros.mapping.loops.submap import Submap, submap_around
from planeslam_ros.mapping.loops.verification import Match, Target
from planeslam_ros.mapping.loops.visibility import Agreement, Views
from planeslam_ros.mapping.map_matcher import CELL
from planeslam_ros.mapping.merging.optimisation import between
from planeslam_ros.mapping.uncertainty import SearchGate
from planeslam_ros.odometry.outputs import Keyframe

SHORT_HALF, LONG_HALF = 5, 12
"""Keyframes to either side of a submap's anchor: for a closure, and for telling one place from all others."""
MAX_BASE_HEIGHT = 2.0
"""In m. Two rigs' bases on one floor differ by less in height, even a hand-held one's; storeys differ by more."""

_MAX_TRACKING_DISTANCE, _MAX_TRACKING_ANGLE = 0.5, 0.1  # m and rad of a gate within which ICP needs no search
_MIN_SCORE_LEAD = 0.1  # in score, of the best fit over a different one; a smaller lead may be noise
# In m and rad. Nearer poses are one answer: this is more than ICP's scatter, and less than a door's width.
_MAX_SAME_DISTANCE, _MAX_SAME_ANGLE = 0.3, 0.08
_MIN_WHOLE_OVERLAP = 0.8  # share of a query on its target, at which the other way round can show little more
_KEPT_TARGETS = 48  # the latest used; each takes a few megabytes, and longer to make than a match
_HEIGHT_BIN = 0.1  # m; well within what ICP mends
_MAX_HEIGHT = 10.0  # m above or below a submap's anchor, of the level surfaces that are compared
_MIN_LEVEL_NORMAL_Z = 0.9  # 26 degrees off level, which allows for noisy normals
_MIN_OTHER_HEIGHT = 0.2  # m; ICP leads guesses that differ by less to one answer


@dataclass(frozen=True, eq=False)
class Alignment:
    """A match, as it places one keyframe, the query's anchor. The match itself may have been made the other way round.

    It holds no submaps, so that a long overlap takes little memory.

    Attributes:
        map_from_base: where it puts `keyframe`, with `anchor` where the graph had it then.
        edge: the closure, with its lower end first.
        information, free, agreement, is_consistent, fits_but_for_furniture: as of the match.
    """

    keyframe: int
    anchor: int
    map_from_base: Pose
    edge: Edge
    information: Floats
    free: Floats
    agreement: Agreement
    is_consistent: bool
    fits_but_for_furniture: bool

    @classmethod
    def of(cls, match: Match, keyframe: int, anchor: int, map_from_base: Pose) -> "Alignment":
        """What is to be kept of a match."""
        edge = match.edge()
        edge = between(edge.first, edge.second, edge)
        verdicts = match.is_consistent, match.is_consistent or match.fits_but_for_furniture
        return cls(keyframe, anchor, map_from_base, edge, match.information, match.free, match.agreement, *verdicts)

    @property
    def is_full(self) -> bool:
        """Whether it constrains every direction."""
        return not len(self.free)

    @property
    def score(self) -> float:
        """As `Agreement.score`."""
        return self.agreement.score

    def apart_from(self, map_from_base: Pose) -> Floats:
        """The step in fixed axes from another pose of the keyframe to this one, but for what is left free."""
        step = pose.difference(self.map_from_base, map_from_base)
        step[:3] -= self.free.T @ (self.free @ step[:3])
        return step


class Matcher:
    """Matches submaps of one graph. After the graph has moved a target, `forget` it."""

    def __init__(self, graph: PoseGraph) -> None:
        self.graph = graph
        self.index = PlaceIndex(graph)
        self._detector = Detector(graph, self.index)
        self._targets: OrderedDict[int, Target] = OrderedDict()
        self._query_as_target: Target | None = None

    def forget(self) -> None:
        """Let go of the submaps that were made so far."""
        self._targets.clear()

    def lay(self, k: int, map_from_base: Pose) -> None:
        """Move a keyframe's island so that the keyframe has this pose."""
        graph = self.graph
        motion = map_from_base @ pose.inverse(graph.poses[k])
        graph.move(graph.islands[k], pose.from_row(pose.to_row(motion)))  # made rigid anew, or rounding compounds

    def query(self, k: int, half: int) -> Views:
        """The submap round a keyframe, where it lies now."""
        return Views(submap_around(self.graph, k, len(self.graph), half))

    def target(self, anchor: int) -> Target:
        """The submap round a keyframe, for queries to be laid on."""
        if anchor not in self._targets:
            self._targets[anchor] = Target(submap_around(self.graph, anchor, len(self.graph), LONG_HALF))
            if len(self._targets) > _KEPT_TARGETS:
                self._targets.popitem(last=False)
        self._targets.move_to_end(anchor)
        return self._targets[anchor]

    def contradicts(self, query: Views, anchor: int) -> bool:
        """Whether the query cannot be where it lies now."""
        target = self.target(anchor)
        return target.contradicts(query, query.submap.seen_from(target.submap))

    def shared_walls(self, query: Views, fit: Alignment) -> OrientedPoints:
        """The query's walls that the target saw too, in the map and as seen from above."""
        target, submap = self.target(fit.anchor), query.submap
        turn = fit.map_from_base[:3, :3] @ submap.map_from_anchor[:3, :3].T
        walls = submap.sample.walls().moved(pose.make(turn, fit.map_from_base[:3, 3] - target.submap.origin))
        seen = walls[target.views.classify(walls.points, walls.normals) > 0]
        return seen.moved(pose.make(np.eye(3), target.submap.origin)).outline(CELL)

    def within(self, query: Views, anchor: int, gate: SearchGate) -> list[Alignment]:
        """The fits from where the query lies now, and from wherever else in the gate its walls fit."""
        target = self.target(anchor).submap
        if gate.distance < _MAX_TRACKING_DISTANCE and gate.angle < _MAX_TRACKING_ANGLE:
            return [self.fit(query, anchor, query.submap.seen_from(target))]
        return [self.fit(query, anchor, guess) for guess in self._detector.align(query.submap, target, gate)]

    def at_any_height(self, query: Views, anchor: int, target_from_query: Pose) -> Alignment:
        """The fit from a guess that says nothing of height: floor on floor, or else base beside base."""
        rise = _rise(query.submap, self.target(anchor).submap)
        fits = []
        for height in (rise, 0.0) if abs(rise) > _MIN_OTHER_HEIGHT else (rise,):
            guess = target_from_query.copy()
            guess[2, 3] = height
            fits.append(self.fit(query, anchor, guess))
            if fits[-1].is_consistent:
                return fits[-1]
        return fits[0]

    def fit(self, query: Views, anchor: int, target_from_query: Pose) -> Alignment:
        """ICP from a guess. A camera sees little of what a lidar does, so unlike sensors are tried both ways."""
        target, k = self.target(anchor), query.submap.anchor
        if query.submap.planar:  # a 2D laser cannot mend a height that a ride in a lift has left a little off
            target_from_query = pose.make(target_from_query[:3, :3], target_from_query[:3, 3] * (1 - pose.UP))
        match = target.match(query, target_from_query)
        are_unlike = self.graph.keyframes[k].sensor != self.graph.keyframes[anchor].sensor
        if are_unlike and match.agreement.overlap < _MIN_WHOLE_OVERLAP:
            reverse = self._reversed(query.submap, target, match.target_from_query)
            if reverse.agreement.overlap > match.agreement.overlap:
                return reverse
        return Alignment.of(match, k, anchor, match.map_from_base)

    def _reversed(self, query: Submap, target: Target, target_from_query: Pose) -> Alignment:
        piece = self.query(target.submap.anchor, SHORT_HALF)
        if self._query_as_target is None or self._query_as_target.submap is not query:
            self._query_as_target = Target(query)
        match = self._query_as_target.match(piece, pose.inverse(target_from_query))
        map_from_base = target.submap.map_from_anchor @ pose.inverse(match.map_from_base) @ query.map_from_anchor
        return Alignment.of(match, query.anchor, target.submap.anchor, map_from_base)


def is_small(step: Floats) -> bool:
    """Whether two poses that differ by this six-vector are one answer."""
    distance, angle = pose.lengths(step)
    return distance < _MAX_SAME_DISTANCE and angle < _MAX_SAME_ANGLE


def as_good_as_best(fits: list[Alignment]) -> list[Alignment]:
    """The fits whose scores do not tell them from the best, the best first."""
    ranked = sorted(fits, key=lambda fit: -fit.score)
    return [fit for fit in ranked if fit.score > ranked[0].score - _MIN_SCORE_LEAD]


def sole_best(fits: list[Alignment]) -> Alignment | None:
    """The best fit, unless another place fits nearly as well."""
    alike = as_good_as_best(fits)
    return alike[0] if alike and all(is_small(alike[0].apart_from(fit.map_from_base)) for fit in alike) else None


def for_matching(keyframe: Keyframe) -> Keyframe:
    """A 2D laser's keyframe with its scan lowered to the base, so that lasers at unlike heights see each other's."""
    if keyframe.sensor != "laser":
        return keyframe
    lowering = pose.make(np.eye(3), -keyframe.base_from_sensor[2, 3] * pose.UP)
    points = pose.apply(lowering.astype(np.float32), keyframe.points)
    return replace(keyframe, points=points, base_from_sensor=lowering @ keyframe.base_from_sensor)


def _rise(query: Submap, target: Submap) -> float:
    """How far above the target's anchor the query's is, if their floors and ceilings are to meet; 0 without any."""
    reach = round(MAX_BASE_HEIGHT / _HEIGHT_BIN)
    scores = sum(
        np.correlate(np.pad(_levels(target, facing), reach), _levels(query, facing), "valid") for facing in (1, -1)
    )
    return (int(np.argmax(scores)) - reach) * _HEIGHT_BIN if np.any(scores) else 0.0


def _levels(submap: Submap, facing: int) -> Floats:
    """The histogram over height of the points that face up, or down."""
    heights = submap.cloud.points[facing * submap.cloud.normals[:, 2] > _MIN_LEVEL_NORMAL_Z, 2]
    return np.histogram(heights, round(2 * _MAX_HEIGHT / _HEIGHT_BIN), (-_MAX_HEIGHT, _MAX_HEIGHT))[0].astype(float)
