"""Small patches of a picture, each on one plane, and how well a later picture shows them again.

Brightness is a logarithm, so exposure only adds to it. Within a patch, the fall-off of a light and a lens's vignetting
are nearly quadratic. So the best quadratic is taken out of every patch, and what is left is the surface's own texture.
"""

import math
from dataclasses import dataclass, fields
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import ndimage

from planeslam_ros.frontend.observation import Texture
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.odometry.matching import patch_kernels, patch_sums
from planeslam_ros.odometry.matching.patch_kernels import QUADRATICS, SIDE

STRIDE = 8  # samples between patches, so that an edge on the rim of one lies inside the next
SPACINGS = (1, 2)  # cells between the samples of a fine patch, and of a coarse one, which shows fainter texture
MIN_NOISE = 0.002  # of a cell's brightness: what rounding to 8 bits leaves
NOISE_CELLS = 20  # along a side of the square over which noise is measured; in a smaller one that is itself noisy
_BLURS = np.array([1, 2, 1]) / 4, np.array([1, 4, 8, 12, 14, 12, 8, 4, 1]) / 64  # for each spacing
_CHECKER = np.array([1, -2, 1]) / math.sqrt(6)  # passes white noise whole, and no straight edge


@dataclass(frozen=True, eq=False)
class Patches:
    """N patches in the frame of the camera that took them.

    Attributes:
        spacings: (N,) cells between each one's samples.
        rays: (N, 3) to each one's middle, with a z of 1.
        planes: (N, 3) such that `plane @ point` is 1.
        values: (N, 3, SIDE^2) the brightness and its gradients across and down, each without its quadratic.
        contrast: (N,) the sum of that brightness squared.
        structure: (N, 2, 2) the structure tensor: the sum of the gradients' outer products.
        noise: (N,) the sum of the squared gradients along any one direction that its noise alone would give.
    """

    spacings: Ints
    rays: Floats
    planes: Floats
    values: Floats
    contrast: Floats
    structure: Floats
    noise: Floats

    def __len__(self) -> int:
        return len(self.noise)

    def __getitem__(self, which: Ints) -> "Patches":
        return Patches(*[getattr(self, name).take(which, 0) for name in _FIELDS])

    def signal(self, flows: Floats) -> Floats:
        """(N,) the share of the squared gradients that is not noise, along the best of (N, 2, K) directions."""
        return patch_sums.signal_shares(self.structure, self.noise, flows)

    def jacobians(self, pinhole: Floats, camera: Floats) -> Floats:
        """(N, 2, 6) samples by which the spot moves that a later camera sees, for a step of that camera's pose.

        `camera` is its position, and the step is in the fixed axes of the patches' frame.
        """
        return patch_kernels.flow_jacobians(self.spacings, self.rays, self.planes, pinhole, camera.copy())


_FIELDS = tuple(field.name for field in fields(Patches))


@dataclass(frozen=True, eq=False)
class Comparison:
    """N patches against a later picture that is warped onto them. All is zero for one that is not in sight.

    Attributes:
        correlation: (N,) of the brightness.
        variance: (N,) of the residuals.
        shift: (N,) samples from each one's place in its own picture to that in the later.
        gradient: (N, 2) the sum of the residuals times the patch's gradients.
        shared: (N, 2, 2) the structure tensor across the two pictures. Their noise is independent, so it adds nothing.
            It is not symmetric, and only its symmetric part counts.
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
        noise += MIN_NOISE**2
        parts = [self._cut(spacing, noise) for spacing in SPACINGS]
        return Patches(*[np.concatenate([getattr(part, name) for part in parts]) for name in _FIELDS])

    def _cut(self, spacing: int, noise: Floats) -> Patches:
        """Those of one spacing. `noise` is each cell's variance."""
        inverse_depth = np.array(self._texture.inverse_depth, np.float32)
        corners, slopes = patch_kernels.fit_planes(inverse_depth, _corners(*inverse_depth.shape, spacing), spacing)
        values, contrast, structure = patch_kernels.sample(self._smooth[spacing - 1], corners, spacing, QUADRATICS)
        rays, planes = patch_kernels.rays_and_planes(corners, slopes, spacing, self.pinhole, self._camera_from_depth)
        across, down = (corners + spacing * (SIDE // 2)).T
        gradient_noise = SIDE**2 * _gradient_gain(spacing) * noise[down, across].astype(float)
        return Patches(np.full(len(rays), spacing), rays, planes, values, contrast, structure, gradient_noise)

    def compare(self, patches: Patches, earlier_from_camera: Pose) -> Comparison:
        """With earlier patches of the same camera, if this picture was taken from this pose among them."""
        sums = self._sums(patches, earlier_from_camera[None], True)[0]
        shared, own = sums[:, 5:9].reshape(-1, 2, 2).copy(), sums[:, 9:].reshape(-1, 2, 2)
        return Comparison(sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3:5], shared, own)

    def correlations(self, patches: Patches, earlier_from_cameras: Floats) -> Floats:
        """(M, N) the same for M poses, but the correlation alone."""
        return self._sums(patches, earlier_from_cameras, False)[:, :, 0]

    def _sums(self, patches: Patches, motions: Floats, whole: bool) -> Floats:
        images = self._smooth, self._texture.inverse_depth
        return patch_kernels.compare(
            patches.spacings,
            patches.rays,
            patches.planes,
            patches.values,
            *images,
            self.pinhole,
            np.ascontiguousarray(motions),
            QUADRATICS,
            whole,
        )


def _separable(image: Floats, weights: Floats) -> Floats:
    return patch_kernels.filter_both_ways(np.array(image, np.float32), weights.astype(np.float32))


@lru_cache(maxsize=8)
def _corners(height: int, width: int, spacing: int) -> Ints:
    """(N, 2) the first cell of each patch's rim, across and down."""
    margin, span = len(_BLURS[spacing - 1]) // 2, spacing * (SIDE + 1)
    tops, lefts = (np.arange(margin, size - margin - span, spacing * STRIDE) for size in (height, width))
    return np.stack(np.meshgrid(lefts, tops), -1).reshape(-1, 2)


@cache
def _gradient_gain(spacing: int) -> float:
    """The variance of a gradient along one axis, for white noise of variance 1."""
    blur = _BLURS[spacing - 1]
    difference = np.convolve(blur, np.r_[0.5, np.zeros(2 * spacing - 1), -0.5])
    return float(difference @ difference * (blur @ blur))
