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
from planeslam_ros.odometry.estimator import Fix
from planeslam_ros.odometry.papers.coplanar import Pairs
from planeslam_ros.odometry.papers.moments import CHO_RATIO, Span
from planeslam_ros.odometry.papers.reckoning import SEEN, Reckoning, tolerances
from planeslam_ros.settings import Settings

PLACE_DISTANCE, PLACE_TURN = 0.15, 0.15  # m and rad between places; the paper has 410 in 62 m
HYPOTHESES = 24
INLIER = 25.0  # chi-squared of a pair's three terms


def wahba(pairs: Pairs, planar: bool) -> Floats:
    """The rotation that best lays the second normals on the first. About a lone normal it makes no turn."""
    weights = 1 / (1 / (pairs.gauges[:, 1:] ** 2).sum(axis=2)).sum(axis=1)
    profile = (pairs.first_normals.T * weights) @ pairs.normals
    left, _, right = np.linalg.svd(profile + weights.sum() * np.diag([1e-9, 1e-9, 1.0 if planar else 1e-9]))
    return left * (1.0, 1.0, np.linalg.det(left @ right)) @ right


def project(inertial: Floats, registered: Floats, normal: Floats) -> Floats:
    """Eq. 7 to 9: the IMU's rotation, bent by the shortest arc so that it takes the normal where the planes do."""
    return pose.shortest_arc(inertial @ normal, registered @ normal) @ inertial


def register_planes(pairs: Pairs, inertial: Pose, planar: bool, projection: bool = True) -> tuple[Pose, Span]:
    """`first_from_second` in closed form, and the directions that the pairs span in the second view (2.1 to 2.3)."""
    span = Span.of(pairs.normals.T @ pairs.normals, CHO_RATIO, planar)
    if not len(pairs):
        return inertial, span
    rotation = wahba(pairs, planar)
    if span.rank == 1 and projection:
        rotation = project(inertial[:3, :3], rotation, span.held[0])

    # The distances give the translation, by an SVD cut at the effective rank. The rest stays the IMU's.
    held = span.held @ rotation.T
    left, strengths, right = np.linalg.svd(pairs.gauges[:, 0] @ held.T, full_matrices=False)
    sure, misses = strengths**2 > SEEN, pairs.residuals(pose.make(rotation, inertial[:3, 3]))[:, 0]
    return pose.make(rotation, inertial[:3, 3] - (misses @ left[:, sure] / strengths[sure]) @ right[sure] @ held), span


def associate(
    place: Facets, view: Facets, inertial: Pose, doubt: Floats, planar: bool, rng: np.random.Generator
) -> Pairs:
    """The largest set of pairs that one motion explains, by RANSAC among those that the IMU's motion allows."""
    unlike = facet_similarity(place, view.moved(inertial), tolerances(doubt))
    olds, news = np.nonzero(unlike < 1)
    likeliest = np.argsort(unlike[olds, news])
    news, candidates = news[likeliest], Pairs.of(place[olds[likeliest]], view[news[likeliest]], inertial)
    plausible = _plausible(candidates, inertial, doubt)
    # A passer-by may be all that faces some direction, and then no other pair can outvote them. But if most of the
    # view disagrees with the IMU, it is the IMU that is wrong.
    if view.areas[np.unique(news[plausible])].sum() > view.areas[np.unique(news)].sum() / 2:
        news, candidates = news[plausible], candidates[plausible]
    sample = _first_of_each(news, np.ones(len(news), bool))
    best, most = sample[:0], len(sample)
    for _ in range(HYPOTHESES):
        if len(best) == most:
            break
        motion = register_planes(candidates[sample], inertial, planar)[0]
        inliers = _first_of_each(news, (candidates.residuals(motion) ** 2).sum(axis=1) < INLIER)
        best = inliers if len(inliers) > len(best) else best
        sample = rng.permutation(len(news))[: min(3, max(len(news) - 1, 1))]
    return candidates[best]


def _plausible(pairs: Pairs, inertial: Pose, doubt: Floats) -> Bools:
    """Which pairs the IMU's motion explains, within its covariance."""
    rows, residuals = pairs.jacobians(inertial), pairs.residuals(inertial)[..., None]
    spreads = rows @ doubt @ rows.transpose(0, 2, 1) + np.eye(3)
    return (residuals * np.linalg.solve(spreads, residuals)).sum(axis=(1, 2)) < INLIER


def _first_of_each(facets: Ints, allowed: Bools) -> Ints:
    """Of the allowed candidates, the first for each facet of the view."""
    return np.flatnonzero(allowed)[np.unique(facets[allowed], return_index=True)[1]]


class PlanePairs(Reckoning):
    """Chains the motions from place to place. The planes have the last word on every direction that they hold."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices)
        self._projection, self._rng = settings.odometry.projection, np.random.default_rng(0)
        self._place, self._world_from_place = Facets.empty(), np.eye(4)

    def track(self, observation: Observation, planar: bool) -> Fix:
        self.predictor.advance(observation, planar)
        view = self.predictor.deskew(observation)
        if not len(self._place):
            self._new_place(view.facets, np.zeros((6, 6)))

        inertial, doubt = self._reckoned()
        pairs = associate(self._place, view.facets, inertial, doubt, planar, self._rng)
        motion, span = register_planes(pairs, inertial, planar, self._projection)

        rows, residuals = pairs.jacobians(inertial).reshape(-1, 6), pairs.residuals(inertial).ravel()
        self._learn(inertial, rows.T @ rows, rows.T @ residuals, span.degeneracy)
        self._adopt(self._world_from_place @ motion)
        if self._is_new_place(view.facets, motion, span, planar):
            self._new_place(view.facets, rows.T @ rows)
        return Fix(view, span.degeneracy)

    @staticmethod
    def _is_new_place(facets: Facets, motion: Pose, span: Span, planar: bool) -> bool:
        """Far enough from the last, or with planes of a direction that it lacks."""
        step = pose.to_vector(motion)
        far = math.hypot(*step[:3]) > PLACE_DISTANCE or math.hypot(*step[3:]) > PLACE_TURN
        return len(facets) > 0 and (
            far or Span.of(facets.normals.T @ facets.normals, CHO_RATIO, planar).rank > span.rank
        )

    def _new_place(self, facets: Facets, information: Floats) -> None:
        self._place, self._world_from_place = facets, self.filter.pose
        self._refer_to_here(information)
