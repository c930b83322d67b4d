"""Nashed et al.: facets are paired by their similarity, and a window of poses is optimised over the pairs."""

import math
from collections import deque

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.similarity import Tolerances, facet_similarity, segment_similarity
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.estimator import Fix
from planeslam_ros.odometry.papers.coplanar import Pairs
from planeslam_ros.odometry.papers.moments import NASHED_RATIO, Span
from planeslam_ros.odometry.papers.pose_window import POSES, Node, normal_equations, optimise
from planeslam_ros.odometry.papers.reckoning import EXACT, Reckoning, tolerances
from planeslam_ros.settings import Settings

POSE_DISTANCE, POSE_TURN = 0.1, 0.1  # m and rad from one pose of the window to the next; nearer views pass through
LAGS = (1, 2, 4, 8, 16)  # the poses before it that a view is paired with
LEAST_INERTIAL_SIGMAS = np.repeat([5e-3, 1e-3], 3)  # m and rad; successive steps share their errors
FIRST_ROUNDS, WINDOW_ROUNDS = 6, 3


class FacetWindow(Reckoning):
    """Pairs planar facets by PFS and a laser's line segments by LSS. All else is the same in 2D and 3D."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices)
        self._null_space = settings.odometry.null_space
        self._nodes: deque[Node] = deque(maxlen=POSES - 1)

    def track(self, observation: Observation, planar: bool) -> Fix:
        self.predictor.advance(observation, planar)
        view = self.predictor.deskew(observation)
        if not self._nodes:
            self._append(self._node(view.facets, self.filter.pose, np.eye(4), np.eye(6)), np.zeros((6, 6)))

        # The last pose alone corrects the inertial motion, so that the rest can be paired under tight tolerances.
        last, (inertial, doubt) = self._nodes[-1], self._reckoned()
        node = self._node(view.facets, last.world_from_base @ inertial, inertial, doubt)
        self._pair(node, LAGS[:1], tolerances(doubt), planar)
        optimise([last, node], self._null_space, planar, FIRST_ROUNDS)
        self._pair(node, LAGS, EXACT, planar)
        optimise([*self._nodes, node], self._null_space, planar, WINDOW_ROUNDS)

        free, motion = Span.of(node.moment, NASHED_RATIO, planar).degeneracy, self._motions(node, np.ones(1, int))[0]
        # Its pairs with several poses all hold the view's own error, so together they count as one set.
        terms = normal_equations(node.pairs, self._motions(node, node.lags)).sum(axis=0) / max(len(set(node.lags)), 1)
        self._learn(motion, terms[:, :6], terms[:, 6], free)
        self._adopt(node.world_from_base)
        if self._adds_a_pose(node, motion):
            self._append(node, terms[:, :6])
        return Fix(view, free)

    @staticmethod
    def _node(facets: Facets, world_from_base: Pose, inertial: Pose, doubt: Floats) -> Node:
        information = np.linalg.inv(doubt + np.diag(LEAST_INERTIAL_SIGMAS**2))
        unpaired = Pairs(np.zeros((0, 3, 3)), *np.zeros((3, 0, 3)))
        return Node(world_from_base, facets, inertial, information, unpaired, np.zeros(0, int), np.zeros((3, 3)))

    def _motions(self, node: Node, lags: np.ndarray) -> Floats:
        """`earlier_from_base` for the poses this many steps before a new node."""
        return (np.linalg.inv([earlier.world_from_base for earlier in self._nodes]) @ node.world_from_base)[-lags]

    def _pair(self, node: Node, lags: tuple[int, ...], allowed: Tolerances, planar: bool) -> None:
        """Give each of the node's facets its likest partner in each of these earlier poses (III-A)."""
        steps = np.array([lag for lag in lags if lag <= len(self._nodes)])
        views, motions = [self._nodes[-lag].facets for lag in steps], self._motions(node, steps)
        earlier = Facets.join(
            [facets.moved(pose.inverse(motion)) for facets, motion in zip(views, motions, strict=True)]
        )
        owners = np.repeat(np.arange(len(views)), [len(facets) for facets in views])
        unlike = (segment_similarity if planar else facet_similarity)(earlier, node.facets, allowed)
        olds, news = np.nonzero(unlike < 1)
        order = np.argsort(unlike[olds, news])
        chosen = order[np.unique((owners[olds] * len(node.facets) + news)[order], return_index=True)[1]]
        olds, news = olds[chosen], news[chosen]
        node.pairs = Pairs.of(Facets.join(views)[olds], node.facets[news], motions[owners[olds]])
        paired = node.facets.normals[np.unique(news)]
        node.lags, node.moment = steps[owners[olds]], paired.T @ paired

    def _adds_a_pose(self, node: Node, motion: Pose) -> bool:
        """Whether the view is far enough from the last pose, or shows much that pairs with nothing."""
        step = pose.to_vector(motion)
        far = math.hypot(*step[:3]) > POSE_DISTANCE or math.hypot(*step[3:]) > POSE_TURN
        return len(node.facets) > 0 and (far or np.trace(node.moment) < len(node.facets) / 2)

    def _append(self, node: Node, information: Floats) -> None:
        self._nodes.append(node)
        self._refer_to_here(information)
