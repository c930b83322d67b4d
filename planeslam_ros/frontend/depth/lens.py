"""Lens distortion, by OpenCV's rational model, which includes `plumb_bob`."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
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
    sources, inside = _sources(camera, *depth.shape)
    return np.where(inside, depth.ravel().take(sources), depth.dtype.type(0))


@lru_cache(maxsize=2)
def _sources(camera: Camera, height: int, width: int) -> tuple[Ints, Bools]:
    rows, columns = np.mgrid[:height, :width]
    with np.errstate(all="ignore"):
        u, v = np.rint(project(camera, (columns - camera.cx) / camera.fx, (rows - camera.cy) / camera.fy))
        inside = (u >= 0) & (u < width) & (v >= 0) & (v < height)
        return np.where(inside, v * width + u, 0).astype(np.intp), inside
