"""Odometry's end of one front end: the three parts of each observation, joined by their stamp."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseStamped

from planeslam_ros.frontend.observation import Observation, Sensor
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base.inputs import FRAME_QUEUE, latched, thinned
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.base.upstream import SimpleFilter, TimeSynchronizer
from planeslam_ros.nodes.transport import wire
from planeslam_ros.sensors.messages import pose_of, stamp_of

MAX_UNJOINED = 2 * FRAME_QUEUE  # messages of each part that wait for the others


class Joiner:
    """Calls `on_observation` with each, but for those that it drops, and counts, when too many have piled up."""

    def __init__(self, node: Shell, sensor: Sensor, on_observation: Callable[[Observation], None]) -> None:
        self._node = node
        self._sensor = sensor
        self._on_observation = on_observation
        self._topic = f"planeslam/{sensor}"
        self._filters = [SimpleFilter() for _ in wire.PARTS]
        self._synchroniser = TimeSynchronizer(self._filters, MAX_UNJOINED)
        self._synchroniser.registerCallback(lambda *parts: self._joined.append(parts))
        self._joined: list[Any] = []
        self._mount: Pose | None = None
        self._previous = math.nan
        self._draining = False
        self._inputs = [node.listen([PoseStamped], f"{self._topic}/mount", self._take_mount, latched(), parked=True)]
        for place, (part, kind) in enumerate(wire.PARTS.items()):
            self._inputs.append(node.listen([kind], f"{self._topic}/{part}", partial(self._take, place), FRAME_QUEUE))

    @property
    def silent(self) -> bool:
        """Whether the front end has sent nothing for some seconds."""
        return self._inputs[-1].silent

    def drain(self) -> None:
        """Join and hand on all that is waiting."""
        self._draining = True
        for source in self._inputs:
            source.drain()
        joined = self._joined
        self._joined = []
        self._draining = False
        kept = [] if self._mount is None else thinned(joined)
        self._node.diagnostics.dropped += len(joined) - len(kept)
        self._node.each(self._topic, self._hand_on)(kept)

    def _take_mount(self, mounts: list[PoseStamped]) -> None:
        self._mount = pose_of(mounts[-1].pose)

    def _take(self, place: int, parts: list[Any]) -> None:
        waiting = self._synchroniser.queues[place]
        for part in parts:
            if stamp_of(part) < 0:  # the synchroniser would raise, and keep its lock for ever
                continue
            if len(waiting) >= MAX_UNJOINED:  # it would evict the lowest stamp, which after a jump back is the newest
                del waiting[next(iter(waiting))]
            self._filters[place].signalMessage(part)
        if not self._draining:
            self.drain()

    def _hand_on(self, parts: wire.Parts) -> None:
        assert self._mount is not None
        observation = wire.observation(self._sensor, parts, self._mount, self._previous)
        self._previous = observation.stamp
        self._on_observation(observation)
