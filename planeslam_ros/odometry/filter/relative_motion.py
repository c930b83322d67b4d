"""The motion model for a measured step from one frame to the next, such as the wheels' or a front end's."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.filter.eskf import Eskf, Prediction
from planeslam_ros.odometry.filter.state import (
    ANGULAR_VELOCITY,
    CORE,
    POSE,
    POSITION,
    ROTATION,
    TWIST,
    VELOCITY,
    WHEEL_SCALE,
)

MIN_FRAME_SECONDS = 0.02  # no range sensor is faster; frames that are stamped closer came in a burst, and tell no speed


def predict(filter_: Eskf, previous_from_base: Pose, covariance: Floats, seconds: float, by_wheels: bool) -> Prediction:
    """Move by the step, whose covariance is in body axes. The twist becomes its mean, whatever it was before."""
    seconds = max(seconds, MIN_FRAME_SECONDS)
    rotation, state = filter_.rotation.copy(), filter_.state.copy()
    transition = np.eye(CORE)
    travel = rotation @ previous_from_base[:3, 3]
    if by_wheels:
        transition[POSITION, WHEEL_SCALE] = travel
        travel = travel * state[WHEEL_SCALE]
    transition[POSITION, ROTATION] = -pose.skew(travel)
    transition[TWIST, TWIST] = 0.0

    world_from_base = pose.make(rotation @ previous_from_base[:3, :3], filter_.world_from_base[:3, 3] + travel)
    state[VELOCITY] = travel / seconds
    state[ANGULAR_VELOCITY] = rotation @ pose.log(previous_from_base[:3, :3]) / seconds

    by_noise = np.zeros((CORE, 6))
    by_noise[POSE] = pose.turn_axes(world_from_base[:3, :3])
    by_noise[TWIST] = by_noise[POSE] / seconds
    return Prediction(world_from_base, state, transition, by_noise @ covariance @ by_noise.T)
