"""The filter in a lift. Its world rides with the cabin, whose acceleration only the IMU feels."""

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.odometry.filter.eskf import Eskf, Innovation
from planeslam_ros.odometry.filter.state import POSITION, VELOCITY

ACCELERATION_NOISE = 1.0  # m/s^2/sqrt(Hz); a lift gains about a metre a second within a second
STANDING_SIGMA = 0.1  # m/s at which a hand, or a base that shuffles, moves in a cabin


def loosen(filter_: Eskf, up: Floats, seconds: float) -> None:
    """Add the cabin's unknown acceleration to the process noise of this interval."""
    axes = np.zeros((VELOCITY.stop, 2))
    axes[POSITION, 0] = axes[VELOCITY, 1] = up
    integrated = np.array([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]])
    filter_.inflate(ACCELERATION_NOISE**2 * axes @ integrated @ axes.T)


def update(filter_: Eskf, directions: Floats, speed: float = 0.0, sigma: float = STANDING_SIGMA) -> None:
    """Measure the velocity along each of (N, 3) unit vectors in the world."""
    jacobian = np.zeros((len(directions), VELOCITY.stop))
    jacobian[:, VELOCITY] = directions
    filter_.update(Innovation(jacobian / sigma, (speed - directions @ filter_.state[VELOCITY]) / sigma))
