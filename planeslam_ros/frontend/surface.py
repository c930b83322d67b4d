"""From an organised surface to an Observation: the steps that all front ends share."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.frontend.observation import Guess, Observation, Sensor
from planeslam_ros.frontend.regions import grow_regions
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets

MIN_FACET_AREA = 0.16  # m^2, for a 3D sensor (Nashed, III-A)
_MIN_WIDE_VOXELS = 6  # facet voxels across a plane that is thinned by them; a narrower one would keep too few points
_WIDTH_STRIDE = 3  # every so many cells are enough to measure a region's box
_DIRECTION_BINS = 7  # along and against each axis, and one for no normal
_LEVELS = 4  # room in a voxel's key for how often its size was doubled
_AXIS_BITS = 14  # of a key for each axis; coordinates wrap round after 16,384 voxels
_AXIS_MASK = (1 << _AXIS_BITS) - 1  # of one axis in a key
_AXIS_OFFSET = (1 << (_AXIS_BITS - 1)) + 0.5  # voxels; it makes coordinates positive, and rounds them
_HASH_FACTOR = 0x1E3779B97F4A7C15  # Fibonacci hashing: the golden ratio's bits, cut to fit an int64
_HASH_BITS = 62  # of the product, of which the highest make the slot
_MIN_TABLE_BITS = 4  # so that even an empty surface has a table
# The columns of a voxel's sums: three of the points, three of the normals, and these.
_TIME, _NOISE, _COUNT, _COLUMNS = 6, 7, 8, 9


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

    def only(self, kept: Bools) -> "Surface":
        """A copy with holes in place of the cells that are not kept."""
        normals = np.where(kept[..., None], self.normals, 0)
        return Surface(self.points, normals, np.where(kept, self.noise, 0), self.times)


@dataclass(frozen=True)
class Thinning:
    """How a sensor's surface is cut into facets and thinned.

    Attributes:
        min_cells: a smaller region is no plane.
        min_area: in m^2; a smaller plane lends its points its normal, but is no facet (Nashed, III-A).
        facet_voxel: spacing of the points on wide planes, in metres.
        voxel: spacing of all other points. It doubles at `near` metres, and again at twice that.
    """

    min_cells: int
    min_area: float
    facet_voxel: float
    voxel: float
    near: float = np.inf


def observe(
    sensor: Sensor, stamp: float, base_from_sensor: Pose, surface: Surface, thinning: Thinning, guess: Guess | None
) -> Observation:
    """Find the surface's facets, thin it, and move both into the base's frame."""
    return observe_regions(sensor, stamp, base_from_sensor, surface, regions_of(surface, thinning), thinning, guess)


def regions_of(surface: Surface, thinning: Thinning) -> Ints:
    """Each cell's planar region, or -1, row by row. Their cells take the fitted normals."""
    return grow_regions(surface.points, surface.normals, surface.noise, thinning.min_cells)


def observe_regions(
    sensor: Sensor,
    stamp: float,
    base_from_sensor: Pose,
    surface: Surface,
    regions: Ints,
    thinning: Thinning,
    guess: Guess | None,
) -> Observation:
    """As `observe`, with the regions at hand."""
    points, normals, times, noise, labels = _thin(
        surface.points.reshape(-1, 3),
        surface.normals.reshape(-1, 3),
        surface.times.reshape(-1),
        surface.noise.reshape(-1),
        regions,
        _wide_regions(surface.points.reshape(-1, 3), regions, _MIN_WIDE_VOXELS * thinning.facet_voxel),
        np.array([thinning.facet_voxel, thinning.voxel, thinning.near], np.float32),
        np.array(base_from_sensor, np.float32),
    )
    facets = Facets.fit(points, labels, noise, base_from_sensor[:3, 3], upright=sensor == "laser")
    kept = facets.areas >= thinning.min_area
    labels = renumbered(labels, kept)
    return Observation(sensor, stamp, base_from_sensor, points, normals, times, noise, labels, facets[kept], guess)


def renumbered(labels: Ints, kept: Bools) -> Ints:
    """The labels counted from 0 over those that are kept. The others become -1, and -1 stays."""
    numbers = np.full(len(kept) + 1, -1, np.int32)
    numbers[:-1][kept] = np.arange(np.count_nonzero(kept))
    return numbers.take(labels)


