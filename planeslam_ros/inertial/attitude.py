"""The orientation that the IMU gives by itself, for other nodes. Odometry does not use it."""

import math
from itertools import pairwise

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.motion import STANDARD_GRAVITY

_TIME_CONSTANT_SECONDS = 3.0  # over which gravity corrects the tilt: longer than a start, and shorter than drift
_SAMPLES_A_STEP = 5  # that are summed as one turn; their axes differ too little for the order to matter
_MAX_STEP_SECONDS = 0.5  # between two samples; the turn over a longer gap is unknown
_MAX_TILT = 0.25  # rad between the driver's vertical and ours; a hard stop tilts ours by less
_MAX_DISAGREEING_SECONDS = 5.0  # beyond that tilt, after which the driver's orientation is given up: ours has converged


class Attitude:
    """A complementary filter. It takes its heading from the driver's orientation while that agrees with gravity."""

    def __init__(self, notices: Notices) -> None:
        self.world_from_base: Floats | None = None
        self._notices = notices
        self._stamp = 0.0
        self._age = 0.0
        self._disagreeing_seconds = 0.0

    def advance(self, imu: Floats, by_driver: Floats | None) -> None:
        """Take conditioned rows, and the driver's `world_from_base` at the last of them if it gave one."""
        if self.world_from_base is None:
            force = imu[:, 4:].mean(0)
            self.world_from_base = pose.shortest_arc(force, pose.UP) if force.any() else np.eye(3)
            self._stamp = float(imu[0, 0])
        stamps = [self._stamp, *imu[:, 0].tolist()]
        steps = [late - early if 0 < late - early <= _MAX_STEP_SECONDS else 0.0 for early, late in pairwise(stamps)]
        rotation = self.world_from_base
        force_integral = np.zeros(3)
        for first in range(0, len(imu), _SAMPLES_A_STEP):
            some = slice(first, first + _SAMPLES_A_STEP)
            increment = np.dot(steps[some], imu[some, 1:])
            half = pose.exp(increment[:3] / 2)
            rotation = rotation.dot(half)
            force_integral += rotation.dot(increment[3:])
            rotation = rotation.dot(half)
        elapsed = sum(steps)
        self._stamp = stamps[-1]
        self._age += elapsed
        if elapsed:
            gain = min(elapsed / min(self._age, _TIME_CONSTANT_SECONDS), 1.0)  # at first, a plain mean
            x, y, _ = (force_integral / (elapsed * STANDARD_GRAVITY)).tolist()
            heading = 0.0 if by_driver is None else self._heading_error(by_driver.dot(rotation.T), elapsed)
            rotation = pose.exp(np.array([gain * y, -gain * x, 0.0])).dot(rotation)
            if heading:
                rotation = pose.exp(gain * heading * pose.UP).dot(rotation)
        self.world_from_base = rotation

    def _heading_error(self, theirs_from_ours: Floats, elapsed: float) -> float:
        if self._disagreeing_seconds > _MAX_DISAGREEING_SECONDS:
            return 0.0
        if theirs_from_ours[2, 2] > math.cos(_MAX_TILT):
            self._disagreeing_seconds = max(self._disagreeing_seconds - elapsed, 0.0)
            return math.atan2(theirs_from_ours[1, 0], theirs_from_ours[0, 0])
        self._disagreeing_seconds += elapsed
        if self._disagreeing_seconds > _MAX_DISAGREEING_SECONDS:
            self._notices.warn(
                "imu-orientation",
                "the IMU driver's orientation disagrees with its own gyro and gravity, and is ignored; "
                "tracking does not need it",
            )
        return 0.0
