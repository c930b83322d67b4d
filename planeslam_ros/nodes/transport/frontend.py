"""What the front ends' nodes share: a driver's messages in, the three parts of an observation out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import Image

from planeslam_ros import warmup
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.frontend.mounted import MountedFrontend
from planeslam_ros.frontend.observation import Observation, Sensor
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base import cdr, messages
from planeslam_ros.nodes.base.base_frame import follow_base_frame
from planeslam_ros.nodes.base.inputs import FRAME_QUEUE, latched, thinned
from planeslam_ros.nodes.base.shell import Housing, Shell
from planeslam_ros.nodes.base.transforms import Transforms
from planeslam_ros.nodes.transport import wire
from planeslam_ros.sensors.measurements import duration, on_joint
from planeslam_ros.sensors.messages import frame_of, stamp_of
from planeslam_ros.sensors.presets import check_preset
from planeslam_ros.settings import section_name

MAX_FRAMES = 8  # of sensors that share one topic; more names are a driver's fault
TIE_SECONDS = 1e-6  # between the stamps of two such sensors that would be equal: the parts are joined by their stamp


class FrontendNode(Shell):
    """A subclass names its sensor and topic, and decodes. Each frame on the topic is a sensor with its own stage.

    Attributes:
        label: that of the sensor whose message is at hand; see `Settings.label`.
    """

    FIXED: tuple[str, ...] = ("method", "frames.base", "sensor_number")
    SENSOR: Sensor
    TOPIC: str
    KINDS: tuple[type, ...]

    def __init__(self, name: str, housing: Housing) -> None:
        super().__init__(name, housing)
        check_preset(self.settings.method, [self.SENSOR], self.settings.odometry.estimator)
        number = self.options.sensor_number
        prefix = f"planeslam/{self.SENSOR}" + (f"_{number}" if number > 1 else "")
        self._outputs = [self.create_publisher(kind, f"{prefix}/{k}", FRAME_QUEUE) for k, kind in wire.PARTS.items()]
        self._mounts = self.create_publisher(PoseStamped, f"{prefix}/mount", latched(FRAME_QUEUE))
        if self.SENSOR == "depth":
            self._textures = self.create_publisher(Image, f"{prefix}/texture", FRAME_QUEUE)
        self._mount: list[list[float]] = []
        self._previous = math.nan
        self.label = ""
        self._first_frame: str | None = None
        self._frontends: dict[str, MountedFrontend] = {}
        self._built_for = self.settings
        self._sent = math.nan, ""
        self._transforms = Transforms(self)
        follow_base_frame(self)
        warmup.warm(self.SENSOR)
        self._frames = self.listen(self.KINDS, self.TOPIC, self._take, FRAME_QUEUE)
        self.configure()

    def decode(self, message: Any, base_from_sensor: Pose) -> Any:
        """The measurement, or None if it cannot be had yet."""
        raise NotImplementedError

    def needs_guess(self) -> bool:
        """Whether odometry has any use for a guess of the motion."""
        return True

    def show(self, observation: Observation, stage: Any) -> None:
        """Publish what only this front end has to show."""

    def tick(self) -> None:
        self.expect(self._frames)
        self.diagnostics.values["heard"] = all(publisher.get_subscription_count() for publisher in self._outputs)

    def changed_settings(self) -> dict[str, Any]:
        """A further sensor's go by its frame."""
        if self.options.sensor_number == 1:
            return super().changed_settings()
        first, now = (vars(each.of(self.SENSOR, self.label)) for each in (self.first_settings, self.settings))
        section = section_name(self.SENSOR, self.label)
        return {f"{section}.{name}": value for name, value in now.items() if self.label and value != first[name]}

    def finish(self) -> None:
        self._frames.drain()

    def _take(self, frames: list[Any]) -> None:
        before = self.diagnostics.processed
        self.each(self.TOPIC, self._observe)(thinned(frames))
        self.diagnostics.dropped += len(frames) - (self.diagnostics.processed - before)

    def _observe(self, message: Any) -> None:
        measurement = self._measurement(message)
        if measurement is None:
            return
        frontend = self._frontend()
        observation = frontend.process(measurement, self.needs_guess())
        self._publish(observation)
        self.diagnostics.sent(observation.stamp)
        self.show(observation, frontend.stage)

    def _measurement(self, message: Any) -> Any:
        frame = frame_of(message)
        first = self.options.sensor_number == 1 and self._first_frame in (None, frame)
        if not (first or frame):
            raise PlaneslamError(f"a further {self.SENSOR} needs a frame_id; give its driver one")
        self.label = self.settings.label(self.SENSOR, frame, first)
        own = self.settings.of(self.SENSOR, self.label)
        stamp = stamp_of(message) + own.time_offset
        mount = self._transforms.mount(self.SENSOR, frame, stamp, self.label)
        if mount is None and not first and self.settings.calibrates and self._transforms.has_waited:
            measurement = self.decode(message, np.eye(4))
            return None if measurement is None else replace(measurement, placed=False)
        if mount is None or (measurement := self.decode(message, mount)) is None:
            return None
        if first:
            self._first_frame = frame
        joint = None if own.mount else self._transforms.joint(frame, stamp, duration(measurement))
        return on_joint(measurement, mount, joint)

    def _frontend(self) -> MountedFrontend:
        if self._built_for is not self.settings:
            self._built_for = self.settings
            self._frontends.clear()
        if self.label not in self._frontends:
            if len(self._frontends) >= MAX_FRAMES:
                raise PlaneslamError(f"its messages name over {MAX_FRAMES} frames; give each sensor one frame_id")
            self._frontends[self.label] = MountedFrontend(self.SENSOR, self.label, self.settings, self.notices)
        return self._frontends[self.label]

    def _publish(self, observation: Observation) -> None:
        if observation.stamp == self._sent[0] and observation.frame != self._sent[1]:
            observation = replace(observation, stamp=self._previous + TIE_SECONDS)
        else:
            self._sent = observation.stamp, observation.frame
        parts = wire.observation_parts(observation, self.settings.frames.base, self._previous)
        mount = observation.base_from_sensor
        if mount.tolist() != self._mount:
            frame = self.settings.frames.base if observation.placed else wire.UNPLACED
            header = messages.header(observation.stamp, frame)
            self._mounts.publish(PoseStamped(header=header, pose=messages.pose_message(mount)))
        if observation.texture is not None:
            self._textures.publish(wire.texture_image(observation, observation.texture))
        for publisher, part in zip(self._outputs, parts, strict=True):
            publisher.publish(part)
        self._mount = mount.tolist()
        self._previous = cdr.as_sent(observation.stamp)
