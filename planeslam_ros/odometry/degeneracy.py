"""Which directions a set of matched surfaces leaves free.

The papers compare the eigenvalues of the normals' second moment. That ratio throws away a door jamb of ten points
in a corridor of a thousand, and noisy normals lift it where nothing is seen. Here the eigenvectors only propose the
directions. One is held if a few points truly face it, and then only those points may speak for it.
"""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats
from planeslam_ros.odometry.outputs import Degeneracy

LEAST_SUPPORT = 3.0  # points that face a direction, in 3D
LEAST_PLANAR_SUPPORT = 1.5  # and of a 2D scan
WEAK = 0.04  # mean squared cosine, under which the normals' noise is a real part of a direction's information
FREE_SIGMAS = np.repeat([0.5, 0.05], 3)  # m and rad by which a free direction may be off
PLANAR = np.array([True, True, False, False, False, True])
_PLANAR_MOMENT = np.diag([0.0, 0.0, 3e3, 1e9, 2e9, 0.0])


@dataclass(frozen=True, eq=False)
class Directions:
    """Six independent steps of the pose, in fixed axes: three translations, then three rotations, weakest first.

    Attributes:
        steps: 6x6, a step a column. A rotation comes with the translation that hides it best.
        free: (6,) which are not seen.
        fixed: (6,) which are not in question, for a robot that is held to the plane.
    """

    steps: Floats
    free: Bools
    fixed: Bools

    @classmethod
    def unseen(cls, planar: bool) -> "Directions":
        """Nothing is held."""
        return cls(np.eye(6), PLANAR | (not planar), ~PLANAR & planar)

    def seen_only(self, jacobians: Floats) -> tuple[Floats, Floats]:
        """(N, 6) whitened rows over the pose, with nothing left of them along the free directions.

        A row may still truly depend a little on those. That is noise to it now, and the (N, N) matrix that comes
        second whitens the rows again.
        """
        if not (unseen := self.free | self.fixed).any():
            return jacobians, np.eye(len(jacobians))
        along = jacobians @ self.steps
        leak = along * (FREE_SIGMAS * self.free)
        whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(leak)) + leak @ leak.T))
        return (along * ~unseen) @ np.linalg.inv(self.steps), whiten

    def unseen_part(self, step: Floats) -> Floats:
        """What is left of a step of the pose along the free directions."""
        unseen = self.free | self.fixed
        return self.steps @ (np.linalg.solve(self.steps, step) * unseen) if unseen.any() else np.zeros(6)

    def degeneracy(self, rotation: Floats) -> Degeneracy:
        """The same for the user, in the frame of a base with this rotation."""
        translations, rotations = self.steps[:3, :3].T @ rotation, self.steps[3:, 3:].T @ rotation
        return Degeneracy(translations[self.free[:3]], rotations[self.free[3:]], translations[0])


def analyse(
    jacobians: Floats, arms: Floats, own_normals: Floats, slack: Floats, weights: Floats, planar: bool
) -> tuple[Directions, Floats]:
    """The directions of N point-to-plane matches, and their Jacobians without the information that noise invents.

    Args:
        jacobians: (N, 6) the map's normal n, then arm x n.
        arms: (N, 3) from the base to each point.
        own_normals: (N, 3) the points' own normals, whose noise is independent of the map's.
        slack: (N,) the cosine that a normal may show by noise alone.
        weights: (N,) from 0 for an outlier to 1.
        planar: ask only about x, y and yaw.
    """
    total = weights.sum()
    if total < LEAST_SUPPORT:
        return Directions.unseen(planar), np.zeros_like(jacobians)
    moment = (jacobians.T * weights) @ jacobians / total
    if planar:
        moment = moment * PLANAR * PLANAR[:, None] + _PLANAR_MOMENT
    steps = np.zeros((6, 6))
    strengths, steps[:3, :3] = np.linalg.eigh(moment[:3, :3])
    hiding = (steps[:3, :3] * (strengths > WEAK) / np.maximum(strengths, WEAK)) @ steps[:3, :3].T @ moment[:3, 3:]
    steps[3:, 3:] = np.linalg.eigh(moment[3:, 3:] - moment[3:, :3] @ hiding)[1]
    steps[:3, 3:] = -hiding @ steps[3:, 3:]
    along = jacobians @ steps
    support = _keep_facing(along, arms, own_normals, slack, weights, steps)
    fixed = np.array([False, False, planar, False, planar, planar])
    free = (support < (LEAST_PLANAR_SUPPORT if planar else LEAST_SUPPORT)) & ~fixed
    return Directions(steps, free, fixed), (along * ~(free | fixed)) @ np.linalg.inv(steps)


@kernel
def _keep_facing(along: Floats, arms: Floats, own: Floats, slack: Floats, weights: Floats, steps: Floats) -> Floats:
    """The weight of the points that face each step. For a weak step, the other points' entries are zeroed."""
    support, facing = np.zeros(6), np.empty(len(along), np.bool_)
    for k in range(6):
        tx, ty, tz, rx, ry, rz = steps[0, k], steps[1, k], steps[2, k], steps[3, k], steps[4, k], steps[5, k]
        seen = moved = 0.0
        for i in range(len(along)):
            x = tx + ry * arms[i, 2] - rz * arms[i, 1]
            y = ty + rz * arms[i, 0] - rx * arms[i, 2]
            z = tz + rx * arms[i, 1] - ry * arms[i, 0]
            square = x * x + y * y + z * z
            least = slack[i] ** 2 * square
            facing[i] = (along[i, k] ** 2 > least) & ((own[i, 0] * x + own[i, 1] * y + own[i, 2] * z) ** 2 > least)
            support[k] += weights[i] * facing[i]
            seen, moved = seen + weights[i] * along[i, k] ** 2, moved + weights[i] * square
        if seen < WEAK * moved:
            for i in range(len(along)):
                along[i, k] *= facing[i]
    return support
