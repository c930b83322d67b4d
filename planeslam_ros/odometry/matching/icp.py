"""Point-to-plane ICP that leaves alone the directions which it cannot see."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.geometry.small_matrices import inverse, solve
from planeslam_ros.odometry.matching.degeneracy import Directions, analyse, weighted_products
from planeslam_ros.odometry.matching.sampling import SampledPoints
from planeslam_ros.odometry.matching.surfels import MovedSurfels, Surfels
from planeslam_ros.odometry.outputs import Degeneracy

CORRELATED_POINTS = 25.0  # points on one surface share their error, so their information is divided by this
KERNEL_SIGMAS = 2.5  # the width of Geman and McClure's kernel, in standard deviations of a residual
MIN_INLIER_WEIGHT = 0.25  # that kernel's weight at its width
POINTS_A_FACET_POINT = 10  # at most, for the points on facets to count apart in the overlap; fewer are chance
NORMAL_NOISE = 0.05  # rad, of a surfel's normal; it makes a match with a far surfel less sure
REWEIGHTINGS = 3  # Gauss-Newton steps with one set of matches, which cost less than a new search
ANNEALING = 0.2  # factor on the variance that is allowed for a wrong start, at each iteration and reweighting
CONVERGED_SHARE = 0.1  # of the search radius; after a smaller step the search would find the same matches
MIN_PRIOR = np.diag(np.repeat([0.05, 0.02], 3) ** 2)  # m^2 and rad^2; so loose that it only damps the steps
COLD_ITERATIONS = 15  # from a start that is as wrong as the search radius
COLD_POSITION_SHARE, COLD_ROTATION_SHARE = 1 / 2, 1 / 8  # of that radius, and in 1/m: the sigmas of such a start


@dataclass(frozen=True, eq=False)
class Registration:
    """Where the points fit, and the M matches at that pose.

    Attributes:
        point_indices, surfel_indices: (M,) each match's point in `sampled`, and its surfel in the target.
        jacobians, residuals: (M, 6) and (M,), whitened, for steps of the pose in fixed axes.
        inlier_weights: (M,) from 0 for an outlier to 1.
    """

    sampled: SampledPoints
    pose: Pose
    directions: Directions
    point_indices: Ints
    surfel_indices: Ints
    jacobians: Floats
    residuals: Floats
    inlier_weights: Floats

    @classmethod
    def unmatched(cls, predicted: Pose, planar: bool) -> "Registration":
        """One that measures nothing."""
        nothing, no_indices = np.zeros(0), np.zeros(0, np.int64)
        no_points = SampledPoints.plain(np.zeros((0, 3)), np.zeros((0, 3)))
        return cls(
            no_points,
            predicted,
            Directions.all_free(planar),
            no_indices,
            no_indices,
            np.zeros((0, 6)),
            nothing,
            nothing,
        )

    @cached_property
    def overlap(self) -> float:
        """The share of the points that fit; or its mean with the share among facets, which are seldom a passer-by."""
        fitting, on_facet = self.inlier_weights > MIN_INLIER_WEIGHT, self.sampled.labels >= 0
        of_all = np.count_nonzero(fitting) / max(len(on_facet), 1)
        count = np.count_nonzero(on_facet)
        if not count or count < len(on_facet) / POINTS_A_FACET_POINT:
            return of_all
        return (of_all + np.count_nonzero(fitting & on_facet[self.point_indices]) / count) / 2

    @cached_property
    def information(self) -> Floats:
        """6x6 in fixed axes; zero along the free directions."""
        return self.jacobians.T.dot(self.jacobians)

    @cached_property
    def degeneracy(self) -> Degeneracy:
        """The free directions in the base's frame."""
        return self.directions.degeneracy(self.pose[:3, :3])


def register(
    points: Floats, normals: Floats, target: Surfels, start: Pose, radius: float, planar: bool
) -> Registration:
    """Lay points on a target from a start that is wrong by at most about `radius` metres."""
    covariance = np.diag(np.repeat([radius * COLD_POSITION_SHARE, radius * COLD_ROTATION_SHARE], 3) ** 2)
    sampled = SampledPoints.plain(points, normals)
    return align(sampled, MovedSurfels.unmoved(target), start, covariance, radius, planar, COLD_ITERATIONS)


def align(
    sampled: SampledPoints,
    target: MovedSurfels,
    predicted: Pose,
    covariance: Floats,
    radius: float,
    planar: bool,
    iterations: int,
    start: Pose | None = None,
) -> Registration:
    """ICP, robust to outliers. Along free directions the result stays at `predicted`.

    Args:
        covariance: 6x6, of the start. It sets how large a residual can still be an inlier at first.
        radius: how far a point looks for its surfel, in metres.
        start: where to begin, if not at `predicted`.
    """
    prior_information = inverse(covariance + MIN_PRIOR)
    estimate = np.array(predicted if start is None else start)
    for iteration in range(iterations):
        nearest = target.surfels.nearest(sampled.points, sampled.normals, estimate, radius)
        matched = (nearest >= 0).nonzero()[0]
        nearest = nearest.take(matched)
        jacobians, residuals, variances, arms, normals = _linearise(sampled, matched, target, nearest, estimate)

        start_variances = _variances_along(jacobians, covariance * ANNEALING**iteration)
        support = _geman_mcclure(residuals, variances + start_variances)
        point_information = sampled.weights.take(matched) / variances
        if target.unproven is not None:
            counts = _counts(sampled, matched, target.unproven, nearest)
            support, point_information = support * counts, point_information * counts
        directions, jacobians = analyse(jacobians, arms, normals, sampled.min_cosines.take(matched), support, planar)

        prior_gradient = prior_information.dot(directions.free_part(estimate, predicted))
        step = _step(
            jacobians, residuals, point_information, variances, start_variances, prior_information, prior_gradient
        )
        estimate = pose.nudged(estimate, step)
        residuals += jacobians.dot(step)
        if _displacement(step, arms) < CONVERGED_SHARE * min(target.surfels.cell, radius):
            break

    inlier_weights = _geman_mcclure(residuals, variances)
    _whiten(jacobians, residuals, inlier_weights, point_information)
    return Registration(sampled, estimate, directions, matched, nearest, jacobians, residuals, inlier_weights)


