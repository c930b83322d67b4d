"""The motion model for a base that has no aid: it goes on as it did."""

import math

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.small_matrices import diagonal
from planeslam_ros.odometry.filter.aid import Interval
from planeslam_ros.odometry.filter.eskf import Eskf, Prediction
from planeslam_ros.odometry.filter.state import ANGULAR_VELOCITY, CORE, POSE, TWIST, VELOCITY
from planeslam_ros.odometry.matching.degeneracy import PLANAR
from planeslam_ros.odometry.outputs import Degeneracy

# m/s^2 and rad/s^2 per sqrt(Hz): the white acceleration that stands for what a hand or a robot does unannounced
ACCELERATION_NOISE = np.repeat([0.7, 1.5], 3)
MEMORY_SECONDS = 1.0  # the time constant of the spin and of the mean velocity: about a turn or a stride
MAX_COAST_SECONDS = 0.5  # of a gap between frames, for which the last velocity is believed


class ConstantVelocity:
    """Propagates the filter, and guesses the speed along a direction that nothing measures."""

    def __init__(self, filter_: Eskf) -> None:
        self._filter = filter_
        self._mean_velocity = np.zeros(3)  # in the base's frame

    def propagate(self, interval: Interval) -> None:
        """Move the filter over the interval. A turn that nothing shows dies away."""
        state, seconds = self._filter.state.copy(), interval.seconds
        state[TWIST] *= min(1.0, MAX_COAST_SECONDS / seconds)
        state[ANGULAR_VELOCITY] *= math.exp(-seconds / MEMORY_SECONDS)
        noise_density = ACCELERATION_NOISE * interval.noise_scale
        if interval.planar:
            noise_density = np.where(PLANAR, noise_density, 0.0)
        self._filter.propagate(predict(self._filter.world_from_base, state, seconds, noise_density))

    def keep_mean_velocity(self, interval: Interval, free: Degeneracy) -> None:
        """Along the free translations, give the base its recent mean velocity.

        The last frames before a direction becomes free measure the speed along it poorly, so the filter's own would do
        worse. With one plane at most in sight, the mean dies away, and the base comes to rest.
        """
        rotation, velocity = self._filter.rotation, self._filter.state[VELOCITY]
        if len(free.translations):
            free_axes = free.translations @ rotation.T
            velocity = velocity + free_axes.T @ (free_axes @ (rotation @ self._mean_velocity - velocity))
            self._filter.set_velocity(velocity)
        sees_one_plane_at_most = len(free.translations) >= 2 and len(free.rotations) > 0
        in_base = np.zeros(3) if sees_one_plane_at_most else velocity @ rotation
        self._mean_velocity += (1 - math.exp(-interval.seconds / MEMORY_SECONDS)) * (in_base - self._mean_velocity)


def predict(world_from_base: Floats, state: Floats, seconds: float, noise_density: Floats) -> Prediction:
    """Go on at the state's twist. `noise_density` is (6,), of the accelerations that this leaves out."""
    transition, noise = _discretised(float(seconds), noise_density)
    return Prediction(pose.nudged(world_from_base, state[TWIST] * seconds), state, transition, noise)


@kernel
def _discretised(seconds: float, noise_density: Floats) -> tuple[Floats, Floats]:
    """The transition and the process noise of a white acceleration along each axis."""
    transition, noise = diagonal(CORE, 1.0), np.zeros((CORE, CORE))
    for axis in range(6):
        place, speed, density = POSE.start + axis, TWIST.start + axis, noise_density[axis] ** 2
        transition[place, speed] = seconds
        noise[place, place] = density * seconds**3 / 3
        noise[place, speed] = noise[speed, place] = density * seconds**2 / 2
        noise[speed, speed] = density * seconds
    return transition, noise
