"""How a bag's sensors hang together, by its transforms and the settings."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.recordings.bags.bag import Bag, Topic
from planeslam_ros.recordings.bags.deserialisation import TRANSFORMS, deserialise
from planeslam_ros.sensors.measurements import WheelSample
from planeslam_ros.sensors.messages import frame_of, pose_of, stamp_of
from planeslam_ros.sensors.mounts import TransformTree, find_mount, mount_from_setting
from planeslam_ros.settings import Settings

_LOOK_AHEAD = (3.0, 60.0)
"""Seconds of /tf that are read in advance: always, and while a sensor is still not tied to the base."""


class Rig:
    """The mounts, as they stand at the present place in the bag.

    All static transforms, and the first of each link on /tf, are read in advance, so one that comes late still holds
    from the start.
    """

    def __init__(self, bag: Bag, frames: set[str], since: float, settings: Settings, notices: Notices) -> None:
        self._settings, self._notices = settings, notices
        self._tree = TransformTree()
        self._mounts: dict[tuple[str, str], Pose | None] = {}
        self._watched: set[str] = set()
        self._base = settings.frames.base.lstrip("/")
        self._anchor: tuple[str, Pose] | None = None
        self.on_robot = False
        named = [(topic, topic.name.rpartition("/")[2]) for topic in bag.topics if topic.type in TRANSFORMS]
        static = [topic for topic, name in named if name == "tf_static"]
        moving = [topic for topic, name in named if name == "tf"]
        self.topics = static + moving
        for topic, _, data in bag.messages(static):
            self._take_first(topic, data)
        self._static = set(self._tree.links)
        first, known = math.nan, 0
        for topic, time, data in bag.messages(moving, since):
            first = time if math.isnan(first) else first
            self._take_first(topic, data)
            if time - first > _LOOK_AHEAD[0] and known != len(self._tree.links):
                known = len(self._tree.links)
                if all(self._base_of(frame) for frame in frames):
                    break
            if time - first > _LOOK_AHEAD[1]:
                break

    def _take_first(self, topic: Topic, data: memoryview) -> None:
        try:
            links = deserialise(topic, data).transforms
        except PlaneslamError:  # it is reported when its turn comes
            return
        for link in links:
            if link.child_frame_id.lstrip("/") not in self._tree.links:
                self._tie(link, Notices())

    def _tie(self, link: Any, notices: Notices) -> Pose | None:
        try:
            parent_from_child = pose_of(link.transform)
            self._tree.tie(frame_of(link), link.child_frame_id.lstrip("/"), parent_from_child)
        except PlaneslamError as error:
            notices.warn("transform", f"the transform to {link.child_frame_id} was skipped: {error}")
            return None
        return parent_from_child

    def _base_of(self, frame: str) -> str:
        """The base that a frame is tied to, nearest first: frames.base itself, or it under a robot's prefix."""
        base = self._settings.frames.base.lstrip("/")
        names = {name for name in (*self._tree.frames, frame) if name == base or name.endswith("/" + base)}
        paths = [(sum(map(len, path)), name) for name in names if (path := self._tree.path(name, frame))]
        return min(paths)[1] if paths else ""

    def is_placed(self, sensor: str, frame: str) -> bool:
        """Whether a setting or a transform ties this sensor to a base."""
        return bool(getattr(getattr(self._settings, sensor), "mount", ()) or self._base_of(frame))

    def anchor(self, sensor: str, frame: str) -> None:
        """Name the main range sensor. If no transform ties it to the base, the others are placed through it."""
        given, base = getattr(self._settings, sensor).mount, self._base_of(frame)
        self._base, self.on_robot = base or self._base, bool(base or given)
        if not base:
            self._anchor = frame, mount_from_setting(given) if given else np.eye(4)

    def _routes(self) -> list[tuple[str, Pose]]:
        """The frames whose place on the base is known without the tree, with that place."""
        return ([(self._base, np.eye(4))] if self.on_robot else []) + ([self._anchor] if self._anchor else [])

    def _lookup(self, _: str, frame: str) -> Pose | None:
        """`base_from_frame`, whatever the base is called here."""
        for start, base_from_start in self._routes():
            if (path := self._tree.path(start, frame)) and (found := self._tree.lookup(start, frame)) is not None:
                self._watched.update(*path)
                return base_from_start @ found
        return None

    def mount(self, sensor: str, frame: str) -> Pose | None:
        """`base_from_sensor`, or None if it is unknown. For "wheels" it is `frame_from_base`."""
        if (sensor, frame) not in self._mounts:
            if sensor == "wheels":
                found = self._lookup(self._base, frame or self._base)
                mount = None if found is None else pose.inverse(found)
            else:
                notices = self._notices if self.on_robot else Notices()  # a camera's own z is its optical axis
                mount = find_mount(sensor, frame, self._settings, self._lookup, notices)
            self._mounts[sensor, frame] = mount
        return self._mounts[sensor, frame]

    def odometry_link(self) -> str:
        """The frame that /tf moves in frames.odom and that the base is fixed to; empty if there is none."""
        odom = self._settings.frames.odom.lstrip("/")
        for child, (parent, _) in self._tree.links.items():
            if child not in self._static and (parent == odom or parent.endswith("/" + odom)):
                paths = (self._tree.path(child, start) for start, _ in self._routes())
                if any(path is not None and not path[0] for path in paths):
                    return child
        return ""

    def update(self, message: Any, odometry_link: str) -> Iterator[WheelSample]:
        """Follow a TFMessage, and give the wheels' pose if it holds their link."""
        for link in message.transforms:
            child = link.child_frame_id.lstrip("/")
            if child in self._watched or child == odometry_link:
                before = self._tree.links.get(child)
                parent_from_child = self._tie(link, self._notices)
                if child in self._static and before and not np.allclose(before[1], self._tree.links[child][1]):
                    self._notices.warn("static twice", f"two static transforms place {child}; the later one is used")
                if child in self._watched:
                    self._mounts.clear()
                elif parent_from_child is not None and (child_from_base := self.mount("wheels", child)) is not None:
                    yield WheelSample(stamp_of(link), parent_from_child @ child_from_base)
