"""Planar regions of an organised surface, grown cell by cell from flat seeds."""

import numpy as np

from planeslam_ros.compiled import Real, kernel
from planeslam_ros.geometry.arrays import Floats, Ints

SEED_COSINE = 0.96  # a seed's normal agrees with its neighbours' to 16 degrees
MEMBER_COSINE = 0.8  # single normals are noisy: this only keeps a region from running along a crossing surface
MEMBER_SIGMAS = 2.5
SEED_SPREAD = 2e-4  # m^2; the seed's own normal steadies the fit until the region is about this wide
WIDEST_SPECK, SPECK_SIGMAS = 5, 5.0  # cells, and how far off the plane
FIRST_REFIT = 6  # cells


@kernel
def grow_regions(points: Floats, normals: Floats, noise: Floats, least_cells: int) -> Ints:
    """Label the planar regions of a grid, and give their cells the fitted normal in place.

    `points` and `normals` are (H, W, 3) and `noise` is (H, W). Zero noise marks a hole. A cell whose normal is zero
    may join a region but does not carry it on. A grid of one row is a 2D scan, and its regions are lines.
    """
    height, width = noise.shape
    cells, directions, sigmas = points.reshape(-1, 3), normals.reshape(-1, 3), noise.reshape(-1)
    labels = np.full(height * width, -1, np.int32)
    spent = np.zeros(height * width, np.bool_)
    members = np.empty(height * width, np.int32)
    sums = np.empty(9)
    count = 0
    for reach in (3, 1):  # the middles of wide surfaces go first, so that no crease seeds a sliver of them
        rise = reach if height > 8 * reach else 1 if height > 2 else 0
        for row in range(rise, height - rise):
            for seed in range(row * width + reach, (row + 1) * width - reach, reach):
                if labels[seed] >= 0 or spent[seed] or not _is_flat(directions, seed, reach, rise * width):
                    continue
                size, nx, ny, nz = _grow(cells, directions, sigmas, width, seed, count, labels, members, sums)
                for cell in members[:size]:
                    if size >= least_cells:
                        directions[cell, 0], directions[cell, 1], directions[cell, 2] = nx, ny, nz
                    else:
                        labels[cell], spent[cell] = -1, True
                count += size >= least_cells
    for step in (1, width):
        _absorb_specks(cells, directions, sigmas, labels, step)
    return labels


@kernel
def _absorb_specks(points: Floats, normals: Floats, noise: Floats, labels: Ints, step: int) -> None:
    """Give a region the short gaps in it that noise has left. Their wild normals would seem to face a free axis."""
    for cell in range(step, len(labels)):
        before = cell - step
        if labels[cell] >= 0 or noise[cell] == 0 or labels[before] < 0:
            continue
        after = cell + step
        while after < min(cell + WIDEST_SPECK * step, len(labels)) and labels[after] < 0:
            after += step
        off = 0.0
        for axis in range(3):
            off += normals[before, axis] * (points[cell, axis] - points[before, axis])
        if after < len(labels) and labels[after] == labels[before] and abs(off) < SPECK_SIGMAS * noise[cell]:
            labels[cell] = labels[before]
            for axis in range(3):
                normals[cell, axis] = normals[before, axis]


@kernel
def _is_flat(normals: Floats, cell: int, across: int, down: int) -> bool:
    x, y, z = normals[cell, 0], normals[cell, 1], normals[cell, 2]
    for other in (cell - across, cell + across, cell - down, cell + down):
        if x * normals[other, 0] + y * normals[other, 1] + z * normals[other, 2] < SEED_COSINE:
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
    sums: Floats,
) -> tuple[int, Real, Real, Real]:
    """Flood one region into `labels` and `members`, fitting its plane anew whenever it has grown by half."""
    ox, oy, oz = points[seed, 0], points[seed, 1], points[seed, 2]
    nx, ny, nz = np.float64(normals[seed, 0]), np.float64(normals[seed, 1]), np.float64(normals[seed, 2])
    upright = width == len(noise)
    offset = 0.0
    sums[:] = 0.0
    labels[seed], members[0] = label, seed
    size, done, refit = 1, 0, FIRST_REFIT
    while done < size:
        cell = members[done]
        done += 1
        if normals[cell, 0] == 0 and normals[cell, 1] == 0 and normals[cell, 2] == 0:
            continue
        column = cell % width
        for other in (cell - 1 if column else -1, cell + 1 if column + 1 < width else -1, cell - width, cell + width):
            if other < 0 or other >= len(noise) or labels[other] >= 0:
                continue
            x, y, z = points[other, 0] - ox, points[other, 1] - oy, points[other, 2] - oz
            if not abs(nx * x + ny * y + nz * z - offset) < MEMBER_SIGMAS * noise[other]:
                continue
            cosine = nx * normals[other, 0] + ny * normals[other, 1] + nz * normals[other, 2]
            if cosine != 0 and cosine < MEMBER_COSINE:
                continue
            labels[other], members[size] = label, other
            size += 1
            for k, term in enumerate((x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)):
                sums[k] += term
        if size >= refit:
            nx, ny, nz, offset = _refit(sums, size, nx, ny, nz, upright)
            refit = size + size // 2
    nx, ny, nz, offset = _refit(sums, size, nx, ny, nz, upright)
    return size, nx, ny, nz


@kernel
def _refit(sums: Floats, size: int, nx: Real, ny: Real, nz: Real, upright: bool) -> tuple[Real, Real, Real, Real]:
    """The normal and offset of the best plane, by inverse iteration from the last normal."""
    x, y, z = sums[0] / size, sums[1] / size, sums[2] / size
    xx = sums[3] / size - x * x + SEED_SPREAD * (1.001 - nx * nx)
    xy = sums[4] / size - x * y - SEED_SPREAD * nx * ny
    xz = sums[5] / size - x * z - SEED_SPREAD * nx * nz
    yy = sums[6] / size - y * y + SEED_SPREAD * (1.001 - ny * ny)
    yz = sums[7] / size - y * z - SEED_SPREAD * ny * nz
    zz = sums[8] / size - z * z + SEED_SPREAD * (1.001 - nz * nz) + (1.0 if upright else 0.0)
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    for _ in range(2):
        nx, ny, nz = a * nx + b * ny + c * nz, b * nx + d * ny + e * nz, c * nx + e * ny + f * nz
        scale = 1.0 / np.sqrt(nx * nx + ny * ny + nz * nz)
        nx, ny, nz = nx * scale, ny * scale, nz * scale
    return nx, ny, nz, nx * x + ny * y + nz * z
