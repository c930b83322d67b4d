"""Nashed et al.: facets are paired by their similarity, and a window of poses is optimised over the pairs."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.similarity import Tolerances, facet_similarity, segment_similarity
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.estimators.coplanar import Pairs
from planeslam_ros.odometry.estimators.dead_reckoning import (
    TIGHT_TOLERANCES,
    WIDEST_TOLERANCES,
    DeadReckoning,
    FacetCost,
    tolerances,
)
from planeslam_ros.odometry.estimators.estimator import TrackedFrame
from planeslam_ros.odometry.estimators.nashed_keyframes import RevisedKeyframes
from planeslam_ros.odometry.estimators.nashed_terms import Correspondences
from planeslam_ros.odometry.estimators.nashed_window import MIN_EIGENVALUE_RATIO, POSES, Node, optimise
from planeslam_ros.odometry.estimators.second_moment import Span
from planeslam_ros.odometry.outputs import Link
from planeslam_ros.settings import Settings

POSE_DISTANCE, POSE_ANGLE = 0.1, 0.1  # m and rad between the window's poses, so that a robot at rest does not drift
FIRST_ITERATIONS, WINDOW_ITERATIONS = 6, 3  # of Gauss-Newton; the window starts from what the first have found
MIN_PAIRED_SHARE = 0.5  # of a view's facets; with fewer it shows another place, or its pose is wrong
MISSED_TURNS = (0.0, 0.2, -0.2)  # rad from which it is then paired anew; wheels that lag miss up to 0.3 in a frame
CAUCHY_CHI2 = 9.0  # the 97% quantile for a pair's 3 degrees of freedom, at which it counts half for the filter


@dataclass(frozen=True, eq=False)
class PairedView:
    """A new node, and the facets of its pairs: those of the earlier poses, and the indices of its own."""

    node: Node
    partners: Facets
    own: Ints

    @property
    def paired_share(self) -> float:
        """Of the node's facets, those that have a partner."""
        return len(np.unique(self.own)) / max(len(self.node.facets), 1)


