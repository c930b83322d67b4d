"""Telling the units of an IMU whose driver does not follow REP 145."""

import math
from collections.abc import Sequence

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.motion import GRAVITY

_NORMS = ((0.8, 1.25, GRAVITY), (5.0, 20.0, 1.0))
"""From, to and the factor to m/s^2, for the median length of the specific force."""
_WINDOW = 0.5
"""Seconds of samples that are judged together."""
_FIRST_SAMPLES = 16
_RESTING_RATE = 0.03
"""rad/s. A rate so low does no harm even if it later turns out to be degrees."""
_TRIAL = 5.0
"""Seconds at the start in which the subtler signs of degrees count. Later, a rare motion would mimic them one day."""
_CALM = 2.0
"""m/s^2 by which the specific force of a body that is not thrown about differs from gravity."""
_WILD_RATE = 10.0
"""rad/s. Nothing that carries a range sensor spins so fast and stays calm."""
_WILD_SAMPLES = 5
_UNSEEN_TILT = 0.5
"""rad that the gyro may claim within a window before the accelerometer must show an eighth of it."""
_ROUGH_RATE = 0.1
"""rad/s from sample to sample. A gyro's noise is a tenth of its accelerometer's or less, number for number."""


class Units:
    """The factors that take one IMU's numbers to SI. `accel` is 0 until gravity has been recognised."""

    def __init__(self, gyro_unit: str, notices: Notices) -> None:
        self.accel = 0.0
        self.gyro = math.radians(1) if gyro_unit == "deg" else 1.0
        self._open, self._notices = gyro_unit == "auto", notices
        self._recent = np.zeros((0, 7))
        self._watched = self._reviewed = 0.0

    def can_judge(self, rows: Sequence[Sequence[float]]) -> bool:
        """Whether these first raw rows are enough to go on: plainly at rest in SI units, or many enough to tell."""
        if self.accel or len(rows) >= _FIRST_SAMPLES or rows[-1][0] - rows[0][0] >= _WINDOW / 2:
            return True
        return all(
            math.hypot(*row[1:4]) < _RESTING_RATE and abs(math.hypot(*row[4:]) - GRAVITY) < _CALM for row in rows
        )

    def watch(self, rows: Floats) -> None:
        """Take raw rows of stamp, rate and specific force, before they are converted."""
        last = self._recent[-1, 0] if len(self._recent) else rows[0, 0]
        self._watched += min(max(rows[-1, 0] - last, 0.0), rows[-1, 0] - rows[0, 0] + _WINDOW)
        recent = np.concatenate((self._recent, rows)) if last < rows[0, 0] else rows
        due = not self.accel or (self._reviewed < _TRIAL and self._watched - self._reviewed >= _WINDOW)
        if due:
            self._reviewed = self._watched
            self._recognise_gravity(recent if self.accel else rows)
        if (
            self._open
            and self.accel
            and (_spins_wildly(recent, self.accel) or (due and _too_lively(recent, self.accel)))
        ):
            self.gyro, self._open = math.radians(1), False
            self._notices.warn(
                "gyro-unit", "the IMU's rates cannot be rad/s, so they are read as degrees; imu.gyro_unit sets the unit"
            )
        self._recent = recent[np.searchsorted(recent[:, 0], recent[-1, 0] - _WINDOW) :]

    def _recognise_gravity(self, rows: Floats) -> None:
        norm = float(np.median(np.linalg.norm(rows[:, 4:], axis=1)))
        factor = next((factor for low, high, factor in _NORMS if low < norm < high), 0.0)
        if factor and factor != self.accel and self.accel != 1.0:  # a start in free fall looks like g for a moment
            self.accel = factor
            if factor != 1.0:
                self._notices.warn("accel-unit", "the IMU's acceleration is in g, not m/s^2; it is converted")
        elif not self.accel and self._watched > 2 * _WINDOW and "no-gravity" not in self._notices.texts:
            self._notices.warn(
                "no-gravity",
                f"the IMU is set aside while its acceleration, {norm:.3g} long, is not gravity in m/s^2 or g; "
                "use its raw topic, with gravity left in",
            )


def _is_calm(force: Floats) -> bool:
    return bool(np.abs(np.linalg.norm(force, axis=1) - GRAVITY).max() < _CALM)


def _spins_wildly(rows: Floats, accel: float) -> bool:
    last = rows[-_WILD_SAMPLES:]
    wild = len(last) == _WILD_SAMPLES and np.abs(last[:, 1:4]).max(1).min() > _WILD_RATE
    return bool(wild) and _is_calm(rows[:, 4:] * accel)


def _too_lively(rows: Floats, accel: float) -> bool:
    """Whether the gyro, read as rad/s, shakes or tilts far more than the accelerometer bears out."""
    rate, force = rows[:, 1:4], rows[:, 4:] * accel
    if len(rows) < _WILD_SAMPLES or not _is_calm(force):
        return False
    rate_noise, force_noise = (np.abs(np.diff(part, 2, axis=0)).mean(0) for part in (rate, force))
    if np.median(rate_noise) > max(_ROUGH_RATE, force_noise.max()):
        return True
    up = force.mean(0) / GRAVITY
    turned = np.cumsum(rate[1:] * np.diff(rows[:, 0])[:, None], axis=0)
    claimed = np.linalg.norm(np.cross(turned, up), axis=1).max()
    seen = np.linalg.norm(np.ptp(force, axis=0)) / GRAVITY
    return bool(claimed > max(_UNSEEN_TILT, 8 * seen))
