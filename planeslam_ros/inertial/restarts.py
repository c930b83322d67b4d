"""Keeps the wheels' pose continuous when their driver restarts, and counts from zero again."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.inertial.history import MAX_WHEEL_GAP_SECONDS

Row = list[float]
"""A stamp, and `x y z qx qy qz qw`."""

_MAX_SPEED, _MAX_RATE = 5.0, 2 * math.pi  # m/s and rad/s; no base drives faster indoors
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
        self._last: Row | None = None  # as the driver gave it
        self._driven: tuple[Row, Row] | None = None  # the ends of the latest step that was driven
        self._usual = 0.0, 0.0  # its distance and its angle
        self._first_from_base: Pose | None = None  # the last pose in the frame that they began in, after a restart

    def continued(self, rows: Floats) -> Floats:
        """These rows of stamp and pose, in the frame that the wheels began in."""
        continued = rows.copy()
        for k, row in enumerate(rows.tolist()):
            if self._last is not None and row[0] > self._last[0]:  # after a jump of the clock odometry starts afresh
                self._follow(self._last, row)
            self._last = row
            if self._first_from_base is not None:
                continued[k, 1:] = pose.to_row(self._first_from_base)
        return continued

    def _follow(self, last: Row, row: Row) -> None:
        seconds, lengths = row[0] - last[0], pose.lengths_between_rows(last[1:], row[1:])
        if is_too_fast(lengths, seconds) or self._falls_to_zero(row, lengths, seconds):
            self._note_restart(*lengths)
            first_from_last = _pose_of(last) if self._first_from_base is None else self._first_from_base
            self._first_from_base = first_from_last @ self._likely_step(row[0], seconds)
            return
        self._driven, self._usual = (last, row), lengths
        if self._first_from_base is not None:
            moved = self._first_from_base @ pose.between(_pose_of(last), _pose_of(row))
            self._first_from_base = pose.from_row(pose.to_row(moved))  # which keeps its rotation orthonormal

    def _falls_to_zero(self, row: Row, lengths: tuple[float, float], seconds: float) -> bool:
        """Whether the position or the heading changes suddenly, and each that does ends at zero.

        That shows a restart near the origin, or after a silence, whose step a base could have driven. A heading of
        zero alone is common, so a silence that ends with one shows nothing.
        """
        usual = self._usual
        excess = [lengths[k] - 2 * usual[k] - _MIN_SUDDEN_STEPS[k] for k in range(2)]
        if max(excess) <= 0:
            return False
        from_zero = math.hypot(*row[1:3]), abs(pose.yaw_of(_pose_of(row)))
        at_zero = [from_zero[k] < min(usual[k], _MAX_FIRST_STEP) + _ZERO_TOLERANCE for k in range(2)]
        period = seconds
        if at_zero[0] and self._driven is not None:
            period = min(seconds, self._driven[1][0] - self._driven[0][0])
        sudden = [k for k in range(2) if excess[k] > _MAX_ACCELERATION * period**2 / 2]
        return bool(sudden) and all(at_zero[k] for k in sudden)

    def _note_restart(self, distance: float, angle: float) -> None:
        self._notices.warn(
            "wheels restarted",
            f"the wheel odometry jumped by {distance:.3g} m and {math.degrees(angle):.0f} degrees, as when its driver "
            "restarts, so that is taken as its new origin; wheels.restarts=false takes every step as driven",
        )

    def _likely_step(self, stamp: float, seconds: float) -> Pose:
        if self._driven is None or stamp - self._driven[1][0] > MAX_WHEEL_GAP_SECONDS:
            return np.eye(4)
        start, end = self._driven
        step, period = pose.to_vector(pose.between(_pose_of(start), _pose_of(end))), end[0] - start[0]
        in_burst = period < _MIN_PERIOD_SECONDS
        return pose.from_vector(step if in_burst else step * seconds / period)


def is_too_fast(lengths: tuple[float, float], seconds: float) -> bool:
    """Whether no base can drive this distance, or turn by this angle, in this time."""
    longest = seconds + _STAMP_JITTER_SECONDS
    return lengths[0] > _MAX_SPEED * longest or lengths[1] > _MAX_RATE * longest


def _pose_of(row: Row) -> Pose:
    return pose.from_row(np.array(row[1:]))