class FacetWindow(DeadReckoning):
    """Pairs planar facets by PFS and a laser's line segments by LSS. All else is the same in 2D and 3D."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices)
        self._null_space = settings.odometry.null_space
        self._nodes: deque[Node] = deque(maxlen=POSES - 1)
        self._keyframes = RevisedKeyframes()

    def track(self, observation: Observation, planar: bool) -> TrackedFrame:
        interval = self.propagator.propagate(observation, planar)
        view = self.deskew(observation, interval)
        if not self._nodes:
            self._append(Node.unpaired(self.filter.pose, view.facets, np.eye(4)), np.zeros((6, 6)))

        inertial, covariance = self._inertial_motion()
        predicted = Node.unpaired(self._nodes[-1].world_from_base @ inertial, view.facets, inertial)
        paired = self._associate(predicted, covariance, planar)
        node = paired.node
        optimise([*self._nodes, node], self._null_space, planar, WINDOW_ITERATIONS)

        cost = self._cost(paired, planar)
        self._correct(interval, cost, node.world_from_base)
        if self.window.number >= 0:
            self.filter.set_clones([self.window.newest_slot], self._keyframes.newest_pose)
        if _adds_a_pose(paired, cost.reference_from_base):
            self._append(node, cost.information)
        return TrackedFrame(view, interval, cost.free)

    def add_keyframe(self, frame: TrackedFrame) -> tuple[Link, ...]:
        return self._keyframes.add(self.filter.pose, super().add_keyframe(frame), self._nodes)

    def _associate(self, predicted: Node, covariance: Floats, planar: bool) -> PairedView:
        """Pair within the inertial motion's covariance. If most facets stay alone, that motion may be wrong."""
        paired = self._pair_with_window(predicted, tolerances(covariance), planar)
        if paired.paired_share >= MIN_PAIRED_SHARE:
            return paired
        turned = (predicted.world_from_base @ pose.planar(0.0, 0.0, turn) for turn in MISSED_TURNS)
        starts = (replace(predicted, world_from_base=start) for start in turned)
        others = (self._pair_with_window(start, WIDEST_TOLERANCES, planar) for start in starts)
        return max((paired, *others), key=lambda each: len(each.own))

    def _pair_with_window(self, predicted: Node, allowed: Tolerances, planar: bool) -> PairedView:
        """The last pose alone corrects the inertial motion, so that the rest can be paired under tight tolerances."""
        node = self._pair(predicted, 1, allowed, planar).node
        optimise([self._nodes[-1], node], self._null_space, planar, FIRST_ITERATIONS)
        return self._pair(node, len(self._nodes), TIGHT_TOLERANCES, planar)

    def _motions(self, node: Node, lags: Ints) -> Floats:
        """`earlier_from_base` for the poses this many steps before a new node."""
        return (np.linalg.inv([earlier.world_from_base for earlier in self._nodes]) @ node.world_from_base)[-lags]

    def _pair(self, node: Node, poses: int, allowed: Tolerances, planar: bool) -> PairedView:
        """Give each of the node's facets its most similar partner in each of the last so many poses (III-A)."""
        lags = np.arange(1, poses + 1)
        views = [self._nodes[-lag].facets for lag in lags]
        motions = self._motions(node, lags)
        moved = Facets.join([facets.moved(pose.inverse(motion)) for facets, motion in zip(views, motions, strict=True)])
        view_of = np.repeat(np.arange(len(views)), [len(facets) for facets in views])

        similarity = segment_similarity if planar else facet_similarity
        dissimilarity = similarity(moved, node.facets, allowed)
        earlier, own = np.nonzero(dissimilarity < 1)
        order = np.argsort(dissimilarity[earlier, own])
        view_and_facet = view_of[earlier] * len(node.facets) + own
        best = order[np.unique(view_and_facet[order], return_index=True)[1]]
        earlier, own = earlier[best], own[best]

        partners, normals = Facets.join(views)[earlier], node.facets.normals[np.unique(own)]
        pairs = Correspondences.of(partners, node.facets[own])
        node = replace(node, pairs=pairs, lags=lags[view_of[earlier]], moment=normals.T @ normals)
        return PairedView(node, partners, own)

    def _cost(self, paired: PairedView, planar: bool) -> FacetCost:
        """What the filter is told. Unlike the window it needs true weights: by the facets' noise, and Cauchy's.

        A view's pairs with several poses all hold its own error, so their sum is divided by the number of poses.
        """
        node = paired.node
        motions = self._motions(node, node.lags)
        pairs = Pairs.of(paired.partners, node.facets[paired.own], motions)
        residuals, jacobians = pairs.residuals(motions), pairs.jacobians(motions)
        weights = 1 / (1 + (residuals**2).sum(axis=1) / CAUCHY_CHI2) / max(len(set(node.lags)), 1)
        weighted = (jacobians * weights[:, None, None]).reshape(-1, 6).T
        information, gradient = weighted @ jacobians.reshape(-1, 6), weighted @ residuals.ravel()
        free = Span.of(node.moment, MIN_EIGENVALUE_RATIO, planar).degeneracy
        return FacetCost(self._motions(node, np.ones(1, int))[0], information, gradient, free)

    def _append(self, node: Node, information: Floats) -> None:
        self._nodes.append(node)
        self._make_reference(information)


def _adds_a_pose(paired: PairedView, motion: Pose) -> bool:
    """Whether the view is far enough from the last pose, or most of its facets pair with nothing."""
    distance, angle = pose.lengths(pose.to_vector(motion))
    far = distance > POSE_DISTANCE or angle > POSE_ANGLE
    return len(paired.node.facets) > 0 and (far or paired.paired_share < MIN_PAIRED_SHARE)
