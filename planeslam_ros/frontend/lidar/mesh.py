"""The ring-by-azimuth mesh of a sweep, and its normals (Ismail, 2.2)."""

import numpy as np

from planeslam_ros.compiled import Real, kernel
from planeslam_ros.geometry.arrays import Floats, Ints

RANGE_NOISE = 0.012  # m, one sigma
BEARING_NOISE = 4e-4  # rad
SAME_SURFACE = 0.1  # m; a cell takes no return that lies farther than this from its first
SAME_PASS = 0.01  # s; nor one from the other end of the sweep
TANGENT_REACH = 0.05  # m; nearer neighbours would give a tangent that is mostly noise
STRAIGHT = 0.03  # m off the chord


@kernel
def azimuth(x: Real, y: Real) -> Real:
    """atan2(y, x) in turns, to 1e-5 of a turn and several times as fast."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y), np.float32(1e-12))
    ratio = small / large
    square = ratio * ratio
    series = np.float32(0.02327901) + square * np.float32(-0.00620489)
    angle = ratio * (np.float32(0.15902976) + square * (np.float32(-0.05111662) + square * series))
    angle = np.float32(0.25) - angle if abs(y) > abs(x) else angle
    angle = np.float32(0.5) - angle if x < 0 else angle
    return -angle if y < 0 else angle


@kernel
def progress(points: Floats, near: Real, far: Real, turn: int) -> Floats:
    """How far round from the first valid return each point is, from 0 to 1; -1 for one that is not valid."""
    shares = np.empty(len(points), np.float32)
    start, found = np.float32(0), False
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        if not near * near <= x * x + y * y + z * z <= far * far:
            shares[i] = -1
            continue
        angle = azimuth(x, y) * np.float32(turn)
        if not found:
            start, found = angle - np.float32(2.8e-4), True  # a firing's beams are not quite in line
        shares[i] = angle - start - np.floor(angle - start)
    return shares


@kernel
def gather(points: Floats, times: Floats, rows: Ints, shares: Floats, shape: Ints) -> tuple[Floats, Floats, Floats]:
    """The mean point and time of each cell of the grid, and its noise, which is zero where nothing fell."""
    height, width = shape[0], shape[1]
    cells = np.zeros((height, width, 3), np.float32)
    stamps, counts = np.zeros((height, width), np.float32), np.zeros((height, width), np.float32)
    for i in range(len(points)):
        row = rows[i]
        if not (shares[i] >= 0 and 0 <= row < height and abs(times[i]) < 1e3):
            continue
        column = min(int(shares[i] * width), width - 1)
        dx, dy = points[i, 0] - cells[row, column, 0], points[i, 1] - cells[row, column, 1]
        dz, late = points[i, 2] - cells[row, column, 2], times[i] - stamps[row, column]
        if counts[row, column] == 0 or (dx * dx + dy * dy + dz * dz < SAME_SURFACE**2 and abs(late) < SAME_PASS):
            counts[row, column] += 1
            share = np.float32(1) / counts[row, column]
            cells[row, column, 0] += dx * share
            cells[row, column, 1] += dy * share
            cells[row, column, 2] += dz * share
            stamps[row, column] += late * share
    for row in range(height):
        for column in range(width):
            square = cells[row, column, 0] ** 2 + cells[row, column, 1] ** 2
            noise = np.sqrt(np.float32(RANGE_NOISE**2) + np.float32(BEARING_NOISE**2) * square)
            counts[row, column] = noise if counts[row, column] > 0 else np.float32(0)
    return cells, stamps, counts


@kernel
def mesh_normals(points: Floats, noise: Floats, row_step: Real) -> Floats:
    """The normals of eq. 9, from tangents along the ring and across the rings; zero where either is bent.

    A tangent needs three cells in line. Two would also join a floor to the wall behind it, and such a false
    surface travels with the sensor and holds it back.
    """
    height, width = noise.shape
    cells, valid = points.reshape(-1, 3), noise.reshape(-1)
    normals = np.zeros((height, width, 3), np.float32)
    along, across = np.float32(TANGENT_REACH * width / (2 * np.pi)), np.float32(TANGENT_REACH / row_step)
    for row in range(height):
        for column in range(width):
            cell = row * width + column
            if valid[cell] == 0:
                continue
            x, y, z = cells[cell, 0], cells[cell, 1], cells[cell, 2]
            nearness = np.float32(1) / np.sqrt(x * x + y * y + z * z)
            step = max(1, int(along * nearness + np.float32(0.5)))
            if column < step or column + step >= width:
                continue
            ax, ay, az = _chord(cells, valid, cell - step, cell, cell + step)
            if ax == 0 and ay == 0:
                continue
            step = max(1, min(int(across * nearness), height // 6))
            bx = by = bz = np.float32(0)
            for middle in (row, row + step, row - step):
                if bx == 0 and by == 0 and bz == 0 and step <= middle < height - step:
                    at = middle * width + column
                    bx, by, bz = _chord(cells, valid, at - step * width, at, at + step * width)
            nx, ny, nz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
            square = nx * nx + ny * ny + nz * nz
            # The two tangents of a far floor or wall can run nearly the same way, and then span nothing.
            if square > np.float32(0.02) * (ax * ax + ay * ay + az * az) * (bx * bx + by * by + bz * bz):
                unit = (np.float32(-1) if nx * x + ny * y + nz * z > 0 else np.float32(1)) / np.sqrt(square)
                normals[row, column, 0], normals[row, column, 1] = nx * unit, ny * unit
                normals[row, column, 2] = nz * unit
    return normals


@kernel
def _chord(cells: Floats, valid: Floats, first: int, middle: int, last: int) -> tuple[Real, Real, Real]:
    """From the first cell to the last, if the middle one lies on the way and not at one end of a leap; else zero."""
    x, y, z = cells[last, 0] - cells[first, 0], cells[last, 1] - cells[first, 1], cells[last, 2] - cells[first, 2]
    a, b, c = cells[middle, 0] - cells[first, 0], cells[middle, 1] - cells[first, 1], cells[middle, 2] - cells[first, 2]
    length, along = x * x + y * y + z * z, a * x + b * y + c * z
    off = (b * z - c * y) ** 2 + (c * x - a * z) ** 2 + (a * y - b * x) ** 2
    between = (along > np.float32(0.2) * length) & (along < np.float32(0.8) * length)
    if between & (off < np.float32(STRAIGHT**2) * length) & (valid[first] * valid[middle] * valid[last] > 0):
        return x, y, z
    return np.float32(0), np.float32(0), np.float32(0)
