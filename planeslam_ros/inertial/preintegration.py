"""Preintegration: IMU samples summed into one relative motion, with its covariance and its dependence on the biases."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.rotation_kernels import turn_in_place


@dataclass(frozen=True, eq=False)
class Preintegrated:
    """The integrals of the IMU's rate and specific force, along the axes that it had at the start.

    Errors are ordered position, rotation, velocity; a rotation error turns the result about those same axes.

    Attributes:
        covariance: 9x9, from the white noise.
        by_bias: 9x6, the change of the result with the gyro's and the accelerometer's bias.
    """

    seconds: float
    position: Floats
    rotation: Floats
    velocity: Floats
    covariance: Floats
    by_bias: Floats


def preintegrate(samples: Floats, biases: Floats, gyro_noise: float, accel_noise: float) -> Preintegrated:
    """Sum (N, 7) rows of stamp, rate and force. `biases` is (6,), gyro first; the noises are densities."""
    sums = _integrate(
        np.ascontiguousarray(samples), np.ascontiguousarray(biases), float(gyro_noise), float(accel_noise)
    )
    return Preintegrated(float(samples[-1, 0] - samples[0, 0]), *sums)


@kernel
def _integrate(
    samples: Floats, biases: Floats, gyro_noise: float, accel_noise: float
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """By the midpoint rule: each step turns by half, adds the force, and turns by the other half."""
    position = np.zeros(3)
    velocity = np.zeros(3)
    rotation = np.eye(3)
    force = np.zeros(3)
    half_turn = np.zeros(3)
    covariance = np.zeros((9, 9))
    by_bias = np.zeros((9, 6))
    for i in range(len(samples) - 1):
        dt = samples[i + 1, 0] - samples[i, 0]
        for a in range(3):
            half_turn[a] = ((samples[i, 1 + a] + samples[i + 1, 1 + a]) / 2 - biases[a]) * dt / 2
        _turn_body(rotation, half_turn)
        for a in range(3):
            force[a] = 0.0
            for b in range(3):
                force[a] += rotation[a, b] * ((samples[i, 4 + b] + samples[i + 1, 4 + b]) / 2 - biases[3 + b])
            position[a] += (velocity[a] + force[a] * dt / 2) * dt
            velocity[a] += force[a] * dt
        _propagate_errors(by_bias, force, dt)
        _propagate_errors(covariance, force, dt)
        covariance = covariance.T.copy()
        _propagate_errors(covariance, force, dt)
        for a in range(3):
            covariance[a, a] += accel_noise**2 * dt**3 / 3
            covariance[a, 6 + a] += accel_noise**2 * dt**2 / 2
            covariance[6 + a, a] += accel_noise**2 * dt**2 / 2
            covariance[6 + a, 6 + a] += accel_noise**2 * dt
            covariance[3 + a, 3 + a] += gyro_noise**2 * dt
            after = (a + 1) % 3
            last = (a + 2) % 3
            for b in range(3):
                by_bias[a, 3 + b] -= rotation[a, b] * dt**2 / 2
                by_bias[3 + a, b] -= rotation[a, b] * dt
                by_bias[6 + a, 3 + b] -= rotation[a, b] * dt
                by_bias[6 + a, b] += (force[after] * rotation[last, b] - force[last] * rotation[after, b]) * dt**2 / 2
        _turn_body(rotation, half_turn)
    return position, rotation, velocity, covariance, by_bias


@kernel
def _turn_body(rotation: Floats, r: Floats) -> None:
    """Turn about the body's own axes."""
    x = rotation[0, 0] * r[0] + rotation[0, 1] * r[1] + rotation[0, 2] * r[2]
    y = rotation[1, 0] * r[0] + rotation[1, 1] * r[1] + rotation[1, 2] * r[2]
    z = rotation[2, 0] * r[0] + rotation[2, 1] * r[1] + rotation[2, 2] * r[2]
    turn_in_place(rotation, x, y, z)


@kernel
def _propagate_errors(errors: Floats, force: Floats, dt: float) -> None:
    """Propagate each column of errors over one step: a rotation error misdirects the force."""
    for k in range(errors.shape[1]):
        for a in range(3):
            after = (a + 1) % 3
            last = (a + 2) % 3
            leak = errors[3 + after, k] * force[last] - errors[3 + last, k] * force[after]
            errors[a, k] += (errors[6 + a, k] + leak * dt / 2) * dt
            errors[6 + a, k] += leak * dt
