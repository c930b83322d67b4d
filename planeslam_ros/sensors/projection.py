"""From a depth camera's cloud back to its image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros import limits
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.cameras import Calibration, fit_pinhole, resect
from planeslam_ros.sensors.lattice import fit_lattice
from planeslam_ros.sensors.measurements import Camera
from planeslam_ros.sensors.points import are_returns

BODY_FROM_OPTICAL = np.array([[0.0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
"""Between REP 103's axes: x forward and z up, and z forward and y down."""
_MIN_POINTS = 200
"""Fewer show no camera."""
_SAMPLE_POINTS = 5000
"""Enough to meet most rows and columns of an image."""
_MAX_SLOPE = 3.0
"""The tangent of 72 degrees. No depth camera sees farther off its axis."""
_MIN_AHEAD_SHARE = 0.99
"""Of a camera's points that lie within that angle."""
_MAX_OFF_PIXEL = 0.1
"""Pixels by which rays miss their centres on average. Those of another camera miss them by 0.25."""
_SCATTERED_NEIGHBOURS = 3
"""Of a point that lies on no pixel grid. A pixel as wide as the distance to them is seldom empty."""
_SCATTERED_QUANTILE = 0.9
"""Of those distances: the points of near surfaces lie widest apart, and must still fill the image."""
_SCATTERED_FOCAL = (20.0, 150.0)
"""Pixels. Coarser images show no plane, and finer ones are averaged by the front end."""


@dataclass(frozen=True, eq=False)
class CloudCamera:
    """The camera that a cloud came from.

    Attributes:
        organised: the cloud's rows and columns are the image's.
        exact: each point lies on a pixel's ray. A cloud that was thinned by voxels has lost its pixels.
    """

    calibration: Calibration
    cloud_from_optical: Pose
    organised: bool = False
    exact: bool = True


def find_camera(points: Floats) -> CloudCamera | None:
    """The camera of (H, W, 3) points. Unless they are organised, they must lie ahead along their frame's z or x."""
    if min(points.shape[:2]) > 1:
        for cloud_from_optical in _organised_axes(points):
            if calibration := fit_pinhole(_in_optical(points, cloud_from_optical)):
                return CloudCamera(calibration, cloud_from_optical, organised=True)
    sample = _sample(points)
    if len(sample) < _MIN_POINTS:
        return None
    cloud_from_optical = BODY_FROM_OPTICAL if np.median(sample[:, 0]) > np.median(sample[:, 2]) else np.eye(4)
    slopes, _ = _rays(_in_optical(sample, cloud_from_optical))
    if slopes.shape[1] < _MIN_AHEAD_SHARE * len(sample):
        return None
    across, down = map(fit_lattice, slopes)
    if across and down and across.exact and down.exact:
        camera = Camera(1 / across.step, 1 / down.step, -across.start / across.step, -down.start / down.step)
        return CloudCamera(Calibration(camera, 1, 1), cloud_from_optical)
    focal = _focal_for(_rays(_in_optical(points.reshape(-1, 3), cloud_from_optical))[0])
    camera = Camera(focal, focal, *(-focal * slopes.min(axis=1)).tolist())
    return CloudCamera(Calibration(camera, 1, 1), cloud_from_optical, exact=False)


def _organised_axes(points: Floats) -> Iterator[Pose]:
    """Where the camera of an organised cloud may sit, the likeliest first."""
    yield np.eye(4)
    yield BODY_FROM_OPTICAL
    if (cloud_from_optical := resect(points)) is not None:
        yield cloud_from_optical


def still_fits(camera: CloudCamera, points: Floats) -> bool:
    """Whether a later cloud is of this camera's size, or lies on its pixels."""
    if camera.organised and points.shape[:2] != (camera.calibration.height, camera.calibration.width):
        return False
    if camera.organised and not camera.cloud_from_optical[:3, 3].any():  # in its own frame, no camera moves
        return True
    if not camera.exact:
        return True
    slopes, _ = _rays(_in_optical(_sample(points), camera.cloud_from_optical))
    pixels = _pixels(camera.calibration.camera, slopes)
    return not pixels.size or bool(np.abs(pixels - np.rint(pixels)).mean() < _MAX_OFF_PIXEL)


def project(camera: CloudCamera, points: Floats) -> tuple[Floats, CloudCamera]:
    """The depth image of (H, W, 3) points, and the camera, whose image has grown if they reach beyond it."""
    if camera.organised:
        return np.ascontiguousarray(_in_optical(points, camera.cloud_from_optical)[:, :, 2]), camera
    slopes, depths = _rays(_in_optical(points.reshape(-1, 3), camera.cloud_from_optical))
    known, pinhole = camera.calibration, camera.calibration.camera
    columns, rows = np.rint(_pixels(pinhole, slopes)).astype(np.intp)
    left, top = int(columns.min(initial=0)), int(rows.min(initial=0))
    width = int(columns.max(initial=known.width - 1)) + 1 - left
    height = int(rows.max(initial=known.height - 1)) + 1 - top
    limits.IMAGE.check(width * height, "the image of a camera's cloud")
    cells = (rows - top) * width + columns - left
    if camera.exact:
        image: Floats = np.zeros(width * height, np.float32)
        image[cells] = depths
    else:  # a plane is linear in inverse depth, so that is what is averaged
        with np.errstate(invalid="ignore"):
            image = np.bincount(cells, minlength=width * height) / np.bincount(cells, 1 / depths, width * height)
    grown = Calibration(replace(pinhole, cx=pinhole.cx - left, cy=pinhole.cy - top), width, height)
    return image.astype(np.float32, copy=False).reshape(height, width), replace(camera, calibration=grown)


def _in_optical(points: Floats, cloud_from_optical: Pose) -> Floats:
    if np.array_equal(cloud_from_optical, np.eye(4)):
        return points
    rotation, place = cloud_from_optical[:3, :3].astype(points.dtype), cloud_from_optical[:3, 3].astype(points.dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        return ((points.reshape(-1, 3) - place) @ rotation).reshape(points.shape)


def _sample(points: Floats) -> Floats:
    """Some of the returns. They are drawn at random, since a stride might meet only every so many columns."""
    flat = points.reshape(-1, 3)
    if len(flat) > _SAMPLE_POINTS:
        flat = flat[np.random.default_rng(0).choice(len(flat), _SAMPLE_POINTS, replace=False)]
    return flat[are_returns(flat)].astype(float)


def _rays(points: Floats) -> tuple[Floats, Floats]:
    """(2, N) x / z and y / z of the points that lie ahead, and their z."""
    x, y, z = points.T
    with np.errstate(invalid="ignore", over="ignore"):
        ahead = (np.maximum(np.abs(x), np.abs(y)) < _MAX_SLOPE * z) & np.isfinite(z)
    depths = z[ahead]
    return np.stack((x[ahead] / depths, y[ahead] / depths)), depths


def _pixels(camera: Camera, slopes: Floats) -> Floats:
    """(2, N) columns and rows."""
    return np.stack((camera.fx * slopes[0] + camera.cx, camera.fy * slopes[1] + camera.cy))


def _focal_for(slopes: Floats) -> float:
    """The focal length of an image that scattered rays just fill."""
    from scipy.spatial import KDTree

    sample = slopes.T[:: slopes.shape[1] // _SAMPLE_POINTS + 1]
    distances, _ = KDTree(slopes.T).query(sample, [_SCATTERED_NEIGHBOURS + 1])
    return float(np.clip(1 / max(np.quantile(distances, _SCATTERED_QUANTILE), 1e-9), *_SCATTERED_FOCAL))
