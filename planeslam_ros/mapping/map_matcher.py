"""Lays a query on the map's walls, storey by storey. It proposes and verifies, and decides nothing."""

import math
from functools import cached_property

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Ints, Pose
from planeslam_ros.mapping.graph import MAIN, PoseGraph
from planeslam_ros.mapping.loops.correlation import WallImage
from planeslam_ros.mapping.loops.detectors import MAX_PLACE_DISTANCE, middle_of, nearest_of_each_pass
from planeslam_ros.mapping.loops.heights import levels_of
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.oriented_points import OrientedPoints, oriented_points_of
from planeslam_ros.mapping.loops.submap import Submap, submap_around
from planeslam_ros.mapping.loops.trail import MAX_TRAIL_KEYFRAMES, Trail
from planeslam_ros.mapping.loops.verification import Match, Target
from planeslam_ros.mapping.loops.visibility import Views

CELL = 0.25  # m, of the correlation; finer cells cost more over a whole map, and coarser ones start ICP too far off
MIN_SCORE = 0.65  # of `Agreement.score`; a loop needs none, but here no odometry supports the place
_MAX_PEAKS = 8  # verified on one storey; each costs ICP, but a twin of the place that is left out goes unnoticed
_MAX_PASSES = 2  # earlier visits tried for each peak; the second may have looked the way that the first did not


class MapMatcher:
    """The map before the trail, as it is now. A level is the height of the base on a storey, or on stairs."""

    def __init__(self, graph: PoseGraph, trail: Trail, index: PlaceIndex) -> None:
        self._graph = graph
        self._trail = trail
        self._index = index
        self._images: dict[float, WallImage] = {}

    @property
    def levels(self) -> list[float]:
        """All of the map's."""
        return list(self._members)

    def anywhere(self, query: Views) -> list[Match]:
        """The matches at the peaks of the correlation, on every level."""
        return [
            match
            for level in self.levels
            for guess in self._peaks(query, level, math.inf, math.pi)
            for match in self._verify(query, guess, level)
        ]

    def near(self, query: Views, distance: float, angle: float, levels: list[float]) -> list[Match]:
        """At the graph's own pose and at the peaks around it. None moves from that pose along a free direction."""
        origin, matches = query.submap.origin, []
        for level in levels:
            matches += self._verify(query, pose.make(np.eye(3), origin), level)
            for guess in self._peaks(query, level, distance, angle):
                for match in self._verify(query, guess, level):
                    if len(match.free):
                        slid_back = pose.make(match.target_from_query[:3, :3], origin + match.correction[:3])
                        matches += self._verify(query, slid_back, level)
                    else:
                        matches.append(match)
        return matches

    def at(self, query: Views, map_from_base: Pose, levels: list[float]) -> list[Match]:
        """The matches at one pose of the query's anchor, whatever its height."""
        guess = pose.make(map_from_base[:3, :3] @ query.submap.map_from_anchor[:3, :3].T, map_from_base[:3, 3])
        return [match for level in levels for match in self._verify(query, guess, level)]

    @cached_property
    def _members(self) -> dict[float, Ints]:
        """The ids of each level's keyframes."""
        graph = self._graph
        members = np.array([k for k in graph.members(MAIN) if k < self._trail.start], int)
        members = members[[len(graph.keyframes[k].points) > 0 for k in members.tolist()]]
        heights = graph.poses[members, 2, 3]
        return {float(np.median(heights[rows])): graph.ids[members[rows]] for rows in levels_of(heights)}

    def _peaks(self, query: Views, level: float, distance: float, angle: float) -> list[Pose]:
        """Guesses of `map_from_query` within this distance and angle of the graph's."""
        if level not in self._images:
            self._images[level] = self._wall_image(level)
        return self._images[level].search(query.submap.cloud.walls(), query.submap.origin, distance, angle, _MAX_PEAKS)

    def _wall_image(self, level: float) -> WallImage:
        graph = self._graph
        parts = []
        for k in graph.ids.searchsorted(self._members[level]).tolist():
            turned = oriented_points_of(graph.keyframes[k]).moved(pose.make(graph.poses[k, :3, :3], np.zeros(3)))
            parts.append(turned.walls().outline(CELL / 2).moved(pose.make(np.eye(3), graph.poses[k, :3, 3])))
        return WallImage(OrientedPoints.join(parts), CELL)

    def _verify(self, query: Views, map_from_query: Pose, level: float) -> list[Match]:
        """The matches at a guess. Walls say nothing of height, so that is taken from each earlier pass on the level."""
        graph, submap = self._graph, query.submap
        near = np.array(self._index.near(map_from_query[:3, 3], MAX_PLACE_DISTANCE, MAIN, self._trail.start), int)
        near = near[np.isin(graph.ids[near], self._members[level])]
        if not len(near):
            return []
        middle = pose.apply(map_from_query, middle_of(submap) - submap.origin)
        middle[2] += level - map_from_query[2, 3]
        matches = []
        for anchor in nearest_of_each_pass(graph, near.tolist(), middle, middle)[:_MAX_PASSES]:
            target = Target(submap_around(graph, anchor, self._trail.start, MAX_TRAIL_KEYFRAMES))
            matches.append(target.match(query, _level_with(target.submap, map_from_query)))
            if matches[-1].is_consistent and matches[-1].agreement.score > MIN_SCORE:
                break
        return matches


def _level_with(target: Submap, map_from_query: Pose) -> Pose:
    return pose.make(map_from_query[:3, :3], (map_from_query[:3, 3] - target.origin) * np.array([1.0, 1.0, 0.0]))
