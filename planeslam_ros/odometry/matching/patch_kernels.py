"""The loops over a patch's samples: cutting it out of one picture, and laying another picture on it."""

import math

import numpy as np

from planeslam_ros.compiled import Real, kernel
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.small_matrices import inverse

SIDE = 10  # samples; wide enough for an edge to outlast the quadratic, and narrow enough to fit a far floor
MIN_PLANE_SHARE = 0.85  # of a patch's cells that are on a plane; the rest may be holes, as a black mark leaves
MAX_OFF_PLANE_SAMPLES = 2  # of a patch and its rim; more are a crease or an edge, whose shading moves with the light
MAX_BEND = 0.015  # RMS share by which a patch's inverse depths may be off their plane: a camera's noise at 4 m
MAX_DEPTH_MISMATCH = 0.1  # share of the depth by which a later view may differ; beyond it the patch is hidden

_OFFSETS = np.indices((SIDE, SIDE)).reshape(2, -1)[::-1] - (SIDE - 1) / 2  # (2, SIDE^2) across and down from the middle
_WITH_RIM = (np.indices((SIDE + 2, SIDE + 2)).reshape(2, -1)[::-1] - (SIDE + 1) / 2).astype(np.float32, order="C")
QUADRATICS = np.ascontiguousarray(
    np.linalg.qr(np.vstack((_OFFSETS, np.ones(SIDE * SIDE), _OFFSETS**2, _OFFSETS.prod(0))).T)[0].T, np.float32
)  # (6, SIDE^2) orthonormal


@kernel
def filter_both_ways(image: Floats, weights: Floats) -> Floats:
    """Down and across, with the image's edge repeated. SciPy's `correlate1d` takes five times as long."""
    (height, width), reach = image.shape, len(weights) // 2
    result, line = np.zeros_like(image), np.empty(width + 2 * reach, np.float32)
    inner = line[reach : reach + width]
    for row in range(height):
        inner[:] = 0
        for k in range(len(weights)):
            _add_scaled(inner, weights[k], image[min(max(row + k - reach, 0), height - 1)])
        line[:reach], line[reach + width :] = inner[0], inner[-1]
        for k in range(len(weights)):
            _add_scaled(result[row], weights[k], line[k:])
    return result


@kernel
def _add_scaled(line: Floats, weight: Real, other: Floats) -> None:
    for k in range(len(line)):
        line[k] += weight * other[k]


@kernel
def fit_planes(inverse_depth: Floats, corners: Ints, spacing: int) -> tuple[Ints, Floats]:
    """The corners of the flat patches; and (N, 3) their slopes per cell, across and down, and their middle values."""
    flat, slopes, found = np.empty_like(corners), np.empty((len(corners), 3)), 0
    for left, top in corners:
        off_plane = 0
        n = x = y = xx = xy = yy = z = xz = yz = zz = 0.0
        for row in range(SIDE + 2):
            for column in range(SIDE + 2):
                value = float(inverse_depth[top + spacing * row, left + spacing * column])
                off_plane += value < 0
                if value > 0 and 0 < row <= SIDE and 0 < column <= SIDE:
                    u, v = column - (SIDE + 1) / 2, row - (SIDE + 1) / 2
                    n, x, y, z = n + 1, x + u, y + v, z + value
                    xx, xy, yy = xx + u * u, xy + u * v, yy + v * v
                    xz, yz, zz = xz + u * value, yz + v * value, zz + value * value
            if off_plane > MAX_OFF_PLANE_SAMPLES:
                break
        if off_plane > MAX_OFF_PLANE_SAMPLES or n < MIN_PLANE_SHARE * SIDE * SIDE:
            continue
        xx, xy, yy = xx - x * x / n, xy - x * y / n, yy - y * y / n
        xz, yz, zz = xz - x * z / n, yz - y * z / n, zz - z * z / n
        across, down = (yy * xz - xy * yz) / (xx * yy - xy * xy), (xx * yz - xy * xz) / (xx * yy - xy * xy)
        middle = (z - across * x - down * y) / n
        if zz - across * xz - down * yz < n * (MAX_BEND * middle) ** 2:
            flat[found, 0], flat[found, 1] = left, top
            slopes[found, 0], slopes[found, 1], slopes[found, 2] = across / spacing, down / spacing, middle
            found += 1
    return flat[:found], slopes[:found]


