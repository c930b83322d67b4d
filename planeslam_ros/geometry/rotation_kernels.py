"""The rotations of `pose`, for use inside kernels and on many poses at once."""

import math

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Floats


@kernel
def skew(vector: Floats) -> Floats:
    """`pose.skew`."""
    matrix = np.zeros((3, 3))
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        matrix[c, b] = vector[a]
        matrix[b, c] = -vector[a]
    return matrix


@kernel
def turned(px: float, py: float, pz: float, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The point p turned by the rotation vector (x, y, z), by Rodrigues' formula."""
    square = x * x + y * y + z * z
    if square < 1e-2:
        first, second = 1 - square / 6 * (1 - square / 20), 0.5 - square / 24 * (1 - square / 30)
    else:
        first, second = math.sin(math.sqrt(square)) / math.sqrt(square), (1 - math.cos(math.sqrt(square))) / square
    a, b, c = y * pz - z * py, z * px - x * pz, x * py - y * px
    return (
        px + first * a + second * (y * c - z * b),
        py + first * b + second * (z * a - x * c),
        pz + first * c + second * (x * b - y * a),
    )


@kernel
def turn_in_place(matrix: Floats, x: float, y: float, z: float) -> None:
    """Turn a rotation matrix, or a pose's, by a rotation vector in fixed axes."""
    for k in range(3):
        matrix[0, k], matrix[1, k], matrix[2, k] = turned(matrix[0, k], matrix[1, k], matrix[2, k], x, y, z)


@kernel
def nudge_in_place(poses: Floats, steps: Floats) -> None:
    """`pose.nudged` for (K, 4, 4) poses and (K, 6) steps."""
    for k in range(len(poses)):
        turn_in_place(poses[k], steps[k, 3], steps[k, 4], steps[k, 5])
        for axis in range(3):
            poses[k, axis, 3] += steps[k, axis]
