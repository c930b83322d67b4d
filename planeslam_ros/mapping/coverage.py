"""Keeps the map's size to the area mapped: a keyframe that shows nothing new gives up its points."""

from dataclasses import replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.submap import voxel_keys
from planeslam_ros.odometry.outputs import Keyframe

_VOXEL = 0.25  # metres
_NEAR = 1.0  # metres to the earlier keyframe that stands in for it
_KNOWN = 0.9  # the share of its voxels that earlier passes must have seen
_REACH = 4.0  # metres within which earlier keyframes are asked
_MOST_WITNESSES = 24
_NO_POINTS = np.zeros((0, 3), np.float32)
_NO_FACETS = Facets.empty()


def is_redundant(graph: PoseGraph, index: PlaceIndex, k: int, before: int) -> bool:
    """Whether keyframes below `before` were where this one is, and saw nearly all that it saw."""
    position = graph.poses[k, :3, 3]
    near = np.array(index.near(position, _REACH, graph.islands[k], before), int)
    distances = np.linalg.norm(graph.poses[near, :3, 3] - position, axis=1)
    if not (distances < _NEAR).any():
        return False
    new = np.unique(_voxels(graph, k))
    allowed = (1 - _KNOWN) * len(new)
    turns = np.linalg.norm(graph.poses[near, :3, :3] - graph.poses[k, :3, :3], axis=(1, 2))
    for other in near[np.argsort(distances + 2 * turns, kind="stable")[:_MOST_WITNESSES]]:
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