@kernel
def sample(smooth: Floats, corners: Ints, spacing: int, quadratics: Floats) -> tuple[Floats, Floats, Floats]:
    """The `values`, `contrast` and `structure` of the patches at these corners."""
    values = np.empty((len(corners), 3, SIDE * SIDE), np.float32)
    contrast, structure = np.empty(len(corners)), np.empty((len(corners), 2, 2))
    patch, half = np.empty((SIDE + 2, SIDE + 2), np.float32), np.float32(0.5)
    for i in range(len(corners)):
        for row in range(SIDE + 2):
            line = smooth[corners[i, 1] + spacing * row]
            for column in range(SIDE + 2):
                patch[row, column] = line[np.uint32(corners[i, 0] + spacing * column)]
        for row in range(SIDE):
            for column in range(SIDE):
                k = row * SIDE + column
                values[i, 0, k] = patch[row + 1, column + 1]
                values[i, 1, k] = half * (patch[row + 1, column + 2] - patch[row + 1, column])
                values[i, 2, k] = half * (patch[row + 2, column + 1] - patch[row, column + 1])
        for part in range(3):
            _take_out(quadratics, values[i, part])
        contrast[i] = _dot(values[i, 0], values[i, 0])
        across, down = values[i, 1], values[i, 2]
        structure[i, 0, 0], structure[i, 1, 1] = _dot(across, across), _dot(down, down)
        structure[i, 0, 1] = structure[i, 1, 0] = _dot(across, down)
    return values, contrast, structure


@kernel
def rays_and_planes(
    corners: Ints, slopes: Floats, spacing: int, pinhole: Floats, motion: Pose
) -> tuple[Floats, Floats]:
    """The `rays` and `planes` of the patches at these corners. `motion` is `camera_from_depth`."""
    rays, planes, seen = np.empty((len(corners), 3)), np.empty((len(corners), 3)), np.empty(3)
    for i in range(len(corners)):
        rays[i, 2], seen[2] = 1.0, slopes[i, 2]
        for a in range(2):
            from_centre = corners[i, a] + spacing * (SIDE + 1) / 2 - pinhole[2 + a]
            rays[i, a], seen[a] = from_centre / pinhole[a], slopes[i, a] * pinhole[a]
            seen[2] -= slopes[i, a] * from_centre
        distance = 1.0
        for a in range(3):
            planes[i, a] = motion[a, 0] * seen[0] + motion[a, 1] * seen[1] + motion[a, 2] * seen[2]
            distance += planes[i, a] * motion[a, 3]
        for a in range(3):
            planes[i, a] /= distance
    return rays, planes


@kernel
def _take_out(quadratics: Floats, samples: Floats) -> None:
    """The six weights are summed in one pass, since each sum would else wait for the one before."""
    a = b = c = d = e = f = np.float32(0)
    q = quadratics
    for k in range(SIDE * SIDE):
        value = samples[k]
        a, b, c = a + q[0, k] * value, b + q[1, k] * value, c + q[2, k] * value
        d, e, f = d + q[3, k] * value, e + q[4, k] * value, f + q[5, k] * value
    for k in range(SIDE * SIDE):
        samples[k] -= a * q[0, k] + b * q[1, k] + c * q[2, k] + d * q[3, k] + e * q[4, k] + f * q[5, k]


