"""Keeps the map's size to the area mapped: a keyframe that shows nothing new gives up its points."""

from dataclasses import replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.oriented_points import voxel_keys
from planeslam_ros.odometry.outputs import Keyframe

_VOXEL = 0.25  # m; in finer voxels two thinned views of a wall miss each other, and coarser ones hide new furniture
_MAX_REVISIT_DISTANCE = 1.0  # m to an earlier keyframe, which takes this one's part in later loop closures
_MIN_KNOWN_SHARE = 0.9  # of its voxels that earlier passes must have seen; noise and the view's edges always add a few
_SEARCH_RADIUS = 4.0  # m within which earlier keyframes are compared; farther ones share little of the view
_MAX_COMPARED_KEYFRAMES = 24  # bounds the cost on ground that was often visited; the most alike go first
_TURN_WEIGHT = 2  # m for each unit of difference between rotation matrices, so that views facing alike go first
_NO_POINTS = np.zeros((0, 3), np.float32)  # shared by all keyframes without points
_NO_FACETS = Facets.empty()


def is_redundant(graph: PoseGraph, index: PlaceIndex, k: int, before: int) -> bool:
    """Whether keyframes below `before` were where this one is, and saw nearly all that it saw."""
    position = graph.poses[k, :3, 3]
    near = np.array(index.near(position, _SEARCH_RADIUS, graph.islands[k], before), int)
    distances = np.linalg.norm(graph.poses[near, :3, 3] - position, axis=1)
    if not (distances < _MAX_REVISIT_DISTANCE).any():
        return False
    new = np.unique(_voxels(graph, k))
    allowed = (1 - _MIN_KNOWN_SHARE) * len(new)
    turns = np.linalg.norm(graph.poses[near, :3, :3] - graph.poses[k, :3, :3], axis=(1, 2))
    for other in near[np.argsort(distances + _TURN_WEIGHT * turns, kind="stable")[:_MAX_COMPARED_KEYFRAMES]]:
        if len(new) <= allowed:
            break
        known = _voxels(graph, other)
        places = np.minimum(np.searchsorted(new, known), len(new) - 1)
        new = np.delete(new, places[new[places] == known])
    return len(new) <= allowed


def without_points(keyframe: Keyframe) -> Keyframe:
    """Only what the trajectory needs of a keyframe."""
    return replace(keyframe, points=_NO_POINTS, normals=_NO_POINTS, colours=None, clear=_NO_POINTS, facets=_NO_FACETS)


def _voxels(graph: PoseGraph, k: int) -> np.ndarray:
    return voxel_keys(pose.apply(graph.poses[k].astype(np.float32), graph.keyframes[k].points), _VOXEL)
