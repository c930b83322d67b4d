"""Wheel odometry. It predicts the pose where there is no IMU, and measures the velocity where there is one."""

import math

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.inertial.restarts import is_too_fast
from planeslam_ros.odometry.filter import relative_motion
from planeslam_ros.odometry.filter.aid import Aid, Interval
from planeslam_ros.odometry.filter.consistency import SLIP_CHI2, ConsistencyMonitor
from planeslam_ros.odometry.filter.eskf import Eskf, Innovation
from planeslam_ros.odometry.filter.state import CORE, ROTATION, VELOCITY, WHEEL_SCALE
from planeslam_ros.odometry.matching.degeneracy import PLANAR
from planeslam_ros.settings.inertial import WheelSettings

RESTING_NOISE = 3e-3  # m and rad per sqrt(s); a base that stands can still be rocked or pushed
MAX_RESTING_SECONDS = 10.0  # for which that noise adds up, so that a long silence of the range sensor loses no pose
SLIP_SPEED = 1.0  # m/s by which wheels may be wrong while the range sensor contradicts them: a brisk robot's speed
HALF_TRACK = 0.25  # m that a wheel of a usual base rolls while it turns a radian on the spot
_ALL_AXES, _PLANAR_AXES = np.eye(6), np.diag(PLANAR).astype(float)  # times variances, a covariance


class WheelAid(Aid):
    """Uses the wheel delta: the base's motion between two frames by the wheels' own odometry."""

    name = "wheels"

    def __init__(
        self, filter_: Eskf, monitor: ConsistencyMonitor, history: MotionHistory, settings: WheelSettings
    ) -> None:
        self._filter = filter_
        self._monitor = monitor
        self._history = history
        self._settings = settings
        self._at_previous_frame: Pose | None = None
        self._at_frame: Pose | None = None

    def begin_frame(self, observation: Observation, planar: bool, first: bool) -> None:
        self._at_previous_frame = self._at_frame
        self._at_frame = self._history.wheels_at(observation.stamp)

    def renew(self) -> None:
        """Their poses are in another frame from here on."""
        self.skip_frame()

    def skip_frame(self) -> None:
        self._at_frame = None

    def propagate(self, interval: Interval) -> bool:
        """Wheels know nothing of bumps and ramps, so a base that is not held to the plane may also sway."""
        if (heard := self._hear(interval)) is None or not self._monitor.wheels.usable:
            return False
        delta, variances = heard
        if self._monitor.wheels.are_failing(interval.noise_scale):  # else ICP would stay by the prediction
            variances = variances + np.repeat([(SLIP_SPEED * interval.seconds) ** 2, 0.0], 3)
        covariance = (_PLANAR_AXES if interval.planar else _ALL_AXES) * variances
        self._filter.propagate(
            relative_motion.predict(self._filter, delta, covariance, interval.seconds, by_wheels=True)
        )
        return True

    def update(self, interval: Interval) -> bool:
        """The innovation is the wheels' travel less the predicted one, in the previous frame's axes.

        Their turn is not used: a gyro knows it far better.
        """
        if (heard := self._hear(interval)) is None or self._monitor.wheels.disputed:
            return False
        delta, variances = heard
        to_previous = interval.world_from_previous[:3, :3].T
        travel = self._filter.world_from_base[:3, 3] - interval.world_from_previous[:3, 3]
        jacobian = np.zeros((3, CORE))
        jacobian[:, VELOCITY] = to_previous * interval.seconds
        jacobian[:, ROTATION] = to_previous @ pose.skew(travel)
        jacobian[:, WHEEL_SCALE] = -delta[:3, 3]
        innovation = self._filter.state[WHEEL_SCALE] * delta[:3, 3] - to_previous @ travel
        sigma = math.sqrt(variances[0])
        self._filter.update(Innovation(jacobian / sigma, innovation / sigma), SLIP_CHI2)
        return True

    def _hear(self, interval: Interval) -> tuple[Pose, Floats] | None:
        """The wheel delta and its variances, which the monitor is told too; None if they do not cover the interval."""
        if not self._settings.enabled or self._at_previous_frame is None or self._at_frame is None:
            return None
        delta = pose.between(self._at_previous_frame, self._at_frame)
        motion = pose.to_vector(delta)
        lengths = pose.lengths(motion)
        if self._settings.restarts and is_too_fast(lengths, interval.seconds):  # the inertial stage itself began anew
            return None
        variances = self._variances(*lengths, interval.seconds)
        self._monitor.hear_wheels(motion, variances)
        return delta, variances

    def _variances(self, distance: float, angle: float, seconds: float) -> Floats:
        """Of a delta's translation and rotation. They grow in proportion to the way, as in a random walk."""
        at_rest = RESTING_NOISE**2 * min(seconds, MAX_RESTING_SECONDS)
        of_translation = self._settings.distance_noise**2 * (distance + angle * HALF_TRACK)
        of_rotation = self._settings.turn_noise**2 * (distance + angle)
        return np.array([at_rest + of_translation] * 3 + [at_rest + of_rotation] * 3)
