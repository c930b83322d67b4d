"""The vertical motion in short spans of time: as the accelerometer has it, and as the range sensor has it."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.odometry.estimators.estimator import Estimator, TrackedFrame
from planeslam_ros.odometry.filter.state import CALIBRATION
from planeslam_ros.odometry.filter.wheels import WheelAid

MIN_SECONDS = 0.19  # of a span: two sweeps of a lidar, and a small part of a lift's start
MAX_FREE_COSINE = 0.5  # of a free direction with up, under which the height counts as held
UNKNOWN_ACCELERATION = 0.5  # m/s^2 in a gap of the IMU's samples: half of a lift's


@dataclass(eq=False)
class VerticalSpan:
    """A few frames. Heights and velocities are the IMU's own, along up.

    Attributes:
        gain, rise: the first and second integrals of the uncalibrated specific force, gravity included.
        variance: of `gain`, by the noise.
        gap_seconds: for which there were no samples to use.
        tracked_rise: by how much the filter has moved the IMU.
        held: the range sensor held the height at both ends, so that `tracked_rise` is what it saw.
        trusted: the IMU agreed with the range sensor throughout.
        up: (3,) in the base's frame, on average.
        position: (3,) in the filter's world, at the end.
        calibration: the filter's CALIBRATION at the start.
    """

    up: Floats
    position: Floats
    calibration: Floats
    calibration_covariance: Floats
    end: float = 0.0
    seconds: float = 0.0
    gain: float = 0.0
    rise: float = 0.0
    variance: float = 0.0
    gap_seconds: float = 0.0
    tracked_rise: float = 0.0
    held: bool = False
    on_wheels: bool = False
    trusted: bool = True


class SpanRecorder:
    """Sums frames into spans."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._span: VerticalSpan | None = None
        self._force = 0.0

    def add(self, frame: TrackedFrame) -> VerticalSpan | None:
        """Take the frame last tracked. Returns the span that it completes."""
        imu, span, interval = self._estimator.propagator.imu, self._span, frame.interval
        if span is None:
            self._span = self._begin(frame) if imu.in_use else None
            return None
        if not interval.seconds:
            return None
        if imu.name in interval.aids:
            gain, rise, variance = imu.vertical
        else:  # the force is taken to have stayed as it was
            gain, rise = self._force * interval.seconds, self._force * interval.seconds**2 / 2
            span.gap_seconds += interval.seconds
            variance = (UNKNOWN_ACCELERATION * span.gap_seconds) ** 2
        span.rise += span.gain * interval.seconds + rise
        span.gain += gain
        span.variance += variance
        span.seconds += interval.seconds
        span.trusted &= self._estimator.monitor.trusts_imu(interval)
        if span.seconds < MIN_SECONDS:
            return None
        self._span = following = self._begin(frame)
        self._force = span.gain / span.seconds
        span.end = interval.end
        span.tracked_rise = float(imu.up @ (following.position - span.position))
        span.held &= following.held
        span.on_wheels = WheelAid.name in interval.aids
        span.up = (span.up + following.up) / 2
        span.position = following.position
        return span

    def _begin(self, frame: TrackedFrame) -> VerticalSpan:
        filter_, imu = self._estimator.filter, self._estimator.propagator.imu
        up = imu.up @ filter_.rotation
        is_free = np.linalg.norm(frame.degeneracy.translations @ up) > MAX_FREE_COSINE
        return VerticalSpan(
            up=up,
            position=filter_.world_from_base[:3, 3] + filter_.rotation @ imu.lever,
            calibration=filter_.state[CALIBRATION].copy(),
            calibration_covariance=filter_.covariance[CALIBRATION, CALIBRATION].copy(),
            held=not (is_free or frame.interval.planar),
        )
