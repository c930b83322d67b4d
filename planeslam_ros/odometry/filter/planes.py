"""The update by planes: each facet's offset and tilt against the landmark that it lies on."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.filter.landmarks import MATCH_SIGMAS, PlaneMatches, offset_sigmas
from planeslam_ros.odometry.filter.residuals import Residuals
from planeslam_ros.odometry.matching.icp import Registration

MAX_FACETS = 10  # measured in a frame; the smaller pieces of the same planes add only cost
_SKEWS = np.stack([pose.skew(axis) for axis in np.eye(3)], axis=2)  # _SKEWS.dot(n) is the cross-product matrix of n


def residuals(filter_: Eskf, registration: Registration, facets: Facets, matches: PlaneMatches) -> Residuals:
    """Three for each of the largest matched facets: how far its centre and its two half-axes lie across the plane.

    They say nothing along the directions that the registration leaves free.
    """
    matched = np.flatnonzero(matches.landmarks >= 0)
    largest = matched[np.argsort(-facets.counts[matched], kind="stable")[:MAX_FACETS]]
    slots = matches.slots[largest]
    # Cauchy's weights, which halve a facet's information at half the gate.
    weights = 1 / (offset_sigmas(facets)[largest] * np.sqrt(1 + (matches.sigmas[largest] / MATCH_SIGMAS * 2) ** 2))
    by_base = _jacobians(matches.arms[largest], filter_.clones[slots, :3, 2]) * weights[:, None, None]
    by_base, whiten = registration.directions.without_free(by_base.reshape(-1, 6))
    jacobian = filter_.relative_jacobian(slots.repeat(3), by_base)
    values = (matches.offsets[largest] * weights[:, None]).ravel()
    return Residuals(registration.pose, whiten @ jacobian, whiten @ values)


def _jacobians(arms: Floats, normals: Floats) -> Floats:
    """(F, 3, 6) over the base's pose. A translation moves only the centre; a rotation moves all three by arm x n."""
    jacobians = np.zeros((len(arms), 3, 6))
    jacobians[:, 0, :3] = normals
    jacobians[:, :, 3:] = arms @ _SKEWS.dot(normals.T).transpose(2, 0, 1)
    return jacobians
