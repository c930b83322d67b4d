"""What each topic of a bag is, judged by its type and its first messages."""

import itertools
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.bags import deserialisation as kinds
from planeslam_ros.recordings.bags.bag import Bag, Topic
from planeslam_ros.sensors.cameras import fit_pinhole
from planeslam_ros.sensors.clouds import coordinates, records
from planeslam_ros.sensors.images import DEPTH_ENCODINGS
from planeslam_ros.sensors.messages import decode_imu, frame_of

_SENSOR_OF = {
    kinds.IMAGE: "depth",
    kinds.COMPRESSED_IMAGE: "depth",
    kinds.CAMERA_INFO: "info",
    kinds.CLOUD: "lidar",
    kinds.PACKETS: "lidar",
    **dict.fromkeys(kinds.LIVOX, "lidar"),
    kinds.SCAN: "laser",
    kinds.IMU: "imu",
    kinds.ODOMETRY: "wheels",
}
_MESSAGES_TRIED = 30
_SPARSE = "it has too few points for a lidar"
_RADAR_FIELDS = {"vrad", "vx", "rcs", "doppler", "velocity", "radial_velocity", "v_doppler_mps", "snr", "range_rate"}
_FEWEST_POINTS = 200
"""A radar reports some tens of targets; a lidar gives thousands of points."""
_PLANAR_SINE = 0.03
"""A cloud whose points all stay within this elevation of one plane is one ring at most."""
_NOT_DEPTH = re.compile(r"(?<![a-z])(ir|infra\w*|nearir|mono|thermal|confidence|disparity|amplitude|\w+_image$)")
_NOT_A_SENSOR = re.compile(r"truth|mocap|vicon|optitrack|(?<![a-z])gt(?![a-z])|planeslam/|(?<![a-z])map(?![a-z])")
_HALF_AN_IMU = re.compile(r"/(gyro|accel)(_\d+)?/(sample|imu/data)$")
"""RealSense's separate streams, which fill the other half of an Imu with zeros."""
_WORLD_FRAMES = ("map", "world", "earth", "camera_init")


@dataclass(frozen=True, eq=False)
class Source:
    """A topic that one of the sensors could be read from.

    Attributes:
        sensor: "depth", "lidar", "laser", "imu", "wheels", "info" or "colour".
        frame: the sensor's frame; for wheels, the frame whose pose they tell.
        first: its first sound message, if it has any.
        flaw: why it is not taken unless it is named.
    """

    topic: Topic
    sensor: str
    frame: str = ""
    first: Any = None
    flaw: str = ""

    @property
    def view(self) -> float:
        """A 2D laser's field of view in radians; 0 if its angles make no sense."""
        view = abs(float(self.first.angle_increment)) * len(self.first.ranges)
        return view if view < 4 * math.pi else 0.0


def survey(bag: Bag) -> list[Source]:
    """Every topic of a type that a sensor may have."""
    return [_examine(bag, topic) for topic in bag.topics if topic.type in _SENSOR_OF]


def _examine(bag: Bag, topic: Topic) -> Source:
    source = None
    for _, _, data in itertools.islice(bag.messages([topic]), _MESSAGES_TRIED):
        try:
            message = kinds.deserialise(topic, data)
            sensor, flaw = _judge(topic, message)
        except PlaneslamError as error:
            source = Source(topic, _SENSOR_OF[topic.type], flaw=str(error))
            continue
        frame = message.child_frame_id.lstrip("/") if sensor == "wheels" else frame_of(message)
        source = Source(topic, sensor, frame, message, flaw)
        if flaw != _SPARSE:
            break
    return source or Source(topic, _SENSOR_OF[topic.type], flaw=bag.fault or "it has no messages")


def _judge(topic: Topic, message: Any) -> tuple[str, str]:
    """The sensor and the flaw."""
    sensor, name = _SENSOR_OF[topic.type], topic.name.lower()
    if topic.type in (kinds.IMAGE, kinds.COMPRESSED_IMAGE):
        return _judge_image(name, message)
    if sensor != "info" and (_NOT_A_SENSOR.search(name) or frame_of(message).rpartition("/")[2] in _WORLD_FRAMES):
        return sensor, "it is an estimate or a reference in a world frame, not a sensor's own data"
    if topic.type == kinds.CLOUD:
        return _judge_cloud(name, message)
    if topic.type == kinds.IMU:
        decode_imu(message, np.eye(4))
        if _HALF_AN_IMU.search(name):
            return sensor, "it is the gyro or the accelerometer alone; have the driver unite them"
    return sensor, ""


def _judge_image(name: str, message: Any) -> tuple[str, str]:
    form = getattr(message, "format", None)
    encoding = message.encoding if form is None else form.partition(";")[0].strip()
    unmarked = form is not None and encoding in ("", "png", "tiff") and "depth" in name
    if not (encoding in DEPTH_ENCODINGS or "compressedDepth" in (form or "") or unmarked):
        return "colour", ""
    if "depth" not in name and (encoding == "mono16" or _NOT_DEPTH.search(name)):
        return "depth", "its name says that it is no depth image"
    return "depth", ""


def _judge_cloud(name: str, message: Any) -> tuple[str, str]:
    names = {field.name.lower() for field in message.fields}
    if "radar" in name or "radar" in frame_of(message) or (names & _RADAR_FIELDS and "ring" not in names):
        return "lidar", "it is a radar's"
    table = records(message)
    points = coordinates(table)
    if min(table.shape) > 1 and fit_pinhole(points.reshape(*table.shape, 3)) is not None:
        return "depth", ""
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = np.linalg.norm(points, axis=1)
        seen = (ranges > 0.01) & (ranges < 1e4)
    if seen.sum() < _FEWEST_POINTS:
        return "lidar", _SPARSE
    points, ranges = points[seen].astype(float), ranges[seen]
    thinnest = np.linalg.eigh(np.cov(points.T))[1][:, 0]
    if np.ptp(points[:, 2]) < 1e-3 or np.abs(points @ thinnest / ranges).max() < _PLANAR_SINE:
        return "lidar", "it is planar, a copy of a 2D scan"
    if "optical" in frame_of(message) or "rgb" in names:
        return "lidar", "it is a depth camera's cloud that is not organised; record the depth image"
    return "lidar", ""
