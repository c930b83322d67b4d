"""Residuals that are linearised where ICP ended, and not at the prediction, as in an iterated Kalman filter."""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.small_matrices import eigh
from planeslam_ros.odometry.filter.eskf import Eskf, Innovation
from planeslam_ros.odometry.filter.state import POSE

MIN_INFORMATION = 1e-6  # 1/m^2 or 1/rad^2; a standard deviation of a kilometre holds nothing
MIN_INFORMATION_SHARE = 1e-11  # of the strongest direction's; less is the rounding error of the eigenvalues


@dataclass(frozen=True, eq=False)
class Residuals:
    """Whitened residuals with the base at `world_from_base`, and their Jacobian over the whole state."""

    world_from_base: Pose
    jacobian: Floats
    values: Floats

    def joined(self, other: "Residuals") -> "Residuals":
        """These and others of the same pose."""
        jacobian = np.concatenate((self.jacobian, other.jacobian))
        return Residuals(self.world_from_base, jacobian, np.concatenate((self.values, other.values)))

    def weighted(self, weight: float) -> "Residuals":
        """With their information multiplied by the weight."""
        if weight == 1.0:
            return self
        root = math.sqrt(weight)
        return Residuals(self.world_from_base, root * self.jacobian, root * self.values)

    def innovation(self, filter_: Eskf) -> Innovation:
        """What they say of the filter's own pose: H (x_icp - x) - r."""
        offset = pose.difference(self.world_from_base, filter_.world_from_base)
        return Innovation(self.jacobian, self.jacobian[:, POSE] @ offset - self.values)


def information_roots(information: Floats) -> Floats:
    """Rows R with R' R equal to the information, one for each direction that it holds."""
    eigenvalues, axes = eigh(np.array(information, order="C"))
    held = eigenvalues > max(MIN_INFORMATION_SHARE * eigenvalues[-1], MIN_INFORMATION)
    return (axes[:, held] * np.sqrt(eigenvalues[held])).T
