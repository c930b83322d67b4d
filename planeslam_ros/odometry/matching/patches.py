"""Small patches of a picture, each on one plane, and how well a later picture shows them again.

Brightness is a logarithm, so exposure only adds to it. Within a patch, the fall-off of a light and a lens's vignetting
are nearly quadratic. So the best quadratic is taken out of every patch, and what is left is the surface's own texture.
"""

import math
from dataclasses import dataclass, fields
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import ndimage

from planeslam_ros.compiled import kernel
from planeslam_ros.frontend.observation import Texture
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose

SIDE = 10  # samples; wide enough for an edge to outlast the quadratic, and narrow enough to fit a far floor
STRIDE = 8  # samples between patches, so that an edge on the rim of one lies inside the next
SPACINGS = (1, 2)  # cells between the samples of a fine patch, and of a coarse one, which shows fainter texture
MIN_PLANE_SHARE = 0.85  # of a patch's cells that are on a plane; the rest may be holes, as a black mark leaves
MAX_OFF_PLANE_SAMPLES = 2  # of a patch and its rim; more are a crease or an edge, whose shading moves with the light
MAX_BEND = 0.015  # RMS share by which a patch's inverse depths may be off their plane: a camera's noise at 4 m
MAX_DEPTH_MISMATCH = 0.1  # share of the depth by which a later view may differ; beyond it the patch is hidden
MIN_NOISE = 0.002  # of a cell's brightness: what rounding to 8 bits leaves
NOISE_CELLS = 20  # along a side of the square over which noise is measured; in a smaller one that is itself noisy
_BLURS = np.array([1, 2, 1]) / 4, np.array([1, 4, 8, 12, 14, 12, 8, 4, 1]) / 64  # for each spacing
_CHECKER = np.array([1, -2, 1]) / math.sqrt(6)  # passes white noise whole, and no straight edge

_OFFSETS = np.indices((SIDE, SIDE)).reshape(2, -1)[::-1] - (SIDE - 1) / 2  # (2, SIDE^2) across and down from the middle
_LINEAR = np.vstack((_OFFSETS, np.ones(SIDE * SIDE)))
_QUADRATICS = np.ascontiguousarray(
    np.linalg.qr(np.vstack((_LINEAR, _OFFSETS**2, _OFFSETS.prod(0))).T)[0].T, np.float32
)  # (6, SIDE^2) orthonormal


