"""The degeneracy test: which directions a set of matched surfaces leaves free.

The papers compare the eigenvalues of the normals' second moment. That ratio throws away a door jamb of ten points
in a corridor of a thousand, and noisy normals lift it where nothing is seen. Here the eigenvectors only propose the
directions. One is held if a few points truly face it, and if it is weak, only those points measure it.
"""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Pose
from planeslam_ros.geometry.small_matrices import eigh, inverse, product
from planeslam_ros.odometry.outputs import Degeneracy

MIN_SUPPORT = 3.0  # points that must face a direction in 3D; one or two can be false matches
MIN_PLANAR_SUPPORT = 1.5  # the same of a 2D scan, which has no more than a few on a door jamb
WEAK_MOMENT = 0.04  # mean squared cosine, under which the normals' noise is a real part of a direction's information
FREE_SIGMAS = np.repeat([0.5, 0.05], 3)  # m and rad by which a free direction may be off, after a long blind stretch
PLANAR = np.array([True, True, False, False, False, True])
"""The entries of a pose's six-vector that a base on the plane can change: x, y and yaw."""
# For a base on the plane, these moments stand for z, roll and pitch. They are so large that those sort last.
_OFF_PLANE_MOMENTS = np.array([0.0, 0.0, 3e3, 1e9, 2e9, 0.0])
_SORTED_LAST = np.array([False, False, True, False, True, True])


@dataclass(frozen=True, eq=False)
class Directions:
    """Six independent steps of the pose, in fixed axes: three translations, then three rotations, weakest first.

    Attributes:
        steps: 6x6, a step a column. A rotation comes with the translation that hides it best.
        free: (6,) which are not seen. Those off the plane that a robot is held to are fixed, and not free.
        measured_part: the 6x6 projection that takes the free and the fixed ones out of a step; None if there are none.
    """

    steps: Floats
    free: Bools
    measured_part: Floats | None

    @classmethod
    def all_free(cls, planar: bool) -> "Directions":
        """Nothing is held."""
        return cls(np.eye(6), PLANAR.copy() if planar else np.ones(6, bool), np.zeros((6, 6)))

    def without_free(self, jacobians: Floats) -> tuple[Floats, Floats | None]:
        """(N, 6) whitened Jacobians over the pose, with nothing left of them along the free directions.

        A residual may still truly depend a little on those. That is noise to it now, and the rows' (N, N) covariance
        comes second; or None, if they are still white.
        """
        if self.measured_part is None:
            return jacobians, None
        measured = jacobians.dot(self.measured_part)
        if not np.count_nonzero(self.free):
            return measured, None
        noise_root = jacobians.dot(self.steps * (self.free * FREE_SIGMAS))
        return measured, np.eye(len(noise_root)) + noise_root.dot(noise_root.T)

    def free_part(self, estimate: Pose, origin: Pose) -> Floats:
        """What is not measured, of the step from `origin` to `estimate`."""
        if self.measured_part is None:
            return np.zeros(6)
        step = pose.difference(estimate, origin)
        return step - self.measured_part.dot(step)

    def degeneracy(self, rotation: Floats) -> Degeneracy:
        """The same for the user, in the frame of a base with this rotation."""
        translations = self.steps[:3, :3].T.dot(rotation)
        rotations = self.steps[3:, 3:].T.dot(rotation)
        return Degeneracy(translations[self.free[:3]], rotations[self.free[3:]], translations[0])


def analyse(
    jacobians: Floats, arms: Floats, own_normals: Floats, min_cosines: Floats, weights: Floats, planar: bool
) -> tuple[Directions, Floats]:
    """The directions of N point-to-plane matches, and their Jacobians without the information that noise invents.

    Args:
        jacobians: (N, 6) the map's normal n, then arm x n.
        arms: (N, 3) from the base to each point.
        own_normals: (N, 3) the points' own normals, whose noise is independent of the map's.
        min_cosines: (N,) see `SampledPoints`.
        weights: (N,) from 0 for an outlier to 1.
        planar: ask only about x, y and yaw.
    """
    if weights.sum() < MIN_SUPPORT:
        return Directions.all_free(planar), np.zeros_like(jacobians)
    steps = _eigen_steps(_moment(jacobians, weights, planar))
    by_step = jacobians.dot(steps)
    support = _keep_facing(by_step, arms, own_normals, min_cosines, weights, steps)
    free, to_measured = _free_steps(steps, support, planar)
    measured_part = steps.dot(to_measured) if planar or np.count_nonzero(free) else None
    return Directions(steps, free, measured_part), by_step.dot(to_measured)


