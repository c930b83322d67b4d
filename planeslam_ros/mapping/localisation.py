"""Finds the robot in the map when nothing ties it there."""

import math

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.chain import pause_between
from planeslam_ros.mapping.graph import MAIN, PoseGraph
from planeslam_ros.mapping.loops.correlation import WallImage
from planeslam_ros.mapping.loops.detectors import NEAR, middle_of, nearest_of_each_pass
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.submap import LONGEST_TRAIL, Cloud, Submap, Trail, cloud_of, submap_around
from planeslam_ros.mapping.loops.verification import Match, Target, unrivalled
from planeslam_ros.mapping.loops.visibility import Views
from planeslam_ros.mapping.uncertainty import DRIFT_A_METRE

HINT_DISTANCE, HINT_ANGLE = 1.5, 0.6
"""How far off a hint may be, in metres and radians."""

_CELL = 0.25  # metres
_MOST_PEAKS = 8
_MOST_PASSES = 2  # tried for each peak
_LEAST_SCORE = 0.65  # higher than a loop needs: no odometry vouches for the place
_LEAD = 0.2  # in score, over any other place
_LEAST_WALLS = 14.0  # metres of wall that a query must show: any corner fits any other
_TOP_SPEED = 1.5  # m/s
_STOREY = 1.5  # metres of height that tell two floors apart


class Localiser:
    """Searches all the map's walls for the latest keyframes, and answers only when one place alone fits."""

    def __init__(self, graph: PoseGraph, trail: Trail, index: PlaceIndex) -> None:
        self._graph, self._trail, self._index = graph, trail, index
        self._image: WallImage | None = None

    def forget(self) -> None:
        """The map may change from now on, so let go of its picture."""
        self._image = None

    def locate(self, hinted: bool) -> Match | None:
        """Where the newest keyframe is. If `hinted`, the graph has it about right already."""
        submap = self._trail.submap(LONGEST_TRAIL)
        walls = submap.cloud.walls()
        if not hinted and _length(walls) < _LEAST_WALLS:
            return None
        if self._image is None:
            self._image = self._picture()
        distance, angle = (HINT_DISTANCE, HINT_ANGLE) if hinted else (math.inf, math.pi)
        guesses = self._image.search(walls, submap.origin, distance, angle, _MOST_PEAKS)
        query = Views(submap)
        matches = [match for guess in guesses for match in self._verify(query, guess)]
        if hinted:
            sound = [match for match in matches if match.is_sound]
            return unrivalled(sound) or min(sound, key=lambda match: np.linalg.norm(match.step), default=None)
        best = unrivalled([match for match in matches if self._is_reachable(match)], _LEAD)
        sure = best is not None and best.is_sound and not len(best.free) and best.agreement.score > _LEAST_SCORE
        return best if sure else None

    def _is_reachable(self, match: Match) -> bool:
        """If the robot was lost by a pause between sessions, it cannot have gone far in that time."""
        graph, first = self._graph, self._trail.start
        if first <= graph.inherited or graph.islands[first - 1] != MAIN:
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
        for k in graph.members(MAIN):
            turned = cloud_of(graph.keyframes[k]).moved(pose.make(graph.poses[k, :3, :3], np.zeros(3)))
            parts.append(turned.walls().outline(_CELL / 2).moved(pose.make(np.eye(3), graph.poses[k, :3, 3])))
        return WallImage(Cloud.join(parts), _CELL)

    def _verify(self, query: Views, map_from_query: Pose) -> list[Match]:
        """The match at a guess on each storey. Walls say nothing of height, so each pass lends its own."""
        graph, submap = self._graph, query.submap
        position = map_from_query[:3, 3]
        near = self._index.near(position, 2 * NEAR, MAIN, len(graph))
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


def _length(walls: Cloud) -> float:
    return len(walls.outline(_CELL)) * _CELL
