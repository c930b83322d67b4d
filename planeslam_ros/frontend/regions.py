"""Plane segmentation by region growing: the planar regions of an organised surface, from flat seeds."""

import numpy as np

from planeslam_ros.compiled import Real, kernel
from planeslam_ros.geometry.arrays import Floats, Ints

MIN_SEED_COSINE = 0.96  # 16 degrees between a seed's normal and its neighbours': over their noise, and under a crease
MIN_MEMBER_COSINE = 0.8  # single normals are noisy: this only keeps a region from running along a crossing surface
MAX_MEMBER_SIGMAS = 2.5  # off the plane, which admits 98.8% of a normal error
SEED_VARIANCE = 2e-4  # m^2; the seed's own normal steadies the fit until the region is about 5 cm wide
SEED_DIAGONAL = 1.001  # of that prior, for 1: the excess keeps the covariance of an exact plane invertible
MAX_GAP_CELLS = 5  # in a row; noise seldom rejects more, so a longer gap is a real feature
MAX_GAP_SIGMAS = 5.0  # off the plane, for a cell in such a gap; noise does not reach farther
MIN_FIT_CELLS = 6  # twice what defines a plane; a fit to fewer is worse than the seed's normal
WIDE_SEED_REACH = 3  # cells to either side that must be flat for a seed of the first pass; a crease blurs fewer
MIN_ROWS_PER_REACH = 8  # a grid with fewer, such as a lidar's, has rows too far apart to test more than the next


@kernel
def grow_regions(points: Floats, normals: Floats, noise: Floats, min_cells: int) -> Ints:
    """Label the planar regions of a grid, and give their cells the fitted normal in place.

    `points` and `normals` are (H, W, 3) and `noise` is (H, W). Zero noise marks a hole. A cell whose normal is zero
    may join a region but does not carry it on. A grid of one row is a 2D scan, and its regions are lines.
    """
    height, width = noise.shape
    cells = points.reshape(-1, 3)
    directions = normals.reshape(-1, 3)
    sigmas = noise.reshape(-1)
    labels = np.full(height * width, -1, np.int32)
    rejected = np.zeros(height * width, np.bool_)
    members = np.empty(height * width, np.int32)
    count = 0
    for reach in (WIDE_SEED_REACH, 1):  # wide surfaces go first, so that no crease seeds a sliver of them
        if height > MIN_ROWS_PER_REACH * reach:
            rise = reach
        elif height > 2:
            rise = 1
        else:
            rise = 0
        for row in range(rise, height - rise):
            for seed in range(row * width + reach, (row + 1) * width - reach, reach):
                if labels[seed] >= 0 or rejected[seed] or not _is_flat(directions, seed, reach, rise * width):
                    continue
                size, nx, ny, nz = _grow(cells, directions, sigmas, width, seed, count, labels, members)
                if size >= min_cells:
                    for cell in members[:size]:
                        directions[cell, 0], directions[cell, 1], directions[cell, 2] = nx, ny, nz
                    count += 1
                else:
                    for cell in members[:size]:
                        labels[cell] = -1
                        rejected[cell] = True
    for step in (1, width):
        _fill_gaps(cells, directions, sigmas, labels, step)
    return labels


@kernel
def _fill_gaps(points: Floats, normals: Floats, noise: Floats, labels: Ints, step: int) -> None:
    """Give a region the short gaps in it that noise has left. Their noisy normals would seem to face a free axis."""
    for cell in range(step, len(labels)):
        before = cell - step
        if labels[cell] >= 0 or noise[cell] == 0 or labels[before] < 0:
            continue
        after = cell + step
        while after < min(cell + MAX_GAP_CELLS * step, len(labels)) and labels[after] < 0:
            after += step
        residual = 0.0
        for axis in range(3):
            residual += normals[before, axis] * (points[cell, axis] - points[before, axis])
        if after < len(labels) and labels[after] == labels[before] and abs(residual) < MAX_GAP_SIGMAS * noise[cell]:
            labels[cell] = labels[before]
            for axis in range(3):
                normals[cell, axis] = normals[before, axis]


