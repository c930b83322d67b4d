"""The robot's pose in `map` at every frame, though the pose graph holds keyframes only."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.small_matrices import diagonal, eigh, propagated
from planeslam_ros.odometry.outputs import FilterPose, Keyframe

MAX_FRAMES = 2000  # a minute of a camera, by which mapping may be behind odometry
_NO_GROWTH = np.zeros((6, 6))  # of a covariance


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the graph has the newest keyframe.

    Attributes:
        fixed: the last keyframe that a closure, a search or the map's origin fixed in every direction.
        fixed_covariance: 6x6 in the map's fixed axes, of that fix alone. It is wide where it rests on a hint.
    """

    keyframe: Keyframe
    map_from_base: Pose
    fixed: Keyframe
    fixed_covariance: Floats


class LivePose:
    """Carries the newest keyframe's place in the map on to the newest frame, by the filter's own poses.

    The published `odom` will not do: it is still taking in corrections that the keyframe's place holds already.

    Attributes:
        map_from_odom: as of the newest frame; None while not localised.
    """

    def __init__(self) -> None:
        self.map_from_odom: Pose | None = None
        self._frames: deque[FilterPose] = deque(maxlen=MAX_FRAMES)
        self._placement: Placement | None = None
        self._at_keyframe: FilterPose | None = None
        self._at_fix: FilterPose | None = None

    @property
    def newest(self) -> FilterPose | None:
        """The frame last followed."""
        return self._frames[-1] if self._frames else None

    def follow(self, frame: FilterPose) -> None:
        """Take odometry's next frame."""
        self._frames.append(frame)
        self._update()

    def place(self, placement: Placement | None) -> None:
        """Take the graph's latest placement; None if it has no place for the robot."""
        before = self._placement
        self._placement = placement
        if placement is None or before is None or not _same(placement.keyframe, before.keyframe):
            self._at_keyframe = None
        if placement is None or before is None or not _same(placement.fixed, before.fixed):
            self._at_fix = None
        self._update()

    def covariance(self, of_keyframe: Floats) -> Floats:
        """6x6 in the map's fixed axes, given the graph's for the newest keyframe.

        The graph takes its links' errors as unrelated, which in a blind stretch they are not. So this is the wider,
        along each direction, of the graph's covariance and of odometry's since the last fix.
        """
        assert self._placement is not None
        since_keyframe, since_fix = self._growths(self._at_keyframe, self._at_fix)
        by_graph = of_keyframe + since_keyframe
        by_odometry = self._placement.fixed_covariance + since_fix
        return by_graph + _positive_part(by_odometry - by_graph)

    def _update(self) -> None:
        placement = self._placement
        newest = self.newest
        if placement is None:
            self.map_from_odom = None
        elif newest is None:
            self.map_from_odom = placement.map_from_base @ pose.inverse(placement.keyframe.odom_from_base)
        elif newest.session == placement.keyframe.session:
            self._at_keyframe = self._at_keyframe or self._frame_of(placement.keyframe)
            self._at_fix = self._at_fix or self._frame_of(placement.fixed)
            world_from_keyframe = _world_from_odom(self._at_keyframe or newest) @ placement.keyframe.odom_from_base
            self.map_from_odom = placement.map_from_base @ pose.inverse(world_from_keyframe) @ _world_from_odom(newest)
        elif all(frame.session != placement.keyframe.session for frame in self._frames):
            self.map_from_odom = None  # the place is an earlier run's, whose `odom` was another

    def _frame_of(self, keyframe: Keyframe) -> FilterPose | None:
        """The keyframe's own frame, or the oldest of this session since; None if the keyframe has overtaken it."""
        session = self._frames[-1].session
        oldest = None
        for frame in reversed(self._frames):
            if frame.session != session or (keyframe.session == session and frame.stamp < keyframe.stamp):
                break
            oldest = frame
        return oldest

    def _growths(self, *frames: FilterPose | None) -> list[Floats]:
        """The covariance that odometry has gained since each frame, in the map's fixed axes."""
        newest = self.newest
        if newest is None or self.map_from_odom is None:
            return [_NO_GROWTH for _ in frames]
        map_from_base = self.map_from_odom.dot(newest.odom_from_base)
        axes = pose.turn_axes(map_from_base[:3, :3].dot(newest.world_from_base[:3, :3].T))
        return [
            _NO_GROWTH
            if since is None or since.session != newest.session
            else propagated(axes, _positive_part(newest.covariance_since(since)))
            for since in frames
        ]


def _world_from_odom(frame: FilterPose) -> Pose:
    return frame.world_from_base @ pose.inverse(frame.odom_from_base)


def _same(one: Keyframe, other: Keyframe) -> bool:
    return (one.session, one.number) == (other.session, other.number)


@kernel
def _positive_part(symmetric: Floats) -> Floats:
    """The matrix without its negative eigenvalues."""
    values, axes = eigh(symmetric)
    kept = diagonal(len(values), 0.0)
    for k, value in enumerate(values):
        kept[k, k] = max(value, 0.0)
    return propagated(axes, kept)
