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

# rad, m and m. Tighter ones leave a wall in pieces after a little drift; looser ones merge a door with its wall.
SAME_SURFACE = Tolerances(angle=math.radians(6.0), across=0.06, along=0.3)
SAME_LINE_CHI2 = 9.21  # the 99% quantile for 2 degrees of freedom: a line's angle and its offset
POSE_SHIFT_SIGMA = 0.015  # m; the error that all points of a segment share, and that no count of them averages out
POSE_TURN_SIGMA = math.radians(0.7)  # likewise
# A cheap first test of which pairs to compare. It is about three times as wide as SAME_SURFACE, so it loses few.
MIN_CANDIDATE_COSINE = math.cos(math.radians(15.0))
MAX_CANDIDATE_DISTANCE = 0.2  # m across, in that test
JOINED = 500  # keyframes whose facets are joined at once, since NumPy holds the GIL meanwhile
BATCH = 128  # sightings merged at once; the table of pairs grows with its square

Test = Callable[[Facets, Ints, Ints], Floats]
"""How unlike each pair of smaller and larger facet is; under 1 they are one surface."""


class PlaneMap:
    """The merged facets of 3D sensors, and the merged line segments of 2D lasers."""

    def __init__(self) -> None:
        self._facets = _VectorMap(_ellipse_test)
        self._segments = _VectorMap(_chi_squared_test)

    def update(self, changes: Changes, standing: Callable[[Placed], Facets]) -> None:
        """Apply the changes. `standing` gives what is left of a keyframe's facets, in its base's frame."""
        for vectors, flat in ((self._facets, False), (self._segments, True)):
            fresh = [placed for placed in changes.fresh if (placed.keyframe.sensor == "laser") == flat]
            if changes.restart:
                vectors.clear()
            if changes.stale:
                vectors.forget([placed.id for placed in changes.stale])
            vectors.add(fresh, [standing(placed).moved(placed.map_from_base) for placed in fresh])

    def facets(self) -> Facets:
        """All of them in `map`, the largest first."""
        facets = Facets.join([self._facets.merged, self._segments.merged])
        return facets[np.argsort(-facets.areas, kind="stable")]


class _VectorMap:
    def __init__(self, test: Test) -> None:
        self._test = test
        self.clear()

    def clear(self) -> None:
        self.merged = Facets.empty()
        self._sightings = Facets.empty()
        self._keyframes: Ints = np.zeros(0, int)  # of each sighting
        self._owners: Ints = np.zeros(0, int)  # the merged facet that each is part of

    def forget(self, keyframes: list[int]) -> None:
        kept = ~np.isin(self._keyframes, keyframes)
        self._sightings = self._sightings[kept]
        self._keyframes = self._keyframes[kept]
        self._owners = np.unique(self._owners[kept], return_inverse=True)[1]
        self.merged = pooled(self._sightings, self._owners)

    def add(self, fresh: list[Placed], seen: list[Facets]) -> None:
        sightings = Facets.join([Facets.join(seen[k : k + JOINED]) for k in range(0, len(seen), JOINED)])
        keyframes = np.repeat(np.array([placed.id for placed in fresh], int), [len(facets) for facets in seen])
        self._sightings = Facets.join([self._sightings, sightings])
        self._keyframes = np.r_[self._keyframes, keyframes]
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
        renumbered[~near] = np.arange(far_count)
        renumbered[near] = far_count + groups[:near_count]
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
    groups = np.arange(len(facets))
    changed = np.ones(len(facets), bool)
    while True:
        radii = _radii(facets)
        smaller, larger = np.nonzero((facets.normals @ facets.normals.T > MIN_CANDIDATE_COSINE) & _ranks_below(radii))
        apart = facets.centres[smaller] - facets.centres[larger]
        close = np.abs(np.einsum("ij,ij->i", apart, facets.normals[larger])) < MAX_CANDIDATE_DISTANCE
        close &= np.linalg.norm(apart, axis=1) < radii[smaller] + radii[larger] + SAME_SURFACE.along
        close &= changed[smaller] | changed[larger]
        smaller, larger = smaller[close], larger[close]
        alike = test(facets, smaller, larger) < 1 if len(smaller) else np.zeros(0, bool)
        if not alike.any():
            return facets, groups
        smaller, larger = smaller[alike], larger[alike]
        changed = np.isin(np.arange(len(facets)), smaller)
        # A facet joins only one that joins no other in this round, so that no chain of small steps bends a surface.
        ready = np.flatnonzero(~changed[larger])
        ready = ready[np.argsort(radii[larger[ready]], kind="stable")]
        targets = np.arange(len(facets))
        targets[smaller[ready]] = larger[ready]
        targets = np.unique(targets, return_inverse=True)[1]
        facets = pooled(facets, targets)
        groups = targets[groups]
        changed = np.bincount(targets, changed) > 0


def _ranks_below(values: Floats) -> np.ndarray:
    ranks = np.argsort(np.argsort(values, kind="stable"))
    return ranks[:, None] < ranks


def _ellipse_test(facets: Facets, smaller: Ints, larger: Ints) -> Floats:
    """Planar-facet similarity (PFS) with tight tolerances: parallel, in one plane, and with ellipses that touch."""
    scores = np.empty(len(smaller))
    directions = np.abs(facets.normals[larger]).argmax(1)  # only to keep the tables of pairs small
    for direction in np.unique(directions):
        pairs = directions == direction
        rows, row_of = np.unique(smaller[pairs], return_inverse=True)
        columns, column_of = np.unique(larger[pairs], return_inverse=True)
        scores[pairs] = facet_similarity(facets[rows], facets[columns], SAME_SURFACE)[row_of, column_of]
    return scores


def _chi_squared_test(segments: Facets, smaller: Ints, larger: Ints) -> Floats:
    """Two segments are one if they overlap and their lines agree within their covariances (Nashed and Biswas 2016)."""
    along = segments.normals[:, [1, 0, 2]] * (-1.0, 1.0, 0.0)
    variances = np.maximum(np.einsum("ki,kij,kj->k", along, segments.spreads, along), 1e-6)
    # A fitted line's offset at its centre and its angle are independent. An even spread over a length L has the
    # variance L^2 / 12, so its half length is the root of 3 variances.
    sampling = segments.noise**2 / segments.counts
    offset_variances = sampling + POSE_SHIFT_SIGMA**2
    angle_variances = sampling / variances + POSE_TURN_SIGMA**2 + POSE_SHIFT_SIGMA**2 / (12 * variances)

    apart = segments.centres[smaller] - segments.centres[larger]
    across, lever = (np.einsum("ij,ij->i", apart, axes[larger]) for axes in (segments.normals, along))
    turn = np.einsum("ij,ij->i", segments.normals[smaller], along[larger])
    # The residual is (across, turn) at the smaller one's centre. There the larger one's error of angle adds to that of
    # its offset, and correlates the two.
    fit_variance = sampling[larger] / variances[larger]
    across_variance = offset_variances[smaller] + offset_variances[larger] + lever**2 * fit_variance
    turn_variance = angle_variances[smaller] + angle_variances[larger]
    covariance = lever * fit_variance
    determinant = across_variance * turn_variance - covariance**2
    chi_squared = (across**2 * turn_variance + 2 * across * turn * covariance + turn**2 * across_variance) / determinant
    gap = np.abs(lever) - np.sqrt(3 * variances[smaller]) - np.sqrt(3 * variances[larger])
    return np.where(gap < SAME_SURFACE.along, chi_squared / SAME_LINE_CHI2, np.inf)
