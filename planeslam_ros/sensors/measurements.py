"""Decoded measurements, the same whether they came from a file or a topic.

Stamps are seconds. `base_from_sensor` is the mount; where nothing ties the sensor to a base, it is the identity and
poses are the sensor's own. `joint` tells how a mount moves, if it does. `frame` tells two range sensors of one kind
apart: it is a further sensor's own frame, and as a rule empty for the first (see `Settings.label`). A sensor beside
the first whose mount is unknown is not `placed`: its measurements are in its own frame, and serve to calibrate it.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros.geometry.arrays import Bytes, Floats, Ints, Pose
from planeslam_ros.sensors.joints import JointPath


def _identity() -> Pose:
    return np.eye(4)


@dataclass(frozen=True)
class Camera:
    """A pinhole in pixels. `distortion` is OpenCV's k1, k2, p1, p2[, k3[, k4, k5, k6]], empty for rectified images."""

    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()


MAX_PICTURE_AGE = 0.15
"""Seconds by which a picture may be older than the depth image that it comes with: a frame and a half at 10 Hz."""
MAX_PICTURE_LEAD = 0.04
"""Seconds, either way, from a picture to the depth image that gives its planes: over half a frame at 15 Hz."""
MIN_PICTURE_PERIOD = 0.06
"""Seconds between two pictures that are used; nearer ones share their errors."""


@dataclass(frozen=True, eq=False)
class Picture:
    """An infrared, grey or colour image with a depth camera's field of view, registered to its depth.

    Attributes:
        pixels: (H', W') or (H', W', 3) uint8 or native uint16, perhaps read-only.
    """

    stamp: float
    pixels: NDArray[Any]


@dataclass(frozen=True, eq=False)
class DepthImage:
    """Depth along the optical axis.

    Attributes:
        depth: (H, W) native uint16 or float32, perhaps read-only. Zero, 65535, NaN and infinities are holes.
        units_per_metre: 1000 for millimetres.
        colour: (H', W', 3) RGB with the same field of view, if the map is to be coloured.
        picture: the camera's latest, for its texture. It may belong to an earlier depth image.
    """

    stamp: float
    depth: NDArray[Any]
    units_per_metre: float
    camera: Camera
    base_from_sensor: Pose = field(default_factory=_identity)
    colour: Bytes | None = None
    picture: Picture | None = field(default=None, kw_only=True)
    frame: str = field(default="", kw_only=True)
    joint: JointPath | None = field(default=None, kw_only=True)
    placed: bool = field(default=True, kw_only=True)


@dataclass(frozen=True, eq=False)
class Sweep:
    """One turn of a spinning lidar, in the order that the driver gave.

    Attributes:
        points: (N, 3) float32 in the sensor's frame. Missing returns may stay in, as NaN or zero.
        times: (N,) float32 seconds after the stamp, of either sign; None if unknown.
        rings: (N,) int32 beam numbers; None if unknown.
    """

    stamp: float
    points: Floats
    times: Floats | None = None
    rings: Ints | None = None
    base_from_sensor: Pose = field(default_factory=_identity)
    frame: str = field(default="", kw_only=True)
    joint: JointPath | None = field(default=None, kw_only=True)
    placed: bool = field(default=True, kw_only=True)


@dataclass(frozen=True, eq=False)
class Scan:
    """One turn of a 2D laser, by REP 117: beam i points at `angle_min + i * angle_increment`.

    Attributes:
        ranges: (N,) float32; +Inf where nothing was within range, NaN where the reading failed.
        time_increment: seconds from beam to beam, 0 if unknown. The stamp is the first beam's.
        recorded_stamp: the log's own stamp, for the results, where `stamp` had to be made monotonic.
    """

    stamp: float
    ranges: Floats
    angle_min: float
    angle_increment: float
    range_min: float
    range_max: float
    time_increment: float = 0.0
    base_from_sensor: Pose = field(default_factory=_identity)
    recorded_stamp: float | None = None
    frame: str = field(default="", kw_only=True)
    joint: JointPath | None = field(default=None, kw_only=True)
    placed: bool = field(default=True, kw_only=True)


@dataclass(frozen=True, eq=False)
class ImuSample:
    """Angular rate and specific force in the IMU's own axes, in the units that the driver sent.

    Attributes:
        orientation: the driver's quaternion, if it gave one.
        on_robot: the base is a robot's, whose z is up, and not just a range sensor's frame, which may hang any way.
    """

    stamp: float
    gyro: Floats
    accel: Floats
    orientation: Floats | None = None
    base_from_sensor: Pose = field(default_factory=_identity)
    on_robot: bool = True
    placed: bool = field(default=True, kw_only=True)


@dataclass(frozen=True, eq=False)
class WheelSample:
    """The base's pose by its own dead reckoning."""

    stamp: float
    odom_from_base: Pose
    placed: bool = field(default=True, kw_only=True)


RangeMeasurement = DepthImage | Sweep | Scan
SENSOR_OF: dict[type, str] = {DepthImage: "depth", Sweep: "lidar", Scan: "laser"}
Measurement = RangeMeasurement | ImuSample | WheelSample

_LONGEST_TURN = 0.2
"""Seconds. A spinning sensor turns at 5 Hz or faster."""


def on_joint(measurement: RangeMeasurement, base_from_frame: Pose, joint: JointPath | None) -> RangeMeasurement:
    """The measurement, if its message's frame moves so. A cloud's decoder may have found the sensor off that frame."""
    if joint is None:
        return measurement
    joint = JointPath(joint.times, joint.mounts @ np.linalg.solve(base_from_frame, measurement.base_from_sensor))
    return replace(measurement, base_from_sensor=joint.at(0.0), joint=joint)


def duration(measurement: RangeMeasurement) -> float:
    """The seconds that a frame's beams took; the most that they can have, if the driver does not say."""
    if isinstance(measurement, DepthImage):
        return 0.0
    if isinstance(measurement, Scan):
        seconds = abs(measurement.time_increment) * len(measurement.ranges)
    else:
        seconds = 0.0 if measurement.times is None else float(np.abs(measurement.times).max(initial=0.0))
    return seconds if 0 < seconds < _LONGEST_TURN else _LONGEST_TURN
