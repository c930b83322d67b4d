"""Both papers' test of degeneracy: the eigenvalues of the normals' second moment (Cho, 2.1; Nashed, algorithm 1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.odometry.outputs import Degeneracy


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
    def of(cls, moment: Floats, min_ratio: float, planar: bool = False) -> Span:
        """An eigenvalue counts if it is at least this share of the largest. A planar base always has its floor."""
        if planar:
            moment = np.diag([0.0, 0.0, max(np.linalg.eigvalsh(moment)[-1], 1e-9)]) + moment
        eigenvalues, axes = np.linalg.eigh(moment)
        return cls(axes.T, int(np.count_nonzero(eigenvalues > min_ratio * eigenvalues[-1])))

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
        if self.rank == 0:
            rotations = self.axes
        elif self.rank == 1:
            rotations = self.held
        else:
            rotations = self.axes[:0]
        return Degeneracy(self.free, rotations, self.axes[0])
