"""Keeps one sensor's samples in the order of their stamps."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry.arrays import Floats

Row = tuple[float, ...]

_MAX_STEP_SECONDS = 0.5  # no IMU or base is slower; a sample farther from the last is believed only if the next follows
_GAP_PERIODS = 10  # of the sensor's own, after which a silence is a gap and not jitter
_MIN_GAP_SECONDS = 0.1  # a shorter gap lies within one frame of a range sensor, and does no harm
_PERIOD_GAIN = 0.1  # of the running mean of the period, which thus follows the last ten samples
_MAX_PERIOD_SECONDS = 1.0  # that a step counts for in that mean, so that one gap does not hide the next
_OUT_OF_ORDER = "stamps that are repeated or out of order"


class OrderedRows:
    """Rows with rising stamps. A stray is dropped; a gap, or a jump of the clock either way, is followed."""

    def __init__(self, name: str, columns: int, notices: Notices) -> None:
        self.rows: list[Row] = []
        self.dropped = 0
        self._name = name
        self._columns = columns
        self._notices = notices
        self._last_stamp = math.nan
        self._period = _MAX_STEP_SECONDS
        self._far: Row | None = None  # the row before, if its stamp was far off: a stray, or the first after a jump

    @property
    def newest_stamp(self) -> float:
        """That of the last row accepted; NaN before the first."""
        return self._last_stamp

    def add(self, row: Row | None) -> bool:
        """Take a row that begins with its stamp, or None for one that is not finite. True if it was accepted."""
        if row is None or not math.isfinite(row[0]):
            self._drop("values that are not finite, or absurd")
            return False
        step = row[0] - self._last_stamp
        far = self._far
        self._far = None
        if far is not None and abs(step) > _MAX_STEP_SECONDS and self._follows_on(row[0], far[0]):
            self._accept_jump(far)
        elif not math.isnan(step):
            if far is not None:
                self._drop(_OUT_OF_ORDER)
            if not self._accept_step(row, step):
                return False
        self.rows.append(row)
        self._last_stamp = row[0]
        return True

    def take(self) -> Floats:
        """The rows since the last call."""
        rows = self.rows
        self.rows = []
        return np.array(rows, float).reshape(-1, self._columns)

    def _follows_on(self, stamp: float, far_stamp: float) -> bool:
        return 0 < stamp - far_stamp <= _MAX_STEP_SECONDS or self._last_stamp < far_stamp < stamp

    def _accept_step(self, row: Row, step: float) -> bool:
        if abs(step) > _MAX_STEP_SECONDS:
            self._far = row
            return False
        if step <= 0:
            self._drop(_OUT_OF_ORDER)
            return False
        self._note_step(step)
        return True

    def _accept_jump(self, row: Row) -> None:
        step = row[0] - self._last_stamp
        if step < 0:
            self.rows.clear()
            self._notices.warn(f"clock {self._name}", f"the {self._name}'s clock jumped back by {-step:.3g} s")
        else:
            self._note_step(step)
        self.rows.append(row)

    def _note_step(self, step: float) -> None:
        if step > _GAP_PERIODS * self._period and step > _MIN_GAP_SECONDS:
            text = f"the {self._name} was silent for {step:.3g} s; check its cable or load"
            self._notices.warn(f"gap {self._name}", text)
        self._period += _PERIOD_GAIN * (min(step, _MAX_PERIOD_SECONDS) - self._period)

    def _drop(self, cause: str) -> None:
        self.dropped += 1
        self._notices.warn(f"stray {self._name}", f"{self._name} samples were dropped for {cause}")
