"""A bag as a stream of measurements."""

import contextlib
import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.recordings.bags.bag import Bag, Message, Topic
from planeslam_ros.recordings.bags.choice import RANGE_SENSORS, Choice, Chosen
from planeslam_ros.recordings.bags.deserialisation import deserialise
from planeslam_ros.recordings.bags.range_topic import RangeTopic
from planeslam_ros.recordings.bags.rig import Rig
from planeslam_ros.recordings.bags.survey import survey
from planeslam_ros.recordings.recording import Recording
from planeslam_ros.sensors import messages
from planeslam_ros.sensors.measurements import Measurement
from planeslam_ros.sensors.mounts import missing_mount
from planeslam_ros.settings import Settings

_LEAD_IN = 2.0
"""Seconds before --start from which calibration and transforms are followed."""
_FORESIGHT = 0.5
"""Seconds by which /tf is read ahead of the sensors: a sweep's length, and a joint's delay."""
_MOST_HELD = 2000
"""Messages that wait for that, should the log's clock stand still."""


class BagRecording(Recording):
    """The chosen topics of a bag, decoded as the nodes decode them.

    Attributes:
        labels: by the kind of range sensor, the label of each that has a topic of its own, the first first.
    """

    def __init__(self, bag: Bag, settings: Settings, notices: Notices) -> None:
        super().__init__(bag.path, settings, notices)
        self._bag, self.kind = bag, bag.kind
        self._start, self._end = self._window(bag.start, bag.end)
        sources = survey(bag)
        self._rig = Rig(bag, sources, self._start - _LEAD_IN, settings, notices)
        choice = Choice(bag, sources, self._rig, settings, notices)
        self._odometry_link, self.notes = choice.odometry_link, choice.notes
        self._aids = {used.source.topic: used for used in choice.used if used.sensor not in RANGE_SENSORS}
        self._ranging = {
            used.source.topic: RangeTopic(bag, used, self._rig, settings, notices, self.notes)
            for used in choice.used
            if used.sensor in RANGE_SENSORS
        }
        self._used = choice.used
        self.labels = {
            sensor: [used.label for used in choice.used if used.sensor == sensor] for sensor in RANGE_SENSORS
        }
        self.sensors = tuple(used.sensor for used in choice.used) + (("wheels",) if choice.odometry_link else ())
        self.textures = tuple(used.texture is not None for used in choice.used if used.sensor == "depth")
        self.frames = sum(topic.count(self._start, self._end) for topic in self._ranging)
        self.on_robot = self._rig.on_robot

    def close(self) -> None:
        self._bag.close()

    def _read(self) -> Iterator[Measurement]:
        # Of messages logged at one instant, those that a range frame depends on come first.
        companions = [topic for reader in self._ranging.values() for topic in reader.companions]
        topics = dict.fromkeys((*self._rig.topics, *self._aids, *companions, *self._ranging))
        started, unstamped = False, {used.source.topic for used in self._used if self._is_unstamped(used)}
        for topic, time, data, transforms in self._with_foresight(self._bag.messages(topics, self._start - _LEAD_IN)):
            if time >= self._end:
                break
            started = started or time >= self._start
            try:
                if topic in self._rig.topics:
                    wheels = list(self._rig.update(transforms or deserialise(topic, data), self._odometry_link))
                    yield from wheels if started else ()
                elif topic in companions:
                    for reader in self._ranging.values():
                        reader.accompany(topic, deserialise(topic, data))
                elif started:
                    yield self._decode(topic, deserialise(topic, data), time if topic in unstamped else None)
            except PlaneslamError as error:
                self._skip(topic, error)
        self.dropped += sum(self._bag.lost[topic] for topic in self._ranging)

    def _with_foresight(self, logged: Iterator[Message]) -> Iterator[tuple[Topic, float, memoryview, Any]]:
        """The messages in their order, each after the rig has foreseen the transforms that follow it closely.

        A TFMessage comes with its decoded form, or with None if it is damaged.
        """
        held: deque[tuple[Topic, float, memoryview, Any]] = deque()
        most = _MOST_HELD if self._rig.may_have_joints else 0
        for topic, time, data in logged:
            while held and (abs(time - held[0][1]) > _FORESIGHT or len(held) >= most):
                yield held.popleft()
            transforms = None
            if topic in self._rig.topics:
                with contextlib.suppress(PlaneslamError):
                    transforms = deserialise(topic, data)
                    self._rig.foresee(transforms)
            held.append((topic, time, data, transforms))
        yield from held

    def _is_unstamped(self, used: Chosen) -> bool:
        """Whether a driver leaves its stamps at zero, as its first two messages tell: a simulator's first may be."""
        if messages.stamp_of(used.source.first):
            return False
        for topic, _, data in itertools.islice(self._bag.messages([used.source.topic]), 1, 2):
            with contextlib.suppress(PlaneslamError):
                if not messages.stamp_of(deserialise(topic, data)):
                    text = f"{topic.name} has no stamps; the times of logging are used"
                    self.notices.warn(f"unstamped {topic.name}", text)
                    return True
        return False

    def _decode(self, topic: Topic, message: Any, stamp: float | None) -> Measurement:
        """`stamp` stands in for the message's own."""
        measurement: Measurement
        if topic in self._ranging:
            return self._ranging[topic].decode(message, stamp)
        used = self._aids[topic]
        if used.sensor == "wheels":
            measurement = messages.decode_wheels(message, self._mount(used, message.child_frame_id.lstrip("/")))
        else:
            measurement = messages.decode_imu(message, self._mount(used, messages.frame_of(message)), self.on_robot)
        if not used.placed:
            measurement = replace(measurement, placed=False)
        return measurement if stamp is None else replace(measurement, stamp=stamp)

    def _mount(self, used: Chosen, frame: str) -> Pose:
        mount = self._rig.mount(used.sensor, frame) if used.placed else np.eye(4)
        if mount is None:
            raise PlaneslamError(missing_mount(used.sensor, frame, self.settings))
        return mount

    def _skip(self, topic: Topic, error: PlaneslamError) -> None:
        if topic in self._ranging:
            self._drop(error)
        else:
            self.notices.warn(f"damaged {topic.name}", f"a message on {topic.name} was skipped: {error}")
