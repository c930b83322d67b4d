"""Place recognition by 3D Gestalt descriptors and keypoint voting (Cho, 2.3, after Bosse and Zlot 2013)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.mapping.loops.consensus import MIN_INLIERS, consensus_sets
from planeslam_ros.mapping.loops.oriented_points import OrientedPoints

_VOXEL = 0.2  # m; the cloud is thinned first, so that a descriptor does not depend on how often a wall was seen
_KEYPOINT_SPACING = 2 * _VOXEL  # m; nearer keypoints would have nearly the same descriptor
_MAX_KEYPOINTS = 150  # of a place; the geometric check costs the square of it
_RADIUS = 2.5  # m, of the cylinder; a smaller one holds only flat wall, and a larger one much that a view misses
_RINGS, _SECTORS = 4, 8  # of the cylinder; finer bins would change with the keypoint's exact position
_OCCUPIED_SPREAD = 0.3  # m added to the spread of a bin that has points, to tell a flat bin from an empty one
_DIMENSIONS = 12  # principal components that are kept; a k-d tree is slow in many more
_NEIGHBOURS = 4  # that each keypoint votes for, since the nearest descriptor is often not the true one
_MAX_INLIER_DISTANCE = 0.5  # m; a little over the keypoints' spacing, since those of two visits never coincide
_MAX_INLIER_ANGLE = 0.2  # rad; it allows for the noise of two single normals
_REBUILD_GROWTH = 1.5  # the factor by which the places grow between rebuilds, which so cost a constant for each place


@dataclass(frozen=True, eq=False)
class Keypoints:
    """Points on walls with the angle that each faces, which with gravity gives it a frame, and their descriptors."""

    points: Floats
    headings: Floats
    descriptors: Floats


def describe(cloud: OrientedPoints) -> Keypoints:
    """The keypoints of a cloud whose z is up."""
    cloud = cloud.thinned(_VOXEL)
    keys = cloud.walls().thinned(_KEYPOINT_SPACING).sample(_MAX_KEYPOINTS)
    headings = np.arctan2(keys.normals[:, 1], keys.normals[:, 0]).astype(float)
    # Horizontal positions are complex numbers, so that a product turns them into each keypoint's frame.
    flat, centres = (np.ascontiguousarray(c.points[:, :2]).view(np.complex64)[:, 0] for c in (cloud, keys))
    apart = (flat - centres[:, None]) * np.exp(-1j * headings).astype(np.complex64)[:, None]
    inside = apart.real**2 + apart.imag**2 < _RADIUS**2
    key, other = np.nonzero(inside)
    apart = apart[inside]
    heights = cloud.points[other, 2] - keys.points[key, 2]
    rings = np.minimum((np.abs(apart) * (_RINGS / _RADIUS)).astype(np.int32), _RINGS - 1)
    # The keypoint's own wall runs through the middle of two sectors, not along their border.
    sectors = np.rint(np.angle(apart) * (_SECTORS / math.tau)).astype(np.int32) % _SECTORS
    bins = (key * _RINGS + rings) * _SECTORS + sectors
    counts, sums, squares = (
        np.bincount(bins, heights**power, len(keys) * _RINGS * _SECTORS).reshape(-1, _RINGS * _SECTORS)
        for power in range(3)
    )
    means = sums / np.maximum(counts, 1)
    spreads = np.sqrt(np.maximum(squares / np.maximum(counts, 1) - means**2, 0))
    spreads[counts > 0] += _OCCUPIED_SPREAD
    descriptors = np.column_stack((means, spreads, _shape(inside, cloud.points.astype(float))))
    descriptors /= np.maximum(np.linalg.norm(descriptors, axis=1, keepdims=True), 1e-9)
    return Keypoints(keys.points.astype(float), headings, descriptors.astype(np.float32))


def _shape(inside: Bools, points: Floats) -> Floats:
    """The planarity and the cylindricality of each keypoint's neighbours."""
    weights = inside / np.maximum(inside.sum(1, keepdims=True), 1)
    means = weights @ points
    moments = weights @ (points[:, :, None] * points[:, None]).reshape(-1, 9)
    least, middle, most = np.linalg.eigvalsh(moments.reshape(-1, 3, 3) - means[:, :, None] * means[:, None]).T
    return np.column_stack((2 * (middle - least), most - middle)) / np.maximum(least + middle + most, 1e-9)[:, None]


