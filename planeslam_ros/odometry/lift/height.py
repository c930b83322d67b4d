"""The cabin's vertical motion, from the accelerometer and from the spans in which the cabin stood.

The integral of the accelerometer, less what the range sensor saw, is the cabin's velocity plus an error. That error is
a Gaussian process: an unknown start, the calibration's error, white noise, and the walk of the bias. While the cabin
stands, the error itself is measured. Its posterior gives the height and the height's variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats
from planeslam_ros.inertial.motion import STANDARD_GRAVITY
from planeslam_ros.odometry.filter.state import ACCEL_BIASES, ACCEL_SCALES, CALIBRATION, CORE, GRAVITY
from planeslam_ros.odometry.lift.spans import VerticalSpan

START_SIGMA = 1.0  # m/s, of the vertical velocity at the first span
HELD_SIGMA = 0.004  # m, at least, of a height that the range sensor holds
MIN_SWAY = 0.001  # m by which a base that stands moves unseen
SWAY_FACTOR = 1.5  # on the scatter of unseen heights about a line, which has taken up some of the sway


@dataclass(frozen=True, eq=False)
class CabinMotion:
    """For each span, mean velocities along up.

    Attributes:
        velocities: the cabin's. Where the height is not held, that of a hand is in it.
        seen: the base's in the cabin; zero where the height is not held.
        covariance: (N, N) of the velocities.
        last_velocity: of the base in the building, at the very end.
    """

    seconds: Floats
    velocities: Floats
    seen: Floats
    covariance: Floats
    last_velocity: float

    def height(self, part: slice) -> tuple[float, float]:
        """How far the cabin rose in these spans, and the standard deviation of that."""
        seconds = self.seconds[part]
        return float(self.velocities[part] @ seconds), float(np.sqrt(seconds @ self.covariance[part, part] @ seconds))

    def velocity(self, part: slice) -> tuple[float, float]:
        """Its mean over these spans, and the standard deviation of that."""
        seconds = float(self.seconds[part].sum())
        height, sigma = self.height(part)
        return height / seconds, sigma / seconds


def cabin_motion(spans: Sequence[VerticalSpan], moving: slice, bias_walk: float) -> CabinMotion:
    """The cabin stood before and after the `moving` spans. The calibration is that from just before them."""
    reference = spans[moving.start]
    seconds, gains, rises, variances, tracked, held = np.array(
        [(span.seconds, span.gain, span.rise, span.variance, span.tracked_rise, span.held) for span in spans]
    ).T
    by_calibration = _by_calibration(np.array([span.up for span in spans]), reference)
    corrections = by_calibration @ reference.calibration
    ends = np.cumsum(gains + corrections * seconds)
    seen = np.where(held, tracked / seconds, 0.0)
    measured = np.r_[0.0, ends[:-1]] + rises / seconds + corrections * seconds / 2 - seen

    jacobian = _summed(by_calibration * seconds[:, None])
    prior = START_SIGMA**2 + jacobian @ reference.calibration_covariance @ jacobian.T
    prior += _random_walks(seconds, variances, bias_walk)
    noise = np.zeros_like(prior)
    for side in (slice(0, moving.start), slice(moving.stop, len(spans))):
        noise[side, side] = _standing_noise(seconds[side], measured[side], held[side] > 0)
    standing = np.r_[0 : moving.start, moving.stop : len(spans)]
    gain = np.linalg.solve((prior + noise)[np.ix_(standing, standing)], prior[standing]).T
    errors = gain @ measured[standing]
    return CabinMotion(seconds, measured - errors, seen, prior - gain @ prior[standing], float(ends[-1] - errors[-1]))


def _by_calibration(ups: Floats, reference: VerticalSpan) -> Floats:
    """What each entry of the calibration adds to each span's acceleration along up, while the cabin stands."""
    gravity = reference.calibration[:3]
    jacobian = np.zeros((len(ups), CORE))
    jacobian[:, GRAVITY] = -gravity / np.linalg.norm(gravity)
    jacobian[:, ACCEL_BIASES] = -ups
    jacobian[:, ACCEL_SCALES] = ups**2 * STANDARD_GRAVITY
    return jacobian[:, CALIBRATION]


def _summed(steps: Floats) -> Floats:
    """The sums up to the middle of each span."""
    return np.cumsum(steps, axis=0) - steps / 2


def _random_walks(seconds: Floats, variances: Floats, bias_walk: float) -> Floats:
    """The covariance of the velocity's error by the white noise, and by the integral of the bias's walk."""
    times, summed = _summed(seconds), _summed(variances)
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    return np.minimum.outer(summed, summed) + bias_walk**2 * early**2 * (3 * late - early) / 6


def _standing_noise(seconds: Floats, velocities: Floats, held: Bools) -> Floats:
    """The covariance of successive mean velocities in a cabin that stands. Unseen, a hand sways and wanders."""
    sway = max(SWAY_FACTOR * _scatter(seconds[~held], velocities[~held]), MIN_SWAY)
    sigmas = np.where(held, max(_scatter(seconds[held], velocities[held]), HELD_SIGMA), sway)
    by_ends = np.diff(np.diag(np.r_[sigmas[:1], sigmas]), axis=0) if len(sigmas) else np.zeros((0, 0))
    return (by_ends @ by_ends.T + np.diag(np.where(held, 0.0, sway**2 * seconds))) / np.outer(seconds, seconds)


def _scatter(seconds: Floats, velocities: Floats) -> float:
    """Of the heights that these velocities lead to, about the line from the first to the last."""
    if not len(seconds):
        return 0.0
    return float(np.cumsum((velocities - np.average(velocities, weights=seconds)) * seconds).std())
