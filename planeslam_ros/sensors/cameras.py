"""A depth camera's calibration: from camera_info, or fitted to an organised cloud."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.measurements import Camera
from planeslam_ros.sensors.points import are_returns

_FIT_TOLERANCE = 3.0
"""Pixels, RMS, by which a cloud may miss the pinhole that is fitted to it."""
_FIT_SAMPLES = 4000
_FEWEST_SAMPLES = 50
_MIN_RESECTION_MARGIN = 30.0
"""Times by which the second best projection must miss more than the best. Many fit a view of one plane alike."""
_OPENCV_MODELS = re.compile(
    r"|none|pinhole|plumbb?ob|radtan8?|radialtangential|rational(polynomial)?|(full)?opencv|\w*brown\w*"
)
"""Names under which coefficients are OpenCV's. RealSense's driver, too, gives all its Brown-Conrady forms as such."""
_OTHER_PROJECTIONS = re.compile(r"fisheye|equi|kannala|omni|theta|doublesphere|scaramuzza|^(mei|fov|ds|e?ucm|kb\d)$")
_RECTIFY = "use rectified depth, such as a topic with `rect` in its name, or give its pinhole by --intrinsics"

MAX_LENS_DISTANCE, MAX_LENS_ANGLE = 0.003, 0.003  # m and rad between two frames of one lens
VIEW_TOLERANCE = 0.01  # share by which two images of one lens may differ in their proportions and their field of view


@dataclass(frozen=True)
class Calibration:
    """A camera, and the size of the images that it is for; a size of 0 fits whatever comes first."""

    camera: Camera
    width: int = 0
    height: int = 0

    def __post_init__(self) -> None:
        camera = self.camera
        sane = all(abs(value) < 1e6 for value in (camera.fx, camera.fy, camera.cx, camera.cy, *camera.distortion))
        if not (sane and min(camera.fx, camera.fy) >= 1):
            raise PlaneslamError(
                f"the camera is not calibrated (fx {camera.fx:g}, fy {camera.fy:g}); give --intrinsics FX,FY,CX,CY"
            )

    def fitted_to(self, width: int, height: int) -> Camera:
        """The camera for images of this size, which must show the same view."""
        camera = self.camera
        if (self.width, self.height) in ((width, height), (0, 0)):
            return camera
        if not math.isclose(width * self.height, height * self.width, rel_tol=0.01):
            raise PlaneslamError(
                f"the calibration is for {self.width} by {self.height} pixels and an image has {width} by {height}; "
                "give the image's own camera_info, or --intrinsics FX,FY,CX,CY"
            )
        across, down = width / self.width, height / self.height
        centre = (camera.cx + 0.5) * across - 0.5, (camera.cy + 0.5) * down - 0.5
        return Camera(camera.fx * across, camera.fy * down, *centre, camera.distortion)


def lens(coefficients: Any) -> tuple[float, ...]:
    """Distortion as a Camera holds it: empty if there is none."""
    values = tuple(map(float, coefficients))
    if any(values[8:]):
        raise PlaneslamError(f"a lens with thin-prism or tilt terms, past the first 8, cannot be applied; {_RECTIFY}")
    values = values[:8]
    return (values + (0.0,) * 8)[: next(size for size in (4, 5, 8) if size >= len(values))] if any(values) else ()


def check_lens_model(model: str, is_distorted: bool) -> None:
    """Refuse a model that is no pinhole even without coefficients, and coefficients of a model that is not known."""
    name = re.sub(r"[\W_]", "", model.lower())
    if _OTHER_PROJECTIONS.search(name) or (is_distorted and not _OPENCV_MODELS.fullmatch(name)):
        raise PlaneslamError(f"the lens model {model[:40]} cannot be applied; {_RECTIFY}")


def decode_camera_info(message: Any, rectified: bool) -> Calibration:
    """A CameraInfo message: K and D describe the raw image, P the rectified one, both before cropping and binning."""
    k, d, p = (getattr(message, name if hasattr(message, name) else name.upper()) for name in "kdp")
    fx, fy, cx, cy = map(float, (p[0], p[5], p[2], p[6]) if rectified and p[0] > 0 else (k[0], k[4], k[2], k[5]))
    if not rectified:
        check_lens_model(message.distortion_model, any(d))
    whole = Calibration(Camera(fx, fy, cx, cy, () if rectified else lens(d)), message.width, message.height)
    window = message.roi.x_offset, message.roi.y_offset, message.roi.width, message.roi.height
    return cropped_and_binned(whole, window, (message.binning_x, message.binning_y))


def cropped_and_binned(whole: Calibration, window: Sequence[int], binning: Sequence[int]) -> Calibration:
    """For a window of `left top width height`, binned across and down. Zeros change nothing, as in CameraInfo."""
    left, top, width, height = window
    across, down = (max(factor, 1) for factor in binning)
    camera = whole.camera
    centre = (camera.cx - left) / across, (camera.cy - top) / down
    binned = Camera(camera.fx / across, camera.fy / down, *centre, camera.distortion)
    return Calibration(binned, (width or whole.width) // across, (height or whole.height) // down)


def fit_pinhole(points: Floats) -> Calibration | None:
    """The camera that made an (H, W, 3) cloud in its optical frame, or None if no camera did."""
    height, width = points.shape[:2]
    with np.errstate(invalid="ignore"):
        seen = np.flatnonzero(np.isfinite(points).all(2) & (points[:, :, 2] > 0.05))
    if len(seen) < _FEWEST_SAMPLES:
        return None
    seen = seen[:: len(seen) // _FIT_SAMPLES + 1]
    chosen = points.reshape(-1, 3)[seen].astype(float)
    lines = []
    for axis, pixel in enumerate((seen % width, seen // width)):
        design = np.column_stack((chosen[:, axis] / chosen[:, 2], np.ones(len(seen))))
        line = np.linalg.lstsq(design, pixel, rcond=None)[0]
        if not (10 < line[0] < 1e5 and abs(line[1]) < 1e5 and np.std(design @ line - pixel) < _FIT_TOLERANCE):
            return None
        lines.append(line.tolist())
    (fx, cx), (fy, cy) = lines
    return Calibration(Camera(fx, fy, cx, cy), width, height)


def resect(points: Floats) -> Pose | None:
    """`cloud_from_optical` of an (H, W, 3) cloud in any frame, by the direct linear transform; None if unclear."""
    from scipy.linalg import rq

    height, width = points.shape[:2]
    seen = np.flatnonzero(are_returns(points.reshape(-1, 3)))
    if len(seen) < _FEWEST_SAMPLES:
        return None
    seen = seen[:: len(seen) // _FIT_SAMPLES + 1]
    places = np.column_stack((points.reshape(-1, 3)[seen], np.ones(len(seen))))
    across, down = (seen % width / width - 0.5)[:, None], (seen // width / height - 0.5)[:, None]
    equations = np.block([[places, 0 * places, -across * places], [0 * places, places, -down * places]])
    _, misses, solutions = np.linalg.svd(equations, full_matrices=False)
    projection = solutions[-1].reshape(3, 4)
    if misses[-2] < _MIN_RESECTION_MARGIN * misses[-1] or np.linalg.matrix_rank(projection[:, :3]) < 3:
        return None
    projection *= np.sign(np.linalg.det(projection[:, :3]))
    intrinsics, optical_from_cloud = rq(projection[:, :3])
    optical_from_cloud *= np.sign(np.diag(intrinsics))[:, None]
    return pose.make(optical_from_cloud.T, -np.linalg.solve(projection[:, :3], projection[:, 3]))


def have_same_proportions(shape: Sequence[int], other: Sequence[int]) -> bool:
    """Whether two images of these heights and widths can show the same view."""
    return math.isclose(shape[0] * other[1], shape[1] * other[0], rel_tol=VIEW_TOLERANCE)


def are_one_lens(lens_from_other: Pose) -> bool:
    """Whether two frames that lie so to each other are those of one lens."""
    distance, angle = pose.lengths(pose.to_vector(lens_from_other))
    return distance < MAX_LENS_DISTANCE and angle < MAX_LENS_ANGLE
