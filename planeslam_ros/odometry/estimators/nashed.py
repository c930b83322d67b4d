"""Nashed et al.: facets are paired by their similarity, and a window of poses is optimised over the pairs."""

from collections import deque

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.similarity import Tolerances, facet_similarity, segment_similarity
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.estimators.coplanar import Pairs
from planeslam_ros.odometry.estimators.dead_reckoning import TIGHT_TOLERANCES, DeadReckoning, FacetCost, tolerances
from planeslam_ros.odometry.estimators.estimator import TrackedFrame
from planeslam_ros.odometry.estimators.nashed_window import (
    MIN_EIGENVALUE_RATIO,
    POSES,
    Node,
    normal_equations,
    optimise,
)
from planeslam_ros.odometry.estimators.second_moment import Span
from planeslam_ros.settings import Settings

POSE_DISTANCE, POSE_ANGLE = 0.1, 0.1  # m and rad between the window's poses, so that a robot at rest does not drift
LAGS = (1, 2, 4, 8, 16)  # a view is paired with the poses so far before it: the whole window, at a quarter of the cost
MIN_INERTIAL_SIGMAS = np.repeat([5e-3, 1e-3], 3)  # m and rad; successive motions share their errors
FIRST_ITERATIONS, WINDOW_ITERATIONS = 6, 3  # of Gauss-Newton; the window starts from what the first have found


class FacetWindow(DeadReckoning):
    """Pairs planar facets by PFS and a laser's line segments by LSS. All else is the same in 2D and 3D."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices)
        self._null_space = settings.odometry.null_space
        self._nodes: deque[Node] = deque(maxlen=POSES - 1)

    def track(self, observation: Observation, planar: bool) -> TrackedFrame:
        interval = self.propagator.propagate(observation, planar)
        view = self.deskew(observation, interval)
        if not self._nodes:
            self._append(_unpaired_node(view.facets, self.filter.pose, np.eye(4), np.eye(6)), np.zeros((6, 6)))

        # The last pose alone corrects the inertial motion, so that the rest can be paired under tight tolerances.
        last = self._nodes[-1]
        inertial, covariance = self._inertial_motion()
        node = _unpaired_node(view.facets, last.world_from_base @ inertial, inertial, covariance)
        self._pair(node, LAGS[:1], tolerances(covariance), planar)
        optimise([last, node], self._null_space, planar, FIRST_ITERATIONS)
        self._pair(node, LAGS, TIGHT_TOLERANCES, planar)
        optimise([*self._nodes, node], self._null_space, planar, WINDOW_ITERATIONS)

        cost = self._cost(node, planar)
        self._correct(interval, cost, node.world_from_base)
        if _adds_a_pose(node, cost.reference_from_base):
            self._append(node, cost.information)
        return TrackedFrame(view, interval, cost.free)

    def _motions(self, node: Node, lags: Ints) -> Floats:
        """`earlier_from_base` for the poses this many steps before a new node."""
        return (np.linalg.inv([earlier.world_from_base for earlier in self._nodes]) @ node.world_from_base)[-lags]

    def _pair(self, node: Node, lags: tuple[int, ...], allowed: Tolerances, planar: bool) -> None:
        """Give each of the node's facets its most similar partner in each of these earlier poses (III-A)."""
        present_lags = np.array([lag for lag in lags if lag <= len(self._nodes)])
        views = [self._nodes[-lag].facets for lag in present_lags]
        motions = self._motions(node, present_lags)
        moved = Facets.join([facets.moved(pose.inverse(motion)) for facets, motion in zip(views, motions, strict=True)])
        view_of = np.repeat(np.arange(len(views)), [len(facets) for facets in views])

        similarity = segment_similarity if planar else facet_similarity
        dissimilarity = similarity(moved, node.facets, allowed)
        earlier, own = np.nonzero(dissimilarity < 1)
        order = np.argsort(dissimilarity[earlier, own])
        view_and_facet = view_of[earlier] * len(node.facets) + own
        best = order[np.unique(view_and_facet[order], return_index=True)[1]]
        earlier, own = earlier[best], own[best]

        node.pairs = Pairs.of(Facets.join(views)[earlier], node.facets[own], motions[view_of[earlier]])
        node.lags = present_lags[view_of[earlier]]
        paired_normals = node.facets.normals[np.unique(own)]
        node.moment = paired_normals.T @ paired_normals

    def _cost(self, node: Node, planar: bool) -> FacetCost:
        """A view's pairs with several poses all hold its own error, so their sum is divided by the number of poses."""
        terms = normal_equations(node.pairs, self._motions(node, node.lags)).sum(axis=0) / max(len(set(node.lags)), 1)
        free = Span.of(node.moment, MIN_EIGENVALUE_RATIO, planar).degeneracy
        return FacetCost(self._motions(node, np.ones(1, int))[0], terms[:, :6], terms[:, 6], free)

    def _append(self, node: Node, information: Floats) -> None:
        self._nodes.append(node)
        self._make_reference(information)


def _unpaired_node(facets: Facets, world_from_base: Pose, inertial: Pose, covariance: Floats) -> Node:
    information = np.linalg.inv(covariance + np.diag(MIN_INERTIAL_SIGMAS**2))
    no_pairs = Pairs(np.zeros((0, 3, 3)), *np.zeros((3, 0, 3)))
    return Node(world_from_base, facets, inertial, information, no_pairs, np.zeros(0, int), np.zeros((3, 3)))


def _adds_a_pose(node: Node, motion: Pose) -> bool:
    """Whether the view is far enough from the last pose, or most of its facets pair with nothing."""
    distance, angle = pose.lengths(pose.to_vector(motion))
    far = distance > POSE_DISTANCE or angle > POSE_ANGLE
    paired_facets = np.trace(node.moment)  # each adds a unit normal's square
    return len(node.facets) > 0 and (far or paired_facets < len(node.facets) / 2)
