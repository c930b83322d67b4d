"""The IMU's part in the filter: gravity, its noise, and the calibration that is refined as the base moves.

Real IMUs are mounted a degree or two off, read a percent or two wrong and are stamped tens of milliseconds late.
Each of these, left alone, costs decimetres in a blind stretch, so they are states of the filter beside the biases.
"""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial import motion
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.inertial.preintegration import Preintegrated, preintegrate
from planeslam_ros.odometry.filter import BIASES, GRAVITY, IMU, IMU_DELAY, IMU_SCALES, IMU_TURN, SPIN, Filter
from planeslam_ros.odometry.level import usual_up
from planeslam_ros.settings.inertial import ImuSettings

GRAVITY_SIGMAS = (1.0, 0.1)  # m/s^2 across and along the first force felt: the start may be in motion
LEVEL = math.cos(math.radians(2.0))  # a start that is this nearly level is taken as level
OTHER_CLOCK = 10.0  # s
NOISE_EVERY = 16  # steps between two looks at the IMU's noise
LEAST_RATE = 0.05  # rad/s; slower rates are mostly noise, and tell nothing of the gyro's scale
WILDEST = np.repeat([0.2, 2.0, 0.2, 0.15, 0.15], [3, 3, 3, 6, 1])  # calibration that no sound IMU needs
NOTABLE_DELAY = 0.02  # s
PROOF = 1.0  # rad
USELESS = "imu useless"
"""The kind of notice for an IMU that was set aside before it had ever proved sound."""


