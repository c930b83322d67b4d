"""A few keyframes as one cloud, which shows more of a place than any single view."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.snapshot import follows
from planeslam_ros.odometry.outputs import Keyframe

LONGEST_TRAIL = 24
"""The most keyframes in a query."""

_HALF_SUBMAP = 10  # keyframes to either side of a target's anchor
_STEEPEST_WALL = 0.5  # the greatest z of a wall's normal
_FARTHEST_WALL = 18.0  # metres; farther walls are sparse, and swing too far for a step in heading
_SAMPLE_SIZE = 1500


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points and their unit normals, (N, 3) float32 each."""

    points: Floats
    normals: Floats

    @classmethod
    def join(cls, parts: Sequence[Cloud]) -> Cloud:
        """The points of all parts, in order."""
        return cls(np.concatenate([part.points for part in parts]), np.concatenate([part.normals for part in parts]))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: np.ndarray | slice) -> Cloud:
        return Cloud(np.ascontiguousarray(self.points[which]), np.ascontiguousarray(self.normals[which]))

    def moved(self, a_from_b: Pose) -> Cloud:
        """This cloud, given in b, in a."""
        motion = a_from_b.astype(np.float32)
        return Cloud(pose.apply(motion, self.points), self.normals @ motion[:3, :3].T)

    def walls(self) -> Cloud:
        """The points on upright surfaces that are not far from the origin, for a cloud whose z is up."""
        near = np.einsum("ij,ij->i", self.points, self.points) < _FARTHEST_WALL**2
        return self[near & (np.abs(self.normals[:, 2]) < _STEEPEST_WALL)]

    def directions(self) -> Ints:
        """For each normal, the nearest of the six axis directions."""
        axes = np.abs(self.normals).argmax(1)
        return 2 * axes + (self.normals[np.arange(len(axes)), axes] < 0)

    def thinned(self, voxel: float) -> Cloud:
        """The first point of each voxel and direction."""
        return self[np.unique(voxel_keys(self.points, voxel) * 8 + self.directions(), return_index=True)[1]]

    def outline(self, cell: float) -> Cloud:
        """Seen from above, and thinned."""
        return Cloud(self.points * np.array([1, 1, 0], np.float32), self.normals).thinned(cell)

    def sample(self, size: int = _SAMPLE_SIZE) -> Cloud:
        """At most about `size` points, taken evenly from each direction, so that a door jamb survives."""
        if len(self) <= size:
            return self
        directions = self.directions()
        groups = sorted((np.flatnonzero(directions == k) for k in range(6)), key=len)
        chosen = []
        for left, group in zip(range(6, 0, -1), groups, strict=True):
            count = min(len(group), size // left)
            chosen.append(group[np.arange(count) * len(group) // max(count, 1)])
            size -= count
        return self[np.concatenate(chosen)]


def voxel_keys(points: Floats, voxel: float) -> Ints:
    """A number below 2^57 for each point's voxel. The origin is a voxel's middle, so a scan stays in one layer."""
    cells = np.rint(points / voxel).astype(np.int64) & (1 << 19) - 1
    return cells[:, 0] << 38 | cells[:, 1] << 19 | cells[:, 2]


def cloud_of(keyframe: Keyframe) -> Cloud:
    """The keyframe's points that have a normal, in the base's frame."""
    rows = np.flatnonzero(np.einsum("ij,ij->i", keyframe.normals, keyframe.normals) > 0.5)
    return Cloud(keyframe.points.take(rows, 0), keyframe.normals.take(rows, 0))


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
        clouds = [cloud_of(keyframe).moved(place) for keyframe, place in views]
        self.cloud = Cloud.join(clouds)
        self.ends = np.cumsum([len(cloud) for cloud in clouds])
        self.viewpoints = np.array([place[:3] @ view.base_from_sensor[:, 3] for view, place in views], np.float32)
        self.planar = all(keyframe.sensor == "laser" for keyframe in self._keyframes)

    @property
    def origin(self) -> Floats:
        """The submap's origin in the map."""
        return self.map_from_anchor[:3, 3]

    @cached_property
    def sample(self) -> Cloud:
        """The points that stand for the submap in registration and verification."""
        return self.cloud.sample()

    @cached_property
    def facets(self) -> Facets:
        """The facets of all views."""
        return Facets.join([view.facets.moved(place) for view, place in zip(self._keyframes, self._poses, strict=True)])

    def seen_from(self, other: Submap) -> Pose:
        """`other_from_self`, as the graph has it: a shift, since both have the map's axes."""
        return pose.make(np.eye(3), self.origin - other.origin)


class Trail:
    """The latest keyframes of one unbroken stretch of travel, which queries are made of.

    Attributes:
        start: the stretch's first keyframe.
    """

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._keyframes: dict[int, Keyframe] = {}
        self.start = len(graph)

    def __len__(self) -> int:
        return len(self._graph) - max(self.start, min(self._keyframes, default=len(self._graph)))

    def extend(self, keyframe: Keyframe) -> None:
        """Hold the graph's newest keyframe, with its points whether or not the graph keeps them."""
        newest = len(self._graph) - 1
        self._keyframes[newest] = keyframe
        self._keyframes.pop(newest - LONGEST_TRAIL, None)

    def submap(self, count: int) -> Submap:
        """The last keyframes, at most `count` of them, anchored at the newest."""
        end = len(self._graph)
        return Submap(self._keyframes, self._graph.poses, range(end - min(count, len(self)), end), end - 1)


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
    return k in graph.links and follows(graph.keyframes[k - 1], graph.keyframes[k])
