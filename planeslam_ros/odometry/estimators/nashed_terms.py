"""The collinear and coplanar terms of Nashed et al. (eq. 2 and 11), in metres and radians and without weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.geometry.facets import Facets


@dataclass(frozen=True, eq=False)
class Correspondences:
    """P pairs of facets. Each facet is in the frame of its own view.

    Attributes:
        first_normals, first_centres, second_normals, second_centres: (P, 3).
        first_is_larger: (P, 1). The larger one gives the plane, and the smaller the point, of their distance.
    """

    first_normals: Floats
    first_centres: Floats
    second_normals: Floats
    second_centres: Floats
    first_is_larger: Bools

    @classmethod
    def of(cls, first: Facets, second: Facets) -> Correspondences:
        """Pair facet k of one view with facet k of the other."""
        return cls(first.normals, first.centres, second.normals, second.centres, (first.areas >= second.areas)[:, None])

    @classmethod
    def join(cls, parts: Sequence[Correspondences]) -> Correspondences:
        """The pairs of all parts, in order."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, which: Ints | Bools) -> Correspondences:
        return Correspondences(*(column[which] for column in vars(self).values()))

    def linearise(self, first_from_second: Floats) -> tuple[Floats, Floats]:
        """Residuals (P, 4) and Jacobians (P, 4, 6), for steps of the second view in its body axes.

        The first residual is the distance d_perp. The other three are the normals' difference, of length d_theta.
        """
        rotations, translations = first_from_second[..., :3, :3], first_from_second[..., :3, 3]
        first_normals = (self.first_normals[:, None] @ rotations)[:, 0]
        first_centres = ((self.first_centres - translations)[:, None] @ rotations)[:, 0]
        normals = np.where(self.first_is_larger, first_normals, self.second_normals)
        points = np.where(self.first_is_larger, self.second_centres, first_centres)
        distances = (normals * (self.second_centres - first_centres)).sum(axis=1)

        jacobians = np.zeros((len(normals), 4, 6))
        jacobians[:, 0, :3] = normals
        jacobians[:, 0, 3:] = np.cross(points, normals)
        jacobians[:, 1:, 3:] = np.cross(first_normals[:, None], np.eye(3))
        return np.column_stack((distances, self.second_normals - first_normals)), jacobians
