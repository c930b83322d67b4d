"""What the front ends' nodes share: a driver's messages in, the three parts of an observation out."""

import math
import threading
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped

from planeslam_ros import warmup
from planeslam_ros.frontend.observation import Observation, Sensor
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.inputs import FRAME_QUEUE, latched, thinned
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.base.transforms import Transforms
from planeslam_ros.nodes.transport import wire
from planeslam_ros.sensors.messages import frame_of, stamp_of


class FrontendNode(Shell):
    """A subclass names its sensor and topic, builds `_stage`, and decodes."""

    FIXED: tuple[str, ...] = ("method", "frames.base")
    SENSOR: Sensor
    TOPIC: str
    KINDS: tuple[type, ...]
    _stage: Any

    def __init__(self, name: str, stop: threading.Event) -> None:
        super().__init__(name, stop)
        prefix = f"planeslam/{self.SENSOR}"
        self._outputs = [self.create_publisher(kind, f"{prefix}/{k}", FRAME_QUEUE) for k, kind in wire.PARTS.items()]
        self._mounts = self.create_publisher(PoseStamped, f"{prefix}/mount", latched())
        self._mount = np.zeros((4, 4))
        self._previous = math.nan
        self._transforms = Transforms(self)
        warmup.warm(self.SENSOR)
        self._frames = self.listen(self.KINDS, self.TOPIC, self._take, FRAME_QUEUE)
        self.configure()

    def decode(self, message: Any, base_from_sensor: Pose) -> Any:
        """The measurement, or None if it cannot be had yet."""
        raise NotImplementedError

    def show(self, observation: Observation) -> None:
        """Publish what only this front end has to show."""

    def tick(self) -> None:
        self.expect(self._frames)
        self.diagnostics.values["heard"] = all(publisher.get_subscription_count() for publisher in self._outputs)

    def finish(self) -> None:
        self._frames.drain()

    def _take(self, frames: list[Any]) -> None:
        before = self.diagnostics.processed
        self.each(self.TOPIC, self._observe)(thinned(frames))
        self.diagnostics.dropped += len(frames) - (self.diagnostics.processed - before)

    def _observe(self, message: Any) -> None:
        mount = self._transforms.mount(self.SENSOR, frame_of(message), stamp_of(message))
        if mount is None or (measurement := self.decode(message, mount)) is None:
            return
        with self.diagnostics.working():
            observation = self._stage.process(measurement)
        parts = wire.observation_parts(observation, self.settings.frames.base, self._previous)
        if not np.array_equal(mount, self._mount):
            self._mounts.publish(PoseStamped(header=parts[0].header, pose=messages.pose_message(mount)))
        for publisher, part in zip(self._outputs, parts, strict=True):
            publisher.publish(part)
        self._mount = mount
        self._previous = stamp_of(parts[0])
        self.diagnostics.sent(observation.stamp)
        self.show(observation)
