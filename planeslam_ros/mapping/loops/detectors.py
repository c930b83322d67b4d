"""The three ways to find where the robot has been before. None decides: their guesses all go to verification."""

import itertools
from collections.abc import Iterator

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops import gestalt, ndt
from planeslam_ros.mapping.loops.correlation import WallImage
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.submap import Submap, Trail, submap_around
from planeslam_ros.mapping.uncertainty import Window

QUERY_KEYFRAMES = 10
NEAR = 3.0
"""In metres. Keyframes no farther apart than this may show the same place."""

_SAME_PASS = 10  # keyframes
_ALIKE_VIEWS = 2.0  # metres between positions plus between the middles of what they saw
_CELL = 0.15  # metres, of the correlation
_MOST_PEAKS = 3
_COVERED = np.repeat([0.25, 0.05], 3)  # metres and radians within which ICP leads two guesses to one answer
_PLACE_SPACING = 8  # keyframes between the Gestalt detector's places
_MOST_VOTED = 6


class Detector:
    """Looks for places near the present pose, and matches their walls by correlation. The papers' detectors vary it."""

    tracks = True
    """Whether to skip the search where the pose is sure enough for ICP alone."""
    spacing = 2
    """Keyframes from one search to the next."""

    def __init__(self, graph: PoseGraph, index: PlaceIndex) -> None:
        self._graph, self._index = graph, index

    def places(self, trail: Trail, before: int, drift: float) -> Iterator[int]:
        """Keyframes below `before` that may show the present place, the likeliest first."""
        graph = self._graph
        near = self._index.near(graph.poses[-1, :3, 3], NEAR + drift, graph.islands[-1], before)
        if near:
            yield from nearest_of_each_pass(graph, near, graph.poses[-1, :3, 3], middle_of(trail.submap(1)))

    def align(self, query: Submap, target: Submap, window: Window) -> list[Pose]:
        """Guesses of `target_from_query`."""
        guess = query.seen_from(target)
        image = WallImage(target.cloud.walls(), _CELL)
        peaks = image.search(query.cloud.walls(), guess[:3, 3], window.distance, window.angle, _MOST_PEAKS)
        # Where the submaps overlap in part, a wrong peak that overlaps more can outscore the true one.
        covered = any(np.abs(pose.difference(peak, guess) / _COVERED).max() < 1 for peak in peaks)
        return peaks if covered else [guess, *peaks]


class NdtDetector(Detector):
    """Zhao and Fang, 5.3: places within a distance, matched by their NDT features."""

    tracks, spacing = False, 3

    def align(self, query: Submap, target: Submap, window: Window) -> list[Pose]:
        return ndt.align(ndt.describe(ndt.ndt_cells(query)), ndt.describe(ndt.ndt_cells(target)))


class GestaltDetector(Detector):
    """Cho et al., 2.3: places voted for by their keypoints, wherever the graph has them."""

    tracks, spacing = False, 3

    def __init__(self, graph: PoseGraph, index: PlaceIndex) -> None:
        super().__init__(graph, index)
        self._ballot = gestalt.Ballot()
        self._next_place = 0
        self._described_at: dict[int, Floats] = {}
        self._query = gestalt.Keypoints(np.zeros((0, 3)), np.zeros(0), np.zeros((0, 0)))

    def places(self, trail: Trail, before: int, drift: float) -> Iterator[int]:
        graph = self._graph
        while self._next_place + _PLACE_SPACING <= before:
            place, self._next_place = self._next_place, self._next_place + _PLACE_SPACING
            if len(graph.keyframes[place].points):
                self._ballot.add(place, gestalt.describe(submap_around(graph, place, self._next_place).cloud))
                self._described_at[place] = graph.poses[place, :3, :3].copy()
        if self._ballot.places:
            self._query = gestalt.describe(trail.submap(QUERY_KEYFRAMES).cloud)
            voted = self._ballot.vote(self._query)[:_MOST_VOTED]
            yield from (place for place in voted if place < before and graph.islands[place] == graph.islands[-1])

    def align(self, query: Submap, target: Submap, window: Window) -> list[Pose]:
        turned_since = pose.make(target.map_from_anchor[:3, :3] @ self._described_at[target.anchor].T, np.zeros(3))
        return [turned_since @ guess for guess in gestalt.align(self._query, self._ballot.places[target.anchor])]


DETECTORS = {"auto": Detector, "ndt": NdtDetector, "gestalt": GestaltDetector}


def middle_of(submap: Submap) -> Floats:
    """The middle of what a submap shows, in the map."""
    return submap.origin + submap.cloud.points.sum(0) / max(len(submap.cloud), 1)


def nearest_of_each_pass(graph: PoseGraph, near: list[int], position: Floats, middle: Floats) -> list[int]:
    """Of each time that the robot came by, the keyframe whose view is most like one from `position` onto `middle`.

    Among views that are alike the oldest comes first, so that every later pass is tied to the same one.
    """
    poses = graph.poses[near]
    middles = np.array([graph.keyframes[k].points[::16].mean(0) for k in near])
    middles = np.einsum("kij,kj->ki", poses[:, :3, :3], middles) + poses[:, :3, 3]
    unlike = np.linalg.norm(poses[:, :3, 3] - position, axis=1) + np.linalg.norm(middles - middle, axis=1)
    starts = [0, *(np.flatnonzero(np.diff(near) > _SAME_PASS) + 1).tolist(), len(near)]
    best = [start + int(unlike[start:end].argmin()) for start, end in itertools.pairwise(starts)]
    return [near[row] for row in sorted(best, key=lambda row: max(unlike[row], _ALIKE_VIEWS))]
