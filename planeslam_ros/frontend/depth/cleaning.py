"""Cleaning of a depth image (Zhao, 4.1), on a grid of small blocks of pixels.

The grid holds inverse depth, in 1/m, with zero for a hole. A plane is linear in it, so means and gradients leave
planes exact, and a structured-light camera's noise is nearly constant in it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Floats

NEAR_NOISE = 0.003  # m; with the next, covers the Kinect v2's wiggle and the Xtion's steps
FAR_NOISE = 0.0008  # m per m^2 of depth
MAX_SLOPE = 9.0  # tangent of 84 degrees, the most grazing view that still counts as a surface and not an edge
MAX_NOISE_RATIO = 1.02  # of the depths in a block that noise alone gives, on a surface that faces the camera
MEDIAN_BEND_SIGMAS = 1.0  # sigmas of second difference, where half of the model's error is noise and half is distortion
MAX_NOISE_SCALE = 8.0  # times the model; a rougher image shows clutter, and a wider tolerance would blur its edges
NOISE_ROW_STRIDE = 8  # every so many rows are enough for a median
MAX_BEND_SIGMAS = 4.0  # of second difference; less takes noise for edges, and more smooths across creases
MIN_FILLED_SHARE = 0.7  # of a block's pixels; the mean of fewer may lie well off the block's centre
SATURATED = 65535  # the largest 16-bit depth, which some drivers write for no return


@kernel
def block_means(depth: NDArray[Any], units: float, near: float, far: float, block: int, focal: float) -> Floats:
    """Mean inverse depth of each block; a hole where it is out of range, sparse or lies across an edge."""
    height, width = depth.shape[0] // block, depth.shape[1] // block
    grid = np.zeros((height, width), np.float32)
    line = np.empty(width * block, np.float32)
    # For each column of pixels, over one row of blocks.
    total, count, lowest, highest = np.empty_like(line), np.empty_like(line), np.empty_like(line), np.empty_like(line)
    line_bits, lowest_bits, highest_bits = line.view(np.uint32), lowest.view(np.uint32), highest.view(np.uint32)
    low, high = np.float32(near * units), np.float32(far * units)
    per_metre = np.float32(units)
    zero, one, huge = np.float32(0), np.float32(1), np.float32(1e9)
    max_ratio = np.float32(MAX_NOISE_RATIO + MAX_SLOPE * (block - 1) / focal)
    min_filled = np.float32(MIN_FILLED_SHARE * block * block)
    for row in range(height):  # each choice is between values at hand, so that it compiles to no branch
        total[:], count[:] = zero, zero
        lowest[:], highest[:] = huge, zero
        for v in range(row * block, (row + 1) * block):
            pixels = depth[v]
            for u in range(len(line)):
                z = np.float32(pixels[u])
                inverse = per_metre / z
                line[u] = or_zero = inverse if (z >= low) & (z <= high) & (z != np.float32(SATURATED)) else zero
                total[u] += or_zero
                count[u] += one if or_zero > 0 else zero
            # Positive floats sort as their bits do, and those compare faster. Less one, a hole's wrap round to the top.
            for u in range(len(line)):
                lowest_bits[u] = min(lowest_bits[u], np.uint32(line_bits[u] - np.uint32(1)))
                highest_bits[u] = max(highest_bits[u], line_bits[u])
        for column in range(width):
            added, filled = zero, zero
            smallest, largest = huge, zero
            for u in range(np.uint64(column * block), np.uint64((column + 1) * block)):
                added += total[u]
                filled += count[u]
                smallest = lowest[u] if lowest[u] < smallest else smallest
                largest = highest[u] if highest[u] > largest else largest
            grid[row, column] = added / filled if (filled >= min_filled) & (largest <= max_ratio * smallest) else zero
    return grid


def noise_scale(grid: Floats) -> float:
    """How many times noisier this image is than the model, at least 1. Views are mostly flat, so the median tells."""
    bends = _bends(grid)
    if not len(bends):
        return 1.0
    bends.partition(len(bends) // 2)
    return min(max(float(bends[len(bends) // 2]) / MEDIAN_BEND_SIGMAS, 1.0), MAX_NOISE_SCALE)


@kernel
def _bends(grid: Floats) -> Floats:
    """The second differences along some rows, between cells that are two apart, in sigmas of the model."""
    bends, count = np.empty(grid.size, np.float32), 0
    for v in range(0, grid.shape[0], NOISE_ROW_STRIDE):
        for u in range(grid.shape[1] - 4):
            before, middle, after = grid[v, u], grid[v, u + 2], grid[v, u + 4]
            if before * middle * after > 0:
                bends[count] = abs(before + after - 2 * middle) / (FAR_NOISE + NEAR_NOISE * middle * middle)
                count += 1
    return bends[:count]


@kernel
def is_straight(before: float, middle: float, after: float, sigmas: float) -> bool | np.bool_:
    """Whether three inverse depths in a row lie on one line, within so many sigmas."""
    tolerance = np.float32(sigmas) * (np.float32(FAR_NOISE) + np.float32(NEAR_NOISE) * middle * middle)
    return (before > 0) & (middle > 0) & (after > 0) & (abs(before + after - middle - middle) < tolerance)


@kernel
def smoothed(grid: Floats, scale: float) -> Floats:
    """A small Gaussian blur that crosses neither holes nor edges. `scale` is the image's `noise_scale`."""
    height, width = grid.shape
    sigmas = MAX_BEND_SIGMAS * scale
    half, quarter = np.float32(0.5), np.float32(0.25)
    across = grid.copy()
    for v in range(height):
        for u in range(width - 2):
            a, b, c = grid[v, u], grid[v, u + 1], grid[v, u + 2]
            across[v, u + 1] = half * b + quarter * (a + c) if is_straight(a, b, c, sigmas) else b
    result = across.copy()
    for v in range(height - 2):
        for u in range(width):
            a, b, c = across[v, u], across[v + 1, u], across[v + 2, u]
            result[v + 1, u] = half * b + quarter * (a + c) if is_straight(a, b, c, sigmas) else b
    return result


