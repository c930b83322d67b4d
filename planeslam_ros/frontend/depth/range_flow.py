"""Direct depth odometry by the range flow constraint (Zhao, 4.2).

The paper solves eq. 8 once, which holds for small motions only. Here it is solved from coarse to fine, warping by
the motion found so far and weighting out what does not fit, so that fast turns hold too.
"""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.frontend.depth.cleaning import FAR_NOISE, NEAR_NOISE, is_straight
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose

ROUNDS = ((8, 0.1), (4, 0.03), (2, 0.0))  # for each level from the coarsest: most rounds, and slack in metres
SETTLED = 0.02  # a step under this share of a cell ends a level
LEAST_CELLS = 20
DAMPING = 1e-3  # share of the mean information that holds an unseen direction where it started
UNSEEN = 4e-3  # share of the mean information that noisy gradients give to any direction
EQUIVALENT_CELLS = 10.0  # the errors of all cells together are worth this many independent ones
VAST = 1.0  # m^2 or rad^2


@dataclass(frozen=True, eq=False)
class Level:
    """One level of the pyramid: (H, W, 3) inverse depth with its two gradients, and fx fy cx cy."""

    cells: Floats
    pinhole: Floats


class RangeFlow:
    """Finds the camera's motion from each image to the next."""

    def __init__(self) -> None:
        self._previous: list[Level] = []
        self._motion = np.eye(4)

    def forget(self) -> None:
        """Take the next image as the first."""
        self._previous, self._motion = [], np.eye(4)

    def track(self, grid: Floats, pinhole: Floats) -> tuple[Pose, Floats] | None:
        """`previous_from_camera` and its covariance in body axes; None if the images have too little in common."""
        pyramid = _pyramid(grid, pinhole)
        previous, self._previous = self._previous, pyramid
        motion, self._motion = self._motion, np.eye(4)
        if not previous:
            return None
        for before, now, (rounds, slack) in zip(previous, pyramid, ROUNDS, strict=True):
            for _ in range(rounds):
                information, gradient, cells = _constraints(before.cells, now.cells, before.pinhole, motion, slack)
                if cells < LEAST_CELLS:
                    break
                step = np.linalg.solve(information + DAMPING * information.trace() / 6 * np.eye(6), -gradient)
                motion = pose.nudged(motion, step)
                if np.abs(step).max() * before.pinhole[0] < SETTLED:
                    break
        if cells < LEAST_CELLS:
            return None
        strengths, axes = np.linalg.eigh(information * (EQUIVALENT_CELLS / cells))
        strengths = np.maximum(strengths - UNSEEN * strengths.mean(), 1 / VAST)
        # Along an unseen direction the result is noise, and would run away if the next image started from it.
        seen = axes[:, strengths > 1 / VAST]
        self._motion = pose.from_vector(seen @ seen.T @ pose.to_vector(motion))
        axes = pose.turn_axes(motion[:3, :3].T) @ axes
        return self._motion, axes / strengths @ axes.T


def _pyramid(grid: Floats, pinhole: Floats) -> list[Level]:
    levels = []
    for _ in ROUNDS:
        grid, pinhole = _halved(grid), (pinhole - (0.0, 0.0, 0.5, 0.5)) / 2
        levels.append(Level(_with_gradients(grid, pinhole[0]), pinhole))
    return levels[::-1]


@kernel
def _halved(grid: Floats) -> Floats:
    """The means of two by two cells, or of a diagonal pair of them, which has the same centre."""
    result = np.zeros((grid.shape[0] // 2, grid.shape[1] // 2), np.float32)
    for v in range(result.shape[0]):
        for u in range(result.shape[1]):
            a, b, c, d = grid[2 * v, 2 * u], grid[2 * v + 1, 2 * u + 1], grid[2 * v + 1, 2 * u], grid[2 * v, 2 * u + 1]
            falling, rising = a * b > 0, c * d > 0
            if falling or rising:
                result[v, u] = ((a + b) * falling + (c + d) * rising) / (2 * (falling + rising))
    return result


@kernel
def _with_gradients(grid: Floats, focal: float) -> Floats:
    """Inverse depth and its gradients a cell; all zero where the surface is not locally flat."""
    cells = np.zeros((grid.shape[0], grid.shape[1], 3), np.float32)
    sigmas = 500.0 / focal  # wider cells bend more
    for v in range(1, grid.shape[0] - 1):
        for u in range(1, grid.shape[1] - 1):
            left, middle, right, above, below = (
                grid[v, u - 1],
                grid[v, u],
                grid[v, u + 1],
                grid[v - 1, u],
                grid[v + 1, u],
            )
            if is_straight(left, middle, right, sigmas) and is_straight(above, middle, below, sigmas):
                cells[v, u, 0], cells[v, u, 1], cells[v, u, 2] = middle, (right - left) / 2, (below - above) / 2
    return cells


@kernel
def _constraints(
    before: Floats, now: Floats, pinhole: Floats, motion: Pose, slack: float
) -> tuple[Floats, Floats, int]:
    """The normal equations of eq. 8 for a step of `motion` in fixed axes, and how many cells gave one.

    Written in inverse depth w, a row of eq. 7 is the plane through the earlier cell: (fx w_u, fy w_v, ...) . P = 1.
    """
    fx, fy, cx, cy = pinhole[0], pinhole[1], pinhole[2], pinhole[3]
    rows = np.empty((7, now.shape[0] * now.shape[1]), np.float32)
    count = 0
    for v in range(now.shape[0]):
        for u in range(now.shape[1]):
            if now[v, u, 0] == 0:
                continue
            z = 1.0 / now[v, u, 0]
            x, y = (u - cx) / fx * z, (v - cy) / fy * z
            rx = motion[0, 0] * x + motion[0, 1] * y + motion[0, 2] * z
            ry = motion[1, 0] * x + motion[1, 1] * y + motion[1, 2] * z
            rz = motion[2, 0] * x + motion[2, 1] * y + motion[2, 2] * z
            x, y, z = rx + motion[0, 3], ry + motion[1, 3], rz + motion[2, 3]
            across, down = fx * x / z + cx + 0.5, fy * y / z + cy + 0.5
            if not (z > 0 and 0 <= across < before.shape[1] and 0 <= down < before.shape[0]):
                continue
            i, j = int(down), int(across)
            if before[i, j, 0] == 0:
                continue
            a, b = fx * before[i, j, 1], fy * before[i, j, 2]
            c = before[i, j, 0] - before[i, j, 1] * (j - cx) - before[i, j, 2] * (i - cy)
            miss, sigma = a * x + b * y + c * z - 1.0, NEAR_NOISE + FAR_NOISE * z * z + slack
            root = 1.0 / np.sqrt((a * a + b * b + c * c) * sigma * sigma + miss * miss)  # of Cauchy's weight
            for k, term in enumerate((a, b, c, ry * c - rz * b, rz * a - rx * c, rx * b - ry * a, miss)):
                rows[k, count] = term * root
            count += 1
    products = np.empty((7, 7))
    for p in range(7):
        for q in range(p + 1):
            total = np.float32(0)
            for k in range(count):
                total += rows[p, k] * rows[q, k]
            products[p, q] = products[q, p] = total
    return products[:6, :6], products[6, :6], count
