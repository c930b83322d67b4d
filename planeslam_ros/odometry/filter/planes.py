"""The update by planes: each facet's offset and tilt against the landmark that it lies on."""

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.small_matrices import whiten_in_place
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.filter.landmarks import MATCH_SIGMAS, PlaneMatches, offset_sigmas
from planeslam_ros.odometry.filter.residuals import Residuals
from planeslam_ros.odometry.matching.icp import Registration

MAX_FACETS = 10  # measured in a frame; the smaller pieces of the same planes add only cost


def residuals(filter_: Eskf, registration: Registration, facets: Facets, matches: PlaneMatches) -> Residuals:
    """Three for each of the largest matched facets: how far its centre and its two half-axes lie across the plane.

    They say nothing along the directions that the registration leaves free.
    """
    chosen, by_base, values = _rows(
        matches.landmarks, matches.normals, matches.arms, matches.offsets, matches.sigmas, facets.counts
    )
    scales = 1 / offset_sigmas(facets).take(chosen)
    by_base, covariance = registration.directions.without_free(by_base * scales[:, None])
    measures = by_base.any(1)  # a 2D laser's segment has an upright axis, which tells nothing
    jacobian = filter_.relative_jacobian(matches.slots.take(chosen), by_base)
    values *= scales
    if covariance is not None:
        whiten_in_place(covariance.copy(), jacobian)
        whiten_in_place(covariance, values.reshape(-1, 1))
    elif not measures.all():
        jacobian, values = jacobian[measures], values[measures]
    return Residuals(registration.pose, jacobian, values)


@kernel
def _rows(
    landmarks: Ints, normals: Floats, arms: Floats, offsets: Floats, sigmas: Floats, counts: Floats
) -> tuple[Ints, Floats, Floats]:
    """Each residual's facet, its Jacobian over the base's pose, and its value, with Cauchy's weights.

    A translation moves only the centre; a rotation moves all three by arm x n.
    """
    facets, jacobians = np.empty(3 * MAX_FACETS, np.int64), np.zeros((3 * MAX_FACETS, 6))
    values, is_taken = np.empty(3 * MAX_FACETS), np.zeros(len(landmarks), np.bool_)
    row = 0
    for _ in range(MAX_FACETS):
        k = -1
        for other in range(len(landmarks)):
            if landmarks[other] >= 0 and not is_taken[other] and (k < 0 or counts[other] > counts[k]):
                k = other
        if k < 0:
            break
        is_taken[k] = True
        weight = 1 / np.sqrt(1 + (sigmas[k] / MATCH_SIGMAS * 2) ** 2)  # halves the information at half the gate
        for arm in range(3):
            facets[row] = k
            values[row] = weight * offsets[k, arm]
            for a in range(3):
                b, c = (a + 1) % 3, (a + 2) % 3
                jacobians[row, a] = weight * normals[k, a] if arm == 0 else 0.0
                jacobians[row, 3 + a] = weight * (arms[k, arm, b] * normals[k, c] - arms[k, arm, c] * normals[k, b])
            row += 1
    return facets[:row], jacobians[:row], values[:row]
