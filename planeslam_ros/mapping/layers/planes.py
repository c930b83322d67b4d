"""The online long-term vector map (Nashed, III-C): one facet for each surface, however often it was seen.

A map facet is the sum of its sightings' moments. Sightings remember their keyframes, so when a pose is corrected its
sightings are taken out, moved (eq. 16 and 17), and merged again.
"""

import math
from collections.abc import Callable

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.similarity import Tolerances, facet_similarity
from planeslam_ros.mapping.layers.ledger import Changes, Placed

SAME_SURFACE = Tolerances(angle=math.radians(6.0), across=0.06, along=0.3)
CHI_SQUARED_99 = 9.21  # of two degrees of freedom: a line's angle and its offset
POSE_SHIFT = 0.015  # m; the error that all points of a segment share, and that no count of them averages out
POSE_TURN = math.radians(0.7)  # likewise
CANDIDATE_COSINE = math.cos(math.radians(15.0))
CANDIDATE_DISTANCE = 0.2  # m
BATCH = 128  # sightings merged at once

Test = Callable[[Facets, Ints, Ints], Floats]
"""How unlike each pair of smaller and larger facet is; under 1 they are one surface."""


class PlaneMap:
    """The merged facets of 3D sensors, and the merged line segments of 2D lasers."""

    def __init__(self) -> None:
        self._facets, self._segments = _VectorMap(_ellipse_test), _VectorMap(_chi_squared_test)

    def update(self, changes: Changes) -> None:
        """Apply the changes."""
        for vectors, flat in ((self._facets, False), (self._segments, True)):
            fresh = [placed for placed in changes.fresh if (placed.keyframe.sensor == "laser") == flat]
            if changes.restart:
                vectors.clear()
            if changes.stale:
                vectors.forget([placed.index for placed in changes.stale])
            vectors.add(fresh)

    def facets(self) -> Facets:
        """All of them in `map`, the largest first."""
        facets = Facets.join([self._facets.merged, self._segments.merged])
        return facets[np.argsort(-facets.areas, kind="stable")]


class _VectorMap:
    def __init__(self, test: Test) -> None:
        self._test = test
        self.clear()

    def clear(self) -> None:
        self.merged, self._sightings = Facets.empty(), Facets.empty()
        self._keyframes: Ints = np.zeros(0, int)  # of each sighting
        self._owners: Ints = np.zeros(0, int)  # the merged facet that each is part of

    def forget(self, keyframes: list[int]) -> None:
        kept = ~np.isin(self._keyframes, keyframes)
        self._sightings, self._keyframes = self._sightings[kept], self._keyframes[kept]
        self._owners = np.unique(self._owners[kept], return_inverse=True)[1]
        self.merged = pooled(self._sightings, self._owners)

    def add(self, fresh: list[Placed]) -> None:
        seen = [placed.keyframe.facets.moved(placed.map_from_base) for placed in fresh]
        sightings = Facets.join(seen)
        keyframes = np.repeat(np.array([placed.index for placed in fresh], int), [len(facets) for facets in seen])
        self._sightings, self._keyframes = Facets.join([self._sightings, sightings]), np.r_[self._keyframes, keyframes]
        for start in range(0, len(sightings), BATCH):
            self._absorb(sightings[start : start + BATCH])

    def _absorb(self, batch: Facets) -> None:
        """Merge sightings into the map facets near them, and those with each other where they have grown together."""
        reach = _radii(batch)[:, None]
        nearest = np.clip(self.merged.centres, (batch.centres - reach).min(0), (batch.centres + reach).max(0))
        near = np.linalg.norm(self.merged.centres - nearest, axis=1) < _radii(self.merged) + SAME_SURFACE.along
        local, groups = _merged(Facets.join([self.merged[near], batch]), self._test)

        far_count, near_count = int((~near).sum()), int(near.sum())
        renumbered = np.empty(len(near), int)
        renumbered[~near], renumbered[near] = np.arange(far_count), far_count + groups[:near_count]
        self._owners = np.concatenate((renumbered[self._owners], far_count + groups[near_count:]))
        self.merged = Facets.join([self.merged[~near], local])


def pooled(facets: Facets, groups: Ints) -> Facets:
    """One facet for each group from 0 up, with the moments that all its points together have (eq. 15)."""
    size = int(groups.max(initial=-1)) + 1
    counts = np.bincount(groups, facets.counts, size).astype(float)
    weights = facets.counts / counts[groups]

    def mean(values: Floats) -> Floats:
        return np.column_stack([np.bincount(groups, weights * column, size) for column in values.T]).astype(float)

    centres = mean(facets.centres)
    apart = facets.centres - centres[groups]
    spreads = mean((facets.spreads + apart[:, :, None] * apart[:, None, :]).reshape(-1, 9)).reshape(-1, 3, 3)
    return Facets.from_moments(counts, centres, spreads, mean(facets.normals), mean(facets.noise[:, None])[:, 0])


