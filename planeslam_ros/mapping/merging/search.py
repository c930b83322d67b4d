"""Searches a map for every way in which an island may lie on it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.correlation import WallImage
from planeslam_ros.mapping.loops.detectors import MAX_PLACE_DISTANCE, middle_of, nearest_of_each_pass
from planeslam_ros.mapping.loops.heights import levels_of
from planeslam_ros.mapping.loops.oriented_points import OrientedPoints, oriented_points_of
from planeslam_ros.mapping.loops.visibility import Views
from planeslam_ros.mapping.map_matcher import CELL
from planeslam_ros.mapping.merging.following import follow, stations_of
from planeslam_ros.mapping.merging.matching import LONG_HALF, MAX_BASE_HEIGHT, SHORT_HALF, Alignment, Matcher
from planeslam_ros.mapping.merging.overlap import Overlap

MAX_HINT_DISTANCE, MAX_HINT_ANGLE = 2.0, 0.5
"""In m and rad: how far off a rough pose may be. More than one read off two pictures is, and less than a room."""

_MAX_PEAKS = 8  # verified on one storey; each costs ICP, but a twin of the place that is left out goes unnoticed
_MAX_PASSES = 2  # earlier visits tried for each peak
_STATIONS_A_QUERY = 3  # so that each query shares half of its keyframes with the next
_ENOUGH_QUERIES = 16  # that lay the island in one way; by then the rivals of that way have been met too
_SURE_AGREEMENT = 0.9  # of such a way; with less, the search goes on for a better one
_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2  # its multiples spread evenly over 0 to 1, however few are taken


@dataclass(frozen=True, eq=False)
class Window:
    """Where a rough pose allows an island to lie.

    Attributes:
        expected: the pose that it gives each keyframe, by its place in the graph.
        pivot: (3,) the position that it was given for. Farther from there, its heading's error counts for more.
    """

    expected: dict[int, Pose]
    pivot: Floats
    has_height: bool

    def reach(self, k: int) -> float:
        """How far a keyframe may be from where it is expected, in metres."""
        return MAX_HINT_DISTANCE + MAX_HINT_ANGLE * float(np.linalg.norm(self.expected[k][:2, 3] - self.pivot[:2]))

    def miss(self, k: int, map_from_base: Pose) -> float:
        """How far off the rough pose is if a keyframe lies here, as a share of what it may be."""
        change = map_from_base @ pose.inverse(self.expected[k])
        shift = pose.apply(change, self.pivot) - self.pivot
        height = abs(map_from_base[2, 3] - self.expected[k][2, 3]) if self.has_height else 0.0
        shares = math.hypot(*shift[:2]) / MAX_HINT_DISTANCE, abs(pose.yaw_of(change)) / MAX_HINT_ANGLE
        return max(*shares, 2 * height / MAX_BASE_HEIGHT)


class IslandSearch:
    """Correlates pieces of an island with the walls of the island `home`, and follows each new way that one fits."""

    def __init__(self, matcher: Matcher, home: int) -> None:
        matcher.forget()
        self._matcher = matcher
        self._home = home
        graph = matcher.graph
        members = np.array([k for k in graph.members(home) if len(graph.keyframes[k].points)], int)
        levels = [members[rows].tolist() for rows in levels_of(graph.poses[members, 2, 3])]
        self._images = [(set(level), _wall_image(graph, level)) for level in levels]

    def overlaps(self, island: int, window: Window | None = None) -> list[Overlap]:
        """Each way in which some of the island fits. Only in a window may that leave a direction free."""
        graph = self._matcher.graph
        own = {k: graph.poses[k].copy() for k in stations_of(graph, graph.members(island))}
        votes: dict[Overlap, set[int]] = {}
        for k, half in _queries(list(own)):
            self._matcher.lay(k, own[k] if window is None else window.expected[k])
            query = self._matcher.query(k, half)
            for fit in sorted(self._fits(query, window), key=lambda fit: (not fit.is_full, -fit.score)):
                overlap = next((known for known in votes if known.covers(fit)), None)
                votes.setdefault(overlap or follow(self._matcher, self._home, fit), set()).add(k)
            if any(
                len(voters) >= _ENOUGH_QUERIES and known.agreement > _SURE_AGREEMENT for known, voters in votes.items()
            ):
                break
        return list(votes)

    def _fits(self, query: Views, window: Window | None) -> list[Alignment]:
        submap = query.submap
        distance, angle = (math.inf, math.pi) if window is None else (window.reach(submap.anchor), MAX_HINT_ANGLE)
        fits = [
            fit
            for level, image in self._images
            for peak in image.search(submap.cloud.walls(), submap.origin, distance, angle, _MAX_PEAKS)
            for fit in self._verified(query, peak, level)
        ]
        if window is None:
            return [fit for fit in fits if fit.is_consistent and fit.is_full]
        return [fit for fit in fits if fit.fits_but_for_furniture and window.miss(fit.keyframe, fit.map_from_base) < 1]

    def _verified(self, query: Views, map_from_query: Pose, level: set[int]) -> Iterator[Alignment]:
        """The fits at a peak, on each earlier pass until one is consistent."""
        matcher, graph, position = self._matcher, self._matcher.graph, map_from_query[:3, 3]
        near = [k for k in matcher.index.near(position, MAX_PLACE_DISTANCE, self._home, len(graph)) if k in level]
        if not near:
            return
        middle = pose.apply(map_from_query, middle_of(query.submap) - query.submap.origin)
        lift = (np.median(graph.poses[near, 2, 3]) - position[2]) * pose.UP
        for anchor in nearest_of_each_pass(graph, near, position + lift, middle + lift)[:_MAX_PASSES]:
            guess = pose.make(map_from_query[:3, :3], position - graph.poses[anchor, :3, 3])
            yield (fit := matcher.at_any_height(query, anchor, guess))
            if fit.is_consistent:
                return


def _queries(stations: list[int]) -> list[tuple[int, int]]:
    """Anchors and sizes, spread over the island from the first on. Short ones at the ends find a short overlap."""
    anchors = stations[::_STATIONS_A_QUERY]
    spread = sorted(range(len(anchors)), key=lambda row: row * _GOLDEN_SHARE % 1)
    ends = sorted({*stations[1:2], *stations[-2:]})
    return [(anchors[row], LONG_HALF) for row in spread] + [(k, SHORT_HALF) for k in ends]


def _wall_image(graph: PoseGraph, members: list[int]) -> WallImage:
    parts = []
    for k in members:
        walls = oriented_points_of(graph.keyframes[k]).moved(pose.make(graph.poses[k, :3, :3], np.zeros(3))).walls()
        parts.append(walls.outline(CELL / 2).moved(pose.make(np.eye(3), graph.poses[k, :3, 3])))
    return WallImage(OrientedPoints.join(parts), CELL)
