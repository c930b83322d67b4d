"""Keeps `odom` from jumping (REP 105) when odometry starts afresh at its own origin."""

import math
from dataclasses import replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.odometry.outputs import Estimate, Keyframe


class Continuity:
    """Moves each session so that it begins where the last one ended.

    Attributes:
        last: the pose last published, by this process or by the one that it replaces.
    """

    def __init__(self) -> None:
        self.last: Pose | None = None
        self._odom_from_session = np.eye(4)

    def estimate(self, estimate: Estimate) -> Estimate:
        """The next estimate, in `odom`."""
        keyframe = estimate.keyframe
        if self.last is not None and keyframe is not None and keyframe.number == 0:
            turn = self.last[:3, :3] @ estimate.odom_from_base[:3, :3].T
            if "imu" in estimate.aid:  # the new session knows which way is up
                turn = pose.planar(0.0, 0.0, math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1]))[:3, :3]
            self._odom_from_session = pose.make(turn, self.last[:3, 3] - turn @ estimate.odom_from_base[:3, 3])
        self.last = self._odom_from_session @ estimate.odom_from_base
        axes = pose.turn_axes(self._odom_from_session[:3, :3])
        keyframe = None if keyframe is None else self.keyframe(keyframe)
        return replace(
            estimate, odom_from_base=self.last, covariance=axes @ estimate.covariance @ axes.T, keyframe=keyframe
        )

    def keyframe(self, keyframe: Keyframe) -> Keyframe:
        """A keyframe of the present session, in `odom`."""
        frames = keyframe.frames.copy()
        frames["odom_from_base"] = pose.compose_rows(self._odom_from_session, frames["odom_from_base"].copy())
        return replace(keyframe, odom_from_base=self._odom_from_session @ keyframe.odom_from_base, frames=frames)