@dataclass(frozen=True, eq=False)
class Patches:
    """N patches in the frame of the camera that took them.

    Attributes:
        spacings: (N,) cells between each one's samples.
        rays: (N, 3) to each one's middle, with a z of 1.
        planes: (N, 3) such that `plane @ point` is 1.
        values: (N, 3, SIDE^2) the brightness and its gradients across and down, each without its quadratic.
        noise: (N,) the sum of the squared gradients along any one direction that its noise alone would give.
    """

    spacings: Ints
    rays: Floats
    planes: Floats
    values: Floats
    noise: Floats

    def __len__(self) -> int:
        return len(self.noise)

    def __getitem__(self, which: Ints | Bools) -> "Patches":
        return Patches(*(getattr(self, field.name)[which] for field in fields(self)))

    @cached_property
    def structure(self) -> Floats:
        """(N, 2, 2) the structure tensor: the sum of the gradients' outer products."""
        gradients = self.values[:, 1:]
        return (gradients @ gradients.transpose(0, 2, 1)).astype(float)

    def signal(self, flows: Floats) -> Floats:
        """(N,) the share of the squared gradients that is not noise, along the best of (N, 2, K) directions."""
        energies = (flows * (self.structure @ flows)).sum(1) / (np.square(flows).sum(1) + 1e-12)
        return 1 - self.noise / (energies.max(1) + 1e-12)

    def jacobians(self, pinhole: Floats, camera: Floats) -> Floats:
        """(N, 2, 6) samples by which the spot moves that a later camera sees, for a step of that camera's pose.

        `camera` is its position, and the step is in the fixed axes of the patches' frame.
        """
        return (
            _flow_jacobians(self.rays, self.planes, pinhole, np.ascontiguousarray(camera))
            / self.spacings[:, None, None]
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    """N patches against a later picture that is warped onto them. All is zero for one that is not in sight.

    Attributes:
        correlation: (N,) of the brightness.
        variance: (N,) of the residuals.
        shift: (N,) samples from each one's place in its own picture to that in the later.
        gradient: (N, 2) the sum of the residuals times the patch's gradients.
        shared: (N, 2, 2) the structure tensor across the two pictures. Their noise is independent, so it adds nothing.
        own: (N, 2, 2) the later picture's structure tensor.
    """

    correlation: Floats
    variance: Floats
    shift: Floats
    gradient: Floats
    shared: Floats
    own: Floats


class Photo:
    """A texture that is made ready for alignment only as far as it is needed."""

    def __init__(self, texture: Texture, camera_from_depth: Pose) -> None:
        """`camera_from_depth` is the camera's motion from the depth image's stamp to the picture's."""
        self._texture = texture
        self._camera_from_depth = camera_from_depth
        self.pinhole = texture.pinhole

    @cached_property
    def _smooth(self) -> Floats:
        """(2, H, W) blurred for each spacing."""
        return np.array([_separable(self._texture.brightness, blur) for blur in _BLURS])

    @cached_property
    def depth(self) -> float:
        """A typical one, in metres; infinite without any."""
        inverse = self._texture.inverse_depth[::STRIDE, ::STRIDE]
        return float(np.count_nonzero(inverse) / np.abs(inverse).sum()) if inverse.any() else math.inf

    @cached_property
    def patches(self) -> Patches:
        """Those that lie on one plane."""
        noise = ndimage.uniform_filter(np.square(_separable(self._texture.brightness, _CHECKER)), NOISE_CELLS)
        parts = [self._cut(spacing, noise + MIN_NOISE**2) for spacing in SPACINGS]
        return Patches(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Patches)))

    def _cut(self, spacing: int, noise: Floats) -> Patches:
        """Those of one spacing. `noise` is each cell's variance."""
        inverse_depth, smooth = self._texture.inverse_depth, self._smooth[spacing - 1]
        middles, cells = _windows(*inverse_depth.shape, spacing)
        depths = inverse_depth.take(cells)
        is_flat, slopes = _fit_planes(depths[:, 1:-1, 1:-1].reshape(-1, SIDE * SIDE))
        is_flat &= (depths < 0).sum((1, 2)) <= MAX_OFF_PLANE_SAMPLES
        middles, cells, slopes = middles[is_flat], cells[is_flat], slopes[is_flat] / (spacing, spacing, 1)

        at = smooth.take(cells)
        across, down = (at[:, 1:-1, 2:] - at[:, 1:-1, :-2]) / 2, (at[:, 2:, 1:-1] - at[:, :-2, 1:-1]) / 2
        values = np.stack((at[:, 1:-1, 1:-1], across, down), 1).reshape(-1, SIDE * SIDE)
        values -= values @ _QUADRATICS.T @ _QUADRATICS

        focal, centre = self.pinhole[:2], self.pinhole[2:]
        rays = np.column_stack(((middles - centre) / focal, np.ones(len(middles))))
        planes = np.column_stack((slopes[:, :2] * focal, slopes[:, 2] + (slopes[:, :2] * (centre - middles)).sum(1)))
        planes = planes @ self._camera_from_depth[:3, :3].T
        planes /= 1 + planes @ self._camera_from_depth[:3, 3:]
        gradient_noise = SIDE**2 * _gradient_gain(spacing) * noise.take(cells[:, SIDE // 2, SIDE // 2]).astype(float)
        return Patches(np.full(len(rays), spacing), rays, planes, values.reshape(-1, 3, SIDE * SIDE), gradient_noise)

    def compare(self, patches: Patches, earlier_from_camera: Pose) -> Comparison:
        """With earlier patches of the same camera, if this picture was taken from this pose among them."""
        sums = self._sums(patches, pose.inverse(earlier_from_camera)[None], True)[0]
        shared, own = sums[:, 5:9].reshape(-1, 2, 2), sums[:, 9:].reshape(-1, 2, 2)
        return Comparison(
            sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3:5], (shared + shared.transpose(0, 2, 1)) / 2, own
        )

    def correlations(self, patches: Patches, earlier_from_cameras: Floats) -> Floats:
        """(M, N) the same for M poses, but the correlation alone."""
        return self._sums(patches, np.linalg.inv(earlier_from_cameras), False)[:, :, 0]

    def _sums(self, patches: Patches, motions: Floats, whole: bool) -> Floats:
        images = self._smooth, self._texture.inverse_depth
        return _compare(
            patches.spacings,
            patches.rays,
            patches.planes,
            patches.values,
            *images,
            self.pinhole,
            motions,
            _QUADRATICS,
            whole,
        )


def _separable(image: Floats, weights: Floats) -> Floats:
    return ndimage.correlate1d(ndimage.correlate1d(image, weights, 0), weights, 1)


@lru_cache(maxsize=8)
def _windows(height: int, width: int, spacing: int) -> tuple[Floats, Ints]:
    """(N, 2) the middle of each patch, across and down; and (N, SIDE + 2, SIDE + 2) its cells and its rim."""
    offsets = spacing * np.arange(SIDE + 2)
    margin = len(_BLURS[spacing - 1]) // 2
    tops, lefts = (np.arange(margin, size - margin - offsets[-1], spacing * STRIDE) for size in (height, width))
    corners = np.stack(np.meshgrid(lefts, tops), -1).reshape(-1, 2)
    return corners + offsets.mean(), (corners @ (1, width))[:, None, None] + offsets[:, None] * width + offsets


@cache
def _gradient_gain(spacing: int) -> float:
    """The variance of a gradient along one axis, for white noise of variance 1."""
    blur = _BLURS[spacing - 1]
    difference = np.convolve(blur, np.r_[0.5, np.zeros(2 * spacing - 1), -0.5])
    return float(difference @ difference * (blur @ blur))


def _fit_planes(inverse_depths: Floats) -> tuple[Bools, Floats]:
    """Which of (N, SIDE^2) are flat; and (N, 3) their slopes across and down, and their values in the middle."""
    valid = inverse_depths > 0
    counts = valid.sum(1)
    moments = (valid @ (_LINEAR[:, None] * _LINEAR).reshape(9, -1).T).reshape(-1, 3, 3) + 1e-9 * np.eye(3)
    slopes = np.linalg.solve(moments, (inverse_depths @ _LINEAR.T)[:, :, None])[:, :, 0]
    squares = (valid * np.square(slopes @ _LINEAR - inverse_depths)).sum(1)
    return (counts >= MIN_PLANE_SHARE * SIDE * SIDE) & (squares < counts * (MAX_BEND * slopes[:, 2]) ** 2), slopes


@kernel
def _flow_jacobians(rays: Floats, planes: Floats, pinhole: Floats, camera: Floats) -> Floats:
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
                jacobians[i, axis, k] = pinhole[axis] * inverse_depth * across
    return jacobians


@kernel
def _compare(
    spacings: Ints, rays: Floats, planes: Floats, values: Floats, smooth: Floats, inverse_depth: Floats,
    pinhole: Floats, motions: Floats, quadratics: Floats, whole: bool,
) -> Floats:  # fmt: skip
    """(M, N, 13) the fields of a `Comparison` side by side, for each `camera_from_earlier`."""
    sums = np.zeros((len(motions), len(rays), 13))
    warp, warped = np.empty((3, 3)), np.empty((SIDE + 2, SIDE + 2), np.float32)
    inner = np.empty(SIDE * SIDE, np.float32)
    for m in range(len(motions)):
        for i in range(len(rays)):
            _homography(rays[i], planes[i], spacings[i], pinhole, motions[m], warp)
            if not _resample(warp, smooth[spacings[i] - 1], warped):
                continue
            u, v = warp[0, 2] / warp[2, 2], warp[1, 2] / warp[2, 2]
            expected = (planes[i, 0] * rays[i, 0] + planes[i, 1] * rays[i, 1] + planes[i, 2]) / warp[2, 2]
            if not abs(abs(inverse_depth[int(v + 0.5), int(u + 0.5)]) - expected) < MAX_DEPTH_MISMATCH * expected:
                continue
            out = sums[m, i]
            out[2] = math.hypot(u - pinhole[0] * rays[i, 0] - pinhole[2], v - pinhole[1] * rays[i, 1] - pinhole[3])
            out[2] /= spacings[i]
            _correlate(values[i], warped, quadratics, inner, out)
            if whole:
                _sum_gradients(values[i], warped, inner, out)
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
def _resample(warp: Floats, image: Floats, warped: Floats) -> bool:
    """Fill in a patch and its rim by bilinear interpolation. False if any of it lies outside the image."""
    for row in range(SIDE + 2):
        down = row - (SIDE + 1) / 2
        for column in range(SIDE + 2):
            across = column - (SIDE + 1) / 2
            z = warp[2, 0] * across + warp[2, 1] * down + warp[2, 2]
            u = (warp[0, 0] * across + warp[0, 1] * down + warp[0, 2]) / z
            v = (warp[1, 0] * across + warp[1, 1] * down + warp[1, 2]) / z
            if not (z > 0 and 0 <= u < image.shape[1] - 1 and 0 <= v < image.shape[0] - 1):
                return False
            i, j = np.uint32(v), np.uint32(u)
            below, right = i + np.uint32(1), j + np.uint32(1)
            upper = image[i, j] + (u - j) * (image[i, right] - image[i, j])
            lower = image[below, j] + (u - j) * (image[below, right] - image[below, j])
            warped[row, column] = upper + (v - i) * (lower - upper)
    return True


@kernel
def _correlate(values: Floats, warped: Floats, quadratics: Floats, inner: Floats, out: Floats) -> None:
    """Fill in the correlation and the variance. `inner` takes the warped patch without its rim and its quadratic."""
    for row in range(SIDE):
        for column in range(SIDE):
            inner[row * SIDE + column] = warped[row + 1, column + 1] - warped[1, 1]
    for basis in quadratics:
        weight = np.float32(0)
        for k in range(SIDE * SIDE):
            weight += basis[k] * inner[k]
        for k in range(SIDE * SIDE):
            inner[k] -= weight * basis[k]
    earlier = later = both = np.float32(0)
    for k in range(SIDE * SIDE):
        earlier += values[0, k] * values[0, k]
        later += inner[k] * inner[k]
        both += values[0, k] * inner[k]
    out[0] = both / math.sqrt(earlier * later + 1e-20)
    out[1] = (abs(earlier + later - 2 * both) + 1e-12) / (SIDE * SIDE)


@kernel
def _sum_gradients(values: Floats, warped: Floats, inner: Floats, out: Floats) -> None:
    """Fill in the gradient and both structure tensors."""
    sum_across = sum_down = 0.0
    for row in range(SIDE):
        for column in range(SIDE):
            k = row * SIDE + column
            across = (warped[row + 1, column + 2] - warped[row + 1, column]) / 2
            down = (warped[row + 2, column + 1] - warped[row, column + 1]) / 2
            sum_across += across
            sum_down += down
            for a in range(2):
                out[3 + a] += values[1 + a, k] * (inner[k] - values[0, k])
                out[5 + 2 * a] += values[1 + a, k] * across
                out[6 + 2 * a] += values[1 + a, k] * down
            out[9] += across * across
            out[10] += across * down
            out[12] += down * down
    out[9] -= sum_across * sum_across / (SIDE * SIDE)
    out[10] -= sum_across * sum_down / (SIDE * SIDE)
    out[11] = out[10]
    out[12] -= sum_down * sum_down / (SIDE * SIDE)
