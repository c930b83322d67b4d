"""All trust in the aids: what they predict is held against what the range sensor sees."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.filter.aid import Interval
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.filter.evidence import GyroEvidence, SeenStep
from planeslam_ros.odometry.filter.residuals import chi2_of
from planeslam_ros.odometry.filter.state import (
    IMU,
    INITIAL_SIGMAS,
    POSE,
    POSITION,
    ROTATION,
    TWIST,
    VELOCITY,
    WHEEL_SCALE,
    clone_block,
)
from planeslam_ros.odometry.filter.wheel_trust import WheelTrust
from planeslam_ros.odometry.outputs import Degeneracy

IMU_NAME = "imu"
USELESS_IMU = "imu useless"
"""The kind of notice for an IMU that was set aside before it had ever proved sound."""

SLIP_CHI2 = 16.0  # the 99.9% quantile for 3 degrees of freedom: wheels that differ more from the IMU slip
MOVING_THINGS_CHI2 = 12.0  # the 94% quantile for 6: points that differ more from a trusted IMU may be on a passer-by
INCONSISTENT_CHI2 = 15.0  # the 98% quantile for 6: beyond it the process noise is raised
DIVERGED_CHI2 = 40.0  # the 99.99995% quantile for 6: beyond it the prediction is wrong, and not just noisy

NOISE_GROWTH = 1.6  # factor on the process noise at a diverged frame; seven in a row reach MAX_NOISE_SCALE
NOISE_DECAY = 0.98  # factor at a consistent frame; it takes 23 of them to make up for a diverged one
TRUSTED_NOISE_SCALE = 2.0  # under it an IMU is trusted, so that one diverged frame is forgiven
MAX_NOISE_SCALE = 20.0  # an IMU that needs so much more noise than its own is of no use

INFLATION = 3.0  # a diverged prediction's covariance gains this many times its error, so that the measurement prevails
MIN_INFLATION_SECONDS = (
    0.05  # that error is taken to have built up over at least this long, which bounds the velocity's
)
PROVING_ANGLE = 1.0  # rad of turning in agreement; no wrong mount, sign or unit survives as much
PROVING_SPEED = 0.2  # m/s in that turn, where the IMU has turned the map over: only a bend tests the sign of its force
# An IMU comes back when its gyro has agreed through the proving angle. That misses a fault of the accelerometer, so the
# angle grows by this factor for one that had never proved sound, and each further time that it is set aside.
RETURN_GROWTH = 4.0
# Ten to twenty times the initial sigmas of the biases, the mount's rotation, the scales and the delay, in their units.
MAX_IMU_CALIBRATION = np.repeat([0.2, 2.0, 0.2, 0.15, 0.15], [3, 3, 3, 6, 1])

SUSPICION_SECONDS = 0.5  # for which small surfaces stay suspect, since someone who walks seems to stand at each step
MAX_OVERRULING_SECONDS = 0.15  # for which a proven IMU outweighs all the points: a frame or two of someone close by


class ConsistencyMonitor:
    """Tests the innovations, scales the process noise by them, and sets a faulty aid aside until it agrees again.

    Attributes:
        noise_scale: the factor on the process noise's standard deviations; 1 while the predictions hold.
        imu_usable: false while the IMU is set aside, or if it is switched off.
        wheels: the trust in them.
        in_lift: the base rides in a cabin, so that the IMU rightly feels what the range sensor does not see.
        lift_may_be_starting: so the IMU is not set aside yet.
    """

    def __init__(self, filter_: Eskf, imu_enabled: bool, notices: Notices) -> None:
        self._filter = filter_
        self._notices = notices
        self.noise_scale = 1.0
        self.imu_usable = imu_enabled
        self.wheels = WheelTrust(filter_, notices)
        self.in_lift = self.lift_may_be_starting = False
        self._agreed_angle = 0.0
        self._contradicted_at = -math.inf
        self._contradicted_seconds = 0.0
        self._return_angle = 0.0
        self._overturned = False
        self._gyro = GyroEvidence()
        self._gyro_turn: Floats | None = None
        self._wheel_delta: tuple[Floats, Floats] | None = None
        self._last_measured: tuple[Pose, Floats] | None = None

    @property
    def is_consistent(self) -> bool:
        """Whether the predictions have held of late."""
        return self.noise_scale < TRUSTED_NOISE_SCALE

    @property
    def imu_proven(self) -> bool:
        """Whether the IMU has agreed with the range sensor through enough turning to show that it is sound."""
        return self._agreed_angle > PROVING_ANGLE

    def hear_wheels(self, delta: Floats, variances: Floats) -> None:
        """Take the wheel delta up to the present frame, as (6,) with its variances, whether it is used or not."""
        self._wheel_delta = delta, variances

    def hear_gyro(self, turn: Floats) -> None:
        """Take the rotation vector up to the present frame, of an IMU that is set aside."""
        self._gyro_turn = turn

    def trusts_imu(self, interval: Interval) -> bool:
        """Whether the IMU covered this interval, and has not been contradicted of late."""
        return IMU_NAME in interval.aids and self.is_consistent

    def check_innovation(
        self, interval: Interval, measured: Pose, information: Floats, covariance: Floats, was_free: Degeneracy
    ) -> None:
        """Hold the predicted pose, of this covariance, against the measured one, of this information.

        `was_free` is what the range sensor left free at the frame before.
        """
        innovation = pose.difference(measured, self._filter.world_from_base)
        chi2 = chi2_of(innovation, information, covariance)
        if chi2 > DIVERGED_CHI2:
            self._inflate(interval, innovation, was_free)
        factor = NOISE_GROWTH ** min(chi2 / DIVERGED_CHI2, 1.0) if chi2 > INCONSISTENT_CHI2 else NOISE_DECAY
        self.noise_scale = min(max(self.noise_scale * factor, 1.0), MAX_NOISE_SCALE)
        if IMU_NAME in interval.aids:
            self._check_imu(interval)
        self._weigh_evidence(interval, measured, information)

    def check_imu_calibration(self) -> None:
        """Set the IMU aside if it takes a calibration that no sound one needs."""
        if (np.abs(self._filter.state[IMU]) > MAX_IMU_CALIBRATION).any():
            self.set_imu_aside("no likely mount, scale or delay makes it agree with what the range sensor sees")

    def set_imu_aside(self, reason: str) -> None:
        """Do without the IMU until it agrees again, and say why."""
        self.imu_usable = False
        first_angle = PROVING_ANGLE if self.imu_proven else RETURN_GROWTH * PROVING_ANGLE
        self._return_angle = max(first_angle, RETURN_GROWTH * self._return_angle)
        self._gyro = GyroEvidence()
        kind = "imu failed" if self.imu_proven else USELESS_IMU
        remedy = "check its TF or imu.mount, its units, and imu.time_offset"
        if self._overturned and not self.imu_proven:
            remedy = "so the range sensor may be upright after all: try imu.axes=ned, or set imu.mount"
        self._notices.warn(kind, f"the IMU is set aside: {reason}; {remedy}")

    def renew_imu(self) -> None:
        """Give the IMU a fresh start."""
        self.imu_usable = True
        self._agreed_angle = self._return_angle = 0.0
        self._overturned = False
        self.noise_scale = 1.0

    def renew_wheels(self) -> None:
        """Give the wheels a fresh start, and their scale too."""
        scale = slice(WHEEL_SCALE, WHEEL_SCALE + 1)
        self._filter.initialise(scale, np.ones(1), np.diag(INITIAL_SIGMAS[scale] ** 2))
        self.wheels = WheelTrust(self._filter, self._notices)
        self._wheel_delta = None

    def begin_ride(self) -> None:
        """A lift explains why the IMU has disagreed of late."""
        self.in_lift = True
        self.lift_may_be_starting = False
        self.noise_scale = 1.0

    def end_ride(self) -> None:
        """The cabin stands, or there was none."""
        self.in_lift = False

    def suspect_lift(self, may_be_starting: bool) -> None:
        """Whether the base stands, and a sound IMU has just felt a push along up."""
        self.lift_may_be_starting = may_be_starting

    def note_overturned(self) -> None:
        """On the IMU's word alone the range sensor is taken to hang upside down."""
        self._overturned = True

    def suspects_moving_things(self, interval: Interval, contradicted: bool) -> bool:
        """Whether the points have contradicted a trusted IMU, at this frame or of late."""
        if contradicted:
            self._contradicted_at = interval.end
        return interval.end - self._contradicted_at < SUSPICION_SECONDS

    def imu_overrules_points(self, interval: Interval, contradicted: bool) -> bool:
        """Whether to ignore points that contradict it. A proven IMU is believed for a moment, and then they are."""
        if contradicted and self.imu_proven:
            self._contradicted_seconds += interval.seconds
        else:
            self._contradicted_seconds = 0.0
        return 0 < self._contradicted_seconds < MAX_OVERRULING_SECONDS

    def _check_imu(self, interval: Interval) -> None:
        speed, rate = pose.lengths(self._filter.state[TWIST])
        if self.noise_scale == 1.0 and (speed > PROVING_SPEED or not self._overturned):
            self._agreed_angle += interval.seconds * rate
        elif self.noise_scale == MAX_NOISE_SCALE and not self.lift_may_be_starting:
            self.set_imu_aside("its motion disagrees with what the range sensor sees")
            self.noise_scale = 1.0

    def _weigh_evidence(self, interval: Interval, measured: Pose, information: Floats) -> None:
        """Hold what the aids have told of this interval against the range sensor's own step."""
        if not interval.seconds and self._last_measured is not None:  # a second sensor's error would pass for a step
            return
        last, self._last_measured = self._last_measured, (measured, information)
        wheel_delta, self._wheel_delta = self._wheel_delta, None
        gyro_turn, self._gyro_turn = self._gyro_turn, None
        if last is None or (wheel_delta is None and gyro_turn is None):
            return
        step = SeenStep.between(*last, measured, information)
        if wheel_delta is not None:
            self.wheels.check(*wheel_delta, step, beside_gyro=IMU_NAME in interval.aids)
        if gyro_turn is not None:
            self._gyro.add(gyro_turn, interval.seconds, step)
            self.imu_usable = self._gyro.agreed_angle > self._return_angle

    def _inflate(self, interval: Interval, innovation: Floats, was_free: Degeneracy) -> None:
        """Widen the covariance along the innovation, for the position, the rotation and the velocity apart.

        An IMU is never far wrong in one interval, and a base drifts unseen along a free direction. Such an error is the
        previous frame's too, and `odom` must not take it for a step.
        """
        filter_ = self._filter
        root = np.zeros((len(filter_.covariance), 3))
        root[POSITION, 0] = INFLATION * innovation[:3]
        root[ROTATION, 1] = INFLATION * innovation[3:]
        root[VELOCITY, 2] = innovation[:3] / max(interval.seconds, MIN_INFLATION_SECONDS)
        previous = filter_.clones[filter_.previous_slot]
        shared = np.eye(6) if IMU_NAME in interval.aids else was_free.projection(previous[:3, :3])
        to_previous = pose.rigid_step(filter_.world_from_base[:3, 3], previous[:3, 3])
        root[clone_block(filter_.previous_slot)] = to_previous @ shared @ root[POSE]
        filter_.inflate(root @ root.T)
