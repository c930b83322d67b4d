"""From an organised surface to an Observation: the steps that all front ends share."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.frontend.observation import Guess, Observation, Sensor
from planeslam_ros.frontend.regions import grow_regions
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets


@dataclass(frozen=True, eq=False)
class Surface:
    """A grid of cells in the sensor's frame, all float32. Neighbours in the grid were neighbours in the sensor.

    Attributes:
        points: (H, W, 3).
        normals: (H, W, 3) facing the sensor; zero on edges and in holes.
        noise: (H, W) in metres, one sigma; zero marks a hole.
        times: (H, W) seconds after the stamp.
    """

    points: Floats
    normals: Floats
    noise: Floats
    times: Floats


@dataclass(frozen=True)
class Thinning:
    """How a sensor's surface is cut into facets and thinned.

    Attributes:
        least_cells: a smaller region is no plane.
        least_area: in m^2; a smaller plane lends its points its normal, but is no facet (Nashed, III-A).
        facet_voxel: spacing of the points on wide planes, in metres.
        voxel: spacing of all other points. It doubles at `near` metres, and again at twice that.
    """

    least_cells: int
    least_area: float
    facet_voxel: float
    voxel: float
    near: float = np.inf


def observe(
    sensor: Sensor, stamp: float, base_from_sensor: Pose, surface: Surface, thinning: Thinning, guess: Guess | None
) -> Observation:
    """Find the surface's facets, thin it, and move both into the base's frame."""
    regions = grow_regions(surface.points, surface.normals, surface.noise, thinning.least_cells)
    points, normals, times, noise, labels = _thin(
        surface.points.reshape(-1, 3),
        surface.normals.reshape(-1, 3),
        surface.times.reshape(-1),
        surface.noise.reshape(-1),
        regions,
        _wide_regions(surface.points.reshape(-1, 3), regions, 6 * thinning.facet_voxel),
        np.array([thinning.facet_voxel, thinning.voxel, thinning.near], np.float32),
        np.array(base_from_sensor, np.float32),
    )
    facets = Facets.fit(points, labels, noise, base_from_sensor[:3, 3], upright=sensor == "laser")
    kept = facets.areas >= thinning.least_area
    renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
    return Observation(
        sensor, stamp, base_from_sensor, points, normals, times, noise, renumbered[labels], facets[kept], guess
    )


@kernel
def _wide_regions(points: Floats, regions: Ints, width: float) -> Bools:
    """For each region, whether its bounding box is wider than `width` along two axes."""
    count = regions.max() + 1 if len(regions) else 0
    low, high = np.full((count, 3), np.inf, np.float32), np.full((count, 3), -np.inf, np.float32)
    for i in range(0, len(regions), 3):
        if regions[i] >= 0:
            for axis in range(3):
                low[regions[i], axis] = min(low[regions[i], axis], points[i, axis])
                high[regions[i], axis] = max(high[regions[i], axis], points[i, axis])
    wide = np.zeros(count, np.int32)
    for region in range(count):
        for axis in range(3):
            wide[region] += high[region, axis] - low[region, axis] > width
    return wide >= 2


@kernel
def direction_bin(x: float, y: float, z: float) -> int:
    """Which of the six axis directions a normal is nearest to; 6 for a zero normal."""
    if abs(x) > abs(y) and abs(x) > abs(z):
        return 0 if x > 0 else 1
    if abs(y) > abs(z):
        return 2 if y > 0 else 3
    return 6 if z == 0 else 4 if z > 0 else 5


@kernel
def _thin(
    points: Floats,
    normals: Floats,
    times: Floats,
    noise: Floats,
    regions: Ints,
    wide: Bools,
    spacing: Floats,
    base_from_sensor: Pose,
) -> tuple[Floats, Floats, Floats, Floats, Ints]:
    """The mean of each voxel's cells, taken apart for each region and direction so that a door jamb survives."""
    bits = 4
    while 1 << bits < 2 * len(noise):
        bits += 1
    slots = np.full(1 << bits, -1, np.int32)
    keys, labels = np.empty(len(noise), np.int64), np.empty(len(noise), np.int32)
    sums = np.empty((len(noise), 9), np.float32)
    coarse, fine, near = 1 / spacing[0], 1 / spacing[1], spacing[2] ** 2
    count, at, last = 0, 0, -1
    for i in range(len(noise)):
        if noise[i] == 0:
            continue
        x, y, z, region = points[i, 0], points[i, 1], points[i, 2], regions[i]
        if region >= 0 and wide[region]:
            scale, level = coarse, 0
        else:
            square = x * x + y * y + z * z
            level = 0 if square < near else 1 if square < 4 * near else 2
            scale = fine / np.float32(1 << level)
        key = (region + 7 if region >= 0 else direction_bin(normals[i, 0], normals[i, 1], normals[i, 2])) * 4 + level
        for coordinate in (x, y, z):
            key = key << 14 | np.int64(coordinate * scale + np.float32(8192.5)) & 16383
        if key != last:
            slot = (key * 0x1E3779B97F4A7C15 >> 62 - bits) & len(slots) - 1
            while slots[slot] >= 0 and keys[slots[slot]] != key:
                slot = slot + 1 & len(slots) - 1
            if slots[slot] < 0:
                slots[slot], keys[count], labels[count] = count, key, region
                for k in range(9):
                    sums[count, k] = 0
                count += 1
            at, last = slots[slot], key
        for axis in range(3):
            sums[at, axis] += points[i, axis]
            sums[at, 3 + axis] += normals[i, axis]
        sums[at, 6] += times[i]
        sums[at, 7] += noise[i]
        sums[at, 8] += 1
    means, directions = np.empty((count, 3), np.float32), np.empty((count, 3), np.float32)
    mean_times, mean_noise = np.empty(count, np.float32), np.empty(count, np.float32)
    for k in range(count):
        share = np.float32(1) / sums[k, 8]
        unit = np.float32(1) / max(np.sqrt(sums[k, 3] ** 2 + sums[k, 4] ** 2 + sums[k, 5] ** 2), np.float32(1e-9))
        mean_times[k], mean_noise[k] = sums[k, 6] * share, sums[k, 7] * share
        for axis in range(3):
            a, b, c = base_from_sensor[axis, 0], base_from_sensor[axis, 1], base_from_sensor[axis, 2]
            means[k, axis] = (a * sums[k, 0] + b * sums[k, 1] + c * sums[k, 2]) * share + base_from_sensor[axis, 3]
            directions[k, axis] = (a * sums[k, 3] + b * sums[k, 4] + c * sums[k, 5]) * unit
    return means, directions, mean_times, mean_noise, labels[:count].copy()
