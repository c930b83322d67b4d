"""How well two sweeps fit each other under each direction of time, and how well their motion fits the aids'.

A wrong direction bends a sweep by the base's velocity, so two sweeps that were taken at unlike velocities no longer
match. That test needs no map, which a wrong timing would have spoilt already.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.frontend.firing import Firing
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.inertial.preintegration import preintegrate
from planeslam_ros.odometry.filter.residuals import chi2_of
from planeslam_ros.odometry.matching import icp
from planeslam_ros.odometry.matching.deskew import deskewed, point_speed
from planeslam_ros.odometry.matching.frame_matcher import ITERATIONS
from planeslam_ros.odometry.matching.local_map import RESOLUTIONS
from planeslam_ros.odometry.matching.sampling import sample
from planeslam_ros.odometry.matching.surfels import MovedSurfels, Surfels

AID_SIGMAS = np.repeat([0.01, 0.005], 3)  # m and rad of an aid's error over a pair: jitter, and a gyro's bias
AID_SCALE_SIGMA = 0.05  # share of the motion that comes on top; wheels are seldom worse
UNMEASURED_SIGMA = 1e3  # m, of the translation by a gyro: large enough to give it no weight


@dataclass(frozen=True, eq=False)
class TrackedSweep:
    """A sweep with the base's pose and twist at its middle, which a wrong direction of time hardly changes.

    Attributes:
        twist_error: the `point_speed` by which the twists before and after it differ; large at a glitch.
    """

    observation: Observation
    firing: Firing
    world_from_base: Pose
    twist: Floats
    twist_error: float

    def twist_towards(self, other: "TrackedSweep") -> Floats:
        """The mean twist between this sweep and an earlier or a later one."""
        step = pose.to_vector(pose.between(self.world_from_base, other.world_from_base))
        return step / (other.firing.stamp - self.firing.stamp)

    def deskewed(self, direction: float) -> Observation:
        """The sweep as of its middle, if time ran this way."""
        rates = np.array([[sign * self.firing.seconds, *self.twist[3:]] for sign in (-1, 1)])
        return deskewed(replace(self.observation, times=self.firing.times(direction)), self.twist[:3], rates)


@dataclass(frozen=True, eq=False)
class SweepPair:
    """Two sweeps of one sensor, about half a second apart."""

    early: TrackedSweep
    late: TrackedSweep

    @property
    def bend(self) -> float:
        """By about how many metres, at least, the change of velocity bends the one sweep against the other."""
        change = point_speed(self.late.twist - self.early.twist)
        return (change - max(self.late.twist_error, self.early.twist_error)) * self.late.firing.seconds / 2

    def register(self, direction: float) -> icp.Registration:
        """The late sweep on the early one, by their points alone."""
        target, source = self.early.deskewed(direction), self.late.deskewed(direction)
        radius = RESOLUTIONS[source.sensor].search_radius
        surfels = MovedSurfels.unmoved(Surfels(target.points, target.normals, radius))
        start = pose.inverse(self.early.world_from_base) @ self.late.world_from_base
        return icp.align(sample(source), surfels, start, icp.MIN_PRIOR, radius, source.sensor == "laser", ITERATIONS)

    def aid_chi2(self, registration: icp.Registration, middle: float, history: MotionHistory) -> float:
        """Of the registered motion against the wheels' or else the gyro's, if the sweeps' middles lie so; else NaN."""
        start, end = (sweep.firing.stamp + middle * sweep.firing.seconds for sweep in (self.early, self.late))
        sigmas = AID_SIGMAS + AID_SCALE_SIGMA * np.repeat(pose.lengths(pose.to_vector(registration.pose)), 3)
        if (before := history.wheels_at(start)) is not None and (after := history.wheels_at(end)) is not None:
            by_aid = pose.inverse(before) @ after
        elif (rows := history.imu_between(start - history.imu_delay, end - history.imu_delay)) is not None:
            by_aid = pose.make(preintegrate(rows, np.zeros(6), 0.0, 0.0).rotation, registration.pose[:3, 3])
            sigmas[:3] = UNMEASURED_SIGMA
        else:
            return math.nan
        return chi2_of(pose.difference(registration.pose, by_aid), registration.information, np.diag(sigmas**2))
