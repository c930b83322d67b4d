"""Listening to TF, and sending on it."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.time import Time
from tf2_msgs.msg import TFMessage

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base import cdr, messages, raw
from planeslam_ros.nodes.base.frame_limit import FrameLimit
from planeslam_ros.nodes.base.inputs import SILENCE_SECONDS, latched
from planeslam_ros.nodes.base.raw import TfLink
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.base.static_links import StaticLinks
from planeslam_ros.nodes.base.upstream import Buffer, TransformException
from planeslam_ros.sensors.joints import JointPath
from planeslam_ros.sensors.messages import check_pose, pose_of, stamp_of
from planeslam_ros.sensors.mounts import find_mount, missing_mount
from planeslam_ros.settings import section_name

QUEUE = 100  # messages, as in tf2_ros
HISTORY_SECONDS = 10.0  # of a moving link, as in tf2_ros
MAX_UNUSED = 2000  # transforms of a link that nothing has asked for: that history at 200 Hz
DISCOVERY_SECONDS = 3.0  # in which DDS finds a publisher, and a launch file's other nodes start
JUMP_BACK_SECONDS = 1.0  # by which a link's stamp falls when the clock has been set back


def link(stamp: float, parent: str, child: str, parent_from_child: Pose) -> TfLink:
    """One link of TF."""
    return TfLink(stamp, parent, child, tuple(pose.to_row(parent_from_child).tolist()))


class Broadcaster:
    """Sends on /tf, and knows its own links when they come back: rclpy does not tell who sent a message."""

    def __init__(self, node: Shell) -> None:
        self._publisher = node.create_publisher(TFMessage, "/tf", QUEUE)
        self._sent: deque[TfLink] = deque(maxlen=4 * QUEUE)

    def send(self, *links: TfLink) -> None:
        """In one message."""
        self._publisher.publish(raw.write_links(links))
        for stamp, parent, child, row in links:  # as they will come back
            self._sent.appendleft(TfLink(cdr.as_sent(stamp), parent.lstrip("/"), child.lstrip("/"), row))

    def has_sent(self, link: TfLink) -> bool:
        """Whether this is one of the latest links that were sent here."""
        return link in self._sent


class Transforms:
    """A tf2 buffer that is filled when it is asked, and only with the links that the answer needs.

    What `own` has sent is left out.

    Attributes:
        moving: /tf, which is parked.
    """

    def __init__(self, node: Shell, own: Broadcaster | None = None) -> None:
        self._node = node
        self._started_at = time.monotonic()
        self._own = own
        self._buffer = Buffer()
        self._on_change: Callable[[], None] | None = None
        self._stamps: dict[str, float] = {}
        self._parents: dict[str, str] = {}
        self._heard_at: dict[str, float] = {}
        self._unused: dict[str, deque[TfLink]] = defaultdict(lambda: deque(maxlen=MAX_UNUSED))
        self._static_poses: dict[tuple[str, str], Pose] = {}
        self._static_links = StaticLinks()
        self._limit = FrameLimit(node.notices, self._set_static)
        self._limit.need(node.settings.frames.base, node.settings.frames.odom)
        take_static = node.each("/tf_static", self._take_static)
        self._static = node.listen([TFMessage], "/tf_static", take_static, latched(QUEUE), parked=True, raw=True)
        self.moving = node.listen([TFMessage], "/tf", node.each("/tf", self._take), QUEUE, parked=True, raw=True)
        self._is_moving_fresh = False
        node.every_tick(self._tick)

    def catch_up(self) -> None:
        """Take in what is waiting."""
        self._static.drain()
        self.moving.drain()

    def watch(self, on_change: Callable[[], None] | None) -> None:
        """Forget the links that move, and call this after each message that is taken from /tf. None ends that."""
        self._on_change = None
        self.catch_up()
        self._forget()
        self._on_change = on_change

    @property
    def has_waited(self) -> bool:
        """Whether there has been time to hear every transform that is published."""
        return time.monotonic() - self._started_at > DISCOVERY_SECONDS

    @property
    def parents(self) -> Mapping[str, str]:
        """The parent of each frame that has been heard of."""
        return self._parents

    def ancestry(self, frame: str) -> list[str]:
        """The frame, its parent, and so on up to the root of its tree."""
        chain = [frame]
        while (parent := self._parents.get(chain[-1])) is not None and parent not in chain:
            chain.append(parent)
        return chain

    def is_sent(self, child: str) -> bool:
        """Whether another node sends this frame's link to its parent: a static one, or a moving one of late."""
        return time.monotonic() - self._heard_at.get(child, -math.inf) < SILENCE_SECONDS

    def is_static(self, child: str) -> bool:
        """Whether this frame's link to its parent came on /tf_static."""
        return self._heard_at.get(child) == math.inf

    def at(self, target: str, source: str, stamp: float = 0.0) -> tuple[float, Pose] | None:
        """The stamp and `target_from_source` at an instant, by default the latest; None if TF does not tell."""
        frames = target.lstrip("/"), source.lstrip("/")
        self._limit.need(*frames)
        moving = [child for child in self._between(*frames) if not self.is_static(child)]
        if not moving and frames in self._static_poses:
            return stamp, self._static_poses[frames].copy()
        for child in moving:
            for link in self._unused.pop(child, ()):
                self._buffer.set_transform(_message(link), "/tf")
        whole, nanoseconds = cdr.split_stamp(max(stamp, 0.0))
        try:
            found = self._buffer.lookup_transform_core(*frames, Time(seconds=whole, nanoseconds=nanoseconds))
        except TransformException:
            return None
        if not moving:
            self._static_poses[frames] = pose_of(found.transform)
        return stamp_of(found), pose_of(found.transform)

    def lookup(self, target: str, source: str, stamp: float = 0.0) -> Pose | None:
        """`target_from_source` at the stamp, or else the latest: tracking does not wait for TF."""
        if target.lstrip("/") == source.lstrip("/"):
            return np.eye(4)
        found = self.at(target, source, stamp) or self.at(target, source)
        return None if found is None else found[1]

    def mount(self, sensor: str, frame: str, stamp: float, label: str = "") -> Pose | None:
        """`base_from_sensor`. While there is none, the diagnostics say so."""
        node, thing = self._node, f"the {section_name(sensor, label)} mount"
        self._static.drain()
        if not (self._is_moving_fresh and self._is_fixed(frame)):
            self._is_moving_fresh = True
            self.moving.drain()
        mount = find_mount(sensor, frame, node.settings, partial(self.lookup, stamp=stamp), label)
        if mount is None:
            node.diagnostics.set_warning(thing, missing_mount(sensor, frame, node.settings, label=label))
        else:
            node.diagnostics.clear_warning(thing)
        return mount

    def joint(self, frame: str, stamp: float, seconds: float) -> JointPath | None:
        """How a frame moves on the base for so long around a stamp, if it does, and as far as TF has told yet."""
        base = self._node.settings.frames.base

        def mount_at(instant: float) -> Pose | None:
            found = self.at(base, frame, instant)
            return None if found is None else found[1]

        latest = self.at(base, frame)
        is_static = latest is None or not latest[0]
        return None if is_static else JointPath.around(stamp, seconds, mount_at)

    def _is_fixed(self, frame: str) -> bool:
        """Whether static links alone tie this frame to the base. Then it is enough to read /tf once a tick."""
        return all(map(self.is_static, self._between(self._node.settings.frames.base.lstrip("/"), frame)))

    def _tick(self) -> None:
        self._static.drain()
        self._is_moving_fresh = False

    def _between(self, target: str, source: str) -> set[str]:
        """The frames whose links to their parents tie these two."""
        return set(self.ancestry(target)) ^ set(self.ancestry(source))

    def _take_static(self, serialised: bytes) -> None:
        for link in self._static_links.changes(serialised):
            self._set_static(link)

    def _set_static(self, link: TfLink) -> None:
        if not self._limit.admits(link, is_static=True):
            return
        self._buffer.set_transform_static(_message(link), "/tf_static")
        self._unused.pop(link.child, None)
        self._static_poses.clear()
        self._note(link, math.inf)

    def _take(self, serialised: bytes) -> None:
        for link in raw.read_links(serialised):
            if (self._own is not None and self._own.has_sent(link)) or not self._limit.admits(link):
                continue
            check_pose(link.row)
            if link.stamp < self._stamps.get(link.child, link.stamp) - JUMP_BACK_SECONDS:
                self._forget()
            self._keep(link)
            self._stamps[link.child] = link.stamp
            self._note(link, time.monotonic())
        if self._on_change is not None:
            self._on_change()

    def _keep(self, link: TfLink) -> None:
        unused = self._unused[link.child]
        unused.append(link)
        if link.stamp - unused[0].stamp > HISTORY_SECONDS:
            unused.popleft()

    def _note(self, link: TfLink, heard_at: float) -> None:
        self._parents[link.child] = link.parent
        self._heard_at[link.child] = heard_at

    def _forget(self) -> None:
        self._buffer.clear()
        self._unused.clear()
        self._stamps.clear()


def _message(link: TfLink) -> TransformStamped:
    return messages.transform(link.stamp, link.parent, link.child, pose.from_row(np.array(check_pose(link.row))))
