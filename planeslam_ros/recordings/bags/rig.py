"""How a bag's sensors hang together, by its transforms and the settings."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from planeslam_ros import limits
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.recordings.bags.bag import Bag, Topic
from planeslam_ros.recordings.bags.deserialisation import TRANSFORMS, deserialise
from planeslam_ros.recordings.bags.survey import Source
from planeslam_ros.sensors import mounts
from planeslam_ros.sensors.joints import JointPath, LinkHistory
from planeslam_ros.sensors.measurements import WheelSample
from planeslam_ros.sensors.messages import frame_of, pose_of, stamp_of
from planeslam_ros.settings import RANGE_SECTIONS, Settings

_LOOK_AHEAD = (3.0, 60.0)
"""Seconds of /tf that are read in advance: always, and while a sensor is still not tied to the base."""


class Rig:
    """The mounts, as they stand at the present place in the bag.

    All static transforms, and the first of each link on /tf, are read in advance, so one that comes late still holds
    from the start.

    Attributes:
        base: the frame whose poses are estimated, as this bag calls it.
    """

    def __init__(self, bag: Bag, sources: list[Source], since: float, settings: Settings, notices: Notices) -> None:
        self._settings, self._notices = settings, notices
        self._tree = mounts.TransformTree()
        self._mounts: dict[tuple[str, str, str], Pose | None] = {}
        self._histories: dict[str, LinkHistory] = defaultdict(LinkHistory)
        self._watched: set[str] = set()
        self.base = self._base_name = settings.frames.base.lstrip("/")
        self._anchor: tuple[str, Pose] | None = None
        self.on_robot = False
        named = [(topic, topic.name.rpartition("/")[2]) for topic in bag.topics if topic.type in TRANSFORMS]
        static = [topic for topic, name in named if name == "tf_static"]
        moving = [topic for topic, name in named if name == "tf"]
        self.topics = static + moving
        for topic, _, data in bag.messages(static):
            self._take_first(topic, data)
        self._static = set(self._tree.links)
        sound = [source for source in sources if not source.flaw]
        frames = {source.frame for source in sound if source.sensor in (*RANGE_SECTIONS, "imu")}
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
        if other := self._other_base(sound):
            self.base = self._base_name = other
            mounts.tell_of_other_base(other, notices)

    def _other_base(self, sources: list[Source]) -> str:
        """For a robot without a base_link: the wheels' child frame, if a transform or a setting ties a sensor to it."""
        parents = {child: parent for child, (parent, _) in self._tree.links.items()}
        wheel_frames = [source.frame for source in sources if source.sensor == "wheels"]
        ranging = [source for source in sources if source.sensor in RANGE_SECTIONS]
        sensor_frames = {source.frame for source in ranging}
        if any(self._base_of(frame) for frame in sensor_frames):
            return ""
        bases = [
            base
            for base in mounts.other_bases(parents, wheel_frames, self._settings.frames)
            if base not in sensor_frames
        ]
        tied = [base for base in bases if any(self._ride_together(base, frame) for frame in sensor_frames)]
        is_given = any(self.is_placed(source.sensor, source.frame) for source in ranging)
        return next(iter(tied or (bases if is_given else [])), "")

    def _ride_together(self, one: str, other: str) -> bool:
        """Whether transforms tie two frames, and not by way of the world, as they do those of two robots."""
        path = self._tree.path(one, other)
        if path is None:
            return False
        worlds = (self._settings.frames.odom.lstrip("/"), self._settings.frames.map.lstrip("/"), "world")
        parents = [self._tree.links[child][0] for child in (*path[0], *path[1])]
        return not any(mounts.is_called(parent, world) for parent in parents for world in worlds)

    def is_elsewhere(self, frame: str) -> bool:
        """Whether transforms place a sensor on another robot, or in the building."""
        if any(self._ride_together(start, frame) for start, _ in self._routes()):
            return False
        return bool(self._base_of(frame)) or any(self._tree.path(start, frame) for start, _ in self._routes())

    def is_base(self, frame: str) -> bool:
        """Whether this is a frame of the robot's body, and so no sensor's own."""
        return frame == self.base or mounts.is_called(frame, mounts.FOOTPRINT)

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
        except PlaneslamError as error:
            notices.warn("transform", f"the transform to {link.child_frame_id} was skipped: {error}")
            return None
        self._tree.tie(frame_of(link), link.child_frame_id.lstrip("/"), parent_from_child)
        return parent_from_child

    def _base_of(self, frame: str) -> str:
        """The base that a frame is tied to, nearest first: frames.base itself, or it under a robot's prefix."""
        names = {name for name in (*self._tree.frames, frame) if mounts.is_called(name, self._base_name)}
        paths = [(sum(map(len, path)), name) for name in names if (path := self._tree.path(name, frame))]
        return min(paths)[1] if paths else ""

    def is_placed(self, sensor: str, frame: str) -> bool:
        """Whether a setting or a transform ties this sensor to a base."""
        own = self._settings.of(sensor, self._settings.label(sensor, frame, first=True))
        return bool(getattr(own, "mount", ()) or self._base_of(frame))

    def anchor(self, sensor: str, frame: str, label: str) -> None:
        """Name the main range sensor. If no transform ties it to the base, the others are placed through it."""
        given, base = self._settings.of(sensor, label).mount, self._base_of(frame)
        self.base, self.on_robot = base or self.base, bool(base or given)
        if not base:
            self._anchor = frame, mounts.mount_from_setting(given) if given else np.eye(4)

    def _routes(self) -> list[tuple[str, Pose]]:
        """The frames whose place on the base is known without the tree, with that place."""
        return ([(self.base, np.eye(4))] if self.on_robot else []) + ([self._anchor] if self._anchor else [])

    def _lookup(self, _: str, frame: str, moved: Mapping[str, Pose] | None = None) -> Pose | None:
        """`base_from_frame`, whatever the base is called here."""
        for start, base_from_start in self._routes():
            if (found := self._tree.lookup(start, frame, moved)) is not None:
                return base_from_start @ found
        return None

    def _links_to(self, frame: str) -> list[str]:
        """The child frames of the links that `_lookup` follows."""
        paths = (path for start, _ in self._routes() if (path := self._tree.path(start, frame)))
        return next(([*path[0], *path[1]] for path in paths), [])

    def _watching_lookup(self, base: str, frame: str) -> Pose | None:
        self._watched.update(self._links_to(frame))
        return self._lookup(base, frame)

    def place(self, sensor: str, frame: str) -> Pose | None:
        """`base_from_sensor` of a further sensor that may never be used, so that nothing is said or followed."""
        return mounts.find_mount(sensor, frame, self._settings, self._lookup, frame)

    def mount(self, sensor: str, frame: str, label: str = "") -> Pose | None:
        """`base_from_sensor`, or None if it is unknown. For "wheels" it is `frame_from_base`."""
        if (sensor, frame, label) not in self._mounts:
            limits.FRAMES.check(len(self._mounts) + 1, "the list of the sensors' frames")
            if sensor == "wheels":
                found = self._watching_lookup(self.base, frame or self.base)
                mount = None if found is None else pose.inverse(found)
            else:
                mount = mounts.find_mount(sensor, frame, self._settings, self._watching_lookup, label)
            self._mounts[sensor, frame, label] = mount
        return self._mounts[sensor, frame, label]

    @property
    def may_have_joints(self) -> bool:
        """Whether any mount that was asked for hangs on a link that comes on /tf."""
        return not self._watched <= self._static

    def joint(self, frame: str, stamp: float, seconds: float) -> JointPath | None:
        """How a frame moves on the base for so long around a stamp, if it does."""
        moving = [child for child in self._links_to(frame) if self._histories[child].moves_near(stamp)]
        return JointPath.around(stamp, seconds, partial(self._mount_at, frame, moving)) if moving else None

    def _mount_at(self, frame: str, moving: list[str], stamp: float) -> Pose | None:
        return self._lookup(self.base, frame, {child: self._histories[child].at(stamp) for child in moving})

    def foresee(self, message: Any) -> None:
        """Note a TFMessage ahead of its turn: a joint's angles during a sweep may be logged after the sweep."""
        for link in message.transforms:
            child = link.child_frame_id.lstrip("/")
            if child in self._watched and child not in self._static:
                with contextlib.suppress(PlaneslamError):  # it is reported when its turn comes
                    self._histories[child].add(stamp_of(link), pose_of(link.transform))

    def odometry_link(self) -> str:
        """The frame that /tf moves in frames.odom and that the base is fixed to; empty if there is none."""
        odom = self._settings.frames.odom.lstrip("/")
        for child, (parent, _) in self._tree.links.items():
            if child not in self._static and mounts.is_called(parent, odom):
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
