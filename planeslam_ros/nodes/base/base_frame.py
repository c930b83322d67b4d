"""The base of a robot that has no base_link. `odometry` chooses it, so that all nodes take the same."""

import math
import time

from nav_msgs.msg import Odometry
from std_msgs.msg import String

from planeslam_ros.nodes.base.inputs import Input, latched
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.base.transforms import Transforms
from planeslam_ros.sensors.mounts import other_bases, tell_of_other_base
from planeslam_ros.settings import RANGE_SECTIONS
from planeslam_ros.settings.frames import FrameSettings

BASE_FRAME = "planeslam/base_frame"
WAITING_SECONDS = 2.0  # for a base_link to appear once another frame could serve: DDS finds a publisher in that time


def follow_base_frame(node: Shell) -> None:
    """Have a node take the base that `odometry` chooses, unless its own frames.base is set."""

    def take(chosen: list[String]) -> None:
        if chosen[-1].data and node.settings.frames.base == FrameSettings.base:
            node.set_base_frame(chosen[-1].data)

    node.every_tick(node.listen([String], BASE_FRAME, take, latched(), parked=True).drain)


class BaseFrameChoice:
    """Takes the wheels' child frame for the base, if there is no base_link and the sensors can be placed on it."""

    def __init__(self, node: Shell, transforms: Transforms) -> None:
        self._node = node
        self._transforms = transforms
        self._wheels: Input | None = None
        self._wheel_frames: list[str] = []
        self._lacking_since = math.inf

    def tick(self, tracking: bool) -> None:
        """Look again. `tracking` says that observations come, so that some front end knows its mount."""
        if self._node.settings.frames.base != FrameSettings.base or self._has_base():
            return
        self._hear_wheels()
        usable = self._usable_bases(tracking)
        self._lacking_since = min(self._lacking_since, time.monotonic()) if usable else math.inf
        if time.monotonic() - self._lacking_since > WAITING_SECONDS:
            self._node.set_base_frame(usable[0])
            self._node.create_publisher(String, BASE_FRAME, latched()).publish(String(data=usable[0]))
            tell_of_other_base(usable[0], self._node.notices)

    def _usable_bases(self, tracking: bool) -> list[str]:
        settings, parents = self._node.settings, self._transforms.parents
        bases = other_bases(parents, self._wheel_frames, settings.frames)
        tied = [base for base in bases if base in parents.values()]
        if any(getattr(settings, sensor).mount for sensor in RANGE_SECTIONS):
            return tied or bases
        return [] if tracking else tied

    def _has_base(self) -> bool:
        parents = self._transforms.parents
        return FrameSettings.base in (*parents, *parents.values(), *self._wheel_frames)

    def _hear_wheels(self) -> None:
        if self._wheels is None:
            self._wheels = self._node.listen([Odometry], "wheel/odom", self._take_wheels, 1, parked=True)
        self._wheels.drain()
        self._transforms.catch_up()

    def _take_wheels(self, samples: list[Odometry]) -> None:
        self._wheel_frames = [samples[-1].child_frame_id.lstrip("/")]
