"""Keeps the map's size to the area mapped, and its keyframes up to date.

A keyframe that shows neither new ground nor a change gives up its points. One that is kept may supersede those of
earlier passes, which then give up theirs.
"""

from dataclasses import replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.oriented_points import voxel_keys
from planeslam_ros.mapping.presence import Sights
from planeslam_ros.mapping.surroundings import MAX_STOREY_OFFSET, Surroundings
from planeslam_ros.odometry.outputs import Keyframe

_VOXEL = 0.25  # m; in finer voxels two thinned views of a wall miss each other
_MAX_REVISIT_DISTANCE = 1.0  # m to another keyframe, which takes this one's part in later loop closures
_MAX_SUCCESSOR_DISTANCE = 0.5  # m to the one that supersedes it; less, so that no stretch is left without any
_MIN_KNOWN_SHARE = 0.9  # of its voxels that earlier passes must have seen; noise and the view's edges always add a few
_SEARCH_RADIUS = 4.0  # m within which keyframes' voxels are compared; farther ones share little of the view
_MAX_COMPARED_KEYFRAMES = 24  # bounds the cost on ground that was often visited; the most alike go first
_TURN_WEIGHT = 2  # m for each unit of difference between rotation matrices, so that views facing alike go first
_MIN_AGREEING_SHARE = 0.8  # of an old keyframe's points; with fewer, and no closure, the new pass may have drifted
_NO_POINTS = np.zeros((0, 3), np.float32)  # shared by all keyframes without points
_NO_FACETS = Facets.empty()


class Coverage:
    """Chooses the keyframes that give up their points. Those over `recent` ids apart belong to different passes."""

    def __init__(self, graph: PoseGraph, index: PlaceIndex, recent: int) -> None:
        self._graph = graph
        self._index = index
        self._recent = recent
        self._sights = Sights()

    def shed(self, k: int) -> None:
        """Take the points from this keyframe if it adds nothing; else from the older ones that it supersedes."""
        graph = self._graph
        before = self._start_of_pass(k)
        if not self._beside(k, before, _MAX_REVISIT_DISTANCE):
            return
        around = Surroundings(graph, self._index, self._sights, k)
        view = around.compare(k, before)
        if not view.shows_more and self._is_covered(k, view.lasting, before):
            self._strip(k)
            return
        for old in self._beside(k, before, _MAX_SUCCESSOR_DISTANCE):
            # Where nothing has changed the first pass stays, so that all later ones are tied to the same keyframes.
            may_go = view.shows_change or bool(self._beside(old, self._start_of_pass(old), _MAX_REVISIT_DISTANCE))
            if may_go and self._is_superseded(old, k, around):
                self._strip(old)

    def free_memory(self) -> None:
        """Let go of what only speeds up the next keyframe."""
        self._sights.keep_only(())

    def _strip(self, k: int) -> None:
        self._graph.replace_keyframe(k, without_points(self._graph.keyframes[k]))

    def _start_of_pass(self, k: int) -> int:
        """The keyframes below this one were made on earlier passes than `k`, if they are near it."""
        graph = self._graph
        start = int(graph.ids.searchsorted(graph.ids[k] - self._recent))
        return max(start, graph.inherited) if k >= graph.inherited else start

    def _beside(self, k: int, before: int, radius: float) -> list[int]:
        """The keyframes below `before` that have points and lie within the radius of this one, in height too."""
        graph = self._graph
        position = graph.poses[k, :3, 3]
        near = np.array(self._index.near(position, radius, graph.islands[k], before), int)
        return near[np.linalg.norm(graph.poses[near, :3, 3] - position, axis=1) < radius].tolist()

    def _is_superseded(self, old: int, k: int, around: Surroundings) -> bool:
        graph = self._graph
        if not around.can_test(old):
            return False
        view = around.without(old)
        is_tied = any(
            edge.loop for near in range(max(k - self._recent, 0), len(graph)) for edge in graph.edges_at(near)
        )
        is_placed = is_tied or view.lasting.mean() >= _MIN_AGREEING_SHARE
        return is_placed and not view.shows_more and self._is_covered(old, view.lasting, len(graph))

    def _is_covered(self, k: int, lasting: np.ndarray, before: int) -> bool:
        """Whether other keyframes below `before` have points in nearly all the voxels of this one's lasting points."""
        graph = self._graph
        position = graph.poses[k, :3, 3]
        near = np.array(self._index.near(position, _SEARCH_RADIUS, graph.islands[k], before), int)
        near = near[(near != k) & (np.abs(graph.poses[near, 2, 3] - position[2]) < MAX_STOREY_OFFSET)]
        distances = np.linalg.norm(graph.poses[near, :3, 3] - position, axis=1)
        new = np.unique(self._voxels(k)[lasting])
        allowed = (1 - _MIN_KNOWN_SHARE) * len(new)
        turns = np.linalg.norm(graph.poses[near, :3, :3] - graph.poses[k, :3, :3], axis=(1, 2))
        for other in near[np.argsort(distances + _TURN_WEIGHT * turns, kind="stable")[:_MAX_COMPARED_KEYFRAMES]]:
            if len(new) <= allowed:
                break
            known = self._voxels(other)
            places = np.minimum(np.searchsorted(new, known), len(new) - 1)
            new = np.delete(new, places[new[places] == known])
        return len(new) <= allowed

    def _voxels(self, k: int) -> np.ndarray:
        graph = self._graph
        return voxel_keys(pose.apply(graph.poses[k].astype(np.float32), graph.keyframes[k].points), _VOXEL)


def without_points(keyframe: Keyframe) -> Keyframe:
    """Only what the trajectory needs of a keyframe."""
    return replace(keyframe, points=_NO_POINTS, normals=_NO_POINTS, colours=None, clear=_NO_POINTS, facets=_NO_FACETS)
