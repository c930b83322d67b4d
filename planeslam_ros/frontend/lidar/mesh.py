"""The ring-by-azimuth mesh of a sweep, and its normals (Ismail, 2.2)."""

import numpy as np

from planeslam_ros.compiled import Real, kernel
from planeslam_ros.geometry.arrays import Floats, Ints

RANGE_NOISE = 0.012  # m, one sigma; a VLP-16 states 3 cm as its accuracy
BEARING_NOISE = 4e-4  # rad, one sigma; it makes far returns less exact than near ones
MAX_CELL_DISTANCE = 0.1  # m; a return farther from its cell's mean is on another surface, and is left out
MAX_CELL_SECONDS = 0.01  # a return farther in time is from the other end of the sweep, and is left out too
MAX_POINT_SECONDS = 1e3  # a point's time beyond this is damaged
START_MARGIN = 2.8e-4  # turns, or 0.1 degrees, before the first return: a firing's beams are not quite in line
TANGENT_REACH = 0.05  # m; nearer neighbours would give a tangent that is mostly noise
MIN_ROWS_PER_STEP = 6  # so a tangent across the rings, of two steps, spans a third of the rows at most
MAX_CHORD_OFFSET = 0.03  # m of a tangent's middle cell from its chord, 2.5 times the noise; more is a crease
MIN_CHORD_SHARE, MAX_CHORD_SHARE = 0.2, 0.8  # where along the chord that cell lies; nearer an end, the chord jumps
MIN_TANGENT_SINE_SQUARED = 0.02  # 8 degrees between the two tangents; nearer to parallel, their normal is noise
# The odd polynomial that approximates atan(r) in turns for r from 0 to 1: the coefficients of r, r^3, r^5 and r^7.
ATAN_1, ATAN_3, ATAN_5, ATAN_7 = 0.15902976, -0.05111662, 0.02327901, -0.00620489