@kernel
def unproject(grid: Floats, smooth: Floats, pinhole: Floats, scale: float) -> tuple[Floats, Floats, Floats]:
    """The points, normals and noise of a Surface. Isolated cells become holes, and edges get no normal."""
    height, width = grid.shape
    points, normals = np.zeros((height, width, 3), np.float32), np.zeros((height, width, 3), np.float32)
    noise = np.zeros((height, width), np.float32)
    fx, fy, cx, cy = np.float32(pinhole[0]), np.float32(pinhole[1]), np.float32(pinhole[2]), np.float32(pinhole[3])
    sigmas = MAX_BEND_SIGMAS * scale
    near_noise, far_noise = np.float32(NEAR_NOISE * scale), np.float32(FAR_NOISE * scale)
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    for v in range(1, height - 1):  # flat rows, and no branch, so that the inner loop vectorises
        y = (np.float32(v) - cy) / fy
        row_points, row_normals = points[v, 1:].reshape(-1), normals[v, 1:].reshape(-1)
        for u in range(width - 2):
            left, middle, right = smooth[v, u], smooth[v, u + 1], smooth[v, u + 2]
            above, below = smooth[v - 1, u + 1], smooth[v + 1, u + 1]
            flat_across = is_straight(left, middle, right, sigmas)
            flat_down = is_straight(above, middle, below, sigmas)
            is_kept, has_normal = flat_across | flat_down, flat_across & flat_down
            x, z = (np.float32(np.int32(u + 1)) - cx) / fx, one / grid[v, u + 1]
            z = z if is_kept else zero
            a, b = half * fx * (right - left), half * fy * (below - above)
            c = middle - a * x - b * y
            unit = -one / np.sqrt(a * a + b * b + c * c)
            unit = unit if has_normal else zero
            row_points[3 * u], row_points[3 * u + 1], row_points[3 * u + 2] = x * z, y * z, z
            row_normals[3 * u], row_normals[3 * u + 1], row_normals[3 * u + 2] = a * unit, b * unit, c * unit
            # The error runs along the ray, so less of it crosses a surface that is seen at a slant.
            facing = -middle * unit if has_normal else half  # the cosine of incidence, or a middling one
            sigma = (near_noise + far_noise * z * z) * (half + half * facing)
            noise[v, u + 1] = sigma if is_kept else zero
    return points, normals, noise
