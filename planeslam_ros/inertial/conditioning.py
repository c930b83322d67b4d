"""From the samples that drivers send to Motion: in order, in SI units, along the base's axes."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.attitude import Attitude
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.inertial.units import Units
from planeslam_ros.sensors.measurements import ImuSample, WheelSample
from planeslam_ros.sensors.mounts import ENU_FROM_NED
from planeslam_ros.settings import Settings

Row = tuple[float, ...]

_JUMP = 0.5
"""Seconds. A sample this far from the last is believed only when the next one follows it."""
_GAP_PERIODS = 10
_WILDEST = 1e4
"""No rate or specific force is this large, in any unit."""
_UPSIDE_DOWN = -0.8
"""The cosine between the base's z and the specific force under which the IMU's axes are taken as reversed."""


class Conditioner:
    """Takes samples one at a time, cheaply, and does its work on a batch when that is taken."""

    def __init__(self, settings: Settings, notices: Notices) -> None:
        self._settings, self._notices = settings, notices
        self._imu, self._wheels = _InOrder("IMU", notices), _InOrder("wheel odometry", notices)
        self._units = Units(settings.imu.gyro_unit, notices)
        self._attitude = Attitude(notices)
        self._latest: ImuSample | None = None
        self._reversed = {"auto": None, "enu": False, "ned": True}[settings.imu.axes]

    @property
    def orientation(self) -> Floats | None:
        """3x3 `world_from_base` at the last IMU sample taken, z up; None before there is one."""
        return self._attitude.world_from_base

    @property
    def dropped(self) -> int:
        """How many samples were out of order, repeated or not finite."""
        return self._imu.dropped + self._wheels.dropped

    def add(self, sample: ImuSample | WheelSample) -> None:
        """Take one sample; that of a sensor which is switched off is ignored."""
        if isinstance(sample, WheelSample):
            if self._settings.wheels.enabled:
                sound = bool(np.isfinite(sample.odom_from_base).all())
                self._wheels.add((sample.stamp, *pose.to_row(sample.odom_from_base).tolist()) if sound else None)
        elif self._settings.imu.enabled:
            values = (*sample.gyro.tolist(), *sample.accel.tolist())
            sound = math.hypot(*values) < _WILDEST
            if self._imu.add((sample.stamp + self._settings.imu.time_offset, *values) if sound else None):
                self._latest = sample

    def take(self) -> Motion:
        """The samples since the last call."""
        wheels, rows, latest = self._wheels.take(8), self._imu.rows, self._latest
        if latest is None:
            return Motion(wheels=wheels)
        lever = latest.base_from_sensor[:3, 3].copy()
        ready = rows and self._units.can_judge(rows)
        return Motion(self._conditioned(self._imu.take(7), latest) if ready else np.zeros((0, 7)), wheels, lever)

    def _conditioned(self, raw: Floats, latest: ImuSample) -> Floats:
        self._units.watch(raw)
        if not self._units.accel:
            return raw[:0]
        base_from_imu = latest.base_from_sensor[:3, :3]
        if self._reversed is None:
            self._reversed = latest.on_robot and self._looks_reversed(base_from_imu, raw[:, 4:].mean(0))
        if self._reversed:
            base_from_imu = base_from_imu @ ENU_FROM_NED[:3, :3]
        imu = raw.copy()
        imu[:, 1:4] = raw[:, 1:4] @ (self._units.gyro * base_from_imu.T)
        imu[:, 4:] = raw[:, 4:] @ (self._units.accel * base_from_imu.T)
        claimed = None
        if latest.orientation is not None and 0.5 < math.hypot(*latest.orientation.tolist()) < 2:
            claimed = pose.rotation_from_quaternion(latest.orientation) @ base_from_imu.T
        self._attitude.advance(imu, claimed)
        return imu

    def _looks_reversed(self, base_from_imu: Floats, force: Floats) -> bool:
        """Whether the robot would be starting upside down, unless the driver sends NED under an ENU frame."""
        least = _UPSIDE_DOWN * float(np.linalg.norm(force))
        if base_from_imu[2] @ force >= least:
            return False
        mended = bool(base_from_imu[2] @ ENU_FROM_NED[:3, :3] @ force > -least)
        remedy = "its axes are read as NED (y and z reversed); imu.axes settles that" if mended else "check imu.mount"
        self._notices.warn("imu-axes", f"by its mount the IMU has the robot upside down: {remedy}")
        return mended


class _InOrder:
    """Rows with rising stamps. A stray is dropped; a gap, or a jump of the clock either way, is followed."""

    def __init__(self, name: str, notices: Notices) -> None:
        self.rows: list[Row] = []
        self.dropped = 0
        self._name, self._notices = name, notices
        self._last, self._period = math.nan, _JUMP
        self._doubtful: Row | None = None

    def add(self, row: Row | None) -> bool:
        """Take a row that begins with its stamp, or None for one that is not finite. True if it was accepted."""
        if row is None or not math.isfinite(row[0]):
            return self._drop("values that are not finite, or absurd")
        step, doubtful, self._doubtful = row[0] - self._last, self._doubtful, None
        if abs(step) <= _JUMP:
            if doubtful is not None:
                self._drop("stamps that are repeated or out of order")
            if step <= 0:
                return self._drop("stamps that are repeated or out of order")
            self._note_step(step)
        elif doubtful is not None and (0 < row[0] - doubtful[0] <= _JUMP or self._last < doubtful[0] < row[0]):
            self._follow(doubtful)
        elif not math.isnan(step):
            if doubtful is not None:
                self._drop("stamps that are repeated or out of order")
            self._doubtful = row
            return False
        self.rows.append(row)
        self._last = row[0]
        return True

    def take(self, width: int) -> Floats:
        rows, self.rows = self.rows, []
        return np.array(rows, float).reshape(-1, width)

    def _follow(self, row: Row) -> None:
        if row[0] < self._last:
            self.rows.clear()
            self._notices.warn(
                f"clock {self._name}", f"the {self._name}'s clock jumped back by {self._last - row[0]:.3g} s"
            )
        else:
            self._note_step(row[0] - self._last)
        self.rows.append(row)

    def _note_step(self, step: float) -> None:
        if step > _GAP_PERIODS * self._period and step > _JUMP / 5:
            self._notices.warn(
                f"gap {self._name}", f"the {self._name} was silent for {step:.3g} s; check its cable or load"
            )
        self._period += 0.1 * (min(step, 2 * _JUMP) - self._period)

    def _drop(self, cause: str) -> bool:
        self.dropped += 1
        self._notices.warn(f"stray {self._name}", f"{self._name} samples were dropped for {cause}")
        return False
