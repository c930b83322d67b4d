"""A camera's second image, on the grid of its depth: what odometry needs to align the texture of the planes."""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros.compiled import kernel
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.frontend.depth import lens
from planeslam_ros.frontend.observation import Texture
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.sensors.cameras import have_same_proportions
from planeslam_ros.sensors.measurements import MAX_PICTURE_AGE, MAX_PICTURE_LEAD, MIN_PICTURE_PERIOD, Camera, DepthImage

MAX_UNTIMELY = 30  # pictures in a row that fit no depth image, which draw a warning; a hiccup of the driver gives fewer
KEPT_GRIDS = 6  # of the latest depth images, for a picture that comes late: its greatest age at 30 Hz
MAX_SAMPLES = 4  # pixels along each side of a cell that are averaged; more hardly lower a large picture's noise
DARK_LEVEL = 4.0  # grey levels that are added before the logarithm, which would blow up the noise of black
CLIPPED_SHARE = 0.98  # of white; a brighter cell is glare or overexposed, and shows nothing of its surface


class Textures:
    """Pairs each picture with the depth image that is nearest in time."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._untimely = 0
        self._grids: deque[tuple[float, Floats, Ints]] = deque(maxlen=KEPT_GRIDS)
        self._last_used = -math.inf

    def take(self, image: DepthImage, grid: Floats, regions: Ints, pinhole: Floats) -> Texture | None:
        """The texture of the picture that came with this image, if any. `grid` has its inverse depths."""
        self._grids.append((image.stamp, grid, regions))
        picture = image.picture
        if picture is None or abs(picture.stamp - self._last_used) < MIN_PICTURE_PERIOD:
            return None
        stamp, inverse_depth, regions = min(self._grids, key=lambda kept: abs(kept[0] - picture.stamp))
        is_timely = abs(stamp - picture.stamp) <= MAX_PICTURE_LEAD and abs(image.stamp - stamp) <= MAX_PICTURE_AGE
        self._check_clock(is_timely, picture.stamp - image.stamp)
        if not (is_timely and inverse_depth.shape == grid.shape and self._fits(picture.pixels, image) and grid.size):
            return None
        self._last_used = picture.stamp
        pixels = _rectified(picture.pixels, image)
        cell = image.camera.fx / pinhole[0] * np.divide(pixels.shape[:2], image.depth.shape)
        means = _cell_means(pixels, len(grid), grid.shape[1], cell)
        white = np.iinfo(pixels.dtype).max
        on_planes = _on_planes(inverse_depth, regions.reshape(grid.shape), means, CLIPPED_SHARE * white)
        brightness = np.log(means + np.float32(DARK_LEVEL))
        return Texture(picture.stamp - image.stamp, stamp - image.stamp, brightness, on_planes, pinhole)

    def _check_clock(self, is_timely: bool, lead: float) -> None:
        self._untimely = 0 if is_timely else self._untimely + 1
        if self._untimely == MAX_UNTIMELY:
            self._notices.warn(
                "texture clock",
                f"the camera's texture is not used: its images come stamped {lead:+.2f} s from the depth; have the"
                " driver send both together, or set depth.texture to false",
            )

    def _fits(self, pixels: NDArray[Any], image: DepthImage) -> bool:
        if pixels.dtype not in (np.uint8, np.uint16) or pixels.ndim not in (2, 3) or not pixels.size:
            raise PlaneslamError("a picture must have rows and columns of uint8 or uint16, in one channel or several")
        if not (fits := have_same_proportions(pixels.shape, image.depth.shape)):
            self._notices.warn(
                "texture shape",
                f"the camera's texture is not used: an image of {pixels.shape[1]} by {pixels.shape[0]} has another view"
                " than the depth; give one that is registered to it, or set depth.texture to false",
            )
        return fits


def _rectified(pixels: NDArray[Any], image: DepthImage) -> NDArray[Any]:
    """(H, W, C) and read-only, through the depth's lens. Of a distorted colour picture, green alone is taken."""
    camera = image.camera
    if any(camera.distortion):
        down, across = np.divide(pixels.shape[:2], image.depth.shape).tolist()
        centre = (camera.cx + 0.5) * across - 0.5, (camera.cy + 0.5) * down - 0.5
        scaled = Camera(camera.fx * across, camera.fy * down, *centre, camera.distortion)
        pixels = lens.rectified(pixels if pixels.ndim == 2 else pixels[:, :, 1], scaled)
    pixels = np.ascontiguousarray(np.atleast_3d(pixels)).view()
    pixels.flags.writeable = False
    return pixels


@kernel
def _cell_means(pixels: NDArray[Any], height: int, width: int, cell: Floats) -> Floats:
    """The mean of all channels in each cell of a grid. `cell` is its height and width in pixels."""
    means = np.empty((height, width), np.float32)
    down, across = min(math.ceil(cell[0]), MAX_SAMPLES), min(math.ceil(cell[1]), MAX_SAMPLES)
    channels = pixels.shape[2]
    columns = np.minimum((np.arange(width * across) + 0.5) * cell[1] / across, pixels.shape[1] - 1).astype(np.uint32)
    lines = pixels.reshape(len(pixels), -1)
    totals = np.empty(lines.shape[1], np.int32)
    for row in range(height):
        totals[:] = 0
        for sample in range(row * down, (row + 1) * down):
            line = lines[min(int((sample + 0.5) * cell[0] / down), len(lines) - 1)]
            for k in range(len(totals)):
                totals[k] += line[k]
        for column in range(width):
            total = 0
            for channel in range(channels):
                for k in range(across):
                    total += totals[np.uint32(columns[np.uint32(column * across + k)] * channels + channel)]
            means[row, column] = total / (down * across * channels)
    return means


@kernel
def _on_planes(inverse_depth: Floats, regions: Ints, means: Floats, clipped: float) -> Floats:
    """Negative outside the planar regions and along the seams between them; zero where the picture is clipped."""
    signed = np.empty_like(inverse_depth)
    height, width = regions.shape
    for row in range(height):
        for column in range(width):
            own = regions[row, column]
            right, below = regions[row, min(column + 1, width - 1)], regions[min(row + 1, height - 1), column]
            is_inside = (own >= 0) & ((right == own) | (right < 0)) & ((below == own) | (below < 0))
            value = inverse_depth[row, column] if is_inside else -inverse_depth[row, column]
            signed[row, column] = np.float32(0) if means[row, column] > clipped else value
    return signed
