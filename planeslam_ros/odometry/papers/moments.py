"""Both papers' test of degeneracy: the eigenvalues of the normals' second moment (Cho, 2.1; Nashed, algorithm 1)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.odometry.outputs import Degeneracy

CHO_RATIO = math.tan(math.radians(2.0)) ** 2
"""Cho, eq. 3: the ratio of the eigenvalues for two normals 4 degrees apart, 1.2e-3."""
NASHED_RATIO = 1 / 10.0
"""Nashed: one over the condition number tau_kappa."""


@dataclass(frozen=True, eq=False)
class Span:
    """The directions that a set of normals spans, and its null space.

    Attributes:
        axes: (3, 3) the eigenvectors, one a row, weakest first.
        rank: how many of them count. For Cho it is the number of independent plane pairs.
    """

    axes: Floats
    rank: int

    @classmethod
    def of(cls, moment: Floats, ratio: float, planar: bool = False) -> Span:
        """An eigenvalue counts if it is at least this share of the largest. A planar base always has its floor."""
        if planar:
            moment = np.diag([0.0, 0.0, max(np.linalg.eigvalsh(moment)[-1], 1e-9)]) + moment
        strengths, axes = np.linalg.eigh(moment)
        return cls(axes.T, int(np.count_nonzero(strengths > ratio * strengths[-1])))

    @property
    def held(self) -> Floats:
        """(rank, 3)."""
        return self.axes[3 - self.rank :]

    @property
    def free(self) -> Floats:
        """(3 - rank, 3) a basis of the null space."""
        return self.axes[: 3 - self.rank]

    @property
    def degeneracy(self) -> Degeneracy:
        """Planes of one direction also leave the turn about their normal free."""
        rotations = self.axes[:0] if self.rank > 1 else self.held if self.rank == 1 else self.axes
        return Degeneracy(self.free, rotations, self.axes[0])
