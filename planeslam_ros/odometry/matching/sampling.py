"""The few points of a view that are registered, chosen so that a surface which faces a rare way survives."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.frontend.surface import direction_bin
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.odometry.matching.surfels import as_rows

POINTS_A_FACET = 40  # at most; a facet's points share most of their error, so more would add only cost
POINTS_A_DIRECTION = 150  # at most, of the points on no facet that face each of the six axis directions
MAX_POINTS = 900  # in all, which bounds the time of a frame
WIDE_AREA = 1.0  # m^2; a facet this large is a wall, a floor or furniture, and no passer-by
FILLING_AREA = 6.0  # m^2 of wide facets, which fill a depth camera's view
CLUTTER_SHARE = 0.15  # of those facets' weight, that all else may then have: too little to drag the pose
CLUTTER_POWER = 4  # of the shortfall in area, by which that share grows; at half the area, it is no limit
POINT_MIN_COSINE = 0.4  # noise alone turns a single point's normal by up to 24 degrees
FACET_MIN_COSINE = 0.035  # 2 degrees; planes under 4 degrees apart are a false pair, as by depth distortion (Cho, 2.1)
FACET_TILT_SIGMAS = 3.0  # a facet's normal may be off by so many times its noise over its width
DEFAULT_NOISE = 0.015  # m, for points that come without theirs: a lidar's, or a depth camera's at 4 m
_DIRECTIONS = 6  # `direction_bin` gives one of these, or this number for a point that has no normal


@dataclass(frozen=True, eq=False)
class SampledPoints:
    """N points to be registered. The first four columns are as in an Observation.

    Attributes:
        min_cosines: the least cosine with a direction at which a point faces it; less could be its normal's noise.
        weights: from 0 to 1, the factor on each point's information.
        wide: whether it lies on a facet of at least `WIDE_AREA`.
    """

    points: Floats
    normals: Floats
    noise: Floats
    labels: Ints
    min_cosines: Floats
    weights: Floats
    wide: Bools

    @classmethod
    def plain(cls, points: Floats, normals: Floats) -> "SampledPoints":
        """Points of which nothing else is known."""
        ones = np.ones(len(points), np.float32)
        labels, wide = np.full(len(points), -1), np.zeros(len(points), bool)
        return cls(as_rows(points), as_rows(normals), DEFAULT_NOISE * ones, labels, POINT_MIN_COSINE * ones, ones, wide)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Ints | Bools) -> "SampledPoints":
        indices = np.flatnonzero(which) if which.dtype == bool else which
        return SampledPoints(*(column.take(indices, 0) for column in vars(self).values()))

    def thinned(self, count: int) -> "SampledPoints":
        """At most about so many, evenly."""
        return self[np.arange(0, len(self), 1 + len(self) // count)]


def sample(view: Observation) -> SampledPoints:
    """A few points of each facet, and all that face a rare way."""
    facets = view.facets
    chosen = _stratified(view.normals, view.labels, len(facets))
    labels, noise = view.labels.take(chosen), view.noise.take(chosen)
    min_cosines, wide = _of_facets(labels, facets.noise, facets.semi_axes, facets.areas)
    weights = np.ones_like(noise) if view.sensor == "laser" else _weights(facets.areas, wide, noise)
    return SampledPoints(
        view.points.take(chosen, 0), view.normals.take(chosen, 0), noise, labels, min_cosines, weights, wide
    )


@kernel
def _of_facets(labels: Ints, noise: Floats, semi_axes: Floats, areas: Floats) -> tuple[Floats, Bools]:
    """Each point's least cosine, and whether its facet is wide."""
    min_cosines, wide = np.empty(len(labels), np.float32), np.empty(len(labels), np.bool_)
    for i in range(len(labels)):
        k = labels[i]
        tilt = POINT_MIN_COSINE if k < 0 else FACET_TILT_SIGMAS * noise[k] / semi_axes[k, 1]
        min_cosines[i] = min(max(tilt, FACET_MIN_COSINE), POINT_MIN_COSINE)
        wide[i] = k >= 0 and areas[k] >= WIDE_AREA
    return min_cosines, wide


@kernel
def _weights(areas: Floats, wide: Bools, noise: Floats) -> Floats:
    """Where wide facets fill the view, small things must not outweigh them, as someone close to a camera would."""
    wide_area = of_wide = of_small = 0.0
    for area in areas:
        wide_area += area if area >= WIDE_AREA else 0.0
    for i in range(len(noise)):
        information = 1 / (noise[i] * noise[i])
        of_wide += information if wide[i] else 0.0
        of_small += 0.0 if wide[i] else information
    allowed = CLUTTER_SHARE * max(FILLING_AREA / wide_area, 1.0) ** CLUTTER_POWER * of_wide
    share = min(allowed / of_small, 1.0) if of_wide and of_small else 1.0
    weights = np.empty(len(noise), np.float32)
    for i in range(len(noise)):
        weights[i] = 1.0 if wide[i] else share
    return weights


@kernel
def _stratified(normals: Floats, labels: Ints, facets: int) -> Ints:
    """Indices that are spread evenly over each group: each direction, the points without a normal, and each facet."""
    first_facet = _DIRECTIONS + 1
    groups = np.empty(len(labels), np.int32)
    sizes = np.zeros(first_facet + facets)
    for i in range(len(labels)):
        if labels[i] >= 0:
            groups[i] = first_facet + labels[i]
        else:
            groups[i] = direction_bin(normals[i, 0], normals[i, 1], normals[i, 2])
        sizes[groups[i]] += 1

    quotas = np.zeros(len(sizes))
    quotas[:_DIRECTIONS] = POINTS_A_DIRECTION
    quotas[first_facet:] = POINTS_A_FACET
    total = 1.0
    for group in range(len(sizes)):
        total += min(quotas[group], sizes[group])

    chosen = np.empty(len(labels), np.int64)
    credit = np.zeros(len(sizes))
    count = 0
    for i in range(len(labels)):
        credit[groups[i]] += quotas[groups[i]] * min(MAX_POINTS / total, 1.0)
        if credit[groups[i]] >= sizes[groups[i]]:
            credit[groups[i]] -= sizes[groups[i]]
            chosen[count] = i
            count += 1
    return chosen[:count]
