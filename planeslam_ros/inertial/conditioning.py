"""From the samples that drivers send to Motion: in order, in SI units, along the base's axes."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.attitude import Attitude
from planeslam_ros.inertial.motion import IMU_COLUMNS, WHEEL_COLUMNS, Motion
from planeslam_ros.inertial.ordering import OrderedRows
from planeslam_ros.inertial.restarts import WheelOrigin
from planeslam_ros.inertial.units import Units
from planeslam_ros.inertial.wheel_scales import WheelScales
from planeslam_ros.sensors.measurements import ImuSample, WheelSample
from planeslam_ros.sensors.mounts import ENU_FROM_NED
from planeslam_ros.settings import Settings

_MAX_READING = 1e4  # no rate or specific force is this large, in any unit
_UPSIDE_DOWN_COSINE = -0.8  # between the base's z and the specific force; no robot starts over 143 degrees off upright
_BASE_WORD = "base"  # in the name of a robot's frame (REP 105); another is a sensor's own, which may hang any way
_QUATERNION_LENGTHS = (0.5, 2.0)  # outside these a driver's quaternion is unset or garbage, and not just rounded


class Conditioner:
    """Takes samples one at a time, cheaply, and does its work on a batch when that is taken."""

    def __init__(self, settings: Settings, notices: Notices) -> None:
        self._settings = settings
        self._notices = notices
        self._imu = OrderedRows("IMU", IMU_COLUMNS, notices)
        self._wheels = OrderedRows("wheel odometry", WHEEL_COLUMNS, notices)
        self._wheel_origin = WheelOrigin(notices)
        self._wheel_scales = WheelScales(settings.wheels.scale, settings.wheels.turn_scale)
        self._wheels_are_placed = True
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

    @property
    def newest_stamps(self) -> list[float]:
        """Of each aid that has been heard, with its time offset."""
        return [rows.newest_stamp for rows in (self._imu, self._wheels) if not math.isnan(rows.newest_stamp)]

    def add(self, sample: ImuSample | WheelSample) -> None:
        """Take one sample; that of a sensor which is switched off is ignored."""
        if isinstance(sample, WheelSample):
            if self._settings.wheels.enabled:
                sound = bool(np.isfinite(sample.odom_from_base).all())
                stamp = sample.stamp + self._settings.wheels.time_offset
                self._wheels_are_placed = sample.placed
                self._wheels.add((stamp, *pose.to_row(sample.odom_from_base).tolist()) if sound else None)
        elif self._settings.imu.enabled:
            values = (*sample.gyro.tolist(), *sample.accel.tolist())
            sound = math.hypot(*values) < _MAX_READING
            if self._imu.add((sample.stamp + self._settings.imu.time_offset, *values) if sound else None):
                self._latest = sample

    def take(self) -> Motion:
        """The samples since the last call."""
        wheels = self._wheels.take()
        if self._settings.wheels.restarts:
            wheels = self._wheel_origin.continued(wheels)
        wheels = self._wheel_scales.scaled(wheels)
        latest = self._latest
        unplaced = frozenset(() if self._wheels_are_placed else ("wheels",))
        if latest is None:
            return Motion(wheels=wheels, unplaced=unplaced)
        mount = latest.base_from_sensor.copy()
        if not (self._imu.rows and self._units.can_tell_from(self._imu.rows)):
            return Motion(wheels=wheels, lever=mount[:3, 3].copy(), unplaced=unplaced)
        imu = self._conditioned(self._imu.take(), latest)
        unplaced |= set() if latest.placed else {"imu"}
        return Motion(imu, wheels, mount[:3, 3].copy(), mount[:3, :3], bool(self._reversed), unplaced)

    def _conditioned(self, raw: Floats, latest: ImuSample) -> Floats:
        if self._settings.imu.negated:
            raw[:, 4:] *= -1
        self._units.inspect(raw)
        if not self._units.accel:
            return raw[:0]
        base_from_imu = latest.base_from_sensor[:3, :3]
        if self._reversed is None and latest.placed:
            upright = latest.on_robot and _BASE_WORD in self._settings.frames.base
            self._reversed = upright and self._looks_reversed(base_from_imu, raw[:, 4:].mean(0))
        if self._reversed:
            base_from_imu = base_from_imu @ ENU_FROM_NED[:3, :3]
        imu = raw.copy()
        imu[:, 1:4] = raw[:, 1:4] @ (self._units.gyro * base_from_imu.T)
        imu[:, 4:] = raw[:, 4:] @ (self._units.accel * base_from_imu.T)
        self._attitude.advance(imu, _drivers_orientation(latest, base_from_imu))
        return imu

    def _looks_reversed(self, base_from_imu: Floats, force: Floats) -> bool:
        """Whether the robot would be starting upside down, unless the driver sends NED under an ENU frame."""
        least = _UPSIDE_DOWN_COSINE * float(np.linalg.norm(force))
        if base_from_imu[2] @ force >= least:
            return False
        mended = bool(base_from_imu[2] @ ENU_FROM_NED[:3, :3] @ force > -least)
        remedy = "its axes are read as NED (y and z reversed); imu.axes settles that" if mended else "check imu.mount"
        self._notices.warn("imu-axes", f"by its mount the IMU has the robot upside down: {remedy}")
        return mended


def _drivers_orientation(sample: ImuSample, base_from_imu: Floats) -> Floats | None:
    """3x3 `world_from_base`, if the sample has one."""
    shortest, longest = _QUATERNION_LENGTHS
    if sample.orientation is None or not shortest < math.hypot(*sample.orientation.tolist()) < longest:
        return None
    return pose.rotation_from_quaternion(sample.orientation) @ base_from_imu.T
