"""Residuals that are linearised where ICP ended, and not at the prediction, as in an iterated Kalman filter."""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.small_matrices import eigh, solve
from planeslam_ros.odometry.filter.eskf import Eskf, Innovation
from planeslam_ros.odometry.filter.state import POSE

MIN_INFORMATION = 1e-6  # 1/m^2 or 1/rad^2; a standard deviation of a kilometre holds nothing
MIN_INFORMATION_SHARE = 1e-11  # of the strongest direction's; less is the rounding error of the eigenvalues
_IDENTITY = np.eye(6)  # of a pose's errors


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
        return Innovation(self.jacobian, self.jacobian[:, POSE].dot(offset) - self.values)


def chi2_of(innovation: Floats, information: Floats, covariance: Floats) -> float:
    """r' (P + R)^-1 r of a measured pose, in a form that allows its information to lack directions."""
    return float(innovation.dot(solve(_IDENTITY + information.dot(covariance), information.dot(innovation))))


@kernel
def information_roots(information: Floats) -> Floats:
    """Rows R with R' R equal to the information, one for each direction that it holds."""
    eigenvalues, axes = eigh(information)
    roots, count = np.empty_like(axes), 0
    for k in range(len(axes)):
        if eigenvalues[k] > max(MIN_INFORMATION_SHARE * eigenvalues[-1], MIN_INFORMATION):
            for a in range(len(axes)):
                roots[count, a] = axes[a, k] * np.sqrt(eigenvalues[k])
            count += 1
    return roots[:count]
