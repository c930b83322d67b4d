"""Finds the robot in the map when nothing ties it there."""

import math

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.graph import MAIN, PoseGraph
from planeslam_ros.mapping.loops.correlation import WallImage
from planeslam_ros.mapping.loops.detectors import NEAR, middle_of, nearest_of_each_pass
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.submap import LONGEST_TRAIL, Cloud, Submap, Trail, cloud_of, submap_around
from planeslam_ros.mapping.loops.verification import Match, Target, unrivalled
from planeslam_ros.mapping.loops.visibility import Views

HINT_DISTANCE, HINT_ANGLE = 1.5, 0.6
"""How far off a hint may be, in metres and radians."""

_CELL = 0.25  # metres
_MOST_PEAKS = 8
_MOST_PASSES = 2  # tried for each peak
_LEAST_SCORE = 0.6  # higher than a loop needs: no odometry vouches for the place
_LEAD = 0.2  # in score, over any other place
_LEAST_WALLS = 14.0  # metres of wall that a query must show: any corner fits any other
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
        best = unrivalled(matches, _LEAD)
        sure = best is not None and best.is_sound and not len(best.free) and best.agreement.score > _LEAST_SCORE
        return best if sure else None

    def _picture(self) -> WallImage:
        graph = self._graph
        parts = [
            cloud_of(graph.keyframes[k]).moved(graph.poses[k]).walls().outline(_CELL / 2) for k in graph.members(MAIN)
        ]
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
    return pose.make(map_from_query[:3, :3], (map_from_query[:3, 3] - target.origin) * (1, 1, 0))


def _length(walls: Cloud) -> float:
    return len(walls.outline(_CELL)) * _CELL