@kernel
def _wide_regions(points: Floats, regions: Ints, width: float) -> Bools:
    """For each region, whether its bounding box is wider than `width` along two axes."""
    count = regions.max() + 1 if len(regions) else 0
    low = np.full((count, 3), np.inf, np.float32)
    high = np.full((count, 3), -np.inf, np.float32)
    for i in range(0, len(regions), _WIDTH_STRIDE):
        if regions[i] >= 0:
            for axis in range(3):
                low[regions[i], axis] = min(low[regions[i], axis], points[i, axis])
                high[regions[i], axis] = max(high[regions[i], axis], points[i, axis])
    wide = np.zeros(count, np.int32)
    for region in range(count):
        for axis in range(3):
            if high[region, axis] - low[region, axis] > width:
                wide[region] += 1
    return wide >= 2


@kernel
def direction_bin(x: float, y: float, z: float) -> int:
    """Which of the six axis directions a normal is nearest to; 6 for a zero normal."""
    if abs(x) > abs(y) and abs(x) > abs(z):
        return 0 if x > 0 else 1
    if abs(y) > abs(z):
        return 2 if y > 0 else 3
    if z == 0:
        return _DIRECTION_BINS - 1
    return 4 if z > 0 else 5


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
    """Voxel downsampling: the mean of each voxel's cells, apart by region and direction so that door jambs survive."""
    bits = _MIN_TABLE_BITS
    while 1 << bits < 2 * len(noise):
        bits += 1
    slots = np.full(1 << bits, -1, np.int32)  # a hash table of the voxels, at most half full
    keys = np.empty(len(noise), np.int64)
    labels = np.empty(len(noise), np.int32)
    sums = np.empty((len(noise), _COLUMNS), np.float32)
    coarse, fine = 1 / spacing[0], 1 / spacing[1]
    near_square = spacing[2] ** 2
    count = 0
    voxel = 0
    last_key = -1
    for i in range(len(noise)):
        if noise[i] == 0:
            continue
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        region = regions[i]
        if region >= 0 and wide[region]:
            level = 0
            scale = coarse
        else:
            level = _doublings(x * x + y * y + z * z, near_square)
            scale = fine / np.float32(1 << level)
        group = region + _DIRECTION_BINS if region >= 0 else direction_bin(normals[i, 0], normals[i, 1], normals[i, 2])
        key = group * _LEVELS + level
        for coordinate in (x, y, z):
            key = (key << _AXIS_BITS) | (np.int64(coordinate * scale + np.float32(_AXIS_OFFSET)) & _AXIS_MASK)
        if key != last_key:  # neighbouring cells mostly share a voxel
            slot = ((key * _HASH_FACTOR) >> (_HASH_BITS - bits)) & (len(slots) - 1)
            while slots[slot] >= 0 and keys[slots[slot]] != key:
                slot = (slot + 1) & (len(slots) - 1)
            if slots[slot] < 0:
                slots[slot] = count
                keys[count] = key
                labels[count] = region
                for k in range(_COLUMNS):
                    sums[count, k] = 0
                count += 1
            voxel = slots[slot]
            last_key = key
        for axis in range(3):
            sums[voxel, axis] += points[i, axis]
            sums[voxel, 3 + axis] += normals[i, axis]
        sums[voxel, _TIME] += times[i]
        sums[voxel, _NOISE] += noise[i]
        sums[voxel, _COUNT] += 1

    # Each voxel's means, moved into the base's frame.
    means = np.empty((count, 3), np.float32)
    directions = np.empty((count, 3), np.float32)
    mean_times = np.empty(count, np.float32)
    mean_noise = np.empty(count, np.float32)
    for k in range(count):
        share = np.float32(1) / sums[k, _COUNT]
        unit = np.float32(1) / max(np.sqrt(sums[k, 3] ** 2 + sums[k, 4] ** 2 + sums[k, 5] ** 2), np.float32(1e-9))
        mean_times[k] = sums[k, _TIME] * share
        mean_noise[k] = sums[k, _NOISE] * share
        for axis in range(3):
            a, b, c = base_from_sensor[axis, 0], base_from_sensor[axis, 1], base_from_sensor[axis, 2]
            means[k, axis] = (a * sums[k, 0] + b * sums[k, 1] + c * sums[k, 2]) * share + base_from_sensor[axis, 3]
            directions[k, axis] = (a * sums[k, 3] + b * sums[k, 4] + c * sums[k, 5]) * unit
    return means, directions, mean_times, mean_noise, labels[:count].copy()


@kernel
def _doublings(square: float, near_square: float) -> int:
    """How often the voxel doubles in size at this squared range: once at `near`, and again at twice that."""
    if square < near_square:
        return 0
    return 1 if square < 4 * near_square else 2
