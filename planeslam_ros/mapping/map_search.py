"""Global localisation: searches the map for the latest keyframes, when no edge ties them to it."""

import math

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.chain import MIN_PAUSE_SECONDS, pause_between
from planeslam_ros.mapping.graph import MAIN, PoseGraph, Renumbering
from planeslam_ros.mapping.loops.correlation import WallImage
from planeslam_ros.mapping.loops.detectors import MAX_PLACE_DISTANCE, SAME_PLACE_RADIUS, middle_of, nearest_of_each_pass
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.oriented_points import OrientedPoints, oriented_points_of
from planeslam_ros.mapping.loops.submap import Submap, submap_around
from planeslam_ros.mapping.loops.trail import MAX_TRAIL_KEYFRAMES, Trail
from planeslam_ros.mapping.loops.verification import Match, Target, unrivalled
from planeslam_ros.mapping.loops.visibility import Views
from planeslam_ros.mapping.uncertainty import MAX_DRIFT_PER_METRE, SearchGate

# m and rad searched around a hint or a presumed pose, at least: more than a click in RViz is off, less than a room.
_NEARBY_DISTANCE, _NEARBY_ANGLE = 1.5, 0.6
_CELL = 0.25  # m, of the correlation; finer cells cost more over a whole map, and coarser ones start ICP too far off
_MAX_PEAKS = 8  # verified in one search; each costs ICP, but a twin of the place that is left out goes unnoticed
_MAX_PASSES = 2  # earlier visits tried for each peak; the second may have looked the way that the first did not
_MIN_SCORE = 0.65  # of `Agreement.score`; a loop needs none, but here no odometry supports the place
_MIN_FULL_OVERLAP = 0.85  # share, for a view that shows nothing but mapped surfaces; noise and edges take the rest
_MIN_SCORE_LEAD = 0.2  # in score, over any other place; twice a loop's, since no gate has ruled out the look-alikes
_SCORE_NOISE = 0.05  # in score; the noise between two matches of one place
_MIN_WALL_LENGTH = 14.0  # m of wall that a query must show: any corner fits any other
# In m and rad; chance does not put a robot down so exactly in a twin of its place.
_MAX_UNMOVED_CORRECTION = np.repeat([0.05, 0.02], 3)
_MAX_SPEED = 1.5  # m/s, a brisk walk; it bounds how far the robot went during a pause
_STOREY_HEIGHT = 3.0  # m, a usual one; keyframes are grouped by the nearest multiple of it


