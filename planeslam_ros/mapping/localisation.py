"""Finds the robot in the map when nothing ties it there."""

import math

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.chain import pause_between
from planeslam_ros.mapping.graph import MAIN, PoseGraph
from planeslam_ros.mapping.loops.correlation import WallImage
from planeslam_ros.mapping.loops.detectors import NEAR, middle_of, nearest_of_each_pass
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.submap import LONGEST_TRAIL, Cloud, Submap, Trail, cloud_of, submap_around
from planeslam_ros.mapping.loops.verification import Match, Target, unrivalled
from planeslam_ros.mapping.loops.visibility import Views
from planeslam_ros.mapping.uncertainty import DRIFT_A_METRE, Window

HINT_DISTANCE, HINT_ANGLE = 1.5, 0.6
"""How far off a hint may be, in metres and radians."""

_CELL = 0.25  # metres
_MOST_PEAKS = 8
_MOST_PASSES = 2  # tried for each peak
_LEAST_SCORE = 0.65  # higher than a loop needs: no odometry vouches for the place
_FULL_OVERLAP = 0.85  # of a view that shows nothing but mapped surfaces, less noise and edges
_LEAD = 0.2  # in score, over any other place
_TIE = 0.05  # in score; the noise between two matches of one place
_LEAST_WALLS = 14.0  # metres of wall that a query must show: any corner fits any other
_UNMOVED = np.repeat([0.05, 0.02], 3)  # m and rad; chance does not put a robot down so exactly in a twin of its place
_TOP_SPEED = 1.5  # m/s
_STOREY = 1.5  # metres of height that tell two floors apart


