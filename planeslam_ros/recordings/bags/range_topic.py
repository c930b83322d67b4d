"""The decoding of one range sensor's topic in a bag."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Bytes, Pose
from planeslam_ros.recordings.bags.bag import Bag, Topic
from planeslam_ros.recordings.bags.choice import Chosen
from planeslam_ros.recordings.bags.deserialisation import FLOAT, deserialise
from planeslam_ros.recordings.bags.rig import Rig
from planeslam_ros.recordings.bags.survey import Source
from planeslam_ros.sensors import messages
from planeslam_ros.sensors.clouds import CloudDecoder
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.images import COLOUR_AGE, decode_colour
from planeslam_ros.sensors.measurements import DepthImage, Picture, RangeMeasurement, duration, on_joint
from planeslam_ros.sensors.mounts import check_optical_axis, missing_mount
from planeslam_ros.sensors.notices import SensorNotices
from planeslam_ros.sensors.pictures import PictureQueue
from planeslam_ros.settings import Settings


class RangeTopic:
    """Gives each measurement its mount and its sensor's label. Two lasers may share a topic: their frames differ.

    Attributes:
        companions: the topics of a camera's calibration, colour and texture.
    """

    def __init__(
        self, bag: Bag, chosen: Chosen, rig: Rig, settings: Settings, notices: Notices, notes: list[str]
    ) -> None:
        self._chosen, self._rig, self._settings, self._notes = chosen, rig, settings, notes
        self._notices = SensorNotices(notices, chosen.sensor, chosen.label)
        self.companions = [source.topic for source in (chosen.info, chosen.colour, chosen.texture) if source]
        self._lidar = CloudDecoder(self._notices)
        self._camera = self._depth_decoder(bag)
        self._colour: Any = None
        self._pictures = PictureQueue()

    def _depth_decoder(self, bag: Bag) -> DepthDecoder:
        name, depth = self._chosen.source.topic.name, self._settings.of("depth", self._chosen.label)
        # RealSense's recorder keeps the device's unit, in metres, as an option beside the stream.
        option = re.escape(name.partition("/Depth_0/")[0]) + "/option/Depth[ _]Units/value"
        units = [topic for topic in bag.topics if topic.type == FLOAT and re.fullmatch(option, topic.name)]
        for topic, _, data in bag.messages(units):
            if not depth.scale and 1e-6 < (unit := deserialise(topic, data).data) < 1:
                depth = replace(depth, scale=float(f"{1 / unit:.6g}"))
        decoder = DepthDecoder(depth, self._notices, name)
        if self._chosen.info is not None:
            decoder.set_info(self._chosen.info.first)
        return decoder

    def accompany(self, topic: Topic, message: Any) -> None:
        """Take a message of any sensor's `companions`."""
        info, colour, texture = self._chosen.info, self._chosen.colour, self._chosen.texture
        if info is not None and topic is info.topic:
            self._camera.set_info(message)
        if colour is not None and topic is colour.topic:
            self._colour = message
        if texture is not None and topic is texture.topic:
            self._pictures.extend([message])

    def decode(self, message: Any, stamp: float | None) -> RangeMeasurement:
        """The measurement of a message. `stamp` stands in for its own."""
        sensor, frame = self._chosen.sensor, messages.frame_of(message)
        label = self._chosen.label if frame == self._chosen.source.frame else frame
        if not self._chosen.placed:
            measurement = self._measurement(message, np.eye(4))
            return replace(measurement, stamp=measurement.stamp if stamp is None else stamp, frame=label, placed=False)
        mount = self._rig.mount(sensor, frame, label)
        if mount is None:
            raise PlaneslamError(missing_mount(sensor, frame, self._settings, label=label))
        measurement = self._measurement(message, mount)
        stamp = measurement.stamp if stamp is None else stamp
        own = self._settings.of(sensor, label)
        joint = None if own.mount else self._rig.joint(frame, stamp + own.time_offset, duration(measurement))
        if isinstance(measurement, DepthImage) and self._rig.on_robot and not (own.mount or self._rig.is_base(frame)):
            check_optical_axis(measurement.base_from_sensor, frame, self._notices)
        return replace(on_joint(measurement, mount, joint), stamp=stamp, frame=label)

    def _measurement(self, message: Any, mount: Pose) -> RangeMeasurement:
        if self._chosen.sensor == "laser":
            return messages.decode_scan(message, mount)
        if self._chosen.sensor == "depth":
            stamp = messages.stamp_of(message)
            return replace(self._camera.decode(message, mount, self._colour_at(stamp)), picture=self._picture_at(stamp))
        known, sweep = self._lidar.timing, self._lidar.decode(message, mount)
        if self._lidar.timing and not known:
            whose = f" of {self._chosen.source.topic.name}" if self._chosen.label else ""
            self._notes.append(f"point times{whose}: {self._lidar.timing}")
        return sweep

    def _colour_at(self, stamp: float) -> Bytes | None:
        if self._colour is None or abs(messages.stamp_of(self._colour) - stamp) > COLOUR_AGE:
            return None
        try:
            return decode_colour(self._colour)
        except PlaneslamError as error:
            self._skip(self._chosen.colour, error)
            return None

    def _picture_at(self, stamp: float) -> Picture | None:
        try:
            return self._pictures.take(stamp)
        except PlaneslamError as error:
            self._skip(self._chosen.texture, error)
            return None

    def _skip(self, source: Source | None, error: PlaneslamError) -> None:
        assert source is not None
        name = source.topic.name
        self._notices.warn(f"damaged {name}", f"a message on {name} was skipped: {error}")
