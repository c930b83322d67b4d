"""The update by points: each one's distance from the plane of the surfel that ICP has matched it with."""

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.geometry.small_matrices import block, product, times
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.filter.residuals import Residuals, information_roots
from planeslam_ros.odometry.filter.state import CORE, POSE
from planeslam_ros.odometry.matching.icp import Registration


def residuals(filter_: Eskf, registration: Registration, owners: Ints, used: Bools | None = None) -> Residuals:
    """The matches, or those that are `used`, compressed into six rows at most.

    `owners` gives each surfel's keyframe by its slot. A match measures the base against that clone, so hundreds of
    rows would span the whole window. They are projected onto the directions of the base's pose that they hold.
    """
    used = np.ones(len(registration.residuals), bool) if used is None else used
    levers = registration.pose[:3, 3] - filter_.clones[:, :3, 3]
    slots = owners.take(registration.surfel_indices)
    information, gradient = _normal_equations(registration.jacobians, registration.residuals, slots, used, levers)
    return Residuals(registration.pose, *_compressed(information, gradient))


@kernel
def _compressed(information: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """The whitened rows and their values that have these normal equations."""
    whiten = information_roots(block(information, POSE, POSE))
    for row in whiten:
        eigenvalue = 0.0
        for a in range(6):
            eigenvalue += row[a] * row[a]
        for a in range(6):
            row[a] /= eigenvalue
    return product(whiten, information), times(whiten, gradient)


@kernel
def _normal_equations(
    jacobians: Floats, residuals: Floats, slots: Ints, used: Bools, levers: Floats
) -> tuple[Floats, Floats]:
    """J' H and J' r, where J is the matches' Jacobian over the base's pose and H is `Eskf.relative_jacobian` of it."""
    by_slot = np.zeros((len(levers), 6, 6))
    gradient = np.zeros(6)
    for i in range(len(residuals)):
        if used[i]:
            for a in range(6):
                gradient[a] += jacobians[i, a] * residuals[i]
                for b in range(6):
                    by_slot[slots[i], a, b] += jacobians[i, a] * jacobians[i, b]
    information = np.zeros((6, CORE + 6 * len(levers)))
    for slot in range(len(levers)):
        for row in range(6):
            sums = by_slot[slot, row]
            for a in range(3):
                b, c = (a + 1) % 3, (a + 2) % 3
                information[row, a] += sums[a]
                information[row, 3 + a] += sums[3 + a]
                information[row, CORE + 6 * slot + a] = -sums[a]
                carried = levers[slot, b] * sums[c] - levers[slot, c] * sums[b]
                information[row, CORE + 6 * slot + 3 + a] = -sums[3 + a] - carried
    return information, gradient
