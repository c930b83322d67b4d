"""The motion model for preintegrated IMU samples, and its Jacobians.

Real IMUs are mounted a degree or two off, read a percent or two wrong and are stamped tens of milliseconds late.
Each of these, left alone, costs decimetres in a blind stretch, so they are states of the filter beside the biases.
"""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.preintegration import Preintegrated
from planeslam_ros.odometry.filter.eskf import Eskf, Prediction
from planeslam_ros.odometry.filter.state import (
    ACCEL_BIASES,
    ACCEL_SCALES,
    CORE,
    GRAVITY,
    IMU,
    IMU_BIASES,
    IMU_DELAY,
    IMU_ROTATION,
    IMU_SCALES,
    POSITION,
    ROTATION,
    VELOCITY,
)

MIN_RATE = 0.05  # rad/s; slower rates are mostly noise, and tell nothing of the gyro's scale or mount
MAX_FORCE = 18.0  # m/s^2; the narrowest range of an accelerometer is 2 g, so a greater jolt may have been clipped
CLIPPED_SIGMA = 0.3  # m/s that may be lost in such a jolt
_DELTA = slice(0, 9)  # the errors of a preintegrated motion stand as in the state: position, rotation, velocity


def calibrated(samples: Floats, state: Floats) -> Floats:
    """Rows of stamp, rate and specific force, corrected by the state's mount, scales and biases."""
    turned = (samples[:, 1:].reshape(-1, 3) @ pose.exp(state[IMU_ROTATION]).T).reshape(-1, 6)
    return np.column_stack((samples[:, 0], turned * (1 + state[IMU_SCALES]) - state[IMU_BIASES]))


def predict(filter_: Eskf, samples: Floats, delta: Preintegrated, lever: Floats, bias_walk: Floats) -> Prediction:
    """Move by `delta`, the sum of these calibrated samples.

    The IMU sits at `lever` on the base. `bias_walk` is (6,), the densities of the biases' random walks, gyro first.
    """
    rotation, state, seconds = filter_.rotation.copy(), filter_.state.copy(), delta.seconds
    turned_lever = delta.rotation @ lever
    delta_position = rotation @ (delta.position + lever - turned_lever)
    delta_velocity = rotation @ delta.velocity
    travel = delta_position + (state[VELOCITY] + state[GRAVITY] * (seconds / 2)) * seconds
    world_from_base = pose.make(rotation @ delta.rotation, filter_.world_from_base[:3, 3] + travel)
    state[VELOCITY] += delta_velocity + state[GRAVITY] * seconds

    by_delta = np.zeros((9, 9))
    by_delta[POSITION, POSITION] = by_delta[ROTATION, ROTATION] = by_delta[VELOCITY, VELOCITY] = rotation
    by_delta[POSITION, ROTATION] = rotation @ pose.skew(turned_lever)
    transition = np.eye(CORE)
    transition[POSITION, ROTATION] = pose.skew(-delta_position)
    transition[VELOCITY, ROTATION] = pose.skew(-delta_velocity)
    transition[POSITION, VELOCITY] = transition[VELOCITY, GRAVITY] = seconds * np.eye(3)
    transition[POSITION, GRAVITY] = seconds**2 / 2 * np.eye(3)
    transition[_DELTA, IMU] = by_delta @ _delta_by_calibration(filter_, samples, delta)

    noise = np.zeros((CORE, CORE))
    noise[_DELTA, _DELTA] = by_delta @ delta.covariance @ by_delta.T
    noise[IMU_BIASES, IMU_BIASES] = np.diag(bias_walk**2 * seconds)
    return Prediction(world_from_base, state, transition, noise)


def vertical_integrals(
    filter_: Eskf, up: Floats, samples: Floats, delta: Preintegrated, noise: float
) -> tuple[float, float, float]:
    """The first and second integrals of the specific force along up, and the variance of the first.

    The bias and the scale are taken out again, since a lift's start spoils their estimates before it is noticed.
    """
    up = up @ filter_.rotation
    bias = float(up @ filter_.state[ACCEL_BIASES])
    scale = 1 + float(up**2 @ filter_.state[ACCEL_SCALES])
    gain = (float(up @ delta.velocity) + bias * delta.seconds) / scale
    rise = (float(up @ delta.position) + bias * delta.seconds**2 / 2) / scale
    may_be_clipped = np.abs(samples[:, 4:]).max() > MAX_FORCE
    return gain, rise, CLIPPED_SIGMA**2 if may_be_clipped else float(noise**2 * delta.seconds)


def _delta_by_calibration(filter_: Eskf, samples: Floats, delta: Preintegrated) -> Floats:
    """The Jacobian of `delta` over the states of IMU. Over one frame, a turned mount or a scale acts as a bias does."""
    rate = samples[:, 1:4].mean(0)
    rate = np.where(np.abs(rate) > MIN_RATE, rate, 0.0)
    force = -filter_.state[GRAVITY] @ filter_.rotation  # free of noise, unlike the samples
    by_gyro_bias, by_accel_bias = delta.by_bias[:, :3], delta.by_bias[:, 3:]
    jacobian = np.empty((9, CORE))
    jacobian[:, IMU_BIASES] = delta.by_bias
    jacobian[:, IMU_ROTATION] = by_gyro_bias @ pose.skew(rate) + by_accel_bias @ pose.skew(force)
    jacobian[:, IMU_SCALES] = delta.by_bias * -np.concatenate((rate, force))
    jacobian[:, IMU_DELAY] = _delta_by_delay(samples, delta)
    return jacobian[:, IMU]


def _delta_by_delay(samples: Floats, delta: Preintegrated) -> Floats:
    """A longer delay takes the samples from later: it adds the interval's last one, and drops its first."""
    first_rate, first_force = samples[0, 1:].reshape(2, 3)
    last_rate, last_force = samples[-1, 1:].reshape(2, 3) @ delta.rotation.T
    turning = pose.skew(first_rate)
    position = delta.velocity - first_force * delta.seconds - turning @ delta.position
    velocity = last_force - first_force - turning @ delta.velocity
    return np.concatenate((position, last_rate - first_rate, velocity))
