"""What each topic of a bag is, judged by its type and its first messages."""

import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.bags import deserialisation as kinds
from planeslam_ros.recordings.bags.bag import Bag, Topic
from planeslam_ros.recordings.refusals import topic_refusal
from planeslam_ros.sensors.images import DEPTH_ENCODINGS, video_refusal
from planeslam_ros.sensors.messages import WORLD_FRAMES, decode_imu, decode_scan, frame_of
from planeslam_ros.sensors.points import are_returns, coordinates, records
from planeslam_ros.sensors.projection import find_camera
from planeslam_ros.sensors.scans import holds_a_scan

_SENSOR_OF = {
    kinds.IMAGE: "depth",
    kinds.COMPRESSED_IMAGE: "depth",
    kinds.CAMERA_INFO: "info",
    kinds.CLOUD: "lidar",
    kinds.PACKETS: "lidar",
    **dict.fromkeys(kinds.LIVOX, "lidar"),
    kinds.SCAN: "laser",
    kinds.MULTI_ECHO: "laser",
    kinds.IMU: "imu",
    kinds.ODOMETRY: "wheels",
}
_MESSAGES_TRIED = 30
_SPARSE = "it has too few points for a lidar"
_RADAR_FIELDS = {"vrad", "vx", "rcs", "doppler", "velocity", "radial_velocity", "v_doppler_mps", "snr", "range_rate"}
_FEWEST_POINTS = 200
"""A radar reports some tens of targets; a lidar gives thousands of points."""
_NOT_DEPTH = re.compile(r"(?<![a-z])(ir|infra\w*|nearir|mono|thermal|confidence|disparity|amplitude|\w+_image$)")
_NOT_A_SENSOR = re.compile(r"truth|mocap|vicon|optitrack|(?<![a-z])gt(?![a-z])|planeslam/|(?<![a-z])map(?![a-z])")
_HALF_AN_IMU = re.compile(r"/(gyro|accel)(_\d+)?/(sample|imu/data)$")
"""RealSense's separate streams, which fill the other half of an Imu with zeros."""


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
        try:
            scan = decode_scan(self.first, np.eye(4))
        except PlaneslamError:
            return 0.0
        return abs(scan.angle_increment) * len(scan.ranges)


def survey(bag: Bag) -> list[Source]:
    """Every topic of a type that a sensor may have. One that cannot be read has the remedy as its flaw."""
    sources = [_examine(bag, topic) for topic in bag.topics if topic.type in _SENSOR_OF]
    sound = [source for source in sources if not source.flaw]
    for place, source in enumerate(sources):
        if source in sound and (original := next((other for other in sound if _copies(source, other, sound)), None)):
            sources[place] = replace(source, flaw=f"it is a copy of {original.topic.name}")
    refused = ((topic, topic_refusal(topic.name, topic.type)) for topic in bag.topics)
    return sources + [Source(topic, refusal[0], flaw=refusal[1]) for topic, refusal in refused if refusal]


def _copies(source: Source, other: Source, sources: list[Source]) -> bool:
    """Whether a source is another form of a LaserScan, or of a calibrated depth image, which says more."""
    if source.sensor != other.sensor or source.topic.type not in (kinds.CLOUD, kinds.MULTI_ECHO):
        return False
    if other.topic.type == kinds.SCAN:
        return source.frame == other.frame or _is_base(source.frame)
    if other.topic.type not in (kinds.IMAGE, kinds.COMPRESSED_IMAGE):
        return False
    shorter, longer = sorted((each.topic.name.rpartition("/")[0] + "/" for each in (source, other)), key=len)
    calibrated = any(info.sensor == "info" and info.frame == other.frame for info in sources)
    return calibrated and (source.frame == other.frame or longer.startswith(shorter))


def _is_base(frame: str) -> bool:
    return frame.rpartition("/")[2] in ("base_link", "base_footprint")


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
    if sensor != "info" and (_NOT_A_SENSOR.search(name) or frame_of(message).rpartition("/")[2] in WORLD_FRAMES):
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
    if form is not None and "depth" in name and (refusal := video_refusal(form)):
        raise refusal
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
    camera = None if "ring" in names else find_camera(points.reshape(*table.shape, 3))
    if camera is not None and camera.exact:
        return "depth", ""
    if holds_a_scan(points):
        decode_scan(message, np.eye(4))
        return "laser", ""
    if are_returns(points).sum() < _FEWEST_POINTS:
        return "lidar", _SPARSE
    if "optical" not in frame_of(message) and "rgb" not in names:
        return "lidar", ""
    if camera is None or _is_base(frame_of(message)):
        return "lidar", "it is a depth camera's cloud in another frame than its own; record the depth image"
    return "depth", ""
