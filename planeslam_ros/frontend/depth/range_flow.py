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
from planeslam_ros.geometry.rotation_kernels import nudge_in_place
from planeslam_ros.geometry.small_matrices import eigh, solve

# For each level from the coarsest: the most iterations, and the slack in m that is added to a residual's sigma. Coarse
# levels are cheap and start far off, so they get more of both.
SCHEDULE = ((8, 0.1), (4, 0.03), (2, 0.0))
MIN_STEP_CELLS = 0.02  # a smaller step ends a level: the next level, or ICP, refines it anyway
MIN_CELLS = 20  # about three for each of the six unknowns; with fewer, one outlier decides
DAMPING = 1e-3  # share of the mean information that holds an unseen direction where it started
NOISE_INFORMATION_SHARE = 4e-3  # of the mean information, which noisy gradients give to any direction; it is taken off
EQUIVALENT_CELLS = 10.0  # cells share their errors, so the information of all is scaled to that of this many
MAX_VARIANCE = 1.0  # m^2 or rad^2, of an unseen direction: far more than any motion between two images
BEND_SIGMAS_PIXELS = 500.0  # over a level's focal length, the bend in sigmas that is still flat: wider cells bend more


@dataclass(frozen=True, eq=False)
class Level:
    """One level of the pyramid: (H, W, 3) inverse depth with its two gradients, and fx fy cx cy."""

    cells: Floats
    pinhole: Floats


class RangeFlow:
    """Finds the camera's motion from each image to the next."""

    def __init__(self) -> None:
        self._previous: list[Level] = []
        self._skipped: tuple[Floats, Floats] | None = None
        self._motion = np.eye(4)

    def forget(self) -> None:
        """Take the next image as the first."""
        self._previous = []
        self._skipped = None
        self._motion = np.eye(4)

    def skip(self, grid: Floats, pinhole: Floats) -> None:
        """Only keep an image, for the next to be tracked from."""
        self.forget()
        self._skipped = grid, pinhole

    def track(self, grid: Floats, pinhole: Floats) -> tuple[Pose, Floats] | None:
        """`previous_from_camera` and its covariance in body axes; None if the images have too little in common."""
        previous = self._previous if self._skipped is None else _pyramid(*self._skipped)
        self._skipped = None
        self._previous = pyramid = _pyramid(grid, pinhole)
        solution = _solve(previous, pyramid, self._motion) if previous else None
        if solution is None:
            self._motion = np.eye(4)
            return None
        motion, information = solution
        eigenvalues, axes = eigh(information)
        noise = NOISE_INFORMATION_SHARE * sum(eigenvalues.tolist()) / 6
        eigenvalues = np.maximum(eigenvalues - noise, 1 / MAX_VARIANCE)
        # Along an unseen direction the result is noise, and would run away if the next image started from it.
        seen = pose.to_vector(motion).dot(axes) * (eigenvalues > 1 / MAX_VARIANCE)
        self._motion = pose.from_vector(axes.dot(seen))
        axes = pose.turn_axes(motion[:3, :3].T).dot(axes)
        return self._motion, (axes / eigenvalues).dot(axes.T)


def _solve(previous: list[Level], present: list[Level], start: Pose) -> tuple[Pose, Floats] | None:
    """From `start`, coarse to fine: the motion and its information, or None if too few cells match."""
    motion = start.copy()
    for before, now, (iterations, slack) in zip(previous, present, SCHEDULE, strict=True):
        information, cells = _refine(before.cells, now.cells, before.pinhole, motion, iterations, slack)
    if cells < MIN_CELLS:
        return None
    return motion, information * (EQUIVALENT_CELLS / cells)


@kernel
def _refine(
    before: Floats, now: Floats, pinhole: Floats, motion: Pose, iterations: int, slack: float
) -> tuple[Floats, int]:
    """Gauss-Newton on one level, which moves `motion` in place. Returns the last information, and its cells."""
    for _ in range(iterations):
        information, descent, cells = _normal_equations(before, now, pinhole, motion, slack)
        if cells < MIN_CELLS:
            break
        damped, trace, largest = information.copy(), 0.0, 0.0
        for a in range(6):
            trace += information[a, a]
        for a in range(6):
            damped[a, a] += DAMPING * trace / 6
        step = solve(damped, descent)
        nudge_in_place(motion.reshape(1, 4, 4), step.reshape(1, 6))
        for a in range(6):
            largest = max(largest, abs(step[a]))
        if largest * pinhole[0] < MIN_STEP_CELLS:
            break
    return information, cells


