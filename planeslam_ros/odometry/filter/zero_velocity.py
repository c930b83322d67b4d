"""The zero-velocity update (ZUPT). Without it, a blind robot with only an IMU would creep off while parked."""

import numpy as np

from planeslam_ros.odometry.filter.eskf import Eskf, Innovation
from planeslam_ros.odometry.filter.state import ANGULAR_VELOCITY, VELOCITY

MAX_SPEED = 0.03  # m/s; robots seldom drive more slowly, and an IMU's error stays under it between two updates
MAX_RATE = 0.01  # rad/s; a hand is never as steady, and a gyro's noise is less
SIGMA = 0.05  # m/s; wider than MAX_SPEED, so that the first frames of a slow start are not held back


def update(filter_: Eskf) -> None:
    """If the base seems to stand, measure its velocity as zero."""
    velocity, angular_velocity = filter_.state[VELOCITY], filter_.state[ANGULAR_VELOCITY]
    if velocity @ velocity < MAX_SPEED**2 and angular_velocity @ angular_velocity < MAX_RATE**2:
        filter_.update(Innovation(np.eye(VELOCITY.stop)[VELOCITY] / SIGMA, -velocity / SIGMA))
