"""From a depth camera's messages or files to DepthImages."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Bytes, Pose
from planeslam_ros.sensors.cameras import Calibration, decode_camera_info
from planeslam_ros.sensors.images import depth_pixels
from planeslam_ros.sensors.measurements import Camera, DepthImage
from planeslam_ros.sensors.messages import frame_of, stamp_of
from planeslam_ros.sensors.points import coordinates, records
from planeslam_ros.sensors.projection import BODY_FROM_OPTICAL, CloudCamera, find_camera, project, still_fits
from planeslam_ros.settings.ranging import DepthSettings

MILLIMETRES = 1000.0
_FLOAT_MILLIMETRES = 100.0
"""No depth camera's median is this many metres, so such floats are millimetres."""
_PLAUSIBLE_MEDIAN = (0.15, 8.0)
"""Metres, indoors."""
_SAMPLE_STRIDE = 8


def is_rectified(topic: str) -> bool:
    """Whether a topic's images are, by image_pipeline's names."""
    return bool(re.search(r"(^|[/_])(rect|undistorted)", topic))


class DepthDecoder:
    """Decodes one camera. It keeps the last calibration, and settles the unit of depth on the first real view."""

    def __init__(self, settings: DepthSettings, notices: Notices, topic: str = "") -> None:
        """`topic` tells whether the images are rectified; their camera_info still lists the distortion."""
        self._settings, self._notices = settings, notices
        self._rectified = is_rectified(topic)
        self._calibration: Calibration | None = None
        if settings.intrinsics:
            fx, fy, cx, cy = settings.intrinsics
            self._calibration = Calibration(Camera(fx, fy, cx, cy))
        self._cloud_camera: CloudCamera | None = None
        self._units: dict[str, float] = {}

    @property
    def ready(self) -> bool:
        """Whether images can be decoded yet."""
        return self._calibration is not None

    def set_info(self, message: Any) -> None:
        """Take a CameraInfo message."""
        if not self._settings.intrinsics:
            self._calibration = decode_camera_info(message, self._rectified)

    def calibrate(self, calibration: Calibration) -> None:
        """Take the recording's own calibration, unless the settings give one."""
        if not self._settings.intrinsics:
            self._calibration = calibration

    def decode(self, message: Any, base_from_sensor: Pose, colour: Bytes | None = None) -> DepthImage:
        """An Image, a CompressedImage or a PointCloud2."""
        stamp = stamp_of(message)
        if hasattr(message, "fields"):
            return self.cloud(stamp, records(message), base_from_sensor, colour, frame_of(message))
        return self.image(stamp, depth_pixels(message), base_from_sensor, colour)

    def image(
        self,
        stamp: float,
        pixels: NDArray[Any],
        base_from_sensor: Pose,
        colour: Bytes | None = None,
        integer_units: float = MILLIMETRES,
    ) -> DepthImage:
        """Native pixels with their camera and unit. By REP 118 floats are metres, and integers millimetres."""
        if self._calibration is None:
            raise PlaneslamError("the depth images have no camera_info; record it, or give --intrinsics FX,FY,CX,CY")
        if not pixels.size:
            raise PlaneslamError("a depth image has no pixels")
        height, width = pixels.shape
        if not self._calibration.width * self._calibration.height:
            self._calibration = self._sized(self._calibration.camera, width, height)
        units = self._units.get(pixels.dtype.kind) or self._settle_units(pixels, integer_units)
        return DepthImage(stamp, pixels, units, self._calibration.fitted_to(width, height), base_from_sensor, colour)

    def _sized(self, camera: Camera, width: int, height: int) -> Calibration:
        if abs(camera.cx / width - 0.5) > 0.2 or abs(camera.cy / height - 0.5) > 0.2:
            self._notices.warn(
                "principal-point",
                f"the principal point ({camera.cx:g}, {camera.cy:g}) is far from the middle of a {width} by {height} "
                "image; if the calibration is for another size, give --intrinsics FX,FY,CX,CY",
            )
        return Calibration(camera, width, height)

    def cloud(
        self, stamp: float, table: NDArray[Any], base_from_sensor: Pose, colour: Bytes | None = None, frame: str = ""
    ) -> DepthImage:
        """The image of (H, W) structured points. Their camera is fitted to them, unless one of their size is known."""
        points = coordinates(table).reshape(*table.shape, 3)
        camera = self._cloud_camera
        if camera is None or not still_fits(camera, points):
            camera = find_camera(points)
        if camera is None:
            raise PlaneslamError(
                "a cloud is not organised as an image, and is no view along its frame's z or x; give the depth image"
            )
        if not (camera.exact or "optical" in frame or "cloud-pixels" in self._notices.texts):
            self._notices.warn(
                "cloud-pixels",
                "the camera's clouds lie on no grid of pixels, so they are taken as seen from their frame's origin; "
                "if the camera sits elsewhere, give the depth image or a cloud in the camera's own frame",
            )
        pixels, self._cloud_camera = project(camera, points)
        known, calibration = self._calibration, self._cloud_camera.calibration
        mount = self._optical_mount(base_from_sensor, camera.cloud_from_optical, frame)
        if camera.organised and known and (self._settings.intrinsics or (known.height, known.width) == table.shape):
            return self.image(stamp, pixels, mount, colour)
        units = self._units.get(pixels.dtype.kind) or self._settle_units(pixels, MILLIMETRES)
        return DepthImage(stamp, pixels, units, calibration.camera, mount, colour)

    def _optical_mount(self, base_from_sensor: Pose, cloud_from_optical: Pose, frame: str) -> Pose:
        """`depth.mount` is the optical frame's already. So is the frame that Gazebo names on a cloud with x forward."""
        if self._settings.mount:
            return base_from_sensor
        if "optical" not in frame or not np.array_equal(cloud_from_optical, BODY_FROM_OPTICAL):
            return base_from_sensor @ cloud_from_optical
        if "cloud-axes" not in self._notices.texts:
            self._notices.warn(
                "cloud-axes",
                f"the camera's clouds have x forward, though {frame} is an optical frame; they are turned to look "
                "along its z; depth.mount settles that",
            )
        return base_from_sensor

    def _settle_units(self, pixels: NDArray[Any], integer_units: float) -> float:
        floating = pixels.dtype.kind == "f"
        units = self._settings.scale or (1.0 if floating else integer_units)
        sample = pixels[::_SAMPLE_STRIDE, ::_SAMPLE_STRIDE]
        with np.errstate(invalid="ignore"):
            valid = sample[(sample > 0) & (sample < 65535)]
        if valid.size < 0.1 * sample.size:  # a covered lens says nothing about the unit
            return units
        median = float(np.median(valid))
        if floating and not self._settings.scale and median > _FLOAT_MILLIMETRES:
            units = MILLIMETRES
            self._notices.warn(
                "depth-unit",
                f"float depth has a median of {median:.0f}, so it is read as millimetres; --depth-scale sets the unit",
            )
        if not _PLAUSIBLE_MEDIAN[0] < median / units < max(_PLAUSIBLE_MEDIAN[1], self._settings.max_range):
            self._notices.warn(
                "depth-scale",
                f"the median depth is {median / units:.3g} m at {units:g} units a metre, which is unlikely indoors; "
                "if the unit is another, give --depth-scale UNITS_PER_METRE",
            )
        self._units[pixels.dtype.kind] = units
        return units