class MapSearch:
    """Correlates the latest keyframes with the map's walls, and answers only when one place alone fits."""

    def __init__(self, graph: PoseGraph, trail: Trail, index: PlaceIndex) -> None:
        self._graph = graph
        self._trail = trail
        self._index = index
        self._image: WallImage | None = None
        self._first_of_run = len(graph)

    def drop_image(self) -> None:
        """The map may change from now on, so let go of the image of its walls."""
        self._image = None

    def renumber(self, place_of: Renumbering) -> None:
        """Follow a pruning of the graph."""
        self._first_of_run = place_of(self._first_of_run)

    def anywhere(self) -> Match | None:
        """Where the newest keyframe is, if one place of the whole map alone fits."""
        query = Views(self._trail.submap(MAX_TRAIL_KEYFRAMES))
        if not _shows_enough(query.submap):
            return None
        best = unrivalled(
            [match for match in self._matches_anywhere(query) if self._is_reachable(match)], _MIN_SCORE_LEAD
        )
        return best if best is not None and _is_conclusive(best) else None

    def near_hint(self, covariance: Floats) -> Match | None:
        """Where the newest keyframe is, when a hint of this 6x6 covariance has laid it about right in the graph.

        Of the places that fit alike the likeliest by the hint wins, and along a free direction the hint is kept.
        """
        gate = SearchGate(covariance)
        query = Views(self._trail.submap(MAX_TRAIL_KEYFRAMES))
        matches = self._matches_near(query, max(_NEARBY_DISTANCE, gate.distance), max(_NEARBY_ANGLE, gate.angle))
        top_score = max((match.agreement.score for match in matches), default=0.0)
        fitting = [match for match in matches if _supports_hint(match, gate, top_score)]
        if not fitting:
            return None
        min_score = max(match.agreement.score for match in fitting) - _MIN_SCORE_LEAD
        alike = [match for match in fitting if match.agreement.score > min_score]
        best = min(alike, key=lambda match: match.correction @ np.linalg.solve(covariance, match.correction))
        return best.with_prior(covariance[:3, :3])

    def up_near(self, position: Floats) -> Floats | None:
        """Up in the base's frame when the map was made nearest to this position, as seen from above."""
        graph = self._graph
        near = self._index.near(position, MAX_PLACE_DISTANCE, MAIN, self._trail.start)
        if not near:
            return None
        nearest = min(near, key=lambda k: np.linalg.norm(graph.poses[k, :2, 3] - position[:2]))
        return graph.poses[nearest, 2, :3].copy()

    def near_present_pose(self) -> Match | None:
        """The newest keyframe's match, if its views prove it to be near where the graph presumes it."""
        query = Views(self._trail.submap(MAX_TRAIL_KEYFRAMES))
        near = self._matches_near(query, _NEARBY_DISTANCE, _NEARBY_ANGLE)
        conclusive = [match for match in near if _is_conclusive(match)]
        for match in conclusive:
            if (np.abs(match.correction) < _MAX_UNMOVED_CORRECTION).all():
                return match
        if not conclusive:
            return None
        best = unrivalled(near + self._matches_anywhere(query), _MIN_SCORE_LEAD)
        if best is None:
            return None
        return next((match for match in conclusive if best.agrees_with(match.map_from_base)), None)

    def fits_nearby(self) -> bool:
        """Whether the newest keyframe can be near where the graph has it, though it may leave directions free."""
        query = Views(self._trail.submap(1))
        return any(match.is_consistent for match in self._matches_near(query, _NEARBY_DISTANCE, _NEARBY_ANGLE))

    def _matches_anywhere(self, query: Views) -> list[Match]:
        return [match for guess in self._peaks(query, math.inf, math.pi) for match in self._verify(query, guess)]

    def _matches_near(self, query: Views, distance: float, angle: float) -> list[Match]:
        """At the graph's own pose and at the peaks around it. None moves from that pose along a free direction."""
        origin = query.submap.origin
        matches = self._verify(query, pose.make(np.eye(3), origin))
        for guess in self._peaks(query, distance, angle):
            for match in self._verify(query, guess):
                if len(match.free):
                    slid_back = pose.make(match.target_from_query[:3, :3], origin + match.correction[:3])
                    matches += self._verify(query, slid_back)
                else:
                    matches.append(match)
        return matches

    def _peaks(self, query: Views, distance: float, angle: float) -> list[Pose]:
        """Guesses of `map_from_query` within this distance and angle of the graph's."""
        if self._image is None:
            self._image = self._wall_image()
        return self._image.search(query.submap.cloud.walls(), query.submap.origin, distance, angle, _MAX_PEAKS)

    def _is_reachable(self, match: Match) -> bool:
        """If the robot was lost by a pause between sessions, it cannot have gone far in that time.

        That does not hold from one run to the next: a computer's clock may have stood still while it was off.
        """
        graph = self._graph
        first = self._trail.start
        if first <= self._first_of_run or graph.islands[first - 1] != MAIN:
            return True
        last, keyframe = graph.keyframes[first - 1 : first + 1]
        pause = pause_between(last, keyframe)
        if last.session == keyframe.session or pause is None:
            return True
        began = match.map_from_base @ graph.between(len(graph) - 1, first)
        drift = MAX_DRIFT_PER_METRE * (graph.travel[-1] - graph.travel[first])
        reach = _MAX_SPEED * max(pause, MIN_PAUSE_SECONDS) + drift
        if len(self._trail) < MAX_TRAIL_KEYFRAMES:
            # It has most likely gone on into unmapped rooms, which may look like mapped ones.
            reach = min(reach, SAME_PLACE_RADIUS)
        return bool(np.linalg.norm(began[:3, 3] - graph.poses[first - 1, :3, 3]) < reach)

    def _wall_image(self) -> WallImage:
        graph = self._graph
        parts = []
        for k in (k for k in graph.members(MAIN) if k < self._trail.start):
            turned = oriented_points_of(graph.keyframes[k]).moved(pose.make(graph.poses[k, :3, :3], np.zeros(3)))
            parts.append(turned.walls().outline(_CELL / 2).moved(pose.make(np.eye(3), graph.poses[k, :3, 3])))
        return WallImage(OrientedPoints.join(parts), _CELL)

    def _verify(self, query: Views, map_from_query: Pose) -> list[Match]:
        """The match at a guess on each storey. Walls say nothing of height, so that is taken from each earlier pass."""
        graph = self._graph
        submap = query.submap
        position = map_from_query[:3, 3]
        near = self._index.near(position, MAX_PLACE_DISTANCE, MAIN, self._trail.start)
        storeys: dict[int, list[int]] = {}
        for k in near:
            height = graph.poses[k, 2, 3] - graph.poses[near[0], 2, 3]
            storeys.setdefault(round(height / _STOREY_HEIGHT), []).append(k)
        middle = pose.apply(map_from_query, middle_of(submap) - submap.origin)
        matches = []
        for keyframes in storeys.values():
            lift = (0, 0, graph.poses[keyframes[0], 2, 3] - position[2])
            for anchor in nearest_of_each_pass(graph, keyframes, middle + lift, middle + lift)[:_MAX_PASSES]:
                target = Target(submap_around(graph, anchor, self._trail.start, MAX_TRAIL_KEYFRAMES))
                matches.append(target.match(query, _level_with(target.submap, map_from_query)))
                if matches[-1].is_consistent and matches[-1].agreement.score > _MIN_SCORE:
                    break
        return matches


def _level_with(target: Submap, map_from_query: Pose) -> Pose:
    return pose.make(map_from_query[:3, :3], (map_from_query[:3, 3] - target.origin) * np.array([1.0, 1.0, 0.0]))


def _shows_enough(query: Submap) -> bool:
    return len(query.cloud.walls().outline(_CELL)) * _CELL >= _MIN_WALL_LENGTH


def _supports_hint(match: Match, hint: SearchGate, top_score: float) -> bool:
    """Whether a match near a hint is to be accepted.

    If the view lies wholly on the map and constrains every direction, only its total conflict is tested, since a
    passer-by in the map can raise that of one direction. If it lies partly off the map, it must also be inside the
    hint's gate and have about the best score.
    """
    covered = match.agreement.overlap > _MIN_FULL_OVERLAP
    if covered and not len(match.free):
        return not match.conflicts
    if covered:
        return match.is_consistent
    among_the_best = match.agreement.score > top_score - _SCORE_NOISE
    return match.is_consistent and hint.admits(match.correction, match.information) and among_the_best


def _is_conclusive(match: Match) -> bool:
    return match.is_consistent and not len(match.free) and match.agreement.score > _MIN_SCORE
