"""A bag as a stream of measurements."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Bytes, Pose
from planeslam_ros.recordings.bags.bag import Bag, Topic
from planeslam_ros.recordings.bags.choice import RANGE_SENSORS, Choice
from planeslam_ros.recordings.bags.deserialisation import FLOAT, deserialise
from planeslam_ros.recordings.bags.rig import Rig
from planeslam_ros.recordings.bags.survey import survey
from planeslam_ros.recordings.recording import Recording
from planeslam_ros.sensors import messages
from planeslam_ros.sensors.clouds import CloudDecoder
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.images import COLOUR_AGE, decode_colour
from planeslam_ros.sensors.measurements import Measurement
from planeslam_ros.sensors.mounts import missing_mount
from planeslam_ros.settings import Settings

_LEAD_IN = 2.0
"""Seconds before --start from which calibration and transforms are followed."""


class BagRecording(Recording):
    """The chosen topics of a bag, decoded as the nodes decode them."""

    def __init__(self, bag: Bag, settings: Settings, notices: Notices) -> None:
        super().__init__(bag.path, settings, notices)
        self._bag, self.kind = bag, bag.kind
        self._start, self._end = self._window(bag.start, bag.end)
        sources = survey(bag)
        frames = {source.frame for source in sources if not source.flaw and source.sensor in (*RANGE_SENSORS, "imu")}
        self._rig = Rig(bag, frames, self._start - _LEAD_IN, settings, notices)
        choice = Choice(bag, sources, self._rig, settings, notices)
        self._used, self._odometry_link, self.notes = choice.used, choice.odometry_link, choice.notes
        self._ranging = [source.topic for sensor, source in choice.used.items() if sensor in RANGE_SENSORS]
        self.sensors = tuple(sensor for sensor in choice.used if sensor not in ("info", "colour"))
        self.sensors += ("wheels",) if choice.odometry_link else ()
        self.frames = sum(topic.count(self._start, self._end) for topic in self._ranging)
        self.on_robot = self._rig.on_robot
        self._lidar = CloudDecoder(notices)
        self._camera = self._depth_decoder()
        self._colour: Any = None

    def _depth_decoder(self) -> DepthDecoder:
        name, depth = self._used["depth"].topic.name if "depth" in self._used else "", self.settings.depth
        # RealSense's recorder keeps the device's unit, in metres, as an option beside the stream.
        option = re.escape(name.partition("/Depth_0/")[0]) + "/option/Depth[ _]Units/value"
        units = [topic for topic in self._bag.topics if topic.type == FLOAT and re.fullmatch(option, topic.name)]
        for topic, _, data in self._bag.messages(units):
            if not depth.scale and 1e-6 < (unit := deserialise(topic, data).data) < 1:
                depth = replace(depth, scale=float(f"{1 / unit:.6g}"))
        decoder = DepthDecoder(depth, self.notices, name)
        if "info" in self._used:
            decoder.set_info(self._used["info"].first)
        return decoder

    def close(self) -> None:
        self._bag.close()

    def _read(self) -> Iterator[Measurement]:
        # Of messages logged at one instant, those that a range frame depends on come first.
        roles = dict.fromkeys(self._rig.topics, "tf")
        roles |= {self._used[sensor].topic: sensor for sensor in sorted(self._used, key=RANGE_SENSORS.__contains__)}
        started, unstamped = False, {self._used[sensor].topic for sensor in self._used if self._is_unstamped(sensor)}
        for topic, time, data in self._bag.messages(roles, self._start - _LEAD_IN):
            if time >= self._end:
                break
            role, started = roles[topic], started or time >= self._start
            try:
                if role == "tf":
                    wheels = list(self._rig.update(deserialise(topic, data), self._odometry_link))
                    yield from wheels if started else ()
                elif role == "info":
                    self._camera.set_info(deserialise(topic, data))
                elif role == "colour":
                    self._colour = deserialise(topic, data)
                elif started:
                    measurement = self._decode(role, deserialise(topic, data))
                    yield replace(measurement, stamp=time) if topic in unstamped else measurement
            except PlaneslamError as error:
                self._skip(topic, error)
        self.dropped += sum(self._bag.lost[topic] for topic in self._ranging)

    def _is_unstamped(self, sensor: str) -> bool:
        """Whether a driver leaves its stamps at zero, as its first two messages tell: a simulator's first may be."""
        source = self._used[sensor]
        if sensor not in self.sensors or messages.stamp_of(source.first):
            return False
        for topic, _, data in itertools.islice(self._bag.messages([source.topic]), 1, 2):
            with contextlib.suppress(PlaneslamError):
                if not messages.stamp_of(deserialise(topic, data)):
                    self.notices.warn(
                        f"unstamped {sensor}", f"{topic.name} has no stamps; the times of logging are used"
                    )
                    return True
        return False

    def _decode(self, sensor: str, message: Any) -> Measurement:
        if sensor == "wheels":
            return messages.decode_wheels(message, self._mount(sensor, message.child_frame_id.lstrip("/")))
        mount = self._mount(sensor, messages.frame_of(message))
        if sensor == "imu":
            return messages.decode_imu(message, mount, self.on_robot)
        if sensor == "laser":
            return messages.decode_scan(message, mount)
        if sensor == "depth":
            return self._camera.decode(message, mount, self._colour_at(messages.stamp_of(message)))
        known, sweep = self._lidar.timing, self._lidar.decode(message, mount)
        if self._lidar.timing and not known:
            self.notes.append(f"point times: {self._lidar.timing}")
        return sweep

    def _mount(self, sensor: str, frame: str) -> Pose:
        mount = self._rig.mount(sensor, frame)
        if mount is None:
            raise PlaneslamError(missing_mount(sensor, frame, self.settings))
        return mount

    def _colour_at(self, stamp: float) -> Bytes | None:
        if self._colour is None or abs(messages.stamp_of(self._colour) - stamp) > COLOUR_AGE:
            return None
        try:
            return decode_colour(self._colour)
        except PlaneslamError as error:
            self._skip(self._used["colour"].topic, error)
            return None

    def _skip(self, topic: Topic, error: PlaneslamError) -> None:
        if topic in self._ranging:
            self._drop(error)
        else:
            self.notices.warn(f"damaged {topic.name}", f"a message on {topic.name} was skipped: {error}")
