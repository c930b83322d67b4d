"""The IMU as an aid: gravity at the start, the noise that its samples show, and its delay."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.inertial.motion import STANDARD_GRAVITY
from planeslam_ros.inertial.preintegration import preintegrate
from planeslam_ros.odometry import level
from planeslam_ros.odometry.filter import cabin, imu_model, planarity
from planeslam_ros.odometry.filter.aid import Aid, Interval
from planeslam_ros.odometry.filter.consistency import IMU_NAME, ConsistencyMonitor
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.filter.state import ANGULAR_VELOCITY, GRAVITY, IMU, IMU_DELAY, INITIAL_SIGMAS, VELOCITY
from planeslam_ros.settings.inertial import ImuSettings

GRAVITY_SECONDS = 0.5  # to either side of the first frame, over which the specific force is averaged: about a stride
GRAVITY_SIGMA_ACROSS = 1.0  # m/s^2; a start in motion may accelerate by as much
GRAVITY_SIGMA_ALONG = 0.1  # m/s^2; its length is known, but for the accelerometer's bias
MIN_FORCE = STANDARD_GRAVITY / 2  # m/s^2; less is a fall or a jolt, and shows no direction
MIN_SCAN_COSINE = math.cos(math.radians(30.0))  # of a 2D laser's tilt: more than a ramp and a brisk start together
MAX_CLOCK_SECONDS = 10.0  # between the IMU's stamps and the range sensor's; no queue is as long, so it is another clock
NOISE_FRAMES = 16  # between two looks at the samples' noise, which changes slowly
NOISE_MEMORY = 3  # weight of the last figure against a lower new one: noise is raised at once, and lowered slowly
NOTABLE_DELAY = 0.02  # s, the delay's initial sigma; the user is told of a greater one
NOTABLE_DELAY_SIGMA = NOTABLE_DELAY / 10  # s, to which it must be known by then


class ImuAid(Aid):
    """Propagates the filter, from the first frame at which gravity shows and for as long as the monitor allows.

    Attributes:
        vertical: `imu_model.vertical_integrals` of the last interval that it covered.
    """

    name = IMU_NAME

    def __init__(
        self,
        filter_: Eskf,
        monitor: ConsistencyMonitor,
        history: MotionHistory,
        settings: ImuSettings,
        notices: Notices,
    ) -> None:
        self._filter = filter_
        self._monitor = monitor
        self._history = history
        self._settings = settings
        self._notices = notices
        self._noise = np.array([settings.gyro_noise, settings.accel_noise])
        self._bias_walk = np.repeat([settings.gyro_walk, settings.accel_walk], 3)
        self._frames = 0
        self._has_gravity = False
        self._usual_up: Floats | None = None  # in the world, as the rig stood at the IMU's start
        self._told_delay = False
        self._is_renewed = False
        self.vertical = 0.0, 0.0, 0.0
        history.imu_delay = 0.0

    @property
    def in_use(self) -> bool:
        """Whether it has started, and has not been set aside."""
        return self._has_gravity and self._monitor.imu_usable

    @property
    def lever(self) -> Floats:
        """Where it sits in the base's frame."""
        return self._history.lever

    @property
    def accel_walk(self) -> float:
        """The density of the random walk of the accelerometer's bias."""
        return self._settings.accel_walk

    @property
    def up(self) -> Floats:
        """The direction against gravity in the filter's world, while it is in use."""
        gravity = self._filter.state[GRAVITY]
        return gravity / -math.hypot(*gravity.tolist())

    @property
    def likely_up(self) -> Floats | None:
        """`up`, even once it is set aside, if it had proved sound; else the rig's usual up. None before it starts."""
        return self.up if self.in_use or self._monitor.imu_proven else self._usual_up

    @property
    def up_sigma(self) -> float:
        """The standard deviation of `up` about one axis, in radians."""
        up, covariance = self.up, self._filter.covariance[GRAVITY, GRAVITY]
        return math.sqrt(max(covariance.trace() - up.dot(covariance).dot(up), 0.0) / 2) / STANDARD_GRAVITY

    def begin_frame(self, observation: Observation, planar: bool, first: bool) -> None:
        """Take gravity from the specific force, if that is still to do. At the first frame it also levels the world."""
        if not self._monitor.imu_usable:
            self._has_gravity = False
            return
        if self._has_gravity or not len(self._history.imu):
            return
        self._check_clock(observation.stamp)
        if (up := self._up_in_base(observation.stamp)) is None:
            return
        if self._is_renewed:
            self._is_renewed = False
            self._start_again(up)
            self._usual_up = self.up
        elif (likely_up := self.likely_up) is None:
            self._start(observation, up, planar, first)
        elif likely_up @ self._filter.rotation @ up > 0:
            self._start_again(up)

    def propagate(self, interval: Interval) -> bool:
        if self.in_use:
            self._monitor.check_imu_calibration()
        if self.in_use:
            self._follow_delay()
        elif self._settings.enabled and not self._monitor.imu_usable:
            self._show_turn(interval)
        if (samples := self.samples(interval.start, interval.end)) is None:
            return False
        gyro_noise, accel_noise = (self._measured_noise() * interval.noise_scale).tolist()
        delta = preintegrate(samples, np.zeros(6), gyro_noise, accel_noise)
        bias_walk = self._bias_walk * interval.noise_scale
        prediction = imu_model.predict(self._filter, samples, delta, self.lever, bias_walk)
        self.vertical = imu_model.vertical_integrals(self._filter, self.up, samples, delta, self._noise[1])
        self._filter.propagate(planarity.unrolled(prediction, delta.seconds) if interval.planar else prediction)
        if self._monitor.in_lift:
            cabin.loosen(self._filter, self.up, delta.seconds)
        sample_variance = gyro_noise**2 * len(samples) / delta.seconds
        self._filter.initialise(ANGULAR_VELOCITY, self._filter.rotation @ samples[-1, 1:4], sample_variance * np.eye(3))
        return True

    def samples(self, start: float, end: float) -> Floats | None:
        """Calibrated rows of stamp, rate and specific force for this time; None if there are none to use."""
        rows = self._history.imu_between(start, end) if self.in_use else None
        return None if rows is None else imu_model.calibrated(rows, self._filter.state)

    def renew(self) -> None:
        """Its samples have another calibration from here on, so gravity is taken afresh."""
        self._has_gravity = False
        self._history.imu_delay = 0.0
        self._is_renewed = True

    def forget_delay(self) -> None:
        """The range sensor's timing has been mended, so what the delay has absorbed of that error is void."""
        delay = slice(IMU_DELAY, IMU_DELAY + 1)
        self._filter.initialise(delay, np.zeros(1), np.diag(INITIAL_SIGMAS[delay] ** 2))

    def _start(self, observation: Observation, up: Floats, planar: bool, first: bool) -> None:
        if not self._accepts_attitude(observation, up, planar):
            return
        if first:
            self._filter.set_rotation(level.first_rotation(observation, up, planar))
        self._usual_up = self._filter.rotation @ level.usual_up(observation)
        self._initialise_gravity(self._filter.rotation @ up)

    def _start_again(self, up: Floats) -> None:
        """With a fresh calibration, since the fault has spoilt it. The velocity now becomes the IMU's own."""
        for part, value in ((IMU, np.zeros(IMU.stop - IMU.start)), (VELOCITY, self._filter.state[VELOCITY])):
            self._filter.initialise(part, value, np.diag(INITIAL_SIGMAS[part] ** 2))
        self._initialise_gravity(self._filter.rotation @ up)

    def _accepts_attitude(self, observation: Observation, up: Floats, planar: bool) -> bool:
        """Whether the rig can start with this up. A robot stands upright, but a sensor by itself may hang any way."""
        if planar and abs(up[2]) < MIN_SCAN_COSINE:
            self._monitor.set_imu_aside("by its gravity the laser does not scan a level plane")
            return False
        if not level.is_upside_down(observation, up):
            return True
        if not (level.is_own_base(observation) or self._settings.axes == "enu"):
            self._monitor.set_imu_aside("it feels gravity pointing up")
            return False
        self._monitor.note_overturned()
        if level.is_own_base(observation):
            self._notices.warn("upside down", level.upside_down_notice(observation, up))
        return True

    def _show_turn(self, interval: Interval) -> None:
        """Tell the monitor how the gyro has turned, without the calibration that a fault may have spoilt."""
        self._history.imu_delay = 0.0
        if (rows := self._history.imu_between(interval.start, interval.end)) is not None:
            self._monitor.hear_gyro(pose.log(preintegrate(rows, np.zeros(6), 0.0, 0.0).rotation))

    def _check_clock(self, stamp: float) -> None:
        apart = self._history.imu[-1, 0] - stamp
        if abs(apart) > MAX_CLOCK_SECONDS:
            remedy = "put both on one clock, or set imu.time_offset"
            text = f"the IMU's stamps are {apart:+.3f} s from the range sensor's, so it is not used; {remedy}"
            self._notices.warn("imu clock", text)

    def _up_in_base(self, stamp: float) -> Floats | None:
        imu = self._history.imu
        forces = imu[np.abs(imu[:, 0] - stamp) < GRAVITY_SECONDS, 4:]
        if not len(forces):
            return None
        length = float(np.linalg.norm(forces.mean(0)))
        return None if length < MIN_FORCE else forces.mean(0) / length

    def _initialise_gravity(self, up: Floats) -> None:
        across, along = GRAVITY_SIGMA_ACROSS**2, GRAVITY_SIGMA_ALONG**2
        self._filter.initialise(
            GRAVITY, -STANDARD_GRAVITY * up, across * np.eye(3) + (along - across) * np.outer(up, up)
        )
        self._has_gravity = True

    def _measured_noise(self) -> Floats:
        """The densities of gyro and accelerometer: the settings', or what the samples show if that is more."""
        if self._frames % NOISE_FRAMES == 0:
            shown = np.maximum(self._history.imu_noise(), (self._settings.gyro_noise, self._settings.accel_noise))
            self._noise = np.maximum(shown, (shown + NOISE_MEMORY * self._noise) / (1 + NOISE_MEMORY))
        self._frames += 1
        return self._noise

    def _follow_delay(self) -> None:
        """Take the samples by the delay as it is now estimated, and name a notable one once.

        That waits for a turn, in which a range sensor that is itself stamped wrongly is found out.
        """
        delay = float(self._filter.state[IMU_DELAY])
        self._history.imu_delay = delay
        known = self._filter.covariance[IMU_DELAY, IMU_DELAY] < NOTABLE_DELAY_SIGMA**2
        if known and self._monitor.imu_proven and abs(delay) > NOTABLE_DELAY and not self._told_delay:
            self._told_delay = True
            remedy = f"imu.time_offset={self._settings.time_offset - delay:.3f} mends it from the start"
            self._notices.warn("imu delay", f"the IMU's stamps are {delay:+.3f} s off, which is corrected; {remedy}")