def _radii(facets: Facets) -> Floats:
    """No less than each facet's major semi-axis."""
    return 2 * np.sqrt(np.maximum(np.trace(facets.spreads, axis1=1, axis2=2), 0.0))


def _merged(facets: Facets, test: Test) -> tuple[Facets, Ints]:
    """Merge until nothing more will. Returns what is left, and which of those each given facet went into."""
    groups, changed = np.arange(len(facets)), np.ones(len(facets), bool)
    while True:
        radii = _radii(facets)
        smaller, larger = np.nonzero((facets.normals @ facets.normals.T > CANDIDATE_COSINE) & _ranks_below(radii))
        apart = facets.centres[smaller] - facets.centres[larger]
        close = np.abs(np.einsum("ij,ij->i", apart, facets.normals[larger])) < CANDIDATE_DISTANCE
        close &= np.linalg.norm(apart, axis=1) < radii[smaller] + radii[larger] + SAME_SURFACE.along
        close &= changed[smaller] | changed[larger]
        smaller, larger = smaller[close], larger[close]
        alike = test(facets, smaller, larger) < 1 if len(smaller) else np.zeros(0, bool)
        if not alike.any():
            return facets, groups
        smaller, larger = smaller[alike], larger[alike]
        changed = np.isin(np.arange(len(facets)), smaller)
        # A facet joins only one that joins no other in this round, so that no chain of small steps bends a surface.
        settled = np.flatnonzero(~changed[larger])
        settled = settled[np.argsort(radii[larger[settled]], kind="stable")]
        targets = np.arange(len(facets))
        targets[smaller[settled]] = larger[settled]
        targets = np.unique(targets, return_inverse=True)[1]
        facets, groups, changed = pooled(facets, targets), targets[groups], np.bincount(targets, changed) > 0


def _ranks_below(values: Floats) -> np.ndarray:
    ranks = np.argsort(np.argsort(values, kind="stable"))
    return ranks[:, None] < ranks


def _ellipse_test(facets: Facets, smaller: Ints, larger: Ints) -> Floats:
    """PFS with conservative tolerances: parallel, in one plane, and with ellipses that touch."""
    scores = np.empty(len(smaller))
    directions = np.abs(facets.normals[larger]).argmax(1)  # only to keep the tables of pairs small
    for direction in np.unique(directions):
        pairs = directions == direction
        (rows, row_of), (columns, column_of) = (np.unique(end[pairs], return_inverse=True) for end in (smaller, larger))
        scores[pairs] = facet_similarity(facets[rows], facets[columns], SAME_SURFACE)[row_of, column_of]
    return scores


def _chi_squared_test(segments: Facets, smaller: Ints, larger: Ints) -> Floats:
    """Two segments are one if they overlap and their lines agree within their covariances (Nashed and Biswas 2016)."""
    along = segments.normals[:, [1, 0, 2]] * (-1.0, 1.0, 0.0)
    variances = np.maximum(np.einsum("ki,kij,kj->k", along, segments.spreads, along), 1e-6)
    # A fitted line's offset at its centre and its angle are independent, with these variances.
    sampling = segments.noise**2 / segments.counts
    offset, angle = sampling + POSE_SHIFT**2, sampling / variances + POSE_TURN**2 + POSE_SHIFT**2 / (12 * variances)

    apart = segments.centres[smaller] - segments.centres[larger]
    across, lever = (np.einsum("ij,ij->i", apart, axes[larger]) for axes in (segments.normals, along))
    turn = np.einsum("ij,ij->i", segments.normals[smaller], along[larger])
    # At the smaller one's centre, the larger one's angle adds to the error of its offset, and ties the two errors.
    swing = sampling[larger] / variances[larger]
    offsets, angles, tie = (
        offset[smaller] + offset[larger] + lever**2 * swing,
        angle[smaller] + angle[larger],
        lever * swing,
    )
    chi_squared = (across**2 * angles + 2 * across * turn * tie + turn**2 * offsets) / (offsets * angles - tie**2)
    gap = np.abs(lever) - np.sqrt(3 * variances[smaller]) - np.sqrt(3 * variances[larger])
    return np.where(gap < SAME_SURFACE.along, chi_squared / CHI_SQUARED_99, np.inf)
