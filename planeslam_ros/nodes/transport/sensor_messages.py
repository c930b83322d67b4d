"""Measurements as a driver would send them, by REP 117, 118 and 145."""

import array
from functools import lru_cache
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from numpy.typing import NDArray
from rclpy.serialization import serialize_message
from sensor_msgs.msg import CameraInfo, LaserScan, PointCloud2

from planeslam_ros.nodes.base import cdr, messages
from planeslam_ros.nodes.transport.tables import Table
from planeslam_ros.sensors.depth import MILLIMETRES
from planeslam_ros.sensors.measurements import Camera, DepthImage, Picture, Scan, Sweep, WheelSample

_MAX_RANGE = float(np.finfo(np.float32).max)


def encoded_depth(image: DepthImage) -> tuple[NDArray[Any], str]:
    """The pixels and their encoding. Millimetres stay as they are; any other unit becomes float metres."""
    if image.depth.dtype == np.uint16 and image.units_per_metre == MILLIMETRES:
        return image.depth, "16UC1"
    metres = np.multiply(image.depth, 1 / image.units_per_metre, dtype=np.float32)
    metres[(image.depth == 0) | (image.depth == 65535)] = np.nan
    return metres, "32FC1"


def encoded_texture(taken: Picture) -> tuple[NDArray[Any], str]:
    """The pixels and their encoding. Tracking does not tell red from blue."""
    return taken.pixels, "rgb8" if taken.pixels.ndim == 3 else f"mono{8 * taken.pixels.itemsize}"


def write_camera_info(image: DepthImage, frame: str) -> bytes:
    """The calibration of a depth image, as a serialised CameraInfo."""
    unstamped = _unstamped_camera_info(image.camera, *image.depth.shape, frame)
    return cdr.Writer().stamp(image.stamp).put(unstamped).done()


@lru_cache(maxsize=8)
def _unstamped_camera_info(camera: Camera, height: int, width: int, frame: str) -> bytes:
    projection = np.array([[camera.fx, 0, camera.cx, 0], [0, camera.fy, camera.cy, 0], [0, 0, 1, 0]], np.float64)
    info = CameraInfo(header=messages.header(0.0, frame), height=height, width=width)
    info.distortion_model = "rational_polynomial" if len(camera.distortion) > 5 else "plumb_bob"
    info.d = [float(value) for value in camera.distortion] + [0.0] * (5 - len(camera.distortion))
    info.k = projection[:, :3].ravel()
    info.r = np.eye(3).ravel()
    info.p = projection.ravel()
    return bytes(serialize_message(info)[cdr.AFTER_STAMP])


def cloud(sweep: Sweep, frame: str) -> PointCloud2:
    """With the times and rings that the sweep has."""
    known = {name: column for name, column in (("time", sweep.times), ("ring", sweep.rings)) if column is not None}
    table = Table(np.float32, x=1, y=1, z=1, **dict.fromkeys(known, 1))
    return table.cloud(messages.header(sweep.stamp, frame), np.column_stack((sweep.points, *known.values())))


def scan(measured: Scan, frame: str) -> LaserScan:
    """A 2D scan."""
    return LaserScan(
        header=messages.header(measured.stamp, frame),
        angle_min=float(measured.angle_min),
        angle_max=float(measured.angle_min + (len(measured.ranges) - 1) * measured.angle_increment),
        angle_increment=float(measured.angle_increment),
        time_increment=float(measured.time_increment),
        range_min=float(measured.range_min),
        range_max=min(float(measured.range_max), _MAX_RANGE),
        ranges=array.array("f", measured.ranges.astype(np.float32).tobytes()),
    )


def wheels(sample: WheelSample, frame: str, base: str) -> Odometry:
    """The base's pose in the wheels' own frame."""
    message = Odometry(header=messages.header(sample.stamp, frame), child_frame_id=base)
    message.pose.pose = messages.pose_message(sample.odom_from_base)
    return message