class VoteIndex:
    """The keypoints of all places, in k-d trees over their descriptors' principal components."""

    def __init__(self) -> None:
        self.places: dict[int, Keypoints] = {}
        self._trees: list[tuple[Any, Ints]] = []  # the old places', and the recent ones'; each with its rows' places
        self._old_count = 0
        self._axes: Floats = np.zeros(0)

    def add(self, place: int, keypoints: Keypoints) -> None:
        """Register a place. The large tree and the projection are renewed each time the places have grown by half."""
        from scipy.spatial import cKDTree

        if len(keypoints.points) < _DIMENSIONS:
            return
        self.places[place] = keypoints
        rebuild = len(self.places) > _REBUILD_GROWTH * self._old_count
        names = list(self.places) if rebuild else list(self.places)[self._old_count :]
        descriptors = np.concatenate([self.places[name].descriptors for name in names])
        if rebuild:
            self._old_count = len(names)
            self._axes = np.linalg.eigh(np.cov(descriptors.T))[1][:, -_DIMENSIONS:]
        owners = np.repeat(names, [len(self.places[name].points) for name in names])
        tree = (cKDTree(descriptors @ self._axes), owners)
        self._trees = [tree] if rebuild else [self._trees[0], tree]

    def vote(self, query: Keypoints) -> list[int]:
        """The places that the query's nearest descriptors belong to, by falling votes."""
        if not self._trees or not len(query.points):
            return []
        distances = []
        candidates = []
        for tree, owners in self._trees:
            apart, rows = tree.query(query.descriptors @ self._axes, _NEIGHBOURS)
            distances.append(apart)
            candidates.append(owners[rows])
        nearest = np.argsort(np.hstack(distances), axis=1)[:, :_NEIGHBOURS]
        voted = np.take_along_axis(np.hstack(candidates), nearest, 1)
        places, votes = np.unique(voted, return_counts=True)
        return list(places[np.argsort(-votes, kind="stable")].tolist())


def align(query: Keypoints, target: Keypoints) -> list[Pose]:
    """The geometric check: each match alone gives a `target_from_query`; these are the ones that most agree with."""
    if min(len(query.points), len(target.points)) < MIN_INLIERS:
        return []
    here = np.repeat(np.arange(len(query.points)), _NEIGHBOURS)
    there = np.argsort(-query.descriptors @ target.descriptors.T, axis=1, kind="stable")[:, :_NEIGHBOURS].ravel()
    # Horizontal positions and turns are complex numbers.
    a, b = query.points[here, :2] @ (1, 1j), target.points[there, :2] @ (1, 1j)
    turns = np.exp(1j * (target.headings[there] - query.headings[here]))
    residuals = np.abs(turns[:, None] * (a - a[:, None]) - (b - b[:, None]))
    inliers = (residuals < _MAX_INLIER_DISTANCE) & (np.abs(turns - turns[:, None]) < _MAX_INLIER_ANGLE)
    poses: list[Pose] = []
    for best in consensus_sets(inliers):
        fitted = ((b[best] - b[best].mean()) * (a[best] - a[best].mean()).conj()).sum()
        heading = float(np.angle(fitted + turns[best].sum()))
        shift = b[best].mean() - np.exp(1j * heading) * a[best].mean()
        poses.append(pose.planar(shift.real, shift.imag, heading))
        poses[-1][2, 3] = np.median(target.points[there[best], 2] - query.points[here[best], 2])
    return poses
