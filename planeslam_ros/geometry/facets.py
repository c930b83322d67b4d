"""Planar facets, kept as the moments of their points (Nashed, III-A and III-C)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose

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
        variances, axes = np.linalg.eigh(spreads)
        normals = axes[:, :, 0]
        flip = np.where((normals * sides).sum(1) < 0, -1.0, 1.0)
        facets = cls(counts, centres, spreads, normals * flip[:, None], noise)
        vars(facets)["ellipses"] = _ellipses(variances, axes)  # as the cached property would, by the same decomposition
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
        return Facets(*(column[which] for column in self._columns()))

    def moved(self, a_from_b: Pose) -> Facets:
        """These facets, given in b, in a (eq. 16 and 17, which central moments reduce to a rotation)."""
        rotation = a_from_b[:3, :3]
        centres, spreads = pose.apply(a_from_b, self.centres), rotation @ self.spreads @ rotation.T
        return Facets(self.counts, centres, spreads, self.normals @ rotation.T, self.noise)

    @property
    def offsets(self) -> Floats:
        """(K,) the d of each plane n . x = d."""
        return (self.normals * self.centres).sum(1)

    @cached_property
    def ellipses(self) -> Floats:
        """(K, 2, 3) the major and minor semi-axis vectors of the evenly filled ellipse with the same moments."""
        return _ellipses(*np.linalg.eigh(self.spreads))

    @cached_property
    def areas(self) -> Floats:
        """(K,) the areas of the ellipses."""
        return np.pi * np.linalg.norm(self.ellipses, axis=2).prod(1)


def _ellipses(variances: Floats, axes: Floats) -> Floats:
    return (axes * 2 * np.sqrt(np.maximum(variances, 0.0))[:, None, :]).transpose(0, 2, 1)[:, :0:-1]


@kernel
def _moments(points: Floats, labels: Ints, noise: Floats, count: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The number, mean, covariance and mean noise of each label's points."""
    counts, mean_noise = np.zeros(count), np.zeros(count)
    centres, spreads = np.zeros((count, 3)), np.zeros((count, 3, 3))
    for i in range(len(points)):
        k = labels[i]
        if k >= 0:
            counts[k] += 1.0
            mean_noise[k] += noise[i]
            for a in range(3):
                centres[k, a] += points[i, a]
                for b in range(3):
                    spreads[k, a, b] += np.float64(points[i, a]) * points[i, b]
    for k in range(count):
        share = 1.0 / max(counts[k], 1.0)
        mean_noise[k] *= share
        for a in range(3):
            centres[k, a] *= share
        for a in range(3):
            for b in range(3):
                spreads[k, a, b] = spreads[k, a, b] * share - centres[k, a] * centres[k, b]
    return counts, centres, spreads, mean_noise