@kernel
def flow_jacobians(spacings: Ints, rays: Floats, planes: Floats, pinhole: Floats, camera: Floats) -> Floats:
    """A step moves the camera's ray; the spot slides along that ray back onto its plane, and is projected."""
    jacobians = np.zeros((len(rays), 2, 6))
    arm, moved = np.empty(3), np.empty(3)
    for i in range(len(rays)):
        inverse_depth = planes[i, 0] * rays[i, 0] + planes[i, 1] * rays[i, 1] + planes[i, 2]
        facing = 0.0
        for a in range(3):
            arm[a] = rays[i, a] / inverse_depth - camera[a]
            facing += planes[i, a] * arm[a]
        for k in range(6 if facing > 1e-3 else 0):
            a, b, c = k % 3, (k + 1) % 3, (k + 2) % 3
            moved[a], moved[b], moved[c] = (1.0, 0.0, 0.0) if k < 3 else (0.0, -arm[c], arm[b])
            slide = (planes[i, 0] * moved[0] + planes[i, 1] * moved[1] + planes[i, 2] * moved[2]) / facing
            for axis in range(2):
                across = moved[axis] - slide * arm[axis] - rays[i, axis] * (moved[2] - slide * arm[2])
                jacobians[i, axis, k] = pinhole[axis] * inverse_depth * across / spacings[i]
    return jacobians


@kernel
def compare(
    spacings: Ints, rays: Floats, planes: Floats, values: Floats, smooth: Floats, inverse_depth: Floats,
    pinhole: Floats, motions: Floats, quadratics: Floats, whole: bool,
) -> Floats:  # fmt: skip
    """(M, N, 13) the fields of a `Comparison` side by side, for each `earlier_from_camera`."""
    sums = np.zeros((len(motions), len(rays), 13))
    warp, warped = np.empty((3, 3)), np.empty((SIDE + 2, SIDE + 2), np.float32)
    cells, inner = np.empty((2, warped.size), np.float32), np.empty(SIDE * SIDE, np.float32)
    gradients = np.empty((2, SIDE * SIDE), np.float32)
    for m in range(len(motions)):
        camera_from_earlier = inverse(motions[m])
        for i in range(len(rays)):
            _homography(rays[i], planes[i], spacings[i], pinhole, camera_from_earlier, warp)
            if not _project(warp, smooth.shape[1], smooth.shape[2], cells):
                continue
            u, v = warp[0, 2] / warp[2, 2], warp[1, 2] / warp[2, 2]
            expected = (planes[i, 0] * rays[i, 0] + planes[i, 1] * rays[i, 1] + planes[i, 2]) / warp[2, 2]
            if not abs(abs(inverse_depth[int(v + 0.5), int(u + 0.5)]) - expected) < MAX_DEPTH_MISMATCH * expected:
                continue
            out = sums[m, i]
            out[2] = math.hypot(u - pinhole[0] * rays[i, 0] - pinhole[2], v - pinhole[1] * rays[i, 1] - pinhole[3])
            out[2] /= spacings[i]
            _resample(cells, smooth[spacings[i] - 1], warped)
            _correlate(values[i], warped, quadratics, inner, out)
            if whole:
                _sum_gradients(values[i], warped, inner, gradients, out)
    return sums


@kernel
def _homography(ray: Floats, plane: Floats, spacing: int, pinhole: Floats, motion: Pose, warp: Floats) -> None:
    """Fill in K (R + t plane') K^-1, from samples about a patch's middle to cells of the later picture."""
    for a in range(3):
        x, y = motion[a, 0] + motion[a, 3] * plane[0], motion[a, 1] + motion[a, 3] * plane[1]
        warp[a, 0], warp[a, 1] = spacing * x / pinhole[0], spacing * y / pinhole[1]
        warp[a, 2] = x * ray[0] + y * ray[1] + motion[a, 2] + motion[a, 3] * plane[2]
    for a in range(2):
        for b in range(3):
            warp[a, b] = pinhole[a] * warp[a, b] + pinhole[2 + a] * warp[2, b]


