"""Where the sensors sit on the base: from a setting, or from the tree of transforms."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from planeslam_ros import limits
from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.sensors.messages import frame_of, pose_of
from planeslam_ros.settings import Settings, section_name
from planeslam_ros.settings.frames import FrameSettings

Lookup = Callable[[str, str], Pose | None]
"""Gives `target_from_source` for a target and a source frame, or None if nothing ties them."""

FOOTPRINT = "base_footprint"
"""REP 120's name for the base's place on the floor."""
_UPWARD_COSINE = 0.999
"""Within 2.5 degrees."""
NED_SUFFIX = "_ned"
ENU_FROM_NED = np.diag([1.0, -1.0, -1.0, 1.0])
"""Half a turn about x, between a body's forward-left-up and forward-right-down axes."""


class TransformTree:
    """The latest transform of each frame to its parent."""

    def __init__(self, is_limited: bool = True) -> None:
        self.links: dict[str, tuple[str, Pose]] = {}
        self._is_limited = is_limited
        self._named: set[str] = set()

    def add(self, message: Any) -> None:
        """Take every transform of a TFMessage."""
        for link in message.transforms:
            self.tie(frame_of(link), link.child_frame_id.lstrip("/"), pose_of(link.transform))

    def tie(self, parent: str, child: str, parent_from_child: Pose) -> None:
        """Hang a frame from a parent."""
        if self._is_limited and (new := {parent, child} - self._named):
            limits.FRAMES.check(len(self._named) + len(new), "the tree of transforms")
            self._named |= new
        self.links[child] = parent, parent_from_child

    @property
    def frames(self) -> list[str]:
        """The name of every frame, sorted."""
        return sorted({*self.links, *(parent for parent, _ in self.links.values())})

    def path(self, target: str, source: str) -> tuple[list[str], list[str]] | None:
        """The frames whose links lead up from the target, and from the source, to the ancestor that they share."""
        above_target, above_source = self._ancestry(target), self._ancestry(source)
        for steps, frame in enumerate(above_source):
            if frame in above_target:
                return above_target[: above_target.index(frame)], above_source[:steps]
        return None

    def lookup(self, target: str, source: str, moved: Mapping[str, Pose] | None = None) -> Pose | None:
        """`target_from_source`, or None if nothing ties them. The links in `moved` stand in for the latest."""
        path = self.path(target.lstrip("/"), source.lstrip("/"))
        if path is None:
            return None
        ancestor_from_target, ancestor_from_source = (self._along(frames, moved or {}) for frames in path)
        return pose.inverse(ancestor_from_target) @ ancestor_from_source

    def _ancestry(self, frame: str) -> list[str]:
        chain = {frame: None}
        while frame in self.links and (frame := self.links[frame][0]) not in chain:
            chain[frame] = None
        return list(chain)

    def _along(self, frames: list[str], moved: Mapping[str, Pose]) -> Pose:
        result = np.eye(4)
        for frame in frames:
            result = moved.get(frame, self.links[frame][1]) @ result
        return result


def mount_from_setting(values: Sequence[float]) -> Pose:
    """The pose of `x y z roll pitch yaw`, with the angles about fixed axes as in URDF."""
    roll, pitch, yaw = (pose.exp(axis * angle) for axis, angle in zip(np.eye(3), values[3:], strict=True))
    return pose.make(yaw @ pitch @ roll, np.array(values[:3], float))


def setting_from_mount(mount: Pose) -> tuple[float, ...]:
    """The inverse of `mount_from_setting`."""
    yaw = pose.yaw_of(mount) if math.hypot(mount[0, 0], mount[1, 0]) > 1e-9 else 0.0
    rest = pose.planar(0.0, 0.0, -yaw) @ mount
    return (*mount[:3, 3].tolist(), math.atan2(-rest[1, 2], rest[1, 1]), math.atan2(-rest[2, 0], rest[0, 0]), yaw)


def find_mount(sensor: str, frame: str, settings: Settings, lookup: Lookup, label: str = "") -> Pose | None:
    """`base_from_sensor` of "depth", "lidar", "laser" or "imu": its setting if there is one, else its transform."""
    if given := settings.of(sensor, label).mount:
        return mount_from_setting(given)
    base = settings.frames.base
    mount = lookup(base, frame)
    if mount is None and frame.endswith(NED_SUFFIX):  # REP 145; drivers seldom publish that frame
        mount = lookup(base, frame.removesuffix(NED_SUFFIX))
        return None if mount is None else mount @ ENU_FROM_NED
    return mount


def check_optical_axis(base_from_camera: Pose, frame: str, notices: Notices) -> None:
    """Warn once of a camera that its transform points straight up."""
    if base_from_camera[2, 2] > _UPWARD_COSINE and "optical-axis" not in notices.texts:
        notices.warn(
            "optical-axis",
            "the camera's optical axis is the base's z, so it looks at the ceiling; if it does not, the transform to "
            f"{frame} lacks the optical rotation: set depth.mount to x,y,z,-1.5708,0,-1.5708",
        )


def missing_mount(sensor: str, frame: str, settings: Settings, base: str = "", label: str = "") -> str:
    """What to tell a user whose sensor has no mount. `base` names a frame that stands in for frames.base."""
    frames = f"{base or settings.frames.base} to {frame or 'an unnamed frame'}"
    return f"no transform from {frames}; publish it or set {section_name(sensor, label)}.mount"


def is_called(frame: str, name: str) -> bool:
    """Whether a frame has this name, perhaps under a robot's prefix."""
    return frame == name or frame.endswith("/" + name)


def other_bases(parents: Mapping[str, str], wheel_frames: Sequence[str], frames: FrameSettings) -> list[str]:
    """The frames that could serve a robot that has no base_link, the best first; none if frames.base is set.

    `parents` gives each frame's parent on TF, and `wheel_frames` are the child frames of the odometry topics.
    """
    known = {*parents, *parents.values(), *wheel_frames}
    if frames.base != FrameSettings.base or any(is_called(frame, frames.base) for frame in known):
        return []
    in_odom = [child for child, parent in parents.items() if is_called(parent, frames.odom.lstrip("/"))]
    footprints = sorted(frame for frame in known if is_called(frame, FOOTPRINT))
    return [frame for frame in (*wheel_frames, *in_odom, *footprints) if frame]


def tell_of_other_base(base: str, notices: Notices) -> None:
    """Say that one of `other_bases` was taken."""
    notices.warn(
        "other base",
        f"there is no {FrameSettings.base}, so {base} serves as the base; frames.base={base} says so from the start",
    )