@kernel
def _is_flat(normals: Floats, cell: int, across: int, down: int) -> bool:
    x, y, z = normals[cell, 0], normals[cell, 1], normals[cell, 2]
    for other in (cell - across, cell + across, cell - down, cell + down):
        if x * normals[other, 0] + y * normals[other, 1] + z * normals[other, 2] < MIN_SEED_COSINE:
            return False
    return True


@kernel
def _grow(
    points: Floats,
    normals: Floats,
    noise: Floats,
    width: int,
    seed: int,
    label: int,
    labels: Ints,
    members: Ints,
) -> tuple[int, Real, Real, Real]:
    """Flood one region into `labels` and `members`, fitting its plane anew whenever it has grown by half."""
    ox, oy, oz = points[seed, 0], points[seed, 1], points[seed, 2]
    nx, ny, nz = np.float64(normals[seed, 0]), np.float64(normals[seed, 1]), np.float64(normals[seed, 2])
    upright = width == len(noise)
    offset = 0.0
    sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
    labels[seed] = label
    members[0] = seed
    size = 1
    done = 0
    refit = MIN_FIT_CELLS
    while done < size:
        cell = np.uint32(members[done])
        done += 1
        if normals[cell, 0] == 0 and normals[cell, 1] == 0 and normals[cell, 2] == 0:
            continue
        column = cell % np.uint32(width)
        left = cell - 1 if column else -1
        right = cell + 1 if column + 1 < width else -1
        for neighbour in (left, right, cell - width, cell + width):
            other = np.uint64(neighbour)  # one before the first is then past the last
            if other >= np.uint64(len(noise)) or labels[other] >= 0:
                continue
            x, y, z = points[other, 0] - ox, points[other, 1] - oy, points[other, 2] - oz
            if not abs(nx * x + ny * y + nz * z - offset) < MAX_MEMBER_SIGMAS * noise[other]:
                continue
            cosine = nx * normals[other, 0] + ny * normals[other, 1] + nz * normals[other, 2]
            if cosine != 0 and cosine < MIN_MEMBER_COSINE:
                continue
            labels[other] = label
            members[size] = other
            size += 1
            sx, sy, sz = sx + x, sy + y, sz + z
            xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
        if size >= refit:
            nx, ny, nz, offset = _refit((sx, sy, sz, xx, xy, xz, yy, yz, zz), size, nx, ny, nz, upright)
            refit = size + size // 2
    nx, ny, nz, offset = _refit((sx, sy, sz, xx, xy, xz, yy, yz, zz), size, nx, ny, nz, upright)
    return size, nx, ny, nz


@kernel
def _refit(
    sums: tuple[float, ...], size: int, nx: Real, ny: Real, nz: Real, upright: bool
) -> tuple[Real, Real, Real, Real]:
    """The normal and offset of the best plane, by inverse iteration from the last normal.

    `sums` are those of a region's x, y and z, and of their six products.
    """
    x, y, z = sums[0] / size, sums[1] / size, sums[2] / size
    xx = sums[3] / size - x * x + SEED_VARIANCE * (SEED_DIAGONAL - nx * nx)
    xy = sums[4] / size - x * y - SEED_VARIANCE * nx * ny
    xz = sums[5] / size - x * z - SEED_VARIANCE * nx * nz
    yy = sums[6] / size - y * y + SEED_VARIANCE * (SEED_DIAGONAL - ny * ny)
    yz = sums[7] / size - y * z - SEED_VARIANCE * ny * nz
    zz = sums[8] / size - z * z + SEED_VARIANCE * (SEED_DIAGONAL - nz * nz) + (1.0 if upright else 0.0)
    # The adjugate of the covariance, which is its inverse but for a factor.
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    for _ in range(2):
        nx, ny, nz = a * nx + b * ny + c * nz, b * nx + d * ny + e * nz, c * nx + e * ny + f * nz
        scale = 1.0 / np.sqrt(nx * nx + ny * ny + nz * nz)
        nx, ny, nz = nx * scale, ny * scale, nz * scale
    return nx, ny, nz, nx * x + ny * y + nz * z
