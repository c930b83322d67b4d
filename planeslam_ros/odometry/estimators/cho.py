"""Cho et al. 2018: each view is registered to the last place by its planes, and the IMU fills what they leave free."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.similarity import facet_similarity
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.estimators.coplanar import Pairs
from planeslam_ros.odometry.estimators.dead_reckoning import MIN_INFORMATION, DeadReckoning, FacetCost, tolerances
from planeslam_ros.odometry.estimators.estimator import TrackedFrame
from planeslam_ros.odometry.estimators.second_moment import Span
from planeslam_ros.settings import Settings

MIN_EIGENVALUE_RATIO = math.tan(math.radians(2.0)) ** 2  # eq. 3: that of two normals 4 degrees apart, 1.2e-3
PLACE_DISTANCE, PLACE_ANGLE = 0.15, 0.15  # m and rad between places; the paper has 410 in 62 m
HYPOTHESES = 24  # of RANSAC; with half the pairs wrong, one of them is right 96 times in 100
SAMPLE_PAIRS = 3  # of a hypothesis: the fewest that fix a pose
INLIER_CHI2 = 25.0  # the 99.998% quantile for a pair's 3 degrees of freedom; a facet's errors have long tails
TIE_BREAK = 1e-9  # share of the normals' weight that prefers no turn, which decides only where they say nothing


def wahba(pairs: Pairs, planar: bool) -> Floats:
    """The rotation that best lays the second normals on the first. About a lone normal it makes no turn."""
    tilt_variances = 1 / (pairs.whitened_axes[:, 1:] ** 2).sum(axis=2)
    weights = 1 / tilt_variances.sum(axis=1)
    profile = (pairs.first_normals.T * weights) @ pairs.normals
    preference = np.diag([TIE_BREAK, TIE_BREAK, 1.0 if planar else TIE_BREAK])
    left, _, right = np.linalg.svd(profile + weights.sum() * preference)
    return left * (1.0, 1.0, np.linalg.det(left @ right)) @ right


def project(inertial: Floats, registered: Floats, normal: Floats) -> Floats:
    """Eq. 7 to 9: the IMU's rotation, bent by the shortest arc so that it takes the normal where the planes do."""
    return pose.shortest_arc(inertial @ normal, registered @ normal) @ inertial


def register_planes(pairs: Pairs, inertial: Pose, planar: bool, projection: bool = True) -> tuple[Pose, Span]:
    """`first_from_second` in closed form, and the directions that the pairs span in the second view (2.1 to 2.3)."""
    span = Span.of(pairs.normals.T @ pairs.normals, MIN_EIGENVALUE_RATIO, planar)
    if not len(pairs):
        return inertial, span
    rotation = wahba(pairs, planar)
    if span.rank == 1 and projection:
        rotation = project(inertial[:3, :3], rotation, span.held[0])

    # The distances give the translation, by an SVD cut at the effective rank. The rest stays the IMU's.
    held = span.held @ rotation.T
    left, singular_values, right = np.linalg.svd(pairs.whitened_axes[:, 0] @ held.T, full_matrices=False)
    sure = singular_values**2 > MIN_INFORMATION
    distances = pairs.residuals(pose.make(rotation, inertial[:3, 3]))[:, 0]
    correction = (distances @ left[:, sure] / singular_values[sure]) @ right[sure] @ held
    return pose.make(rotation, inertial[:3, 3] - correction), span


def associate(
    place: Facets, view: Facets, inertial: Pose, covariance: Floats, planar: bool, rng: np.random.Generator
) -> Pairs:
    """The largest set of pairs that one motion explains, by RANSAC among those that the IMU's motion allows."""
    candidates, in_view = _candidates(place, view, inertial, covariance)
    sample = _first_of_each(in_view, np.ones(len(in_view), bool))
    most = len(sample)
    sample_size = min(SAMPLE_PAIRS, max(len(in_view) - 1, 1))
    best = sample[:0]
    for _ in range(HYPOTHESES):
        if len(best) == most:
            break
        motion = register_planes(candidates[sample], inertial, planar)[0]
        inliers = _first_of_each(in_view, (candidates.residuals(motion) ** 2).sum(axis=1) < INLIER_CHI2)
        if len(inliers) > len(best):
            best = inliers
        sample = rng.permutation(len(in_view))[:sample_size]
    return candidates[best]


