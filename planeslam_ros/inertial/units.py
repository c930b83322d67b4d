"""Telling the units of an IMU whose driver does not follow REP 145."""

import math
from collections.abc import Sequence

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.motion import STANDARD_GRAVITY

# From, to and the factor to m/s^2, for the median length of the specific force: about 1 in g, or about 9.8.
_FORCE_UNITS = ((0.8, 1.25, STANDARD_GRAVITY), (5.0, 20.0, 1.0))
_BATCH_SECONDS = 0.5  # of samples that are tested together: a stride, over which the specific force averages to gravity
_MIN_SAMPLES = 16  # for a first test of an IMU that is not plainly at rest; fewer give no median to go by
_RESTING_RATE = 0.03  # rad/s; a rate so low does no harm even if it later turns out to be degrees
_TRIAL_SECONDS = 5.0  # at the start, in which the subtler signs of degrees count; later a rare motion would mimic them
_CALM_FORCE = 2.0  # m/s^2 by which the specific force of a body that is not thrown about differs from gravity
_MAX_RATE = 10.0  # rad/s; nothing that carries a range sensor spins so fast and stays calm
_MAX_RATE_SAMPLES = 5  # in a row above that rate, so that a glitch does not count
_MAX_UNSEEN_TILT = 0.5  # rad that the gyro may claim within a batch, before the accelerometer must show some of it
_MAX_TILT_RATIO = 8  # of the gyro's tilt to the accelerometer's; about midway, as a factor, between 1 and degrees' 57
_MAX_RATE_NOISE = (
    0.1  # rad/s from sample to sample; in SI units a gyro's noise is a tenth of its accelerometer's or less
)


class Units:
    """The factors that take one IMU's numbers to SI. `accel` is 0 until gravity has been recognised."""

    def __init__(self, gyro_unit: str, notices: Notices) -> None:
        self.accel = 0.0
        self.gyro = math.radians(1) if gyro_unit == "deg" else 1.0
        self._gyro_undecided = gyro_unit == "auto"
        self._notices = notices
        self._recent = np.zeros((0, 7))
        self._seconds = self._tested_at = 0.0

    def can_tell_from(self, rows: Sequence[Sequence[float]]) -> bool:
        """Whether these first raw rows are enough to go on: plainly at rest in SI units, or many enough to tell."""
        if self.accel or len(rows) >= _MIN_SAMPLES or rows[-1][0] - rows[0][0] >= _BATCH_SECONDS / 2:
            return True
        return all(
            math.hypot(*row[1:4]) < _RESTING_RATE and abs(math.hypot(*row[4:]) - STANDARD_GRAVITY) < _CALM_FORCE
            for row in rows
        )

    def inspect(self, rows: Floats) -> None:
        """Take raw rows of stamp, rate and specific force, before they are converted."""
        last = self._recent[-1, 0] if len(self._recent) else rows[0, 0]
        self._seconds += min(max(rows[-1, 0] - last, 0.0), rows[-1, 0] - rows[0, 0] + _BATCH_SECONDS)
        recent = np.concatenate((self._recent, rows)) if last < rows[0, 0] else rows
        due = not self.accel or (self._tested_at < _TRIAL_SECONDS and self._seconds - self._tested_at >= _BATCH_SECONDS)
        if due:
            self._tested_at = self._seconds
            self._recognise_gravity(recent if self.accel else rows)
        if self._gyro_undecided and self.accel and self._shows_degrees(recent, due):
            self.gyro = math.radians(1)
            self._gyro_undecided = False
            self._notices.warn(
                "gyro-unit", "the IMU's rates cannot be rad/s, so they are read as degrees; imu.gyro_unit sets the unit"
            )
        self._recent = recent[recent[:, 0].searchsorted(recent[-1, 0] - _BATCH_SECONDS) :]

    def _shows_degrees(self, rows: Floats, thoroughly: bool) -> bool:
        return _spins_too_fast(rows, self.accel) or (thoroughly and _contradicts_accelerometer(rows, self.accel))

    def _recognise_gravity(self, rows: Floats) -> None:
        norm = float(np.median(np.linalg.norm(rows[:, 4:], axis=1)))
        factor = next((factor for low, high, factor in _FORCE_UNITS if low < norm < high), 0.0)
        if factor and factor != self.accel and self.accel != 1.0:  # a start in free fall looks like g for a moment
            self.accel = factor
            if factor != 1.0:
                self._notices.warn("accel-unit", "the IMU's acceleration is in g, not m/s^2; it is converted")
        elif not self.accel and self._seconds > 2 * _BATCH_SECONDS and "no-gravity" not in self._notices.texts:
            self._notices.warn(
                "no-gravity",
                f"the IMU is set aside while its acceleration, {norm:.3g} long, is not gravity in m/s^2 or g; "
                "use its raw topic, with gravity left in",
            )


def _is_calm(force: Floats) -> bool:
    return bool(np.abs(np.linalg.norm(force, axis=1) - STANDARD_GRAVITY).max() < _CALM_FORCE)


def _spins_too_fast(rows: Floats, accel: float) -> bool:
    last = rows[-_MAX_RATE_SAMPLES:, 1:4].tolist()
    too_fast = len(last) == _MAX_RATE_SAMPLES and all(max(map(abs, rate)) > _MAX_RATE for rate in last)
    return too_fast and _is_calm(rows[:, 4:] * accel)


def _contradicts_accelerometer(rows: Floats, accel: float) -> bool:
    """Whether the gyro, read as rad/s, shakes or tilts far more than the accelerometer bears out."""
    rate = rows[:, 1:4]
    force = rows[:, 4:] * accel
    if len(rows) < _MAX_RATE_SAMPLES or not _is_calm(force):
        return False
    rate_noise, force_noise = (np.abs(np.diff(part, 2, axis=0)).mean(0) for part in (rate, force))
    if np.median(rate_noise) > max(_MAX_RATE_NOISE, force_noise.max()):
        return True
    up = force.mean(0) / STANDARD_GRAVITY
    turned = np.cumsum(rate[1:] * np.diff(rows[:, 0])[:, None], axis=0)
    by_gyro = np.linalg.norm(np.cross(turned, up), axis=1).max()
    by_accelerometer = np.linalg.norm(np.ptp(force, axis=0)) / STANDARD_GRAVITY
    return bool(by_gyro > max(_MAX_UNSEEN_TILT, _MAX_TILT_RATIO * by_accelerometer))
