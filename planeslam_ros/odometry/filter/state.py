"""The layout of the error state.

The first `CORE` entries are the base's motion, along the world's fixed axes, and the aids' calibration, along the
base's. Six more follow for each clone.
"""

import numpy as np

POSE, POSITION, ROTATION = slice(0, 6), slice(0, 3), slice(3, 6)
TWIST, VELOCITY, ANGULAR_VELOCITY = slice(6, 12), slice(6, 9), slice(9, 12)
GRAVITY = slice(12, 15)
WHEEL_SCALE = 15  # true distance over the wheels' own
IMU = slice(16, 32)
IMU_BIASES = slice(16, 22)  # the gyro's, then the accelerometer's
IMU_ROTATION = slice(22, 25)  # the error of its mount's rotation: the extrinsics
IMU_SCALES = slice(25, 31)  # the error of each axis's scale, the gyro's first
IMU_DELAY = 31  # by how much its stamps are late
ACCEL_BIASES, ACCEL_SCALES = slice(19, 22), slice(28, 31)
CALIBRATION = slice(12, 32)  # all that changes slowly or never: gravity, and what is known of the aids
CORE = 32  # entries before the first clone's

INITIAL_SIGMAS = np.zeros(CORE)  # the first pose defines the world, and gravity is set when the IMU starts
INITIAL_SIGMAS[VELOCITY] = 1.0  # m/s; the robot may start at walking speed
INITIAL_SIGMAS[ANGULAR_VELOCITY] = 0.5  # rad/s, or in a turn
INITIAL_SIGMAS[WHEEL_SCALE] = 0.02  # tyres wear and sag by about this share
INITIAL_SIGMAS[IMU_BIASES] = np.repeat([0.02, 0.1], 3)  # rad/s and m/s^2, of a cheap MEMS unit
INITIAL_SIGMAS[IMU_ROTATION] = 0.02  # rad, of a mount that was set by eye
INITIAL_SIGMAS[IMU_SCALES] = 0.01  # as a share, of a unit that was never calibrated
INITIAL_SIGMAS[IMU_DELAY] = 0.02  # s, of stamps that a driver gives on receipt


def clone_block(slot: int) -> slice:
    """Where a clone's errors stand in the state."""
    return slice(CORE + 6 * slot, CORE + 6 * slot + 6)