class ImuAid:
    """Integrates the IMU into a filter, for as long as it proves usable.

    Attributes:
        agreed: the radians turned while it agreed with the range sensor.
    """

    def __init__(self, filter_: Filter, history: MotionHistory, settings: ImuSettings, notices: Notices) -> None:
        self._filter, self._history, self._settings, self._notices = filter_, history, settings, notices
        self._usable, self._started = settings.enabled, False
        self._noise = np.array([settings.gyro_noise, settings.accel_noise])
        self._bias_walk = np.repeat([settings.gyro_walk, settings.accel_walk], 3)
        self._steps, self._told_delay = 0, False
        self.agreed = history.imu_delay = 0.0

    @property
    def proven(self) -> bool:
        """Whether it has agreed with the range sensor through enough turning to show that it is sound."""
        return self.agreed > PROOF

    @property
    def up(self) -> Floats | None:
        """The direction against gravity in the filter's world; None while the IMU is not in use."""
        gravity = self._filter.state[GRAVITY]
        return -gravity / math.sqrt(gravity @ gravity) if self._started and self._usable else None

    @property
    def up_sigma(self) -> float:
        """The standard deviation of `up` about one axis, in radians."""
        up, covariance = self.up, self._filter.covariance[GRAVITY, GRAVITY]
        assert up is not None
        return math.sqrt(max(covariance.trace() - up @ covariance @ up, 0.0) / 2) / motion.GRAVITY

    def start(self, observation: Observation, level: bool) -> None:
        """Take gravity from the force felt now, if that is still to do. `level` also stands the world upright."""
        imu = self._history.imu
        if self._started or not self._usable or not len(imu):
            return
        if abs(apart := imu[-1, 0] - observation.stamp) > OTHER_CLOCK:
            remedy = "put both on one clock, or set imu.time_offset"
            text = f"the IMU's stamps are {apart:+.3f} s from the range sensor's, so it is not used; {remedy}"
            self._notices.warn("imu clock", text)
        recent = imu[np.abs(imu[:, 0] - observation.stamp) < 0.5, 4:]
        if not len(recent) or (force := float(np.linalg.norm(recent.mean(0)))) < motion.GRAVITY / 2:
            return
        up = recent.mean(0) / force
        if up @ usual_up(observation) < -0.5:
            self.set_aside("it feels gravity pointing up")
            return
        if level and up[2] < LEVEL:
            self._filter.poses[0, :3, :3] = pose.shortest_arc(up, np.array([0.0, 0.0, 1.0]))
        up, (across, along) = self._filter.poses[0, :3, :3] @ up, GRAVITY_SIGMAS
        covariance = across**2 * np.eye(3) + (along**2 - across**2) * np.outer(up, up)
        self._filter.assume(GRAVITY, -motion.GRAVITY * up, covariance)
        self._started = True

    def set_aside(self, reason: str) -> None:
        """Use the IMU no more, and say why."""
        self._usable = False
        remedy = "check its TF or imu.mount, its units, and imu.time_offset"
        self._notices.warn("imu failed" if self.proven else USELESS, f"the IMU is set aside: {reason}; {remedy}")

    def samples(self, start: float, end: float) -> Floats | None:
        """Calibrated rows of stamp, rate and force for this time; None if there are none to use."""
        rows = self._history.imu_between(start, end) if self._started and self._usable else None
        if rows is not None:
            state = self._filter.state
            turn = pose.exp(state[IMU_TURN]).T
            rows[:, 1:] = (rows[:, 1:].reshape(-1, 3) @ turn).reshape(-1, 6) * (1 + state[IMU_SCALES]) - state[BIASES]
        return rows

    def integrate(self, start: float, end: float, distrust: float) -> bool:
        """Move the filter over this time, with the noises multiplied by `distrust`. False if the IMU cannot."""
        self._check_calibration()
        samples, filter_ = self.samples(start, end), self._filter
        if samples is None:
            return False
        if self._steps % NOISE_EVERY == 0:
            shown = np.maximum(self._history.imu_noise(), (self._settings.gyro_noise, self._settings.accel_noise))
            self._noise = np.maximum(shown, (shown + 3 * self._noise) / 4)
        self._steps += 1
        gyro_noise, accel_noise = (self._noise * distrust).tolist()
        felt = preintegrate(samples, np.zeros(6), gyro_noise, accel_noise)
        by_calibration = self._by_calibration(samples, felt)
        filter_.integrate(felt, by_calibration, self._history.lever, self._bias_walk * distrust)
        spin = filter_.poses[0, :3, :3] @ samples[-1, 1:4]
        filter_.assume(SPIN, spin, gyro_noise**2 * len(samples) / felt.seconds * np.eye(3))
        return True

    def _by_calibration(self, samples: Floats, felt: Preintegrated) -> Floats:
        """How a step changes with each state of IMU. Over one frame, a turn or a scale acts as a bias does."""
        by_bias, rate = felt.by_bias, samples[:, 1:4].mean(0)
        rate *= np.abs(rate) > LEAST_RATE
        force = -self._filter.state[GRAVITY] @ self._filter.poses[0, :3, :3]  # free of noise, unlike the samples
        change = np.empty((9, IMU.stop - IMU.start))
        change[:, :6] = by_bias
        change[:, 6:9] = by_bias[:, :3] @ pose.skew(rate) + by_bias[:, 3:] @ pose.skew(force)
        change[:, 9:15] = by_bias * -np.concatenate((rate, force))
        # A longer delay takes the samples from later: it adds what the step ends with, and drops what it began with.
        first, turning = samples[0, 1:], pose.skew(samples[0, 1:4])
        change[:3, 15] = felt.velocity - first[3:] * felt.seconds - turning @ felt.position
        change[3:, 15] = (samples[-1, 1:].reshape(2, 3) @ felt.rotation.T).ravel() - first
        change[6:, 15] -= turning @ felt.velocity
        return change

    def _check_calibration(self) -> None:
        if not (self._started and self._usable):
            return
        state = self._filter.state
        if (np.abs(state[IMU]) > WILDEST).any():
            self.set_aside("no likely mount, scale or delay makes it agree with what the range sensor sees")
            return
        self._history.imu_delay = delay = float(state[IMU_DELAY])
        sure = self._filter.covariance[IMU_DELAY, IMU_DELAY] < (NOTABLE_DELAY / 10) ** 2
        if sure and abs(delay) > NOTABLE_DELAY and not self._told_delay:
            self._told_delay, offset = True, self._settings.time_offset - delay
            text = f"the IMU's stamps are {delay:+.3f} s off, which is corrected; imu.time_offset={offset:.3f} mends it"
            self._notices.warn("imu delay", text + " from the start")
