"""The motion model for a measured step from one frame to the next, such as the wheels' or a front end's."""

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.rotation_kernels import skew
from planeslam_ros.geometry.small_matrices import XYZ, add_block, block, diagonal, propagated, times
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
    state = filter_.state.copy()
    step = pose.to_vector(previous_from_base)
    scale = state[WHEEL_SCALE] if by_wheels else 1.0
    seconds = max(seconds, MIN_FRAME_SECONDS)
    start = filter_.pose
    end = start.dot(previous_from_base)
    transition, noise = _move(start, end, step, np.array(covariance, order="C"), state, scale, seconds)
    if not by_wheels:
        transition[POSITION, WHEEL_SCALE] = 0.0
    return Prediction(end, state, transition, noise)


@kernel
def _move(
    start: Pose, end: Pose, step: Floats, covariance: Floats, state: Floats, scale: float, seconds: float
) -> tuple[Floats, Floats]:
    """Scale the travel to `end`, and put the twist into `state`. Returns the transition and the process noise."""
    rotation = block(start, XYZ, XYZ)
    travel, turn = times(rotation, step[POSITION]), times(rotation, step[ROTATION])
    transition = diagonal(CORE, 1.0)
    add_block(transition, POSITION, ROTATION, -scale, skew(travel))
    add_block(transition, TWIST, TWIST, -1.0, diagonal(6, 1.0))
    for a in range(3):
        transition[a, WHEEL_SCALE] = travel[a]
        end[a, 3] = start[a, 3] + scale * travel[a]
        state[VELOCITY.start + a] = scale * travel[a] / seconds
        state[ANGULAR_VELOCITY.start + a] = turn[a] / seconds

    by_noise, to_world = np.zeros((CORE, 6)), block(end, XYZ, XYZ)
    add_block(by_noise, POSITION, POSITION, 1.0, to_world)
    add_block(by_noise, ROTATION, ROTATION, 1.0, to_world)
    add_block(by_noise, TWIST, POSE, 1 / seconds, block(by_noise, POSE, POSE))
    return transition, propagated(by_noise, covariance)