@kernel
def azimuth(x: Real, y: Real) -> Real:
    """atan2(y, x) in turns, to 1e-5 of a turn and several times as fast."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y), np.float32(1e-12))
    ratio = small / large
    square = ratio * ratio
    series = np.float32(ATAN_5) + square * np.float32(ATAN_7)
    angle = ratio * (np.float32(ATAN_1) + square * (np.float32(ATAN_3) + square * series))
    angle = np.float32(0.25) - angle if abs(y) > abs(x) else angle
    angle = np.float32(0.5) - angle if x < 0 else angle
    return -angle if y < 0 else angle


@kernel
def progress(points: Floats, near: Real, far: Real, turn: int) -> Floats:
    """How far round from the first valid return each point is, from 0 to 1; -1 for one that is not valid."""
    low, high = np.float32(near * near), np.float32(far * far)
    shares, coordinates = np.empty(len(points), np.float32), points.reshape(-1)
    start = np.float32(0)
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        if low <= x * x + y * y + z * z <= high:
            start = azimuth(x, y) * np.float32(turn) - np.float32(START_MARGIN)
            break
    for i in range(len(points)):  # without a branch, so that it is vectorised
        x, y, z = coordinates[3 * i], coordinates[3 * i + 1], coordinates[3 * i + 2]
        square = x * x + y * y + z * z
        angle = azimuth(x, y) * np.float32(turn) - start
        shares[i] = angle - np.floor(angle) if (square >= low) & (square <= high) else np.float32(-1)
    return shares


@kernel
def gather(points: Floats, times: Floats, rows: Ints, shares: Floats, shape: Ints) -> tuple[Floats, Floats, Floats]:
    """The mean point and time of each cell of the grid, and its noise, which is zero where nothing fell."""
    height, width = shape[0], shape[1]
    cells = np.zeros(3 * height * width, np.float32)
    stamps, counts = np.zeros(height * width, np.float32), np.zeros(height * width, np.float32)
    for i in range(len(points)):
        if not (shares[i] >= 0 and 0 <= rows[i] < height and abs(times[i]) < np.float32(MAX_POINT_SECONDS)):
            continue
        cell = np.uint32(rows[i] * width + min(int(shares[i] * width), width - 1))
        x, y, z = np.uint32(3 * cell), np.uint32(3 * cell + 1), np.uint32(3 * cell + 2)
        dx, dy, dz = points[i, 0] - cells[x], points[i, 1] - cells[y], points[i, 2] - cells[z]
        late = times[i] - stamps[cell]
        is_near = dx * dx + dy * dy + dz * dz < np.float32(MAX_CELL_DISTANCE**2)
        if (counts[cell] == 0) | (is_near & (abs(late) < np.float32(MAX_CELL_SECONDS))):
            counts[cell] += np.float32(1)
            share = np.float32(1) / counts[cell]
            cells[x] += dx * share
            cells[y] += dy * share
            cells[z] += dz * share
            stamps[cell] += late * share
    noise = np.empty(height * width, np.float32)
    for k in range(len(noise)):
        square = cells[3 * k] ** 2 + cells[3 * k + 1] ** 2
        sigma = np.sqrt(np.float32(RANGE_NOISE**2) + np.float32(BEARING_NOISE**2) * square)
        noise[k] = sigma if counts[k] > 0 else np.float32(0)
    return cells.reshape(height, width, 3), stamps.reshape(height, width), noise.reshape(height, width)


@kernel
def mesh_normals(points: Floats, noise: Floats, row_step: Real) -> Floats:
    """The normals of eq. 9, from tangents along the ring and across the rings; zero where either is bent.

    A tangent needs three cells in line. Two would also join a floor to the wall behind it, and such a false
    surface travels with the sensor and holds it back.
    """
    height, width = noise.shape
    cells = points.reshape(-1, 3)
    valid = noise.reshape(-1)
    normals = np.zeros((height, width, 3), np.float32)
    along, across = np.float32(TANGENT_REACH * width / (2 * np.pi)), np.float32(TANGENT_REACH / row_step)
    nearness = _inverse_ranges(points.reshape(-1))
    for row in range(height):
        for column in range(width):
            cell = row * width + column
            if valid[cell] == 0:
                continue
            x, y, z = cells[cell, 0], cells[cell, 1], cells[cell, 2]
            step = max(1, int(along * nearness[cell] + np.float32(0.5)))
            if column < step or column + step >= width:
                continue
            ax, ay, az = _chord(cells, valid, cell - step, cell, cell + step)
            if ax == 0 and ay == 0:
                continue
            step = max(1, min(int(across * nearness[cell]), height // MIN_ROWS_PER_STEP))
            bx = by = bz = np.float32(0)
            for middle in (row, row + step, row - step):
                if step <= middle < height - step:
                    at = middle * width + column
                    bx, by, bz = _chord(cells, valid, at - step * width, at, at + step * width)
                    if bx != 0 or by != 0 or bz != 0:
                        break
            nx, ny, nz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
            square = nx * nx + ny * ny + nz * nz
            # The two tangents of a far floor or wall can run nearly the same way, and then span nothing.
            min_square = (
                np.float32(MIN_TANGENT_SINE_SQUARED) * (ax * ax + ay * ay + az * az) * (bx * bx + by * by + bz * bz)
            )
            if square > min_square:
                unit = (np.float32(-1) if nx * x + ny * y + nz * z > 0 else np.float32(1)) / np.sqrt(square)
                normals[row, column, 0], normals[row, column, 1] = nx * unit, ny * unit
                normals[row, column, 2] = nz * unit
    return normals


@kernel
def _inverse_ranges(coordinates: Floats) -> Floats:
    """Apart from their use, so that the roots are vectorised."""
    inverses = np.empty(len(coordinates) // 3, np.float32)
    for i in range(len(inverses)):
        x, y, z = coordinates[3 * i], coordinates[3 * i + 1], coordinates[3 * i + 2]
        inverses[i] = np.float32(1) / np.sqrt(x * x + y * y + z * z)
    return inverses


@kernel
def _chord(cells: Floats, valid: Floats, first: int, middle: int, last: int) -> tuple[Real, Real, Real]:
    """From the first cell to the last, if the middle one lies on the way and not at one end of a jump; else zero."""
    i, j, k = np.uint64(first), np.uint64(middle), np.uint64(last)  # which spares the test for a negative index
    x, y, z = cells[k, 0] - cells[i, 0], cells[k, 1] - cells[i, 1], cells[k, 2] - cells[i, 2]
    a, b, c = cells[j, 0] - cells[i, 0], cells[j, 1] - cells[i, 1], cells[j, 2] - cells[i, 2]
    square = x * x + y * y + z * z
    along = a * x + b * y + c * z
    cross_square = (b * z - c * y) ** 2 + (c * x - a * z) ** 2 + (a * y - b * x) ** 2
    between = (along > np.float32(MIN_CHORD_SHARE) * square) & (along < np.float32(MAX_CHORD_SHARE) * square)
    straight = cross_square < np.float32(MAX_CHORD_OFFSET**2) * square
    if between & straight & (valid[i] * valid[j] * valid[k] > 0):
        return x, y, z
    return np.float32(0), np.float32(0), np.float32(0)
