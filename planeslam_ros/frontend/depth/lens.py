"""Lens distortion, by OpenCV's rational model, which includes `plumb_bob`."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.sensors.measurements import Camera

_COEFFICIENTS = 8  # of the rational model; a camera that gives fewer has zero for the rest


def project(camera: Camera, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The pixel at which the lens shows the ray (x, y, 1)."""
    k1, k2, p1, p2, k3, k4, k5, k6 = (*camera.distortion, *[0.0] * _COEFFICIENTS)[:_COEFFICIENTS]
    r2 = x * x + y * y
    radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    u = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
    v = y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
    return camera.fx * u + camera.cx, camera.fy * v + camera.cy


def rectified(depth: NDArray[Any], camera: Camera) -> NDArray[Any]:
    """The image that a perfect pinhole would have taken. Depths are picked, never blended across an edge."""
    if not any(camera.distortion):
        return depth
    pixels = np.ascontiguousarray(depth).reshape(-1).view()
    pixels.flags.writeable = False  # one compiled kernel then serves every source
    return _copied(pixels, _runs(camera, *depth.shape)).reshape(depth.shape)


@lru_cache(maxsize=2)
def _runs(camera: Camera, height: int, width: int) -> Ints:
    """Neighbouring pixels mostly come from neighbours. Each such run is a row: its first pixel, source and length."""
    rows, columns = np.mgrid[:height, :width]
    with np.errstate(all="ignore"):
        u, v = np.rint(project(camera, (columns - camera.cx) / camera.fx, (rows - camera.cy) / camera.fy))
        inside = (u >= 0) & (u < width) & (v >= 0) & (v < height)
    pixels, sources = np.flatnonzero(inside), (v[inside] * width + u[inside]).astype(int)
    starts = np.flatnonzero((np.diff(pixels, prepend=-2) != 1) | (np.diff(sources, prepend=-2) != 1))
    return np.column_stack((pixels[starts], sources[starts], np.diff(starts, append=len(pixels)))).astype(np.uint32)


@kernel
def _copied(pixels: NDArray[Any], runs: Ints) -> NDArray[Any]:
    copied = np.zeros(len(pixels), pixels.dtype)
    for run in range(len(runs)):
        first, source = runs[run, 0], runs[run, 1]
        for k in range(runs[run, 2]):
            copied[first + np.uint32(k)] = pixels[source + np.uint32(k)]
    return copied