def _candidates(place: Facets, view: Facets, inertial: Pose, covariance: Floats) -> tuple[Pairs, Ints]:
    """The pairs that may be true, the likeliest first, and each one's facet in the view.

    A passer-by may be all that faces some direction, and then no other pair can outvote them, so the IMU must. But if
    most of the view disagrees with the IMU, it is the IMU that is wrong.
    """
    dissimilarity = facet_similarity(place, view.moved(inertial), tolerances(covariance))
    in_place, in_view = np.nonzero(dissimilarity < 1)
    order = np.argsort(dissimilarity[in_place, in_view])
    in_place, in_view = in_place[order], in_view[order]
    pairs = Pairs.of(place[in_place], view[in_view], inertial)
    plausible = _plausible(pairs, inertial, covariance)
    if view.areas[np.unique(in_view[plausible])].sum() > view.areas[np.unique(in_view)].sum() / 2:
        return pairs[plausible], in_view[plausible]
    return pairs, in_view


def _plausible(pairs: Pairs, inertial: Pose, covariance: Floats) -> Bools:
    """Which pairs the IMU's motion explains, within its covariance."""
    jacobians, residuals = pairs.jacobians(inertial), pairs.residuals(inertial)[..., None]
    residual_covariances = jacobians @ covariance @ jacobians.transpose(0, 2, 1) + np.eye(3)
    return (residuals * np.linalg.solve(residual_covariances, residuals)).sum(axis=(1, 2)) < INLIER_CHI2


def _first_of_each(facets: Ints, allowed: Bools) -> Ints:
    """Of the allowed candidates, the first for each facet of the view."""
    return np.flatnonzero(allowed)[np.unique(facets[allowed], return_index=True)[1]]


class PlanePairs(DeadReckoning):
    """Chains the motions from place to place. The planes alone decide every direction that they hold."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices)
        self._projection = settings.odometry.projection
        self._rng = np.random.default_rng(0)
        self._place = Facets.empty()
        self._world_from_place = np.eye(4)

    def track(self, observation: Observation, planar: bool) -> TrackedFrame:
        interval = self.propagator.propagate(observation, planar)
        view = self.deskew(observation, interval)
        if not len(self._place):
            self._new_place(view.facets, np.zeros((6, 6)))

        inertial, covariance = self._inertial_motion()
        pairs = associate(self._place, view.facets, inertial, covariance, planar, self._rng)
        motion, span = register_planes(pairs, inertial, planar, self._projection)

        jacobian, residuals = pairs.jacobians(inertial).reshape(-1, 6), pairs.residuals(inertial).ravel()
        cost = FacetCost(inertial, jacobian.T @ jacobian, jacobian.T @ residuals, span.degeneracy)
        self._correct(interval, cost, self._world_from_place @ motion)
        if _is_new_place(view.facets, motion, span, planar):
            self._new_place(view.facets, cost.information)
        return TrackedFrame(view, interval, span.degeneracy)

    def _new_place(self, facets: Facets, information: Floats) -> None:
        self._place = facets
        self._world_from_place = self.filter.pose
        self._make_reference(information)


def _is_new_place(facets: Facets, motion: Pose, span: Span, planar: bool) -> bool:
    """Far enough from the last, or with planes of a direction that it lacks."""
    if not len(facets):
        return False
    distance, angle = pose.lengths(pose.to_vector(motion))
    if distance > PLACE_DISTANCE or angle > PLACE_ANGLE:
        return True
    return Span.of(facets.normals.T @ facets.normals, MIN_EIGENVALUE_RATIO, planar).rank > span.rank
