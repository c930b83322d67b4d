"""Holding a base with a 2D laser to the plane that it started in.

That plane is the floor, unrolled. Where a ramp or a bump tilts the base, it stays level in the filter's world, and
gravity tilts the other way. So an IMU's pitch and roll contradict nothing.
"""

import math

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.odometry.filter.eskf import Eskf, Innovation, Prediction
from planeslam_ros.odometry.filter.state import CORE, GRAVITY, POSITION, VELOCITY

OFF_PLANE = slice(2, 5)  # of the pose's errors: the height, and the tilt about x and y
TILT = slice(3, 5)
WEIGHT = 1e6  # 1/m and 1/rad; one over a standard deviation that is as good as zero
HELD_VARIANCE = 1e-10  # m^2 and rad^2; under it the update would change nothing, as after a planar prediction
BOUNCE_SIGMA = 0.3  # m/s at which a base leaves its own plane, as over a threshold or in a hand
TILT_LEVER = 1.0  # m that a scan seems to shift for a radian of tilt: about the height of a laser on a tall robot


def update(filter_: Eskf) -> None:
    """Measure the height and the tilt as zero."""
    if filter_.covariance.diagonal()[OFF_PLANE].max() > HELD_VARIANCE:
        x, y, _ = _upper_normal(filter_.rotation)
        off_plane = np.array([filter_.world_from_base[2, 3], -y, x])
        filter_.update(Innovation(np.eye(6)[OFF_PLANE] * WEIGHT, -off_plane * WEIGHT))


def unrolled(prediction: Prediction, seconds: float) -> Prediction:
    """The prediction with the base turned level again, and its velocity and gravity turned with it."""
    rotation, position = prediction.world_from_base[:3, :3], prediction.world_from_base[:3, 3]
    normal = _upper_normal(rotation)
    level = pose.shortest_arc(normal, pose.UP)
    state = prediction.state.copy()
    jacobian = np.eye(CORE)
    jacobian[TILT, TILT] = 0.0
    for part in (VELOCITY, GRAVITY):
        state[part] = level @ state[part]
        jacobian[part, part] = level
        jacobian[part, TILT] = pose.skew(state[part])[:, :2]

    shift_sigma = TILT_LEVER * math.hypot(normal[0], normal[1])
    noise = jacobian @ prediction.noise @ jacobian.T
    noise[POSITION, POSITION] += np.diag(np.square([shift_sigma, shift_sigma, BOUNCE_SIGMA * seconds]))
    return Prediction(pose.make(level @ rotation, position), state, jacobian @ prediction.transition, noise)


def _upper_normal(rotation: Floats) -> Floats:
    """The base's z axis in the world; or its opposite, for a laser that hangs upside down and is its own base."""
    return rotation[:, 2] * math.copysign(1.0, rotation[2, 2])
