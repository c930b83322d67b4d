"""The frames since the last keyframe, which the next one carries to mapping."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.estimators.estimator import TrackedFrame
from planeslam_ros.odometry.outputs import FRAME

INITIAL_CAPACITY = 256  # frames, which is seconds of any sensor; it doubles for a robot that stands


class FrameLog:
    """FRAME records. Until they are taken, a pose is relative to the last keyframe and `share` is seconds since it."""

    def __init__(self) -> None:
        self._records = np.zeros(INITIAL_CAPACITY, FRAME)
        self._count = 0
        self._keyframe_stamp: float | None = None

    def add(self, frame: TrackedFrame, odom_from_base: Pose, last_keyframe_from_base: Pose) -> None:
        """Record the next frame."""
        view, free = frame.view, frame.degeneracy
        if self._count == len(self._records):
            self._records = np.concatenate((self._records, self._records))
        self._records[self._count] = (
            view.stamp if view.recorded_stamp is None else view.recorded_stamp,
            pose.to_row(odom_from_base),
            pose.to_row(last_keyframe_from_base),
            self._seconds_since_keyframe(view.stamp),
            len(free.translations),
            len(free.rotations),
            free.weakest_axis,
            frame.textured and free.count > 0,
        )
        self._count += 1

    def raise_by(self, stamps: Floats, heights: Floats, up: Floats) -> None:
        """Move the frames along `up`, in the last keyframe's axes, by the height that a lift had at their time."""
        records = self._records[: self._count]
        seconds = stamps - (self._keyframe_stamp or 0.0)
        records["keyframe_from_base"][:, :3] += np.outer(np.interp(records["share"], seconds, heights), up)

    def take(self, stamp: float) -> np.ndarray:
        """The records, relative to the last of them, which has this stamp and becomes a keyframe."""
        records = self._records[: self._count].copy()
        rows = records["keyframe_from_base"].astype(float)
        records["keyframe_from_base"] = pose.compose_rows(pose.inverse(pose.from_row(rows[-1])), rows)
        records["share"] /= max(self._seconds_since_keyframe(stamp), 1e-9)
        records["share"][-1] = 1.0
        self._records = np.zeros(INITIAL_CAPACITY, FRAME)
        self._count = 0
        self._keyframe_stamp = stamp
        return records

    def _seconds_since_keyframe(self, stamp: float) -> float:
        return 0.0 if self._keyframe_stamp is None else stamp - self._keyframe_stamp