class Localiser:
    """Searches all the map's walls for the latest keyframes, and answers only when one place alone fits."""

    def __init__(self, graph: PoseGraph, trail: Trail, index: PlaceIndex) -> None:
        self._graph, self._trail, self._index = graph, trail, index
        self._image: WallImage | None = None
        self._first_of_run = len(graph)

    def forget(self) -> None:
        """The map may change from now on, so let go of its picture."""
        self._image = None

    def locate(self) -> Match | None:
        """Where the newest keyframe is, if one place of the whole map alone fits."""
        query = Views(self._trail.submap(LONGEST_TRAIL))
        if not _shows_enough(query.submap):
            return None
        best = unrivalled([match for match in self._matches_anywhere(query) if self._is_reachable(match)], _LEAD)
        return best if best is not None and _is_conclusive(best) else None

    def follow_hint(self, covariance: Floats) -> Match | None:
        """Where the newest keyframe is, when a hint of this 6x6 covariance has laid it about right in the graph.

        Of the places that fit alike the likeliest by the hint wins, and along a free direction the hint stands.
        """
        window = Window(covariance)
        query = Views(self._trail.submap(LONGEST_TRAIL))
        matches = self._matches_near(query, max(HINT_DISTANCE, window.distance), max(HINT_ANGLE, window.angle))
        top_score = max((match.agreement.score for match in matches), default=0.0)
        fitting = [match for match in matches if _bears_out(match, window, top_score)]
        if not fitting:
            return None
        least_score = max(match.agreement.score for match in fitting) - _LEAD
        alike = [match for match in fitting if match.agreement.score > least_score]
        best = min(alike, key=lambda match: match.step @ np.linalg.solve(covariance, match.step))
        return best.with_prior(covariance[:3, :3])

    def up_near(self, position: Floats) -> Floats | None:
        """Up in the base's frame when the map was made nearest to this position, as seen from above."""
        graph = self._graph
        near = self._index.near(position, 2 * NEAR, MAIN, self._trail.start)
        if not near:
            return None
        nearest = min(near, key=lambda k: np.linalg.norm(graph.poses[k, :2, 3] - position[:2]))
        return graph.poses[nearest, 2, :3].copy()

    def confirm(self) -> Match | None:
        """The newest keyframe's match, if its views prove it to be near where the graph presumes it."""
        query = Views(self._trail.submap(LONGEST_TRAIL))
        near = self._matches_near(query, HINT_DISTANCE, HINT_ANGLE)
        conclusive = [match for match in near if _is_conclusive(match)]
        for match in conclusive:
            if (np.abs(match.step) < _UNMOVED).all():
                return match
        best = unrivalled(near + self._matches_anywhere(query), _LEAD) if conclusive else None
        return next((match for match in conclusive if best and best.agrees_with(match.map_from_base)), None)

    def fits_nearby(self) -> bool:
        """Whether the newest keyframe can be near where the graph has it, though it may leave directions free."""
        query = Views(self._trail.submap(1))
        return any(match.is_sound for match in self._matches_near(query, HINT_DISTANCE, HINT_ANGLE))

    def _matches_anywhere(self, query: Views) -> list[Match]:
        return [match for guess in self._peaks(query, math.inf, math.pi) for match in self._verify(query, guess)]

    def _matches_near(self, query: Views, distance: float, angle: float) -> list[Match]:
        """At the graph's own pose and at the peaks around it. None moves from that pose along a free direction."""
        origin = query.submap.origin
        matches = self._verify(query, pose.make(np.eye(3), origin))
        for guess in self._peaks(query, distance, angle):
            for match in self._verify(query, guess):
                slid_back = pose.make(match.target_from_query[:3, :3], origin + match.step[:3])
                matches += self._verify(query, slid_back) if len(match.free) else [match]
        return matches

    def _peaks(self, query: Views, distance: float, angle: float) -> list[Pose]:
        """Guesses of `map_from_query` within this distance and angle of the graph's."""
        if self._image is None:
            self._image = self._picture()
        return self._image.search(query.submap.cloud.walls(), query.submap.origin, distance, angle, _MOST_PEAKS)

    def _is_reachable(self, match: Match) -> bool:
        """If the robot was lost by a pause between sessions, it cannot have gone far in that time.

        That does not hold from one run to the next: a computer's clock may have stood still while it was off.
        """
        graph, first = self._graph, self._trail.start
        if first <= self._first_of_run or graph.islands[first - 1] != MAIN:
            return True
        last, keyframe = graph.keyframes[first - 1 : first + 1]
        pause = pause_between(last, keyframe)
        if last.session == keyframe.session or pause is None:
            return True
        began = match.map_from_base @ graph.between(len(graph) - 1, first)
        reach = _TOP_SPEED * max(pause, 1.0) + DRIFT_A_METRE * (graph.travel[-1] - graph.travel[first])
        if len(self._trail) < LONGEST_TRAIL:
            reach = min(reach, NEAR)  # it has most likely gone on into unmapped rooms, which may look like mapped ones
        return bool(np.linalg.norm(began[:3, 3] - graph.poses[first - 1, :3, 3]) < reach)

    def _picture(self) -> WallImage:
        graph = self._graph
        parts = []
        for k in (k for k in graph.members(MAIN) if k < self._trail.start):
            turned = cloud_of(graph.keyframes[k]).moved(pose.make(graph.poses[k, :3, :3], np.zeros(3)))
            parts.append(turned.walls().outline(_CELL / 2).moved(pose.make(np.eye(3), graph.poses[k, :3, 3])))
        return WallImage(Cloud.join(parts), _CELL)

    def _verify(self, query: Views, map_from_query: Pose) -> list[Match]:
        """The match at a guess on each storey. Walls say nothing of height, so each pass lends its own."""
        graph, submap = self._graph, query.submap
        position = map_from_query[:3, 3]
        near = self._index.near(position, 2 * NEAR, MAIN, self._trail.start)
        storeys: dict[int, list[int]] = {}
        for k in near:
            storeys.setdefault(round((graph.poses[k, 2, 3] - graph.poses[near[0], 2, 3]) / (2 * _STOREY)), []).append(k)
        middle = pose.apply(map_from_query, middle_of(submap) - submap.origin)
        matches = []
        for keyframes in storeys.values():
            lift = (0, 0, graph.poses[keyframes[0], 2, 3] - position[2])
            for anchor in nearest_of_each_pass(graph, keyframes, middle + lift, middle + lift)[:_MOST_PASSES]:
                target = Target(submap_around(graph, anchor, self._trail.start, LONGEST_TRAIL))
                matches.append(target.match(query, _level_with(target.submap, map_from_query)))
                if matches[-1].is_sound and matches[-1].agreement.score > _LEAST_SCORE:
                    break
        return matches


def _level_with(target: Submap, map_from_query: Pose) -> Pose:
    return pose.make(map_from_query[:3, :3], (map_from_query[:3, 3] - target.origin) * np.array([1.0, 1.0, 0.0]))


def _shows_enough(query: Submap) -> bool:
    return len(query.cloud.walls().outline(_CELL)) * _CELL >= _LEAST_WALLS


def _bears_out(match: Match, hint: Window, top_score: float) -> bool:
    """Whether a match near a hint is to be believed.

    A view that lies wholly on the map and fixes every direction is, though the map holds a passer-by where it saw none.
    One that lies partly off the map must be where the hint allows, and score the best of all.
    """
    covered = match.agreement.overlap > _FULL_OVERLAP
    if covered and not len(match.free):
        return not match.conflicts
    if covered:
        return match.is_sound
    return match.is_sound and hint.admits(match.step, match.information) and match.agreement.score > top_score - _TIE


def _is_conclusive(match: Match) -> bool:
    return match.is_sound and not len(match.free) and match.agreement.score > _LEAST_SCORE
