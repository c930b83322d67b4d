"""Carries the filter from frame to frame by the best motion at hand: the IMU, the wheels, or constant velocity."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.degeneracy import PLANAR
from planeslam_ros.odometry.deskew import deskewed
from planeslam_ros.odometry.filter import MOVING, POSE, POSITION, ROTATION, SPIN, TWIST, VELOCITY, WHEEL_SCALE, Filter
from planeslam_ros.odometry.imu_aid import ImuAid
from planeslam_ros.odometry.outputs import Degeneracy
from planeslam_ros.settings import Settings

COAST_NOISE = np.repeat([0.7, 1.5], 3)  # m/s^2 and rad/s^2 per sqrt(Hz): what a hand or a robot does unannounced
FASTEST = 3.0  # m/s indoors
FADES = 1.0  # s in which a motion that nothing shows is taken to end
LONGEST_COAST = 0.5  # s of a gap for which the last velocity is believed
LEAST_WHEEL_SIGMA = 3e-3  # m and rad per sqrt(s), even at rest
WHEEL_GATE = 16.0  # chi-squared; beyond it the wheels slip
DOUBTFUL, WRONG = 15.0, 40.0  # chi-squared of what is seen against what was predicted
DISTRUST_GROWS, DISTRUST_FADES = 1.6, 0.98  # the factor on the prediction's noise, at a surprise and at a good frame
TRUSTED, MOST_DISTRUST = 2.0, 20.0  # one surprise is forgiven; an IMU that needs the most is of no use
STILL_SPEED, STILL_SPIN, STILL_SIGMA = 0.03, 0.01, 0.05  # m/s, rad/s, m/s


class Predictor:
    """Moves a filter to each frame's stamp.

    Attributes:
        aid: what carried the last step, as in an Estimate.
        seconds: the length of that step.
        free: what the range sensor left free at the last frame that was settled.
    """

    def __init__(self, filter_: Filter, history: MotionHistory, settings: Settings, notices: Notices) -> None:
        self._filter, self._history, self._wheels, self._notices = filter_, history, settings.wheels, notices
        self.imu = ImuAid(filter_, history, settings.imu, notices)
        self._distrust, self._top_speed, self._pace = 1.0, 0.0, np.zeros(3)
        self._stamp: float | None = None
        self._by_wheels: Pose | None = None
        self.free = Degeneracy(np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(3))
        self.aid, self.seconds = "", 0.0

    @property
    def trusts_imu(self) -> bool:
        """Whether the IMU carried the last step, and has not been contradicted of late."""
        return "imu" in self.aid and self._distrust < TRUSTED

    def advance(self, observation: Observation, planar: bool) -> None:
        """Move the filter to this observation's stamp. `planar` holds it to the plane that it started in."""
        start, end, before = self._stamp, observation.stamp, self._filter.pose
        self._stamp, self.seconds = end, 0.0 if start is None else end - start
        self.imu.start(observation, level=start is None and not planar)
        wheels_before, self._by_wheels = self._by_wheels, self._history.wheels_at(end)
        if start is None or end <= start:
            return
        felt = self.imu.integrate(start, end, self._distrust)
        rolled = None
        if self._wheels.enabled and wheels_before is not None and self._by_wheels is not None:
            rolled = pose.inverse(wheels_before) @ self._by_wheels
        self.aid = "+".join(name for name, used in (("imu", felt), ("wheels", rolled is not None)) if used)
        if felt and rolled is not None:
            self._compare_wheels(before, rolled)
        elif rolled is not None:
            self._filter.advance(rolled, np.diag(self._wheel_variances(rolled, planar)), self.seconds, scaled=True)
        elif not felt:
            self._coast(planar)
        if planar:
            self._hold_to_plane()

    def skip_to(self, stamp: float) -> None:
        """The estimator has moved the filter to this stamp by its own means."""
        self._stamp, self._by_wheels, self.aid = stamp, None, ""

    def twist(self) -> tuple[Floats, Floats]:
        """The base's linear and angular velocity in its own frame, and their covariance."""
        to_body = pose.turn_axes(self._filter.poses[0, :3, :3].T)
        if "imu" in self.aid:
            to_body[:3, 3:] = pose.skew(self._history.lever) @ to_body[:3, :3]
        return to_body @ self._filter.state[TWIST], to_body @ self._filter.covariance[TWIST, TWIST] @ to_body.T

    def deskew(self, observation: Observation, twist: Floats | None = None) -> Observation:
        """The observation as of its stamp, by the gyro where there is one, else by this twist or the predicted one."""
        first, last = float(observation.times.min(initial=0.0)), float(observation.times.max(initial=0.0))
        if first == last:
            return observation
        twist = self.twist()[0] if twist is None else twist
        self._top_speed = max(float(np.linalg.norm(twist[:3])), self._top_speed * DISTRUST_FADES)
        if not self.aid and self._top_speed > FASTEST:
            self._notices.warn(
                "too fast",
                f"by their stamps the sweeps move faster than {FASTEST:g} m/s, so they are not deskewed;"
                " if they were picked from a longer recording, give their true --rate",
            )
            return observation
        samples = (
            self.imu.samples(observation.stamp + first, observation.stamp + last) if self._distrust < TRUSTED else None
        )
        if samples is None:
            return deskewed(observation, twist[:3], np.array([[first, *twist[3:]], [last, *twist[3:]]]))
        return deskewed(observation, twist[:3], samples[:, :4] - (observation.stamp, 0.0, 0.0, 0.0))

    def judge(self, seen: Pose, information: Floats, doubt: Floats) -> None:
        """Hold the last step, of covariance `doubt`, against what the range sensor saw.

        If it was wrong, the filter gives way and the prediction is trusted less; in the end an IMU is set aside.
        """
        miss = pose.difference(seen, self._filter.poses[0])
        surprise = float(miss @ np.linalg.solve(np.eye(6) + information @ doubt, information @ miss))
        if surprise > WRONG:
            self._give_way(miss)
        factor = DISTRUST_GROWS ** min(surprise / WRONG, 1.0) if surprise > DOUBTFUL else DISTRUST_FADES
        self._distrust = min(max(self._distrust * factor, 1.0), MOST_DISTRUST)
        if self._distrust == 1.0 and "imu" in self.aid:
            self.imu.agreed += self.seconds * float(np.linalg.norm(self._filter.state[SPIN]))
        if self._distrust == MOST_DISTRUST and "imu" in self.aid:
            self.imu.set_aside("its motion disagrees with what the range sensor sees")
            self._distrust = 1.0

    def settle(self, free: Degeneracy) -> None:
        """Keep a blind base from drifting off for ever.

        With only an IMU, one that seems to stand is taken to. With no aid it keeps its recent mean pace, which the
        last frames before going blind do not show well; with one plane at most in sight, it comes to rest.
        """
        self.free = free
        velocity, spin = self._filter.state[VELOCITY], self._filter.state[SPIN]
        if not self.aid:
            rotation, share = self._filter.poses[0, :3, :3], 1 - math.exp(-self.seconds / FADES)
            unseen = free.translations @ rotation.T
            velocity += unseen.T @ (unseen @ (rotation @ self._pace - velocity))
            self._pace += share * (velocity @ rotation * (len(unseen) < 2 or not len(free.rotations)) - self._pace)
        standing = velocity @ velocity < STILL_SPEED**2 and spin @ spin < STILL_SPIN**2
        if self.aid == "imu" and len(free.translations) and standing:
            self._filter.update(np.eye(9)[VELOCITY] / STILL_SIGMA, -velocity / STILL_SIGMA)

    def _give_way(self, miss: Floats) -> None:
        """Widen the covariance along a step that the prediction missed by.

        An IMU is never far wrong in one step, and a blind base drifts unseen: such an error is the previous pose's too.
        """
        filter_ = self._filter
        previous = filter_.anchors[filter_.previous_slot]
        inherited = np.eye(6) if "imu" in self.aid else self.free.projection(previous[:3, :3])
        spread = np.zeros((len(filter_.covariance), 3))
        spread[POSITION, 0], spread[ROTATION, 1] = 3 * miss[:3], 3 * miss[3:]
        spread[VELOCITY, 2] = miss[:3] / max(self.seconds, 0.05)
        carry = pose.rigid_step(filter_.poses[0, :3, 3], previous[:3, 3])
        spread[filter_.block(filter_.previous_slot)] = carry @ inherited @ spread[POSE]
        filter_.covariance += spread @ spread.T

    def _compare_wheels(self, before: Pose, rolled: Pose) -> None:
        """The wheels' travel measures the velocity; the gyro knows the turn far better."""
        filter_, to_body = self._filter, before[:3, :3].T
        travel = filter_.poses[0, :3, 3] - before[:3, 3]
        rows = np.zeros((3, MOVING))
        rows[:, VELOCITY], rows[:, ROTATION] = to_body * self.seconds, to_body @ pose.skew(travel)
        rows[:, WHEEL_SCALE] = -rolled[:3, 3]
        sigma = math.sqrt(self._wheel_variances(rolled, planar=False)[0])
        miss = filter_.state[WHEEL_SCALE] * rolled[:3, 3] - to_body @ travel
        filter_.update(rows / sigma, miss / sigma, WHEEL_GATE)

    def _wheel_variances(self, rolled: Pose, planar: bool) -> Floats:
        """Wheels know nothing of bumps and ramps, so a base that is not held to the plane may also sway."""
        distance, turn = np.linalg.norm(pose.to_vector(rolled).reshape(2, 3), axis=1)
        along = self._wheels.distance_noise**2 * (distance + turn / 4)
        about = self._wheels.turn_noise**2 * (distance + turn)
        return (np.repeat([along, about], 3) + LEAST_WHEEL_SIGMA**2 * min(self.seconds, 10.0)) * (
            PLANAR if planar else 1.0
        )

    def _coast(self, planar: bool) -> None:
        self._filter.state[TWIST] *= min(1.0, LONGEST_COAST / self.seconds)
        self._filter.state[SPIN] *= math.exp(-self.seconds / FADES)
        self._filter.coast(self.seconds, COAST_NOISE * self._distrust * (PLANAR if planar else 1.0))

    def _hold_to_plane(self) -> None:
        placed = self._filter.poses[0]
        if self._filter.covariance.diagonal()[2:5].max() > 1e-10:
            off = np.array([placed[2, 3], -placed[1, 2], placed[0, 2]])  # z, and the tilt about x and y
            self._filter.update(np.eye(6)[2:5] * 1e6, -off * 1e6)
