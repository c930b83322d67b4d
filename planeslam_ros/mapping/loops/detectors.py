"""The three ways to find where the robot has been before. None decides: their guesses all go to verification."""

import itertools
from collections.abc import Iterator

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops import gestalt, ndt
from planeslam_ros.mapping.loops.consensus import MAX_GUESSES
from planeslam_ros.mapping.loops.correlation import WallImage
from planeslam_ros.mapping.loops.heights import MIN_STOREY_HEIGHT
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.submap import Submap, submap_around
from planeslam_ros.mapping.loops.trail import Trail
from planeslam_ros.mapping.uncertainty import SearchGate

QUERY_KEYFRAMES = 10  # some 5 m of travel; fewer show too little of a place, and more are bent by drift
SAME_PLACE_RADIUS = 3.0
"""In m, about a small room. Keyframes no farther apart than this may show the same place."""
MAX_PLACE_DISTANCE = 2 * SAME_PLACE_RADIUS
"""In m. Two keyframes farther apart than this have no place that is near both."""

_MAX_PASS_GAP = 10  # keyframes; after a longer absence, the robot's return to a place is another pass
# In m: the distance between two positions, plus that between the middles of what they saw. Nearer views are as good.
_MAX_ALIKE_DISTANCE = 2.0
_CELL = 0.15  # m, of the correlation; finer cells cost more, and coarser ones blur door jambs into their wall
_MAX_SAME_GUESS = np.repeat([0.25, 0.05], 3)  # m and rad within which ICP leads two guesses to one answer
_PLACE_SPACING = 8  # keyframes between the Gestalt detector's places; under a submap's half, so that places overlap
_MAX_VOTED_PLACES = 6  # offered to the gate; a repetitive building gives look-alikes more votes than the true place
_MIDDLE_STRIDE = 16  # every so many points are enough to place the middle of a view
_KEYPOINT_SEARCH_INTERVAL = 3  # keyframes; longer than correlation's, since these detectors cannot skip a search


class Detector:
    """Looks for places near the present pose, and matches their walls by correlation. The papers' detectors vary it."""

    tracks = True
    """Whether to skip the search where the gate is narrow enough for ICP alone."""
    search_interval = 2
    """Keyframes from one search to the next. Successive queries are nearly the same, and a search is costly."""

    def __init__(self, graph: PoseGraph, index: PlaceIndex) -> None:
        self._graph = graph
        self._index = index

    def places(self, trail: Trail, before: int, drift: float) -> Iterator[int]:
        """Keyframes below `before` that may show the present place, the likeliest first."""
        graph = self._graph
        near = self._index.near(graph.poses[-1, :3, 3], SAME_PLACE_RADIUS + drift, graph.islands[-1], before)
        if near := self._within_a_storey(near):
            yield from nearest_of_each_pass(graph, near, graph.poses[-1, :3, 3], middle_of(trail.submap(1)))

    def align(self, query: Submap, target: Submap, gate: SearchGate) -> list[Pose]:
        """Guesses of `target_from_query`."""
        guess = query.seen_from(target)
        image = WallImage(target.cloud.walls(), _CELL)
        peaks = image.search(query.cloud.walls(), guess[:3, 3], gate.distance, gate.angle, MAX_GUESSES)
        # Where the submaps overlap in part, a wrong peak that overlaps more can outscore the true one.
        covered = any(np.abs(pose.difference(peak, guess) / _MAX_SAME_GUESS).max() < 1 for peak in peaks)
        return peaks if covered else [guess, *peaks]

    def _within_a_storey(self, places: list[int]) -> list[int]:
        """Those that cannot be on another storey for their height alone, which would take the place of true ones."""
        heights = self._graph.poses[:, 2, 3]
        return list(itertools.compress(places, np.abs(heights[places] - heights[-1]) < MIN_STOREY_HEIGHT))


class NdtDetector(Detector):
    """Zhao and Fang, 5.3: places within a distance, matched by their NDT features."""

    tracks = False
    search_interval = _KEYPOINT_SEARCH_INTERVAL

    def align(self, query: Submap, target: Submap, gate: SearchGate) -> list[Pose]:
        return ndt.align(ndt.describe(ndt.ndt_cells(query)), ndt.describe(ndt.ndt_cells(target)))


class GestaltDetector(Detector):
    """Cho et al., 2.3: places voted for by their keypoints, wherever the graph has them."""

    tracks = False
    search_interval = _KEYPOINT_SEARCH_INTERVAL

    def __init__(self, graph: PoseGraph, index: PlaceIndex) -> None:
        super().__init__(graph, index)
        self._votes = gestalt.VoteIndex()
        self._next_place = 0
        self._described_at: dict[int, Floats] = {}
        self._query = gestalt.Keypoints(np.zeros((0, 3)), np.zeros(0), np.zeros((0, 0)))

    def places(self, trail: Trail, before: int, drift: float) -> Iterator[int]:
        graph = self._graph
        while self._next_place + _PLACE_SPACING <= before:
            place = self._next_place
            self._next_place += _PLACE_SPACING
            if len(graph.keyframes[place].points):
                self._votes.add(place, gestalt.describe(submap_around(graph, place, self._next_place).cloud))
                self._described_at[place] = graph.poses[place, :3, :3].copy()
        if self._votes.places:
            self._query = gestalt.describe(trail.submap(QUERY_KEYFRAMES).cloud)
            voted = self._within_a_storey(self._votes.vote(self._query))[:_MAX_VOTED_PLACES]
            yield from (place for place in voted if place < before and graph.islands[place] == graph.islands[-1])

    def align(self, query: Submap, target: Submap, gate: SearchGate) -> list[Pose]:
        turned_since = pose.make(target.map_from_anchor[:3, :3] @ self._described_at[target.anchor].T, np.zeros(3))
        return [turned_since @ guess for guess in gestalt.align(self._query, self._votes.places[target.anchor])]


DETECTORS = {"auto": Detector, "ndt": NdtDetector, "gestalt": GestaltDetector}


def middle_of(submap: Submap) -> Floats:
    """The middle of what a submap shows, in the map."""
    return submap.origin + submap.cloud.points.sum(0) / max(len(submap.cloud), 1)


def nearest_of_each_pass(graph: PoseGraph, near: list[int], position: Floats, middle: Floats) -> list[int]:
    """Of each time that the robot came by, the keyframe whose view is most like one from `position` onto `middle`.

    Among views that are alike the oldest comes first, so that every later pass is tied to the same one.
    """
    poses = graph.poses[near]
    middles = np.array([graph.keyframes[k].points[::_MIDDLE_STRIDE].mean(0) for k in near])
    middles = np.einsum("kij,kj->ki", poses[:, :3, :3], middles) + poses[:, :3, 3]
    dissimilarity = np.linalg.norm(poses[:, :3, 3] - position, axis=1) + np.linalg.norm(middles - middle, axis=1)
    starts = [0, *(np.flatnonzero(np.diff(near) > _MAX_PASS_GAP) + 1).tolist(), len(near)]
    best = [start + int(dissimilarity[start:end].argmin()) for start, end in itertools.pairwise(starts)]
    return [near[row] for row in sorted(best, key=lambda row: max(dissimilarity[row], _MAX_ALIKE_DISTANCE))]
