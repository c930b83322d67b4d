"""Points with normals, and the ways in which loop closure thins them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.odometry.outputs import Keyframe

_MAX_WALL_NORMAL_Z = 0.5  # 30 degrees off upright, which allows for a noisy normal and keeps out floors and ramps
_MAX_WALL_RANGE = 18.0  # m; farther walls are sparse, and swing too far for a step in heading
_MAX_FURNITURE_LENGTH = 3.7  # m, of a long table or a row of cupboards, and a cell at either end
_WALL_CELL = 0.4  # m, in which a wall's length is counted; a sample leaves gaps in finer cells
_WALL_THICKNESS, _WALL_COSINE = 0.1, 0.95  # m, and 18 degrees, within which two points are of one wall
_SAMPLE_SIZE = 1500  # points; the cost of ICP and of verification grows with it, and too few lose small surfaces
_DIRECTIONS = 6  # along and against each axis
_DIRECTION_BITS = 3  # of a key, to hold one of them
_AXIS_BITS = 19  # of a voxel's key for each axis, so that three and a direction fit in an int64


@dataclass(frozen=True, eq=False)
class OrientedPoints:
    """Points and their unit normals, (N, 3) float32 each."""

    points: Floats
    normals: Floats

    @classmethod
    def join(cls, parts: Sequence[OrientedPoints]) -> OrientedPoints:
        """The points of all parts, in order."""
        return cls(np.concatenate([part.points for part in parts]), np.concatenate([part.normals for part in parts]))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: np.ndarray | slice) -> OrientedPoints:
        return OrientedPoints(np.ascontiguousarray(self.points[which]), np.ascontiguousarray(self.normals[which]))

    def moved(self, a_from_b: Pose) -> OrientedPoints:
        """This cloud, given in b, in a."""
        motion = a_from_b.astype(np.float32)
        return OrientedPoints(pose.apply(motion, self.points), self.normals @ motion[:3, :3].T)

    def walls(self) -> OrientedPoints:
        """The points on upright surfaces that are not far from the origin, for a cloud whose z is up."""
        near = np.einsum("ij,ij->i", self.points, self.points) < _MAX_WALL_RANGE**2
        return self[near & (np.abs(self.normals[:, 2]) < _MAX_WALL_NORMAL_Z)]

    def directions(self) -> Ints:
        """For each normal, the nearest of the six axis directions."""
        axes = np.abs(self.normals).argmax(1)
        negative = self.normals[np.arange(len(axes)), axes] < 0
        return np.where(negative, 2 * axes + 1, 2 * axes)

    def thinned(self, voxel: float) -> OrientedPoints:
        """The first point of each voxel and direction."""
        keys = voxel_keys(self.points, voxel) << _DIRECTION_BITS | self.directions()
        return self[np.unique(keys, return_index=True)[1]]

    def outline(self, cell: float) -> OrientedPoints:
        """Seen from above, and thinned."""
        return OrientedPoints(self.points * np.array([1, 1, 0], np.float32), self.normals).thinned(cell)

    def on_long_walls(self) -> Bools:
        """Which points lie in an upright plane that is too long for a piece of furniture."""
        flat = self.points * np.array([1, 1, 0], np.float32)
        keys = voxel_keys(flat, _WALL_CELL) << _DIRECTION_BITS | self.directions()
        keys[np.abs(self.normals[:, 2]) > _MAX_WALL_NORMAL_Z] = -1  # one cell, whose normal agrees with none
        _, firsts, cells = np.unique(keys, return_index=True, return_inverse=True)
        places, normals = flat[firsts, :2], self.normals[firsts, :2]
        across = normals @ places.T - (normals * places).sum(1, keepdims=True)
        coplanar = (np.abs(across) < _WALL_THICKNESS) & (normals @ normals.T > _WALL_COSINE)
        along = np.floor((normals[:, ::-1] * np.array([1, -1])) @ places.T / _WALL_CELL)
        along = np.sort(np.where(coplanar, along, along.diagonal()[:, None]), axis=1)
        lengths = (1 + np.count_nonzero(np.diff(along), axis=1)) * _WALL_CELL
        on_walls: Bools = (lengths > _MAX_FURNITURE_LENGTH)[cells]
        return on_walls

    def sample(self, size: int = _SAMPLE_SIZE) -> OrientedPoints:
        """At most about `size` points, taken evenly from each direction, so that a door jamb survives."""
        if len(self) <= size:
            return self
        directions = self.directions()
        groups = sorted((np.flatnonzero(directions == k) for k in range(_DIRECTIONS)), key=len)
        chosen = []
        for left, group in zip(range(_DIRECTIONS, 0, -1), groups, strict=True):
            count = min(len(group), size // left)
            chosen.append(group[np.arange(count) * len(group) // max(count, 1)])
            size -= count
        return self[np.concatenate(chosen)]


def voxel_keys(points: Floats, voxel: float) -> Ints:
    """A number below 2^57 for each point's voxel. The origin is a voxel's middle, so a scan stays in one layer."""
    cells = np.rint(points / voxel).astype(np.int64) & ((1 << _AXIS_BITS) - 1)
    return cells[:, 0] << (2 * _AXIS_BITS) | cells[:, 1] << _AXIS_BITS | cells[:, 2]


def oriented_points_of(keyframe: Keyframe) -> OrientedPoints:
    """The keyframe's points that have a normal, in the base's frame."""
    rows = np.flatnonzero(np.einsum("ij,ij->i", keyframe.normals, keyframe.normals) > 0.5)
    return OrientedPoints(keyframe.points.take(rows, 0), keyframe.normals.take(rows, 0))