def _counts(sampled: SampledPoints, matched: Ints, unproven: Bools, surfel_indices: Ints) -> Bools:
    """Which matches may move the pose: all but those of small things on surfels that are not proven to stand still."""
    return sampled.wide[matched] | ~unproven[surfel_indices]


def _linearise(
    sampled: SampledPoints, matched: Ints, target: MovedSurfels, surfel_indices: Ints, estimate: Pose
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    points = sampled.points, sampled.normals, sampled.noise, matched
    surfels = target.surfels.points, target.surfels.normals, surfel_indices, target.owners, target.motions
    return _point_to_plane(*points, *surfels, estimate)


def _displacement(step: Floats, arms: Floats) -> float:
    """About how far a step of the pose moves the points, in metres."""
    lever = math.sqrt(np.vdot(arms, arms) / max(len(arms), 1))
    sizes = np.abs(step).tolist()
    return max(*sizes[:3], max(sizes[3:]) * lever)


@kernel
def _geman_mcclure(residuals: Floats, variances: Floats) -> Floats:
    weights = np.empty(len(residuals))
    for i in range(len(residuals)):
        outlying = 1 + residuals[i] * residuals[i] / (KERNEL_SIGMAS**2 * variances[i])
        weights[i] = 1 / (outlying * outlying)
    return weights


@kernel
def _whiten(jacobians: Floats, residuals: Floats, inlier_weights: Floats, point_information: Floats) -> None:
    for i in range(len(residuals)):
        root = np.sqrt(inlier_weights[i] * point_information[i] / CORRELATED_POINTS)
        residuals[i] *= root
        for a in range(6):
            jacobians[i, a] *= root


@kernel
def _variances_along(jacobians: Floats, covariance: Floats) -> Floats:
    """The diagonal of J P J'."""
    variances = np.empty(len(jacobians))
    for i in range(len(jacobians)):
        variance = 0.0
        for a in range(6):
            for b in range(6):
                variance += jacobians[i, a] * covariance[a, b] * jacobians[i, b]
        variances[i] = variance
    return variances


@kernel
def _step(
    jacobians: Floats,
    residuals: Floats,
    point_information: Floats,
    variances: Floats,
    start_variances: Floats,
    prior_information: Floats,
    prior_gradient: Floats,
) -> Floats:
    """Gauss-Newton with one set of matches, weighted anew for the residuals that the step so far would leave."""
    step, descent = np.zeros(6), np.empty(6)
    left, allowed = np.empty(len(residuals)), np.empty(len(residuals))
    annealed = 1.0
    for _ in range(REWEIGHTINGS):
        for i in range(len(residuals)):
            change = 0.0
            for a in range(6):
                change += jacobians[i, a] * step[a]
            left[i] = residuals[i] + change
            allowed[i] = variances[i] + start_variances[i] * annealed
        weights = _geman_mcclure(left, allowed)
        for i in range(len(residuals)):
            weights[i] *= point_information[i]
        information = weighted_products(jacobians, weights)
        for a in range(6):
            gradient = prior_gradient[a]
            for i in range(len(residuals)):
                gradient += weights[i] * jacobians[i, a] * residuals[i]
            descent[a] = -gradient
            for b in range(6):
                information[a, b] += prior_information[a, b]
        step = solve(information, descent)
        annealed *= ANNEALING
    return step


@kernel
def _point_to_plane(
    points: Floats,
    normals: Floats,
    noise: Floats,
    matched: Ints,
    surfels: Floats,
    surfel_normals: Floats,
    surfel_indices: Ints,
    owners: Ints,
    motions: Floats,
    estimate: Pose,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Each match's Jacobian, residual and variance, and the point's arm and own normal in the map's axes.

    The residual is taken along the mean of both normals, which also fits a curved surface.
    """
    count = len(matched)
    jacobians, residuals, variances = np.empty((count, 6)), np.zeros(count), np.empty(count)
    arms, own_normals = np.zeros((count, 3)), np.zeros((count, 3))
    for m in range(count):
        i, j = matched[m], surfel_indices[m]
        owner = owners[j]
        square_distance = 0.0
        for a in range(3):
            gap = estimate[a, 3] - motions[owner, a, 3]
            normal = 0.0
            for b in range(3):
                arms[m, a] += estimate[a, b] * points[i, b]
                own_normals[m, a] += estimate[a, b] * normals[i, b]
                gap -= motions[owner, a, b] * surfels[j, b]
                normal += motions[owner, a, b] * surfel_normals[j, b]
            gap += arms[m, a]
            jacobians[m, a] = normal
            residuals[m] += gap * (normal + own_normals[m, a]) / 2
            square_distance += gap * gap
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            jacobians[m, 3 + a] = arms[m, b] * jacobians[m, c] - arms[m, c] * jacobians[m, b]
        variances[m] = noise[i] ** 2 + NORMAL_NOISE**2 * square_distance
    return jacobians, residuals, variances, arms, own_normals
