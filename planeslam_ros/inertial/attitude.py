"""The orientation that the IMU gives by itself, for other nodes. Odometry does not use it."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.motion import GRAVITY

_UP = np.array([0.0, 0.0, 1.0])
_TIME_CONSTANT = 3.0
"""Seconds over which gravity corrects the tilt, and the driver the heading."""
_LONGEST_STEP = 0.5
"""Seconds. The turn over a longer gap is unknown."""
_TOLERATED_TILT = 0.25
"""rad between the driver's vertical and ours."""
_PATIENCE = 5.0
"""Seconds of disagreement after which the driver's orientation is given up for good."""


class Attitude:
    """A complementary filter. It takes its heading from the driver's orientation while that agrees with gravity."""

    def __init__(self, notices: Notices) -> None:
        self.world_from_base: Floats | None = None
        self._notices = notices
        self._stamp = self._age = self._disagreed = 0.0

    def advance(self, imu: Floats, claimed: Floats | None) -> None:
        """Take conditioned rows, and the driver's `world_from_base` at the last of them if it gave one."""
        if self.world_from_base is None:
            force = imu[:, 4:].mean(0)
            self.world_from_base, self._stamp = pose.shortest_arc(force, _UP) if force.any() else np.eye(3), imu[0, 0]
        rotation, impulse = self.world_from_base, np.zeros(3)
        steps = imu[:, 0] - np.concatenate(([self._stamp], imu[:-1, 0]))
        steps[(steps < 0) | (steps > _LONGEST_STEP)] = 0.0
        for turn, push in zip(imu[:, 1:4] * steps[:, None], imu[:, 4:] * steps[:, None], strict=True):
            rotation = rotation @ pose.exp(turn)
            impulse += rotation @ push
        elapsed = float(steps.sum())
        self._stamp, self._age = imu[-1, 0], self._age + elapsed
        if elapsed:
            gain = min(elapsed / min(self._age, _TIME_CONSTANT), 1.0)  # a plain mean until the time constant is reached
            tilt = impulse / (elapsed * GRAVITY)
            heading = 0.0 if claimed is None else self._heading_error(claimed @ rotation.T, elapsed)
            rotation = pose.exp(gain * heading * _UP) @ pose.exp(gain * np.array([tilt[1], -tilt[0], 0.0])) @ rotation
        self.world_from_base = rotation

    def _heading_error(self, theirs_from_ours: Floats, elapsed: float) -> float:
        if self._disagreed > _PATIENCE:
            return 0.0
        if theirs_from_ours[2, 2] > math.cos(_TOLERATED_TILT):
            self._disagreed = max(self._disagreed - elapsed, 0.0)
            return math.atan2(theirs_from_ours[1, 0], theirs_from_ours[0, 0])
        self._disagreed += elapsed
        if self._disagreed > _PATIENCE:
            self._notices.warn(
                "imu-orientation",
                "the IMU driver's orientation disagrees with its own gyro and gravity, and is ignored; "
                "tracking does not need it",
            )
        return 0.0
