"""Keeps the wheels' pose continuous when their driver restarts, and counts from zero again."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.inertial.history import MAX_WHEEL_GAP_SECONDS

_MAX_SPEEDS = (5.0, 2 * math.pi)  # m/s and rad/s; no base drives faster indoors
_STAMP_JITTER_SECONDS = 0.1  # by which a step may have taken longer than its stamps say, as after a busy serial port
_MIN_PERIOD_SECONDS = 0.005  # no base reports faster; closer stamps came in a burst, and tell no speed
_MIN_SUDDEN_STEPS = (0.05, 0.15)  # m and rad beyond twice the step before; jitter and a lost sample explain less
_MAX_ACCELERATION = 3.0  # m/s^2 and rad/s^2, of a base that starts briskly
_MAX_FIRST_STEP = 0.05  # m or rad that a driver counts before its first message; a wider zero would be met by chance
_ZERO_TOLERANCE = 0.01  # m or rad beyond that step, for a base that gathers speed


class WheelOrigin:
    """Takes a step that no base can drive for a new origin of the wheels' frame.

    The true step is lost. Over a short time the base is taken to go on as it did, and over a long one to stand, as it
    does without a driver.
    """

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._last: tuple[float, Pose] | None = None  # the stamp and the pose, as the driver gave them
        self._first_from_base = np.eye(4)  # the same pose in the frame that the wheels began in
        self._has_restarted = False
        self._step = np.zeros(6)  # the latest that was driven, in the base's frame
        self._step_seconds = math.inf
        self._step_end = -math.inf

    def continued(self, rows: Floats) -> Floats:
        """These rows of stamp and pose, in the frame that the wheels began in."""
        rows = rows.copy()
        for row in rows:
            odom_from_base = pose.from_row(row[1:])
            step = self._step_to(float(row[0]), odom_from_base)
            if self._has_restarted:
                row[1:] = pose.to_row(self._first_from_base @ step)
            self._first_from_base = pose.from_row(row[1:]) if self._has_restarted else odom_from_base
        return rows

    def _step_to(self, stamp: float, odom_from_base: Pose) -> Pose:
        """The base's step from the last sample to this one."""
        last, self._last = self._last, (stamp, odom_from_base)
        if last is None or stamp <= last[0]:  # after a jump of the clock odometry starts afresh anyway
            return np.eye(4)
        seconds = stamp - last[0]
        last_from_base = pose.inverse(last[1]) @ odom_from_base
        step = pose.to_vector(last_from_base)
        if is_too_fast(step, seconds) or self._falls_to_zero(odom_from_base, step, seconds):
            self._note_restart(step)
            return self._likely_step(stamp, seconds)
        self._step, self._step_seconds, self._step_end = step, seconds, stamp
        return last_from_base

    def _falls_to_zero(self, odom_from_base: Pose, step: Floats, seconds: float) -> bool:
        """Whether the position or the heading changes suddenly, and each that does ends at zero.

        That shows a restart near the origin, or after a silence, whose step a base could have driven. A heading of
        zero alone is common, so a silence that ends with one shows nothing.
        """
        usual = pose.lengths(self._step)
        from_zero = math.hypot(*odom_from_base[:2, 3].tolist()), abs(pose.yaw_of(odom_from_base))
        at_zero = [from_zero[k] < min(usual[k], _MAX_FIRST_STEP) + _ZERO_TOLERANCE for k in range(2)]
        period = min(seconds, self._step_seconds) if at_zero[0] else seconds
        gained = _MAX_ACCELERATION * period**2 / 2
        lengths = pose.lengths(step)
        sudden = [k for k in range(2) if lengths[k] > 2 * usual[k] + _MIN_SUDDEN_STEPS[k] + gained]
        return bool(sudden) and all(at_zero[k] for k in sudden)

    def _note_restart(self, step: Floats) -> None:
        self._has_restarted = True
        distance, angle = pose.lengths(step)
        self._notices.warn(
            "wheels restarted",
            f"the wheel odometry jumped by {distance:.3g} m and {math.degrees(angle):.0f} degrees, as when its driver "
            "restarts, so that is taken as its new origin; wheels.restarts=false takes every step as driven",
        )

    def _likely_step(self, stamp: float, seconds: float) -> Pose:
        if stamp - self._step_end > MAX_WHEEL_GAP_SECONDS:
            return np.eye(4)
        in_burst = self._step_seconds < _MIN_PERIOD_SECONDS
        return pose.from_vector(self._step if in_burst else self._step * seconds / self._step_seconds)


def is_too_fast(step: Floats, seconds: float) -> bool:
    """Whether no base can drive this (6,) step in this time."""
    longest = seconds + _STAMP_JITTER_SECONDS
    return any(length > speed * longest for length, speed in zip(pose.lengths(step), _MAX_SPEEDS, strict=True))
