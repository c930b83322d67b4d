"""Carries the filter from frame to frame by the best motion at hand: the IMU, the wheels, or constant velocity."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.inertial import motion
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.inertial.preintegration import preintegrate
from planeslam_ros.odometry.degeneracy import PLANAR
from planeslam_ros.odometry.deskew import deskewed
from planeslam_ros.odometry.filter import BIASES, GRAVITY, MOVING, POSE, ROTATION, SPIN, VELOCITY, WHEEL_SCALE, Filter
from planeslam_ros.odometry.level import usual_up
from planeslam_ros.odometry.outputs import Degeneracy
from planeslam_ros.settings import Settings

ACCEL_NOISE, SPIN_NOISE = 0.7, 1.5  # m/s^2 and rad/s^2 per sqrt(Hz): what a hand or a robot does unannounced
FASTEST = 3.0  # m/s indoors
FADES = 1.0  # s in which a motion that nothing shows is taken to end
LONGEST_COAST = 0.5  # s of a gap for which the last velocity is believed
GRAVITY_SIGMAS = (1.0, 0.1)  # m/s^2 across and along the first force felt: the start may be in motion
LEVEL = math.cos(math.radians(2.0))  # a start that is this nearly level is taken as level
LEAST_WHEEL_SIGMA = 3e-3  # m and rad per sqrt(s), even at rest
SURPRISE = 40.0  # chi-squared of what is seen against what was predicted
WHEEL_GATE = 16.0  # chi-squared; beyond it the wheels slip
DISTRUST_GROWS, DISTRUST_FADES, USELESS = 1.6, 0.98, 100.0  # factor on the noise: a surprise, a good frame, at most
ROUGHEST = 10.0  # the same factor at most, on the noise of constant velocity
STILL_SPEED, STILL_SPIN, STILL_SIGMA = 0.03, 0.01, 0.05  # m/s, rad/s, m/s
NOISE_EVERY = 16  # frames between two looks at the IMU's noise


class Predictor:
    """Moves a filter to each frame's stamp.

    Attributes:
        aid: what carried the last step, as in an Estimate.
        seconds: the length of that step.
    """

    def __init__(self, filter_: Filter, history: MotionHistory, settings: Settings, notices: Notices) -> None:
        self._filter, self._history, self._settings, self._notices = filter_, history, settings, notices
        self._bias_walk = np.repeat([settings.imu.gyro_walk, settings.imu.accel_walk], 3)
        self._imu_usable, self._gravity_known = settings.imu.enabled, False
        self._imu_noise = np.array([settings.imu.gyro_noise, settings.imu.accel_noise])
        self._distrust, self._top_speed, self._frames = 1.0, 0.0, 0
        self._stamp: float | None = None
        self.aid, self.seconds = "", 0.0

    @property
    def up(self) -> Floats | None:
        """The direction against gravity in the filter's world, if the IMU has told it."""
        gravity = self._filter.state[GRAVITY]
        return -gravity / math.sqrt(gravity @ gravity) if self._gravity_known and self._imu_usable else None

    @property
    def trusts_imu(self) -> bool:
        """Whether the IMU carried the last step, and has not been contradicted of late."""
        return "imu" in self.aid and self._distrust < DISTRUST_GROWS**2

    def advance(self, observation: Observation, planar: bool) -> None:
        """Move the filter to this observation's stamp. `planar` holds it to the plane that it started in."""
        start, end, history = self._stamp, observation.stamp, self._history
        self._stamp, self._frames = end, self._frames + 1
        if self._imu_usable and not self._gravity_known:
            self._find_gravity(observation, level=start is None and not planar)
        self.seconds = 0.0 if start is None else end - start
        if start is None or end <= start:
            return
        samples = history.imu_between(start, end) if self._imu_usable and self._gravity_known else None
        rolled = history.wheels_between(start, end) if self._settings.wheels.enabled else None
        self.aid = "+".join(name for name, source in (("imu", samples), ("wheels", rolled)) if source is not None)
        if samples is not None:
            self._integrate(samples, rolled)
        elif rolled is not None:
            self._filter.advance(rolled, np.diag(self._wheel_variances(rolled, planar)), self.seconds, scaled=True)
        else:
            self._coast(planar)
        if planar:
            self._hold_to_plane()

    def skip_to(self, stamp: float) -> None:
        """The estimator has moved the filter to this stamp by its own means."""
        self._stamp, self.aid = stamp, ""

    def twist(self) -> tuple[Floats, Floats]:
        """The base's linear and angular velocity in its own frame, and their covariance."""
        to_body = pose.turn_axes(self._filter.poses[0, :3, :3].T)
        if "imu" in self.aid:
            to_body[:3, 3:] = pose.skew(self._history.lever) @ to_body[:3, :3]
        return to_body @ self._filter.state[6:12], to_body @ self._filter.covariance[6:12, 6:12] @ to_body.T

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
        stamp = observation.stamp
        samples = self._history.imu_between(stamp + first, stamp + last) if self.up is not None else None
        if samples is None:
            return deskewed(observation, twist[:3], np.array([[first, *twist[3:]], [last, *twist[3:]]]))
        return deskewed(observation, twist[:3], samples[:, :4] - (stamp, *self._filter.state[BIASES][:3]))

    def judge(self, seen: Pose, information: Floats, doubt: Floats) -> None:
        """Hold the last step, of covariance `doubt`, against what the range sensor saw.

        If it was wrong, the filter gives way and the IMU is trusted less, so a bad IMU is never worse than none.
        """
        miss = pose.difference(seen, self._filter.poses[0])
        if miss @ np.linalg.solve(np.eye(6) + information @ doubt, information @ miss) <= SURPRISE:
            self._distrust = max(1.0, self._distrust * DISTRUST_FADES)
            return
        spread = np.zeros((MOVING, 2))
        spread[:3, 0], spread[3:6, 1] = 3 * miss[:3], 3 * miss[3:]
        self._filter.covariance[:MOVING, :MOVING] += spread @ spread.T
        self._filter.covariance[VELOCITY, VELOCITY] += np.outer(miss[:3], miss[:3]) / max(self.seconds, 0.05) ** 2
        self._distrust *= DISTRUST_GROWS
        if "imu" not in self.aid:
            self._distrust = min(self._distrust, ROUGHEST)
        elif self._distrust > USELESS:
            self._set_imu_aside("its motion disagrees with what the range sensor sees")

    def settle(self, free: Degeneracy) -> None:
        """Keep a blind base from drifting off for ever.

        With only an IMU, one that seems to stand is taken to. With no aid and one plane at most in sight, it comes to rest.
        """
        velocity, spin = self._filter.state[VELOCITY], self._filter.state[SPIN]
        if not self.aid and len(free.translations) >= 2 and len(free.rotations):
            velocity *= math.exp(-self.seconds / FADES)
        standing = velocity @ velocity < STILL_SPEED**2 and spin @ spin < STILL_SPIN**2
        if self.aid == "imu" and len(free.translations) and standing:
            self._filter.update(np.eye(9)[VELOCITY] / STILL_SIGMA, -velocity / STILL_SIGMA)

    def _find_gravity(self, observation: Observation, level: bool) -> None:
        imu = self._history.imu
        if len(imu) and abs(imu[-1, 0] - observation.stamp) > 10.0:
            self._notices.warn(
                "imu clock",
                f"the IMU's stamps are {imu[-1, 0] - observation.stamp:+.3f} s from the range sensor's, so it is not"
                " used; put both on one clock, or set imu.time_offset",
            )
        recent = imu[np.abs(imu[:, 0] - observation.stamp) < 0.5, 4:]
        if not len(recent) or (force := float(np.linalg.norm(recent.mean(0)))) < motion.GRAVITY / 2:
            return
        up = recent.mean(0) / force
        if up @ usual_up(observation) < -0.5:
            self._set_imu_aside("it feels gravity pointing up")
            return
        if level and up[2] < LEVEL:
            self._filter.poses[0, :3, :3] = pose.shortest_arc(up, np.array([0.0, 0.0, 1.0]))
        up = self._filter.poses[0, :3, :3] @ up
        across, along = GRAVITY_SIGMAS
        self._filter.assume(
            GRAVITY, -motion.GRAVITY * up, across**2 * np.eye(3) + (along**2 - across**2) * np.outer(up, up)
        )
        self._gravity_known = True

    def _set_imu_aside(self, reason: str) -> None:
        self._imu_usable, self._distrust = False, 1.0
        remedy = "check its TF or imu.mount, its units, and imu.time_offset"
        self._notices.warn("imu set aside", f"the IMU is set aside: {reason}; {remedy}")

    def _integrate(self, samples: Floats, rolled: Pose | None) -> None:
        filter_, imu = self._filter, self._settings.imu
        if self._frames % NOISE_EVERY == 2:
            shown = np.maximum(self._history.imu_noise(), (imu.gyro_noise, imu.accel_noise))
            self._imu_noise = np.maximum(shown, (shown + 3 * self._imu_noise) / 4)
        gyro_noise, accel_noise = (self._imu_noise * self._distrust).tolist()
        before = filter_.pose
        felt = preintegrate(samples, filter_.state[BIASES], gyro_noise, accel_noise)
        filter_.integrate(felt, self._history.lever, self._bias_walk * self._distrust)
        spin = filter_.poses[0, :3, :3] @ (samples[-1, 1:4] - filter_.state[BIASES][:3])
        filter_.assume(SPIN, spin, gyro_noise**2 * len(samples) / self.seconds * np.eye(3))
        if rolled is not None:
            self._compare_wheels(before, rolled)

    def _compare_wheels(self, before: Pose, rolled: Pose) -> None:
        """The wheels' travel measures the velocity; the gyro knows the turn far better."""
        filter_, to_body = self._filter, before[:3, :3].T
        travel = filter_.poses[0, :3, 3] - before[:3, 3]
        rows = np.zeros((3, MOVING))
        rows[:, VELOCITY], rows[:, ROTATION] = to_body * self.seconds, to_body @ pose.skew(travel)
        rows[:, WHEEL_SCALE] = -rolled[:3, 3]
        sigma = math.sqrt(self._wheel_variances(rolled, planar=False)[0])
        filter_.update(
            rows / sigma, (filter_.state[WHEEL_SCALE] * rolled[:3, 3] - to_body @ travel) / sigma, WHEEL_GATE
        )

    def _wheel_variances(self, rolled: Pose, planar: bool) -> Floats:
        """Wheels know nothing of bumps and ramps, so a base that is not held to the plane may also sway."""
        wheels, (distance, turn) = self._settings.wheels, np.linalg.norm(pose.to_vector(rolled).reshape(2, 3), axis=1)
        variances = np.repeat(
            [wheels.distance_noise**2 * (distance + turn / 4), wheels.turn_noise**2 * (distance + turn)], 3
        )
        return (variances + LEAST_WHEEL_SIGMA**2 * self.seconds) * (PLANAR if planar else 1.0)

    def _coast(self, planar: bool) -> None:
        state, believed = self._filter.state, min(1.0, LONGEST_COAST / self.seconds)
        state[6:12] *= believed
        state[SPIN] *= math.exp(-self.seconds / FADES)
        noise = np.repeat([ACCEL_NOISE, SPIN_NOISE], 3) * self._distrust * (PLANAR if planar else 1.0)
        self._filter.coast(min(self.seconds, 60.0), noise[:3], noise[3:])

    def _hold_to_plane(self) -> None:
        placed = self._filter.poses[0]
        if self._filter.covariance[POSE, POSE].diagonal()[2:5].max() > 1e-10:
            off = np.array([placed[2, 3], -placed[1, 2], placed[0, 2]])  # z, and the tilt about x and y
            self._filter.update(np.eye(6)[2:5] * 1e6, -off * 1e6)