@kernel
def _project(warp: Floats, height: int, width: int, cells: Floats) -> bool:
    """Fill in (2, (SIDE + 2)^2) where a patch and its rim lie, across and down. False if any of it is out of sight."""
    h = np.float32(warp[0, 0]), np.float32(warp[0, 1]), np.float32(warp[0, 2])
    v = np.float32(warp[1, 0]), np.float32(warp[1, 1]), np.float32(warp[1, 2])
    z = np.float32(warp[2, 0]), np.float32(warp[2, 1]), np.float32(warp[2, 2])
    right, bottom, inside = np.float32(width - 1), np.float32(height - 1), 0
    for k in range(cells.shape[1]):
        x, y = _WITH_RIM[0, k], _WITH_RIM[1, k]
        scale = np.float32(1) / (z[0] * x + z[1] * y + z[2])
        across, down = (h[0] * x + h[1] * y + h[2]) * scale, (v[0] * x + v[1] * y + v[2]) * scale
        cells[0, k], cells[1, k] = across, down
        inside += (scale > 0) & (across >= 0) & (across < right) & (down >= 0) & (down < bottom)
    return inside == cells.shape[1]


@kernel
def _resample(cells: Floats, image: Floats, warped: Floats) -> None:
    """Fill in a patch and its rim by bilinear interpolation."""
    for row in range(SIDE + 2):
        for column in range(SIDE + 2):
            u, v = cells[0, row * (SIDE + 2) + column], cells[1, row * (SIDE + 2) + column]
            i, j = np.uint32(v), np.uint32(u)
            below, right, across = i + np.uint32(1), j + np.uint32(1), u - np.float32(j)
            upper = image[i, j] + across * (image[i, right] - image[i, j])
            lower = image[below, j] + across * (image[below, right] - image[below, j])
            warped[row, column] = upper + (v - np.float32(i)) * (lower - upper)


@kernel
def _correlate(values: Floats, warped: Floats, quadratics: Floats, inner: Floats, out: Floats) -> None:
    """Fill in the correlation and the variance. `inner` takes the warped patch without its rim and its quadratic."""
    for row in range(SIDE):
        for column in range(SIDE):
            inner[row * SIDE + column] = warped[row + 1, column + 1] - warped[1, 1]
    _take_out(quadratics, inner)
    earlier, later, both = _dot(values[0], values[0]), _dot(inner, inner), _dot(values[0], inner)
    out[0] = both / math.sqrt(earlier * later + 1e-20)
    out[1] = (abs(earlier + later - 2 * both) + 1e-12) / (SIDE * SIDE)


@kernel
def _sum_gradients(values: Floats, warped: Floats, inner: Floats, gradients: Floats, out: Floats) -> None:
    """Fill in the gradient and both structure tensors. `inner` becomes the residuals; `gradients` is scratch."""
    across, down = gradients[0], gradients[1]
    for row in range(SIDE):
        for column in range(SIDE):
            across[row * SIDE + column] = np.float32(0.5) * (warped[row + 1, column + 2] - warped[row + 1, column])
            down[row * SIDE + column] = np.float32(0.5) * (warped[row + 2, column + 1] - warped[row, column + 1])
    for k in range(SIDE * SIDE):
        inner[k] -= values[0, k]
    for a in range(2):
        out[3 + a] = _dot(values[1 + a], inner)
        out[5 + 2 * a], out[6 + 2 * a] = _dot(values[1 + a], across), _dot(values[1 + a], down)
    mean_across, mean_down = across.mean(), down.mean()
    out[9] = _dot(across, across) - SIDE * SIDE * mean_across * mean_across
    out[10] = out[11] = _dot(across, down) - SIDE * SIDE * mean_across * mean_down
    out[12] = _dot(down, down) - SIDE * SIDE * mean_down * mean_down


@kernel
def _dot(samples: Floats, others: Floats) -> Real:
    total = np.float32(0)
    for k in range(SIDE * SIDE):
        total += samples[k] * others[k]
    return total
