"""Odometry's end of one front end: the three parts of each observation, joined by their stamp."""

import itertools
import math
import re
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import Image

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.frontend.observation import Observation, Sensor
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base.inputs import FRAME_QUEUE, latched, thinned
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.base.upstream import SimpleFilter, TimeSynchronizer
from planeslam_ros.nodes.transport import wire
from planeslam_ros.sensors.messages import pose_of, stamp_of

MAX_UNJOINED = 2 * FRAME_QUEUE  # messages of each part that wait for the others


class Joiner:
    """Calls `on_observation` with each, but for those that it drops, and counts, when too many have piled up.

    Attributes:
        sender: the front end's sensor, with its number unless it is the first: laser, laser_2 and so on.
        mounts: the latest, each with the stamp of the observation that it came with.
    """

    def __init__(self, node: Shell, sender: str, on_observation: Callable[[Observation], None]) -> None:
        if not re.fullmatch(r"(depth|lidar|laser)(_[0-9]+)?", sender):
            raise PlaneslamError(f"further_sensors names {sender[:60]!r}; write a kind and a number, as in laser_2")
        self._node = node
        self.sender = sender
        self.sensor = cast(Sensor, sender.partition("_")[0])
        self._on_observation = on_observation
        self._topic = f"planeslam/{sender}"
        self._filters = [SimpleFilter() for _ in wire.PARTS]
        self._synchroniser = TimeSynchronizer(self._filters, MAX_UNJOINED)
        self._synchroniser.registerCallback(lambda *parts: self._joined.append(parts))
        self._joined: list[Any] = []
        self.mounts: deque[tuple[float, Pose]] = deque(maxlen=FRAME_QUEUE)
        self._previous = math.nan
        self._draining = False
        self._inputs = [
            node.listen([PoseStamped], f"{self._topic}/mount", self._take_mounts, latched(FRAME_QUEUE), parked=True)
        ]
        self._textures: deque[Image] = deque(maxlen=FRAME_QUEUE)
        if self.sensor == "depth":
            self._inputs.append(node.listen([Image], f"{self._topic}/texture", self._take_textures, FRAME_QUEUE, True))
        self._parts = [
            node.listen([kind], f"{self._topic}/{part}", partial(self._take, place), FRAME_QUEUE, raw=True)
            for place, (part, kind) in enumerate(wire.PARTS.items())
        ]
        self._inputs += self._parts
        self._newest_stamps = [math.nan] * len(self._parts)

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
        is_whole = len(set(self._newest_stamps)) == 1
        for part in self._parts[:-1]:  # the last is sent last, so it alone need wake the node, unless it overtakes
            part.parked = is_whole
        kept = thinned(joined) if self.mounts else []
        self._node.diagnostics.dropped += len(joined) - len(kept)
        self._node.each(self._topic, self._hand_on)(kept)

    def _take_mounts(self, mounts: list[PoseStamped]) -> None:
        self.mounts.extendleft((stamp_of(mount), pose_of(mount.pose)) for mount in mounts)

    def _take_textures(self, images: list[Image]) -> None:
        self._textures.extend(images)

    def _take(self, place: int, parts: list[bytes]) -> None:
        waiting = self._synchroniser.queues[place]
        for part in map(wire.RawPart.of, parts):
            if (stamp := stamp_of(part)) < 0:  # the synchroniser would raise, and keep its lock for ever
                continue
            if len(waiting) >= MAX_UNJOINED:  # it would evict the lowest stamp, which after a jump back is the newest
                del waiting[next(iter(waiting))]
            self._newest_stamps[place] = stamp
            self._filters[place].signalMessage(part)
        if not self._draining:
            self.drain()

    def _hand_on(self, parts: wire.Parts) -> None:
        mount = next((mount for stamp, mount in self.mounts if stamp == stamp_of(parts[0])), self.mounts[0][1])
        observation = wire.observation(self.sensor, parts, mount, self._previous)
        self._previous = observation.stamp
        self._on_observation(self._with_texture(observation))

    def _with_texture(self, observation: Observation) -> Observation:
        """The latest of its camera that has come by now. None is waited for."""
        own = [image for image in self._textures if image.header.frame_id == observation.frame]
        due = [image for image in own if stamp_of(image) <= observation.stamp]
        if not due:
            return observation
        self._textures = deque((image for image in self._textures if not any(image is one for one in due)), FRAME_QUEUE)
        with self._node.surviving(f"{self._topic}/texture"):
            return replace(observation, texture=wire.texture(due[-1], observation.stamp))
        return observation


def check_twins(joiners: Sequence[Joiner], notices: Notices) -> None:
    """Warn of two front ends whose sensors have the very same mount, as when two drivers keep their default frame."""
    for one, other in itertools.combinations((joiner for joiner in joiners if joiner.mounts), 2):
        if one.sensor == other.sensor and np.array_equal(one.mounts[0][1], other.mounts[0][1]):
            text = "name each sensor once, and give each a frame_id of its own"
            notices.warn(f"twin {other.sender}", f"{other.sender} has the very mount of {one.sender}; {text}")
