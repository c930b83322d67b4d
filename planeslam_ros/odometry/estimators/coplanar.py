"""Pairs of facets that lie in one plane, and what they say of the motion between two views (Nashed, eq. 11)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.geometry.facets import Facets

INDEPENDENT_POINTS = 10.0  # a facet's error stops falling at about this many points, which share their errors
MIN_SPREAD = 1e-6  # m^2; a facet that is a millimetre wide says nothing of its tilt


@dataclass(frozen=True, eq=False)
class Pairs:
    """P pairs of facets. Each has three terms, scaled to unit noise: a distance and two tilts.

    Attributes:
        whitened_axes: (P, 3, 3) in the first view: the first facet's normal and axes, each over its term's sigma.
        centres: (P, 3) the first facet's centre, in the first view.
        points: (P, 3) in the second view: the point of the second facet's plane at which the two are best compared.
        normals: (P, 3) the second facet's normal, in the second view.
    """

    whitened_axes: Floats
    centres: Floats
    points: Floats
    normals: Floats

    @classmethod
    def of(cls, first: Facets, second: Facets, first_from_second: Floats) -> Pairs:
        """Pair facet k of one view with facet k of the other. The motions between them need only be rough."""
        rotation = first_from_second[..., :3, :3]
        axes = np.linalg.eigh(first.spreads)[1][:, :, 1:].transpose(0, 2, 1)
        offset_a, offset_b = _offset_variances(first), _offset_variances(second)
        tilt_a = offset_a[:, None] / _spread_along(first, axes)
        tilt_b = offset_b[:, None] / _spread_along(second, axes @ rotation)

        # Each plane is least certain far from its centre, so they are compared nearer to the narrower one's.
        apart = (axes @ (first.centres - _moved(first_from_second, second.centres))[..., None])[..., 0]
        shift = (apart * tilt_a / (tilt_a + tilt_b))[:, None] @ axes @ rotation
        shift = shift[:, 0] - (shift @ second.normals[..., None])[:, 0] * second.normals
        distance = offset_a + offset_b + (apart**2 * tilt_a * tilt_b / (tilt_a + tilt_b)).sum(axis=1)
        sigmas = np.sqrt(np.column_stack((distance, tilt_a + tilt_b)))
        whitened_axes = np.concatenate((first.normals[:, None], axes), axis=1) / sigmas[..., None]
        return cls(whitened_axes, first.centres, second.centres + shift, second.normals)

    @classmethod
    def join(cls, parts: Sequence[Pairs]) -> Pairs:
        """The pairs of all parts, in order."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.whitened_axes)

    def __getitem__(self, which: Ints | Bools) -> Pairs:
        return Pairs(*(column[which] for column in vars(self).values()))

    @property
    def first_normals(self) -> Floats:
        """(P, 3) in the first view."""
        return self.whitened_axes[:, 0] / np.linalg.norm(self.whitened_axes[:, 0], axis=1, keepdims=True)

    def residuals(self, first_from_second: Floats) -> Floats:
        """(P, 3) the terms under one 4x4 motion, or under one for each pair."""
        terms = (self.whitened_axes @ (first_from_second[..., :3, :3] @ self.normals[..., None]))[..., 0]
        terms[:, 0] = (self.whitened_axes[:, 0] * (_moved(first_from_second, self.points) - self.centres)).sum(axis=1)
        return terms

    def jacobians(self, first_from_second: Floats) -> Floats:
        """(P, 3, 6) how the terms change with a step of the second view, in its body axes."""
        whitened_axes = self.whitened_axes @ first_from_second[..., :3, :3]
        arms = np.stack((self.points, self.normals, self.normals), axis=1)
        jacobians = np.concatenate((whitened_axes, np.cross(arms, whitened_axes)), axis=2)
        jacobians[:, 1:, :3] = 0.0
        return jacobians


def _moved(poses: Floats, points: Floats) -> Floats:
    return (poses[..., :3, :3] @ points[..., None])[..., 0] + poses[..., :3, 3]


def _offset_variances(facets: Facets) -> Floats:
    return facets.noise**2 * (1 / facets.counts + 1 / INDEPENDENT_POINTS)


def _spread_along(facets: Facets, axes: Floats) -> Floats:
    return np.maximum(((axes @ facets.spreads) * axes).sum(axis=2), MIN_SPREAD)