@kernel
def _free_steps(steps: Floats, support: Floats, planar: bool) -> tuple[Bools, Floats]:
    """Which steps are free; and the inverse of `steps`, without its rows for the free and the fixed ones."""
    free, to_measured = np.zeros(6, np.bool_), inverse(steps)
    for k in range(6):
        is_fixed = planar and _SORTED_LAST[k]
        free[k] = not is_fixed and support[k] < (MIN_PLANAR_SUPPORT if planar else MIN_SUPPORT)
        if is_fixed or free[k]:
            for a in range(6):
                to_measured[k, a] = 0.0
    return free, to_measured


@kernel
def weighted_products(jacobians: Floats, weights: Floats) -> Floats:
    """J' W J, of (N, 6) Jacobians."""
    products = np.zeros((6, 6))
    for a in range(6):
        j0 = j1 = j2 = j3 = j4 = j5 = 0.0
        for i in range(len(weights)):
            weighted = weights[i] * jacobians[i, a]
            j0 += weighted * jacobians[i, 0]
            j1 += weighted * jacobians[i, 1]
            j2 += weighted * jacobians[i, 2]
            j3 += weighted * jacobians[i, 3]
            j4 += weighted * jacobians[i, 4]
            j5 += weighted * jacobians[i, 5]
        products[a, 0], products[a, 1], products[a, 2] = j0, j1, j2
        products[a, 3], products[a, 4], products[a, 5] = j3, j4, j5
    return products


@kernel
def _moment(jacobians: Floats, weights: Floats, planar: bool) -> Floats:
    """The Jacobians' second moment."""
    moment, total = weighted_products(jacobians, weights), 0.0
    for weight in weights:
        total += weight
    for a in range(6):
        for b in range(6):
            moment[a, b] = 0.0 if planar and not (PLANAR[a] and PLANAR[b]) else moment[a, b] / total
        moment[a, a] += _OFF_PLANE_MOMENTS[a] if planar else 0.0
    return moment


@kernel
def _eigen_steps(moment: Floats) -> Floats:
    """The eigenvectors of the translations' block, and those of the rotations' Schur complement.

    A turn about a far corner moves the points much as a translation does, and the complement takes that part out.
    """
    eigenvalues, translations = eigh(moment[:3, :3].copy())
    held_inverse = np.zeros((3, 3))
    for k in range(3):
        if eigenvalues[k] > WEAK_MOMENT:
            for a in range(3):
                for b in range(3):
                    held_inverse[a, b] += translations[a, k] * translations[b, k] / eigenvalues[k]
    mimicking = product(held_inverse, moment[:3, 3:].copy())
    complement = product(moment[3:, :3].copy(), mimicking)
    for a in range(3):
        for b in range(3):
            complement[a, b] = moment[3 + a, 3 + b] - complement[a, b]
    rotations = eigh(complement)[1]
    hiding = product(mimicking, rotations)
    steps = np.zeros((6, 6))
    for a in range(3):
        for k in range(3):
            steps[a, k] = translations[a, k]
            steps[a, 3 + k] = -hiding[a, k]
            steps[3 + a, 3 + k] = rotations[a, k]
    return steps


@kernel
def _keep_facing(
    by_step: Floats, arms: Floats, own_normals: Floats, min_cosines: Floats, weights: Floats, steps: Floats
) -> Floats:
    """The weight of the points that face each step. For a weak step, the other points' entries are zeroed.

    A point faces a step if the way that the step moves it leans along both the map's normal and its own.
    """
    support = np.zeros(6)
    facing = np.empty(len(by_step), np.bool_)
    for k in range(6):
        tx, ty, tz, rx, ry, rz = steps[0, k], steps[1, k], steps[2, k], steps[3, k], steps[4, k], steps[5, k]
        moved_across = moved = 0.0
        for i in range(len(by_step)):
            x = tx + ry * arms[i, 2] - rz * arms[i, 1]
            y = ty + rz * arms[i, 0] - rx * arms[i, 2]
            z = tz + rx * arms[i, 1] - ry * arms[i, 0]
            square = x * x + y * y + z * z
            least = min_cosines[i] ** 2 * square
            along_own = own_normals[i, 0] * x + own_normals[i, 1] * y + own_normals[i, 2] * z
            facing[i] = (by_step[i, k] ** 2 > least) & (along_own**2 > least)
            support[k] += weights[i] if facing[i] else 0.0
            moved_across += weights[i] * by_step[i, k] ** 2
            moved += weights[i] * square
        if moved_across < WEAK_MOMENT * moved:
            for i in range(len(by_step)):
                by_step[i, k] = by_step[i, k] if facing[i] else 0.0
    return support
