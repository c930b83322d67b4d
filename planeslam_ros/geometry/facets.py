"""Planar facets, kept as the moments of their points (Nashed, III-A and III-C)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.geometry.small_matrices import eigh_in_place

SEGMENT_HEIGHT = 1.0
"""A 2D laser's line segment is a vertical facet of this nominal height, in metres."""


@dataclass(frozen=True, eq=False)
class Facets:
    """K facets in one frame, all in float64.

    Attributes:
        counts: (K,) how many points support each.
        centres: (K, 3) the means of the points.
        spreads: (K, 3, 3) their covariances about the means.
        normals: (K, 3) unit normals, on the side that the facet was seen from.
        noise: (K,) the sensor's error across each facet in metres, one sigma. It does not fall with the count.
    """

    counts: Floats
    centres: Floats
    spreads: Floats
    normals: Floats
    noise: Floats

    @classmethod
    def from_moments(cls, counts: Floats, centres: Floats, spreads: Floats, sides: Floats, noise: Floats) -> Facets:
        """Facets whose normals are fitted to the moments, each on the side that `sides` points to."""
        normals, ellipses, semi_axes, areas = _shapes(_as_doubles(spreads), _as_doubles(sides))
        facets = cls(counts, centres, spreads, normals, noise)
        vars(facets)["_shape"] = ellipses, semi_axes, areas  # as the cached property would, by the same decomposition
        return facets

    @classmethod
    def fit(cls, points: Floats, labels: Ints, noise: Floats, viewpoint: Floats, upright: bool = False) -> Facets:
        """One facet for each label from 0 up; points labelled -1 belong to none. `upright` makes line segments."""
        counts, centres, spreads, mean_noise = _moments(points, labels, noise, int(labels.max(initial=-1)) + 1)
        if upright:
            spreads[:, 2, :] = spreads[:, :, 2] = 0.0
            spreads[:, 2, 2] = SEGMENT_HEIGHT**2 / 12
        return cls.from_moments(counts, centres, spreads, viewpoint - centres, mean_noise)

    @classmethod
    def empty(cls) -> Facets:
        """No facets."""
        return cls(np.zeros(0), np.zeros((0, 3)), np.zeros((0, 3, 3)), np.zeros((0, 3)), np.zeros(0))

    @classmethod
    def join(cls, parts: Sequence[Facets]) -> Facets:
        """The facets of all parts, in order."""
        return cls(*map(np.concatenate, zip(*(part._columns() for part in (cls.empty(), *parts)), strict=True)))

    def _columns(self) -> tuple[Floats, ...]:
        return self.counts, self.centres, self.spreads, self.normals, self.noise

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, which: Ints | Bools | slice | list[int]) -> Facets:
        chosen = Facets(*(column[which] for column in self._columns()))
        if "_shape" in vars(self):
            vars(chosen)["_shape"] = tuple(column[which] for column in self._shape)
        return chosen

    def moved(self, a_from_b: Pose) -> Facets:
        """These facets, given in b, in a (eq. 16 and 17, which central moments reduce to a rotation)."""
        rotation = a_from_b[:3, :3]
        centres, spreads = pose.apply(a_from_b, self.centres), rotation @ self.spreads @ rotation.T
        return Facets(self.counts, centres, spreads, self.normals @ rotation.T, self.noise)

    @property
    def offsets(self) -> Floats:
        """(K,) the d of each plane n . x = d."""
        return (self.normals * self.centres).sum(1)

    @property
    def ellipses(self) -> Floats:
        """(K, 2, 3) the major and minor semi-axis vectors of the evenly filled ellipse with the same moments."""
        return self._shape[0]

    @property
    def semi_axes(self) -> Floats:
        """(K, 2) the lengths of those."""
        return self._shape[1]

    @property
    def areas(self) -> Floats:
        """(K,) the areas of the ellipses."""
        return self._shape[2]

    @cached_property
    def _shape(self) -> tuple[Floats, ...]:
        return _shapes(_as_doubles(self.spreads), _as_doubles(self.normals))[1:]


def _as_doubles(values: Floats) -> Floats:
    return np.array(values, np.float64, order="C")


@kernel
def _shapes(spreads: Floats, sides: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The normals, ellipses, semi-axes and areas of these covariances, which are spoilt."""
    count = len(spreads)
    normals, ellipses = np.empty((count, 3)), np.empty((count, 2, 3))
    semi_axes, areas = np.empty((count, 2)), np.empty(count)
    variances, axes = np.empty(3), np.empty((3, 3))
    for k in range(count):
        eigh_in_place(spreads[k], variances, axes)
        facing = axes[0, 0] * sides[k, 0] + axes[1, 0] * sides[k, 1] + axes[2, 0] * sides[k, 2]
        major, minor = 2 * np.sqrt(max(variances[2], 0.0)), 2 * np.sqrt(max(variances[1], 0.0))
        for a in range(3):
            normals[k, a] = -axes[a, 0] if facing < 0 else axes[a, 0]
            ellipses[k, 0, a] = major * axes[a, 2]
            ellipses[k, 1, a] = minor * axes[a, 1]
        semi_axes[k, 0], semi_axes[k, 1] = major, minor
        areas[k] = np.pi * major * minor
    return normals, ellipses, semi_axes, areas


@kernel
def _moments(points: Floats, labels: Ints, noise: Floats, count: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The number, mean, covariance and mean noise of each label's points."""
    counts, mean_noise = np.zeros(count), np.zeros(count)
    centres, spreads = np.zeros((count, 3)), np.zeros((count, 3, 3))
    end = 0
    while end < len(points):  # a run of one label at a time, whose sums stay in registers
        k, first = labels[end], end
        sx = sy = sz = xx = yx = yy = zx = zy = zz = of_noise = np.float64(0)
        while end < len(points) and labels[end] == k:
            x, y, z = np.float64(points[end, 0]), np.float64(points[end, 1]), np.float64(points[end, 2])
            sx, sy, sz = sx + x, sy + y, sz + z
            xx, yx, yy, zx, zy, zz = xx + x * x, yx + y * x, yy + y * y, zx + z * x, zy + z * y, zz + z * z
            of_noise += noise[end]
            end += 1
        if k >= 0:
            counts[k] += end - first
            mean_noise[k] += of_noise
            for a, total in enumerate((sx, sy, sz)):
                centres[k, a] += total
            for entry, total in enumerate((xx, yx, zx, yx, yy, zy, zx, zy, zz)):
                spreads[k, entry // 3, entry % 3] += total
    for k in range(count):
        share = 1.0 / max(counts[k], 1.0)
        mean_noise[k] *= share
        for a in range(3):
            centres[k, a] *= share
        for a in range(3):
            for b in range(a + 1):
                spreads[k, b, a] = spreads[k, a, b] = spreads[k, a, b] * share - centres[k, a] * centres[k, b]
    return counts, centres, spreads, mean_noise