def _pyramid(grid: Floats, pinhole: Floats) -> list[Level]:
    fx, fy, cx, cy = pinhole.tolist()
    levels = []
    for _ in SCHEDULE:
        grid = _halved(grid)
        fx, fy, cx, cy = fx / 2, fy / 2, (cx - 0.5) / 2, (cy - 0.5) / 2
        levels.append(Level(_with_gradients(grid, fx), np.array((fx, fy, cx, cy))))
    return levels[::-1]


@kernel
def _halved(grid: Floats) -> Floats:
    """The means of two by two cells, or of a diagonal pair of them, which has the same centre."""
    result = np.zeros((grid.shape[0] // 2, grid.shape[1] // 2), np.float32)
    for v in range(result.shape[0]):
        for u in range(result.shape[1]):
            a, b, c, d = grid[2 * v, 2 * u], grid[2 * v + 1, 2 * u + 1], grid[2 * v + 1, 2 * u], grid[2 * v, 2 * u + 1]
            falling, rising = a * b > 0, c * d > 0
            if falling and rising:
                # The casts keep the compiler from regrouping the sum, which would change its rounding.
                result[v, u] = (np.float64(a + b) + np.float64(c + d)) / 4
            elif falling:
                result[v, u] = (a + b) / 2
            elif rising:
                result[v, u] = (c + d) / 2
    return result


@kernel
def _with_gradients(grid: Floats, focal: float) -> Floats:
    """Inverse depth and its gradients a cell; all zero where the surface is not locally flat."""
    cells = np.zeros((grid.shape[0], grid.shape[1], 3), np.float32)
    sigmas = BEND_SIGMAS_PIXELS / focal
    for v in range(1, grid.shape[0] - 1):
        for u in range(1, grid.shape[1] - 1):
            left, middle, right = grid[v, u - 1], grid[v, u], grid[v, u + 1]
            above, below = grid[v - 1, u], grid[v + 1, u]
            if is_straight(left, middle, right, sigmas) and is_straight(above, middle, below, sigmas):
                cells[v, u, 0] = middle
                cells[v, u, 1], cells[v, u, 2] = (right - left) / 2, (below - above) / 2
    return cells


@kernel
def _normal_equations(
    before: Floats, now: Floats, pinhole: Floats, motion: Pose, slack: float
) -> tuple[Floats, Floats, int]:
    """The normal equations of eq. 8 for a step of `motion` in fixed axes, and how many cells gave one.

    Written in inverse depth w, a row of eq. 7 is the plane through the earlier cell: (fx w_u, fy w_v, ...) . P = 1.
    """
    fx, fy, cx, cy = pinhole[0], pinhole[1], pinhole[2], pinhole[3]
    rows = np.empty((7, now.shape[0] * now.shape[1]), np.float32)  # six of the Jacobian, and minus the residual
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
            residual = a * x + b * y + c * z - 1.0
            sigma = NEAR_NOISE + FAR_NOISE * z * z + slack
            root = 1.0 / np.sqrt((a * a + b * b + c * c) * sigma * sigma + residual * residual)  # of Cauchy's weight
            a, b, c = a * root, b * root, c * root
            rows[0, count], rows[1, count], rows[2, count] = a, b, c
            rows[3, count], rows[4, count], rows[5, count] = ry * c - rz * b, rz * a - rx * c, rx * b - ry * a
            rows[6, count] = -residual * root
            count += 1
    products = np.empty((7, 7))
    for p in range(7):
        for q in range(p + 1):
            total = np.float32(0)
            for k in range(count):
                total += rows[p, k] * rows[q, k]
            products[p, q] = products[q, p] = total
    return products[:6, :6].copy(), products[6, :6].copy(), count
