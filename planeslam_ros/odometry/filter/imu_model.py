"""The motion model for preintegrated IMU samples, and its Jacobians.

Real IMUs are mounted a degree or two off, read a percent or two wrong and are stamped tens of milliseconds late.
Each of these, left alone, costs decimetres in a blind stretch, so they are states of the filter beside the biases.
"""

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.rotation_kernels import skew, turned
from planeslam_ros.geometry.small_matrices import add_block, block, diagonal, product, propagated, times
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
_GYRO, _ACCEL = slice(0, 3), slice(3, 6)  # of a reading, and of the biases


@kernel
def calibrated(samples: Floats, state: Floats) -> Floats:
    """Rows of stamp, rate and specific force, corrected by the state's mount, scales and biases."""
    mount, scales, biases = state[IMU_ROTATION], state[IMU_SCALES], state[IMU_BIASES]
    rows = samples.copy()
    for row in rows:
        for first in (1, 4):
            reading = turned(row[first], row[first + 1], row[first + 2], mount[0], mount[1], mount[2])
            row[first], row[first + 1], row[first + 2] = reading
        for a in range(6):
            row[1 + a] = row[1 + a] * (1 + scales[a]) - biases[a]
    return rows


def predict(filter_: Eskf, samples: Floats, delta: Preintegrated, lever: Floats, bias_walk: Floats) -> Prediction:
    """Move by `delta`, the sum of these calibrated samples.

    The IMU sits at `lever` on the base. `bias_walk` is (6,), the densities of the biases' random walks, gyro first.
    """
    rotation, state, seconds = filter_.rotation.copy(), filter_.state.copy(), delta.seconds
    turned_lever = delta.rotation.dot(lever)
    delta_position = rotation.dot(delta.position + lever - turned_lever)
    delta_velocity = rotation.dot(delta.velocity)
    travel = delta_position + (state[VELOCITY] + state[GRAVITY] * (seconds / 2)) * seconds
    world_from_base = pose.make(rotation.dot(delta.rotation), filter_.world_from_base[:3, 3] + travel)
    state[VELOCITY] += delta_velocity + state[GRAVITY] * seconds

    force = -state[GRAVITY].dot(rotation)  # free of noise, unlike the samples
    by_calibration = _delta_by_calibration(samples, force, delta.by_bias)
    by_calibration[:, IMU_DELAY] = _delta_by_delay(samples, seconds, delta.position, delta.rotation, delta.velocity)
    by_delta = _state_by_delta(rotation, turned_lever)
    transition = _transition(delta_position, delta_velocity, seconds, by_delta, by_calibration)
    return Prediction(world_from_base, state, transition, _noise(by_delta, delta.covariance, bias_walk, seconds))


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


@kernel
def _state_by_delta(rotation: Floats, turned_lever: Floats) -> Floats:
    """The Jacobian of the base's position, rotation and velocity over the errors of `delta`."""
    jacobian = np.zeros((9, 9))
    for part in (POSITION, ROTATION, VELOCITY):
        add_block(jacobian, part, part, 1.0, rotation)
    add_block(jacobian, POSITION, ROTATION, 1.0, product(rotation, skew(turned_lever)))
    return jacobian


@kernel
def _transition(
    delta_position: Floats, delta_velocity: Floats, seconds: float, by_delta: Floats, by_calibration: Floats
) -> Floats:
    transition, identity = diagonal(CORE, 1.0), diagonal(3, 1.0)
    add_block(transition, POSITION, ROTATION, -1.0, skew(delta_position))
    add_block(transition, VELOCITY, ROTATION, -1.0, skew(delta_velocity))
    add_block(transition, POSITION, VELOCITY, seconds, identity)
    add_block(transition, VELOCITY, GRAVITY, seconds, identity)
    add_block(transition, POSITION, GRAVITY, seconds**2 / 2, identity)
    add_block(transition, _DELTA, IMU, 1.0, product(by_delta, block(by_calibration, _DELTA, IMU)))
    return transition


@kernel
def _noise(by_delta: Floats, delta_covariance: Floats, bias_walk: Floats, seconds: float) -> Floats:
    noise = np.zeros((CORE, CORE))
    add_block(noise, _DELTA, _DELTA, 1.0, propagated(by_delta, delta_covariance))
    for a in range(6):
        noise[IMU_BIASES.start + a, IMU_BIASES.start + a] = bias_walk[a] ** 2 * seconds
    return noise


@kernel
def _delta_by_calibration(samples: Floats, force: Floats, by_bias: Floats) -> Floats:
    """The Jacobian of `delta` over the state. Over one frame, a turned mount or a scale acts as a bias does."""
    reading = np.zeros(6)
    for a in range(3):
        for row in samples:
            reading[a] += row[1 + a] / len(samples)
        reading[a] = reading[a] if abs(reading[a]) > MIN_RATE else 0.0
        reading[3 + a] = force[a]
    bias_by_state = np.zeros((6, CORE))
    add_block(bias_by_state, _GYRO, IMU_ROTATION, 1.0, skew(reading[_GYRO]))
    add_block(bias_by_state, _ACCEL, IMU_ROTATION, 1.0, skew(force))
    for a in range(6):
        bias_by_state[a, IMU_BIASES.start + a] = 1.0
        bias_by_state[a, IMU_SCALES.start + a] = -reading[a]
    return product(by_bias, bias_by_state)


@kernel
def _delta_by_delay(samples: Floats, seconds: float, position: Floats, rotation: Floats, velocity: Floats) -> Floats:
    """A longer delay takes the samples from later: it adds the interval's last one, and drops its first."""
    first_rate, first_force = samples[0, 1:4], samples[0, 4:]
    last_rate, last_force = times(rotation, samples[-1, 1:4]), times(rotation, samples[-1, 4:])
    turning = skew(first_rate)
    turned_position, turned_velocity = times(turning, position), times(turning, velocity)
    column = np.empty(9)
    for a in range(3):
        column[POSITION.start + a] = velocity[a] - first_force[a] * seconds - turned_position[a]
        column[ROTATION.start + a] = last_rate[a] - first_rate[a]
        column[VELOCITY.start + a] = last_force[a] - first_force[a] - turned_velocity[a]
    return column
