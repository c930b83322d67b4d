"""The front ends' nodes: a driver's messages in, the three parts of an observation out."""

import math
import threading
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, LaserScan, PointCloud2
from visualization_msgs.msg import MarkerArray

from planeslam_ros import warmup
from planeslam_ros.frontend.depth.frontend import DepthFrontend
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.frontend.lidar.frontend import LidarFrontend
from planeslam_ros.frontend.observation import Observation, Sensor
from planeslam_ros.geometry.arrays import Bytes, Pose
from planeslam_ros.nodes import markers, messages, wire
from planeslam_ros.nodes.inputs import FRAME_QUEUE, latched, thinned
from planeslam_ros.nodes.shell import Shell
from planeslam_ros.nodes.transforms import Transforms
from planeslam_ros.sensors.clouds import CloudDecoder
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.images import COLOUR_AGE, decode_colour
from planeslam_ros.sensors.messages import decode_scan, frame_of, stamp_of

COLOUR_QUEUE = 4


class FrontendNode(Shell):
    """What the three share. A subclass names its sensor and topic, builds `_stage`, and decodes."""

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
        self._mount, self._previous = np.zeros((4, 4)), math.nan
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
        self.health.values["heard"] = all(publisher.get_subscription_count() for publisher in self._outputs)

    def finish(self) -> None:
        self._frames.drain()

    def _take(self, frames: list[Any]) -> None:
        before = self.health.processed
        self.each(self.TOPIC, self._observe)(thinned(frames))
        self.health.dropped += len(frames) - (self.health.processed - before)

    def _observe(self, message: Any) -> None:
        mount = self._transforms.mount(self.SENSOR, frame_of(message), stamp_of(message))
        if mount is None or (measurement := self.decode(message, mount)) is None:
            return
        with self.health.working():
            observation = self._stage.process(measurement)
        parts = wire.observation_parts(observation, self.settings.frames.base, self._previous)
        if not np.array_equal(mount, self._mount):
            self._mounts.publish(PoseStamped(header=parts[0].header, pose=messages.placed(mount)))
        for publisher, part in zip(self._outputs, parts, strict=True):
            publisher.publish(part)
        self._mount, self._previous = mount, stamp_of(parts[0])
        self.health.sent(observation.stamp)
        self.show(observation)


class DepthFrontendNode(FrontendNode):
    """Depth images. The last camera_info is kept, and so are a few colour images: neither is ever waited for."""

    SENSOR, TOPIC, KINDS = "depth", "depth/image", (Image, CompressedImage, PointCloud2)
    FIXED, LIVE = (*FrontendNode.FIXED, "colour"), ("depth.",)

    def __init__(self, name: str, stop: threading.Event) -> None:
        super().__init__(name, stop)
        self._infos: deque[CameraInfo] = deque(maxlen=1)
        self._colours: deque[Image] = deque(maxlen=COLOUR_QUEUE)
        self._info = self.listen([CameraInfo], "depth/camera_info", self._infos.extend, 1, parked=True)
        self._colour = None
        if self.options.colour:
            self._colour = self.listen(self.KINDS[:2], "colour/image", self._colours.extend, COLOUR_QUEUE, parked=True)

    def configure(self) -> None:
        self._decoder = DepthDecoder(self.settings.depth, self.notices, self._frames.name)
        self._stage = DepthFrontend(self.settings.depth, self.notices)

    def decode(self, message: Any, base_from_sensor: Pose) -> Any:
        self._info.drain()
        if self._infos:
            self._decoder.set_info(self._infos[0])
        if not (self._decoder.ready or isinstance(message, PointCloud2)):
            text = f"{self._info.name} has not come; remap depth/camera_info, or set depth.intrinsics"
            self.health.lacks("camera_info", text)
            return None
        self.health.has("camera_info")
        return self._decoder.decode(message, base_from_sensor, self._colour_at(stamp_of(message)))

    def tick(self) -> None:
        super().tick()
        if self._colour is not None:
            self._colour.drain()
            self.expect(self._colour)

    def _colour_at(self, stamp: float) -> Bytes | None:
        if self._colour is not None:
            self._colour.drain()
        nearest = min(self._colours, key=lambda image: abs(stamp_of(image) - stamp), default=None)
        if nearest is not None and abs(stamp_of(nearest) - stamp) <= COLOUR_AGE:
            with self.surviving("colour/image"):
                return decode_colour(nearest)
        return None


class LidarFrontendNode(FrontendNode):
    """A spinning lidar's clouds."""

    SENSOR, TOPIC, KINDS, LIVE = "lidar", "points", (PointCloud2,), ("lidar.",)

    def __init__(self, name: str, stop: threading.Event) -> None:
        super().__init__(name, stop)
        self._corner = self.create_publisher(MarkerArray, "planeslam/corner", 1)

    def configure(self) -> None:
        self._decoder, self._stage = CloudDecoder(self.notices), LidarFrontend(self.settings.lidar, self.notices)

    def decode(self, message: Any, base_from_sensor: Pose) -> Any:
        sweep = self._decoder.decode(message, base_from_sensor)
        self.health.values["point times"] = self._decoder.timing
        return sweep

    def show(self, observation: Observation) -> None:
        if (tracker := self._stage.corners) is not None and self._corner.get_subscription_count():
            header = messages.header(observation.stamp, self.settings.frames.base)
            self._corner.publish(markers.corner(header, tracker.corner, tracker.corner_is_real))


class LaserFrontendNode(FrontendNode):
    """A 2D laser's scans."""

    SENSOR, TOPIC, KINDS, LIVE = "laser", "scan", (LaserScan,), ("laser.",)

    def configure(self) -> None:
        self._stage = LaserFrontend(self.settings.laser, self.notices)

    def decode(self, message: Any, base_from_sensor: Pose) -> Any:
        return decode_scan(message, base_from_sensor)
