"""A few keyframes as one cloud, which shows more of a place than any single view."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.heights import is_ride
from planeslam_ros.mapping.loops.oriented_points import OrientedPoints, oriented_points_of
from planeslam_ros.mapping.snapshot import follows
from planeslam_ros.odometry.outputs import Keyframe

_HALF_SUBMAP = 10  # keyframes to either side of a target's anchor, so that it holds a query from either direction


class Submap:
    """Keyframes as one rigid piece, in the map's axes but with its origin at one of them, the anchor.

    Attributes:
        map_from_anchor: where the graph has the anchor.
        cloud: the points of all views, one view after the other.
        ends: where each view's points end in `cloud`.
        viewpoints: (V, 3) float32, where the sensor stood for each.
    """

    def __init__(
        self, keyframes: Sequence[Keyframe] | Mapping[int, Keyframe], poses: Floats, members: Sequence[int], anchor: int
    ) -> None:
        self.anchor = anchor
        self.map_from_anchor = poses[anchor].copy()
        self._keyframes = [keyframes[k] for k in members]
        self._poses = poses[list(members)]
        self._poses[:, :3, 3] -= self.origin
        views = list(zip(self._keyframes, self._poses, strict=True))
        clouds = [oriented_points_of(keyframe).moved(place) for keyframe, place in views]
        self.cloud = OrientedPoints.join(clouds)
        self.ends = np.cumsum([len(cloud) for cloud in clouds])
        self.viewpoints = np.array([place[:3] @ view.base_from_sensor[:, 3] for view, place in views], np.float32)
        self.planar = all(keyframe.sensor == "laser" for keyframe in self._keyframes)

    @property
    def origin(self) -> Floats:
        """The submap's origin in the map."""
        return self.map_from_anchor[:3, 3]

    @cached_property
    def sample(self) -> OrientedPoints:
        """The points that stand for the submap in registration and verification."""
        return self.cloud.sample()

    @cached_property
    def on_walls(self) -> Bools:
        """Which points of the sample lie in an upright plane that is too long for a piece of furniture."""
        return self.sample.on_long_walls()

    @cached_property
    def facets(self) -> Facets:
        """The facets of all views."""
        return Facets.join([view.facets.moved(place) for view, place in zip(self._keyframes, self._poses, strict=True)])

    def seen_from(self, other: Submap) -> Pose:
        """`other_from_self`, as the graph has it: a shift, since both have the map's axes."""
        return pose.make(np.eye(3), self.origin - other.origin)


def submap_around(graph: PoseGraph, anchor: int, before: int, half: int = _HALF_SUBMAP) -> Submap:
    """The anchor with those of its neighbours along the chain, below `before`, that have points."""
    first = last = anchor
    while first > anchor - half and _unbroken(graph, first):
        first -= 1
    while last < min(anchor + half, before - 1) and _unbroken(graph, last + 1):
        last += 1
    members = [k for k in range(first, last + 1) if k == anchor or len(graph.keyframes[k].points)]
    return Submap(graph.keyframes, graph.poses, members, anchor)


def _unbroken(graph: PoseGraph, k: int) -> bool:
    return k in graph.links and follows(graph.keyframes[k - 1], graph.keyframes[k]) and not is_ride(graph, k)
