"""Carries the filter from frame to frame by the best motion at hand: the IMU, the wheels, or constant velocity."""

from dataclasses import replace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.filter import planarity
from planeslam_ros.odometry.filter.aid import Aid, Interval
from planeslam_ros.odometry.filter.consistency import ConsistencyMonitor
from planeslam_ros.odometry.filter.constant_velocity import ConstantVelocity
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.filter.imu import ImuAid
from planeslam_ros.odometry.filter.wheels import WheelAid
from planeslam_ros.odometry.matching.levelling import ScanLeveller
from planeslam_ros.settings import Settings

_NO_LEVER = np.zeros(3)  # m


class Propagator:
    """The prediction step of the filter.

    Attributes:
        aids: the best first.
        interval: the one that ends at the latest frame; None before the first.
    """

    def __init__(
        self, filter_: Eskf, monitor: ConsistencyMonitor, history: MotionHistory, settings: Settings, notices: Notices
    ) -> None:
        self._filter = filter_
        self._monitor = monitor
        self.imu = ImuAid(filter_, monitor, history, settings.imu, notices)
        self.wheels = WheelAid(filter_, monitor, history, settings.wheels)
        self.aids: tuple[Aid, ...] = (self.imu, self.wheels)
        self.constant_velocity = ConstantVelocity(filter_)
        self.interval: Interval | None = None
        self._leveller = ScanLeveller()

    def propagate(self, observation: Observation, planar: bool) -> Interval:
        """Move the filter to this observation's stamp. `planar` holds the base to the plane that it started in."""
        last, interval = self.interval, self._interval_to(observation.stamp, planar)
        if planar and self.imu.in_use:
            self._leveller.correct(interval.start, interval.world_from_previous, self.imu.up)
        for aid in self.aids:
            aid.begin_frame(observation, planar, first=last is None)
        if interval.seconds > 0:
            self.interval = replace(interval, aids=self._move(interval))
        else:  # two range sensors can share a stamp
            self.interval = replace(interval, aids=() if last is None else last.aids)
        return self.interval

    def skip_to(self, stamp: float, planar: bool) -> Interval:
        """The estimator has moved the filter to this stamp by its own means."""
        for aid in self.aids:
            aid.skip_frame()
        self.interval = self._interval_to(stamp, planar)
        return self.interval

    def levelled(self, observation: Observation, interval: Interval) -> Observation:
        """The latest frame's observation, freed of the tilt that a base which is held to the plane does not have."""
        if not (interval.planar and self._monitor.trusts_imu(interval)):
            return observation
        return self._leveller.levelled(observation, self._filter.pose, self.imu.up, self.imu.up_sigma)

    def twist(self) -> tuple[Floats, Floats]:
        """The base's linear and angular velocity in its own frame, and their covariance."""
        by_imu = self.interval is not None and self.imu.name in self.interval.aids
        lever = self.imu.lever if by_imu else _NO_LEVER  # the state's velocity is then the IMU's
        return self._filter.twist(lever)

    def _interval_to(self, stamp: float, planar: bool) -> Interval:
        start = stamp if self.interval is None else self.interval.end
        return Interval(start, stamp, planar, self._filter.pose, self._monitor.noise_scale)

    def _move(self, interval: Interval) -> tuple[str, ...]:
        """Returns the names of the aids that covered the interval."""
        names: list[str] = []
        for aid in self.aids:
            covers = aid.update(interval) if names else aid.propagate(interval)
            if covers:
                names.append(aid.name)
        if not names:
            self.constant_velocity.propagate(interval)
        if interval.planar:
            planarity.update(self._filter)
        return tuple(names)
