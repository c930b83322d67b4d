"""The pose in `odom`, which follows the filter's but never jumps (REP 105)."""

import math

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.small_matrices import propagated

CATCH_UP_SPEED = 0.1  # m/s at which a correction is taken in: a small share of a robot's own speed
CATCH_UP_RATE = 0.1  # rad/s, likewise; it levels a start that is 12 degrees off in two seconds
MAX_CATCH_UP_SECONDS = 0.25  # of one step, so that a silence of the sensor does not end in a jump
TILT_SIGMAS = 2.45  # the 95% quantile of a tilt about two axes


class OdomFrame:
    """Moves the published pose by each step of the base, and only slowly towards where the filter has the base.

    The two part when sight returns and corrects the past, and when the direction of gravity becomes better known.

    Attributes:
        odom_from_base: the pose last published, here or by a process that this one replaces; None before the first.
    """

    def __init__(self) -> None:
        self.odom_from_base: Pose | None = None
        self._odom_from_world: Pose = np.eye(4)
        self._lag = np.zeros(6)
        self._follows_imu = False

    def begin(self, world_from_base: Pose) -> Pose:
        """The first pose of a session. The filter starts at its own origin, but `odom` goes on where it was."""
        if self.odom_from_base is None:
            self.odom_from_base = world_from_base
        else:
            self._odom_from_world = self.odom_from_base @ pose.inverse(world_from_base)
        self._lag = np.zeros(6)
        self._follows_imu = False
        return self.odom_from_base

    def level(self, up: Floats, sigma: float, pivot: Floats) -> float:
        """Tilt `odom` about the base, which is at `pivot` in the filter's world, so that `up` becomes its z.

        A start counts as level until the IMU is sure that it was not: a robot on a floor is more nearly level than an
        accelerometer of unknown bias can tell. Returns the angle by which it is tilted now.
        """
        rotation = self._odom_from_world[:3, :3]
        tilt = pose.shortest_arc(rotation @ up, pose.UP)
        angle = math.hypot(*pose.log(tilt).tolist())
        self._follows_imu = self._follows_imu or angle > TILT_SIGMAS * sigma
        if not self._follows_imu:
            return 0.0
        levelled = tilt @ rotation
        self._odom_from_world = pose.make(levelled, self._odom_from_world[:3, 3] + (rotation - levelled) @ pivot)
        return angle

    def step(self, previous_from_base: Pose, world_from_base: Pose, seconds: float) -> Pose:
        """The next pose."""
        assert self.odom_from_base is not None
        target = self._odom_from_world.dot(world_from_base)
        lag = pose.difference(target, self.odom_from_base.dot(previous_from_base))
        seconds = min(seconds, MAX_CATCH_UP_SECONDS)
        self._lag[:3] = _shortened(lag[:3], CATCH_UP_SPEED * seconds)
        self._lag[3:] = _shortened(lag[3:], CATCH_UP_RATE * seconds)
        self.odom_from_base = pose.nudged(target, -self._lag)
        return self.odom_from_base

    def covariance(self, in_world: Floats) -> Floats:
        """The filter's 6x6 covariance in `odom`'s axes. What is still to be taken in counts as an error."""
        axes = pose.turn_axes(self._odom_from_world[:3, :3])
        return propagated(axes, in_world) + self._lag[:, None] * self._lag


def _shortened(vector: Floats, length: float) -> Floats:
    norm = math.hypot(*vector.tolist())
    return vector * (1 - length / norm) if norm > length else np.zeros(3)
