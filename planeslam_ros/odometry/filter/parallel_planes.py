"""The update that makes two nearly parallel landmarks parallel, which carries the heading round corners."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.odometry.filter.eskf import Eskf, Innovation
from planeslam_ros.odometry.filter.state import clone_block

MAX_ANGLE = np.radians(1.0)  # rad; planes that are farther from parallel were built so on purpose
SIGMA = np.radians(0.05)  # rad by which a builder misses parallel: under a millimetre in a metre
PARALLEL_CHI2 = 9.2  # the 99% quantile for 2 degrees of freedom


def update(filter_: Eskf, slot: int, other_slot: int) -> bool:
    """The residual is the other's normal along this plane's two axes. Returns whether they proved parallel."""
    in_plane = filter_.clones[slot, :3, :2]
    normal = filter_.clones[other_slot, :3, 2]
    by_rotation = in_plane.T @ pose.skew(-normal) / SIGMA
    jacobian = np.zeros((2, len(filter_.covariance)))
    jacobian[:, clone_block(other_slot)][:, 3:] = by_rotation
    jacobian[:, clone_block(slot)][:, 3:] = -by_rotation
    return filter_.update(Innovation(jacobian, -normal @ in_plane / SIGMA), PARALLEL_CHI2)
