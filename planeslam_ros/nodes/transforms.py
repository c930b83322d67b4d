"""Listening to TF."""

from collections.abc import Callable
from functools import partial

import numpy as np
from rclpy.time import Time
from tf2_msgs.msg import TFMessage

from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.inputs import latched
from planeslam_ros.nodes.shell import Shell
from planeslam_ros.nodes.upstream import Buffer, TransformException
from planeslam_ros.sensors.messages import pose_of, stamp_of
from planeslam_ros.sensors.mounts import find_mount, missing_mount

QUEUE = 100  # messages, as in tf2_ros
JUMP_BACK = 1.0  # s by which a link's stamp falls when the clock has been set back


class Transforms:
    """A tf2 buffer that is filled when it is asked, or, given `on_change`, as messages come."""

    def __init__(self, node: Shell, on_change: Callable[[], None] | None = None) -> None:
        self._node, self._on_change, self._buffer = node, on_change, Buffer()
        self._stamps: dict[str, float] = {}
        self._sources = (
            node.listen([TFMessage], "/tf_static", node.each("/tf_static", self._take_static), latched(QUEUE)),
            node.listen([TFMessage], "/tf", node.each("/tf", self._take), QUEUE, parked=on_change is None),
        )

    def catch_up(self) -> None:
        """Take in what is waiting."""
        for source in self._sources:
            source.drain()

    def at(self, target: str, source: str, stamp: float = 0.0) -> tuple[float, Pose] | None:
        """The stamp and `target_from_source` at an instant, by default the latest; None if TF does not tell."""
        target, source, time = target.lstrip("/"), source.lstrip("/"), Time(nanoseconds=max(round(stamp * 1e9), 0))
        try:
            found = self._buffer.lookup_transform_core(target, source, time)
        except TransformException:
            return None
        return stamp_of(found), pose_of(found.transform)

    def lookup(self, target: str, source: str, stamp: float = 0.0) -> Pose | None:
        """`target_from_source` at the stamp, or else the latest: tracking does not wait for TF."""
        if target.lstrip("/") == source.lstrip("/"):
            return np.eye(4)
        found = self.at(target, source, stamp) or self.at(target, source)
        return None if found is None else found[1]

    def mount(self, sensor: str, frame: str, stamp: float) -> Pose | None:
        """`base_from_sensor`. While there is none, the diagnostics say so."""
        node = self._node
        self.catch_up()
        mount = find_mount(sensor, frame, node.settings, partial(self.lookup, stamp=stamp), node.notices)
        if mount is None:
            node.health.lacks(f"the {sensor} mount", missing_mount(sensor, frame, node.settings))
        else:
            node.health.has(f"the {sensor} mount")
        return mount

    def _take_static(self, message: TFMessage) -> None:
        for link in message.transforms:
            self._buffer.set_transform_static(link, "/tf_static")

    def _take(self, message: TFMessage) -> None:
        for link in message.transforms:
            if (stamp := stamp_of(link)) < self._stamps.get(link.child_frame_id, stamp) - JUMP_BACK:
                self._buffer.clear()
                self._stamps.clear()
            self._buffer.set_transform(link, "/tf")
            self._stamps[link.child_frame_id] = stamp
        if self._on_change is not None:
            self._on_change()
