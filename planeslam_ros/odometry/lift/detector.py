"""Notices a lift's start and its stop. Only a whole ride counts, since a start alone may be a faulty accelerometer."""

import bisect
from dataclasses import dataclass

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.odometry.estimators.estimator import Estimator, TrackedFrame
from planeslam_ros.odometry.filter import cabin
from planeslam_ros.odometry.filter.state import CALIBRATION, VELOCITY
from planeslam_ros.odometry.lift.height import CabinMotion, cabin_motion
from planeslam_ros.odometry.lift.spans import SpanRecorder, VerticalSpan

START_SECONDS = 5.0  # within which a start must show; a slow lift takes three to go farther than an arm can
MIN_REST_SECONDS = 2.0  # before a start and after a stop, over which the accelerometer's error is measured
MAX_REST_SECONDS = 6.0  # before a start; over a longer time the bias has wandered
STANDING_SECONDS, STANDING_DISTANCE = 1.5, 0.45  # s and m: slower than anyone climbs stairs, or drives up a ramp
MIN_PUSH = 0.25  # m/s^2 by which the specific force changes at a start: half of a gentle lift's
MIN_SPEED = 0.3  # m/s, half of a slow lift's
MAX_SPEED = 10.0  # m/s; no lift is faster, so the accelerometer is wrong
MAX_MOUNTED_TILT = 0.005  # rad by which a rig tilts while it stands; no hand is as steady
MAX_REACH = 1.2  # m by which a hand moves a rig up or down, with a crouch
MIN_HEIGHT = 1.5  # m of a ride: more than that reach, and less than any storey
STEADY_SECONDS, STEADY_SPEED = 3.0, 0.08  # s and m/s between its halves; the braking is over in the first of these
BRAKING_SECONDS = 12.0  # before a stop is noticed, within which the cabin still cruised
STOPPED_SPEED = 0.1  # m/s that a hand, or a cabin that creeps to its floor, may add to the error
ONSET_SECONDS = 1.2  # before it reaches that speed, at which even a gentle lift still stands
SIGMAS = 3.0  # of a velocity or a height, by which it may be wrong: 99.7% of a normal error
CABIN_DISTANCE = 3.0  # m from where the ride began, beyond which the base has left even a goods lift
MAX_RIDE_SECONDS = 120.0  # from a start to its stop, in the tallest of buildings
MAX_HEIGHT_SIGMA = 0.5  # m; the error of a ride and of the ride back then reaches half a storey


@dataclass(frozen=True, eq=False)
class Ride:
    """What a lift has added to the filter's own motion.

    Attributes:
        heights: at each of the rising `stamps`, from zero to that of the whole ride.
        sigma: the standard deviation of the last, but for the accelerometer's scale.
        up: (3,) in the base's frame at the arrival.
    """

    stamps: Floats
    heights: Floats
    sigma: float
    up: Floats


