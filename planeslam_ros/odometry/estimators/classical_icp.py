"""Classical ICP (Besl and McKay): the nearest point in a k-d tree, and the motion between the pairs in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose

MAX_ITERATIONS = 30  # point-to-point distances converge slowly, since each pair also resists sliding along its surface
CONVERGED_STEP = 2e-4  # m or rad; the steps still to come add up to a millimetre or two
MIN_MATCHES = 20  # about three for each of the six unknowns; with fewer, one outlier decides


@dataclass(frozen=True, eq=False)
class PointMatches:
    """Where a cloud fits.

    Attributes:
        indices: the points that have a neighbour in the map.
        mean_square: of their distances from it, in m^2.
    """

    map_from_points: Pose
    indices: Ints
    mean_square: float


def point_to_point(points: Floats, target: cKDTree, start: Pose, radius: float, planar: bool) -> PointMatches | None:
    """Lay the points on the target. All pairs within the radius count alike. None if there are too few."""
    estimate = start
    for _ in range(MAX_ITERATIONS):
        distances, nearest = target.query(pose.apply(estimate, points), distance_upper_bound=radius)
        matched = np.flatnonzero(np.isfinite(distances))
        if len(matched) < MIN_MATCHES:
            return None
        before, estimate = estimate, rigid_fit(points[matched], target.data[nearest[matched]], planar)
        if np.abs(pose.difference(estimate, before)).max() < CONVERGED_STEP:
            break
    return PointMatches(estimate, matched, float(np.mean(distances[matched] ** 2)))


def rigid_fit(points: Floats, targets: Floats, planar: bool) -> Pose:
    """The motion that takes each point nearest to its target, by least squares; if `planar`, in x, y and yaw."""
    axes = slice(2 if planar else 3)
    points, targets = points[:, axes], targets[:, axes]
    centre, target_centre = points.mean(axis=0), targets.mean(axis=0)
    left, _, right = np.linalg.svd((targets - target_centre).T @ (points - centre))
    left[:, -1] *= np.linalg.det(left @ right)  # never a reflection
    motion = np.eye(4)
    motion[axes, axes] = left @ right
    motion[axes, 3] = target_centre - motion[axes, axes] @ centre
    return motion
