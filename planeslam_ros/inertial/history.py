"""The recent samples of the IMU and the wheels, to be asked for by time."""

import math
from itertools import pairwise

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.inertial.motion import IMU_COLUMNS, WHEEL_COLUMNS, Motion

KEPT_SECONDS = 11.0  # a little over the longest silence of a range sensor that odometry bridges
MAX_IMU_GAP_SECONDS = 0.25  # a longer gap can hide a whole jolt or turn, so it is not interpolated
MAX_WHEEL_GAP_SECONDS = 2.0  # the wheels give poses, so a gap loses only the shape of the way between them
MAX_OVERHANG_SECONDS = 0.06  # past the first or last sample, for which it still holds: over a period of a 20 Hz IMU
NOISE_SAMPLES = 64  # that the noise is measured on, which gives it to about a tenth
DIFFERENCE_ORDER = 4  # differences of this order leave little of a real motion,
DIFFERENCE_GAIN = math.comb(2 * DIFFERENCE_ORDER, DIFFERENCE_ORDER)  # and this many times white noise's variance


class MotionHistory:
    """A few seconds of Motion.

    Attributes:
        imu_delay: by how many seconds the IMU's stamps are taken to be late.
    """

    def __init__(self) -> None:
        self.imu = np.zeros((0, IMU_COLUMNS))
        self.wheels = np.zeros((0, WHEEL_COLUMNS))
        self.lever = np.zeros(3)
        self.imu_delay = 0.0

    def add(self, motion: Motion) -> None:
        """Append a batch. One that starts before the newest sample replaces what it overlaps: the clock went back."""
        if len(motion.imu):
            self.imu = _appended(self.imu, motion.imu)
            self.lever = motion.lever
        if len(motion.wheels):
            self.wheels = _appended(self.wheels, motion.wheels)

    def replace(self, motion: Motion) -> None:
        """Take a batch in place of all that is kept of the aids in it."""
        if len(motion.imu):
            self.imu = self.imu[:0]
        if len(motion.wheels):
            self.wheels = self.wheels[:0]
        self.add(motion)

    def awaits(self, stamp: float, since: float) -> bool:
        """Whether a source that was still running at `since` has yet to reach `stamp`."""
        sources = (self.imu, self.imu_delay), (self.wheels, 0.0)
        return any(len(rows) and since - MAX_IMU_GAP_SECONDS < rows[-1, 0] - delay < stamp for rows, delay in sources)

    def imu_between(self, start: float, end: float) -> Floats | None:
        """The IMU's rows, with one interpolated at either end; None if it does not cover the time."""
        imu = self.imu
        start = start + self.imu_delay
        end = end + self.imu_delay
        if len(imu) < 2 or start < imu[0, 0] - MAX_OVERHANG_SECONDS or end > imu[-1, 0] + MAX_OVERHANG_SECONDS:
            return None
        first, last = imu[:, 0].searchsorted((start, end), "right").tolist()
        first = min(max(first - 1, 0), len(imu) - 2)
        last = min(max(last, 1), len(imu) - 1)
        rows = imu[first : last + 1].copy()
        if any(late - early > MAX_IMU_GAP_SECONDS for early, late in pairwise(rows[:, 0].tolist())):
            return None
        rows[0] = _between(rows[0], rows[1], start)
        rows[-1] = _between(rows[-2], rows[-1], end)
        rows[:, 0] -= self.imu_delay
        return rows

    def imu_noise(self) -> tuple[float, float]:
        """The white noise densities that the latest samples show, of gyro and accelerometer; vibration counts."""
        rows = self.imu[-NOISE_SAMPLES:]
        if len(rows) < NOISE_SAMPLES:
            return 0.0, 0.0
        squares = np.diff(rows[:, 1:], DIFFERENCE_ORDER, axis=0) ** 2
        period = (rows[-1, 0] - rows[0, 0]) / (len(rows) - 1)
        scale = period / DIFFERENCE_GAIN
        return math.sqrt(squares[:, :3].mean() * scale), math.sqrt(squares[:, 3:].mean() * scale)

    def wheels_at(self, stamp: float) -> Pose | None:
        """The base's pose by the wheels; None if they do not cover the instant."""
        wheels = self.wheels
        if len(wheels) < 2 or not wheels[0, 0] - MAX_OVERHANG_SECONDS <= stamp <= wheels[-1, 0] + MAX_OVERHANG_SECONDS:
            return None
        after = min(max(int(wheels[:, 0].searchsorted(stamp)), 1), len(wheels) - 1)
        early, late = wheels[after - 1 : after + 1].tolist()
        if late[0] == stamp:
            return pose.from_row(wheels[after, 1:])
        if late[0] - early[0] > MAX_WHEEL_GAP_SECONDS:
            return None
        share = (stamp - early[0]) / (late[0] - early[0])
        return pose.interpolate_rows(early[1:], late[1:], share)


def _appended(rows: Floats, batch: Floats) -> Floats:
    oldest, newest = rows[:, 0].searchsorted((batch[0, 0] - KEPT_SECONDS, batch[0, 0])).tolist()
    return np.concatenate((rows[max(min(oldest, newest - 2), 0) : newest], batch))


def _between(early: Floats, late: Floats, stamp: float) -> Floats:
    row = early + (late - early) * min(max((stamp - early.item(0)) / (late.item(0) - early.item(0)), 0.0), 1.0)
    row[0] = stamp
    return row