class LiftDetector:
    """Tells the estimator's monitor when a ride begins and ends, and mends what the start has done to its filter."""

    def __init__(self, estimator: Estimator, notices: Notices) -> None:
        self._filter = estimator.filter
        self._monitor = estimator.monitor
        self._imu = estimator.propagator.imu
        self._notices = notices
        self._recorder = SpanRecorder(estimator)
        self._spans: list[VerticalSpan] = []
        self._first = 0  # the first span in which the cabin may have moved
        self._noticed = 0  # the one in which it was seen to

    def add(self, frame: TrackedFrame) -> Ride | None:
        """Take the frame last tracked. Returns the ride that it ends."""
        if (span := self._recorder.add(frame)) is None:
            return None
        self._spans.append(span)
        if self._monitor.in_lift:
            return self._look_for_stop(frame.interval.planar)
        del self._spans[: self._since(START_SECONDS + MAX_REST_SECONDS)]
        if self._imu.in_use:
            self._look_for_start(frame.interval.planar)
        else:
            self.reset()
        return None

    def reset(self) -> None:
        """Forget the IMU's past, and any ride."""
        self._spans = []
        self._monitor.suspect_lift(False)
        self._monitor.end_ride()

    def _look_for_start(self, planar: bool) -> None:
        spans = self._spans
        rested = bisect.bisect_left(spans, spans[0].end + MIN_REST_SECONDS - spans[0].seconds, key=_end) + 1
        self._first = max(self._since(START_SECONDS), rested)
        may_be_starting = self._first < len(spans) and self._stands_and_is_pushed()
        self._monitor.suspect_lift(may_be_starting)
        if may_be_starting and self._is_moving(motion := self._motion(len(spans))):
            self._noticed = len(spans) - 1
            slow = np.flatnonzero(np.abs(motion.velocities) < STOPPED_SPEED).max(initial=0)
            self._first = max(self._first, self._since(spans[-1].end - spans[slow].end + ONSET_SECONDS))
            self._depart(planar)

    def _depart(self, planar: bool) -> None:
        """Take back what the filter has learnt of the IMU since the start, and the velocity that was the cabin's."""
        before, up = self._spans[self._first], self._imu.up
        calibration = before.calibration.copy()
        if planar:  # there gravity turns with each bump, so only its length is taken back
            calibration[:3] = -up * np.linalg.norm(calibration[:3])
        self._filter.initialise(CALIBRATION, calibration, before.calibration_covariance)
        self._filter.set_velocity(self._filter.state[VELOCITY] - up * (up @ self._filter.state[VELOCITY]))
        self._monitor.begin_ride()

    def _stands_and_is_pushed(self) -> bool:
        spans = self._spans
        if self._travel_since(self._since(STANDING_SECONDS)) > STANDING_DISTANCE:
            return False
        forces = [span.gain / span.seconds for span in spans[self._first - 1 :]]
        return spans[self._first - 1].trusted and max(forces) - min(forces) > MIN_PUSH

    def _is_moving(self, motion: CabinMotion) -> bool:
        """Whether the IMU feels a rise or a fall that neither the range sensor nor a hand explains."""
        velocity, sigma = motion.velocity(slice(-1, None))
        if min(abs(velocity), np.sign(velocity) * (velocity + motion.seen[-1])) < MIN_SPEED + SIGMAS * sigma:
            return False
        recent = self._spans[self._since(STANDING_SECONDS) :]
        is_mounted = np.ptp([span.up for span in recent], axis=0).max() < MAX_MOUNTED_TILT
        if recent[-1].held or recent[-1].on_wheels or is_mounted:
            return True
        height, sigma = motion.height(slice(self._first, None))
        return abs(height) > MAX_REACH + sigma

    def _look_for_stop(self, planar: bool) -> Ride | None:
        spans = self._spans
        motion = self._motion(len(spans))
        rest = self._since(MIN_REST_SECONDS)
        is_steady = self._is_steady(motion)
        has_left = self._travel_since(self._noticed) > CABIN_DISTANCE
        if rest > self._noticed and (is_steady or has_left) and self._has_stopped(motion, rest):
            return self._arrive(rest, planar)
        is_overdue = spans[-1].end - spans[self._first].end > MAX_RIDE_SECONDS
        if has_left or is_overdue or abs(motion.velocities[-1]) > MAX_SPEED or not self._imu.in_use:
            if is_steady or any(span.gap_seconds for span in spans):  # else the force has simply changed for good
                self._notices.warn(
                    "lift",
                    "the IMU felt a lift start, but no stop that fits it, so no height was added; if there was a ride,"
                    " the new floor lies over the old, and if there was none, check the accelerometer",
                )
            self.reset()
        return None

    def _is_steady(self, motion: CabinMotion) -> bool:
        first, middle = self._since(STEADY_SECONDS), self._since(STEADY_SECONDS / 2)
        if not self._noticed < first < middle:
            return False
        return abs(motion.velocity(slice(first, middle))[0] - motion.velocity(slice(middle, None))[0]) < STEADY_SPEED

    def _has_stopped(self, motion: CabinMotion, rest: int) -> bool:
        """Whether the cabin has braked, and by as much as it had gained."""
        velocity, sigma = motion.velocity(slice(rest, None))
        earlier = motion.velocities[max(self._since(BRAKING_SECONDS), self._noticed) : rest]
        has_braked = np.abs(earlier - velocity).max(initial=0.0) > MIN_SPEED
        return has_braked and abs(velocity) < STOPPED_SPEED + SIGMAS * sigma

    def _arrive(self, rest: int, planar: bool) -> Ride | None:
        spans, motion, up = self._spans, self._motion(rest), self._imu.up
        self._spans = spans[rest:]
        self._monitor.end_ride()
        if not spans[-1].held:
            cabin.update(self._filter, up[None], motion.last_velocity, motion.velocity(slice(-1, None))[1])
        ridden = slice(self._first, len(spans))
        height, sigma = motion.height(ridden)
        if abs(height) < MIN_HEIGHT:
            return None
        if sigma > MAX_HEIGHT_SIGMA:
            self._notices.warn(
                "lift height",
                f"a lift ride of {height:+.1f} m is uncertain by {sigma:.1f} m, so the storeys at its ends may not be"
                " recognised again; keep the rig still in the cabin, with the floor in sight",
            )
        # Where the height was free, the filter has itself followed the IMU for a part of the way.
        steps = ((motion.velocities + motion.seen) * motion.seconds - [span.tracked_rise for span in spans])[ridden]
        stamps = np.array([span.end for span in spans[self._first - 1 :]])
        shaft = pose.UP if planar else up  # a floor is more nearly level than an accelerometer can tell
        return Ride(stamps, np.r_[0.0, steps.cumsum()], sigma, shaft @ self._filter.rotation)

    def _motion(self, stop: int) -> CabinMotion:
        return cabin_motion(self._spans, slice(self._first, stop), self._imu.accel_walk)

    def _since(self, seconds: float) -> int:
        """The first span that ends within so long of the latest."""
        return bisect.bisect_right(self._spans, self._spans[-1].end - seconds, key=_end)

    def _travel_since(self, first: int) -> float:
        """The level distance from the end of this span to that of the latest."""
        way, up = self._spans[-1].position - self._spans[first].position, self._imu.up
        return float(np.linalg.norm(way - up * (up @ way)))


def _end(span: VerticalSpan) -> float:
    return span.end
