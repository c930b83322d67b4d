"""Decoding of the small ROS messages. A message is anything with the standard fields: rclpy's and rosbags' alike."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.measurements import ImuSample, Scan, WheelSample
from planeslam_ros.sensors.points import records
from planeslam_ros.sensors.scans import scan_from_cloud

WORLD_FRAMES = ("map", "world", "earth", "camera_init")
"""Data in these has been placed by somebody's estimate."""
_FARTHEST = 1e8
"""No position is this many metres from its origin; UTM coordinates stay ten times nearer."""
_LONGEST_SCAN = 2.0
"""Seconds. Beam times that add up to more are not believed."""


def seconds(time: Any) -> float:
    """A Time message in seconds."""
    return float(time.sec + time.nanosec * 1e-9)


def stamp_of(message: Any) -> float:
    """The stamp in a message's header."""
    return seconds(message.header.stamp)


def frame_of(message: Any) -> str:
    """The frame in a message's header, without the leading slash of ROS 1."""
    return str(message.header.frame_id).lstrip("/")


def pose_of(message: Any) -> Pose:
    """A Transform or Pose message as a matrix."""
    place = message.translation if hasattr(message, "translation") else message.position
    turn = message.rotation if hasattr(message, "rotation") else message.orientation
    return pose.from_row(np.array(check_pose((place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w)), float))


def check_pose(row: Sequence[float]) -> Sequence[float]:
    """`x y z qx qy qz qw`, if that is a pose."""
    if not (math.hypot(*row[:3]) < _FARTHEST and 0.5 < math.hypot(*row[3:]) < 2.0):
        raise PlaneslamError("a pose is not finite or its quaternion is not of unit length; mend its publisher")
    return row


def decode_imu(message: Any, base_from_sensor: Pose, on_robot: bool = True) -> ImuSample:
    """An Imu message."""
    rate, force, turn = message.angular_velocity, message.linear_acceleration, message.orientation
    numbers = (
        *(turn.x, turn.y, turn.z, turn.w, message.orientation_covariance[0]),
        *(rate.x, rate.y, rate.z, message.angular_velocity_covariance[0]),
        *(force.x, force.y, force.z, message.linear_acceleration_covariance[0]),
    )
    return imu_sample(stamp_of(message), numbers, base_from_sensor, on_robot)


def imu_sample(stamp: float, numbers: Sequence[float], base_from_sensor: Pose, on_robot: bool = True) -> ImuSample:
    """From an Imu's orientation, rate and force, each followed by the first entry of its covariance.

    By REP 145, -1 there marks a quantity as absent.
    """
    if numbers[8] == -1 or numbers[12] == -1:
        raise PlaneslamError("the IMU's messages lack the rate or the acceleration; use a topic that has both")
    row = np.array(numbers, float)
    oriented = numbers[4] != -1 and 0.9 < math.hypot(*numbers[:4]) < 1.1
    return ImuSample(stamp, row[5:8], row[9:12], row[:4] if oriented else None, base_from_sensor, on_robot)


def decode_wheels(message: Any, child_from_base: Pose) -> WheelSample:
    """An Odometry message, which tells the pose of its child frame: often base_footprint rather than the base."""
    return WheelSample(stamp_of(message), pose_of(message.pose.pose) @ child_from_base)


def decode_scan(message: Any, base_from_sensor: Pose) -> Scan:
    """A LaserScan, a MultiEchoLaserScan or a planar PointCloud2.

    The count of beams is that of the ranges, whatever `angle_max` implies.
    """
    if hasattr(message, "fields"):
        if (frame := frame_of(message)).rpartition("/")[2] in (*WORLD_FRAMES, "odom"):
            raise PlaneslamError(f"a laser's cloud lies in {frame}, a world frame; send it in the laser's own frame")
        return scan_from_cloud(stamp_of(message), records(message), base_from_sensor)
    count, start, step = len(message.ranges), float(message.angle_min), float(message.angle_increment)
    limits.SCAN.check(count, "a scan")
    if not (abs(start) < 4 * math.pi and step != 0 and abs(step) * count < 4 * math.pi):
        raise PlaneslamError(f"a scan of {count} beams from {start:g} in steps of {step:g} is not in radians (REP 103)")
    near, far = float(message.range_min), float(message.range_max)
    near = near if 0 <= near < math.inf else 0.0
    far = far if far > near else math.inf
    beam_time = float(message.time_increment)
    beam_time = beam_time if abs(beam_time) * count < _LONGEST_SCAN else 0.0
    has_echoes = count > 0 and hasattr(message.ranges[0], "echoes")
    sent = [_first_echo(beam.echoes, near, far) for beam in message.ranges] if has_echoes else message.ranges
    ranges = marked_ranges(np.asarray(sent, np.float32), near, far)
    return Scan(stamp_of(message), ranges, start, step, near, far, beam_time, base_from_sensor)


def _first_echo(echoes: Any, near: float, far: float) -> float:
    """The first that is in range, which is what the laser sends as a LaserScan. A beam may have none at all."""
    ranges: list[float] = echoes.tolist()
    return next((echo for echo in ranges if near <= echo < far and echo > 0), ranges[0] if ranges else math.nan)


def marked_ranges(ranges: Floats, near: float, far: float) -> Floats:
    """Ranges by REP 117. Older drivers send error codes as tiny ranges, and no return as the maximum or more."""
    marked = ranges.astype(np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        marked[marked >= np.float32(far)] = np.inf
        marked[(marked < np.float32(near)) | (marked <= 0)] = np.nan
    return marked
