"""The sliding window of Nashed et al., and its objective (eq. 14, with every term squared and none weighted)."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.rotation_kernels import nudge_in_place
from planeslam_ros.odometry.estimators.nashed_terms import Correspondences
from planeslam_ros.odometry.matching.degeneracy import PLANAR

POSES = 20  # in the window, as in the paper
MIN_EIGENVALUE_RATIO = 1 / 10.0  # one over the paper's condition number tau_kappa
STIFFNESS = {"none": 0.0, "soft": 1.0, "hard": 1e6}
"""The weight of eq. 13 along a null direction, where every other term has 1."""
CONVERGED_STEP = 1e-3  # m or rad, under the facets' noise


@dataclass(eq=False)
class Node:
    """One pose of the window.

    Attributes:
        inertial: `previous_from_base` by the IMU or the wheels.
        pairs: its facets, as the second of each pair, with those of the poses `lags` steps before it.
        moment: eq. 12 over those of its facets that found a partner, in its own frame.
    """

    world_from_base: Pose
    facets: Facets
    inertial: Pose
    pairs: Correspondences
    lags: Ints
    moment: Floats

    @classmethod
    def unpaired(cls, world_from_base: Pose, facets: Facets, inertial: Pose) -> "Node":
        """One whose facets have no partners yet."""
        no_pairs = Correspondences.of(Facets.empty(), Facets.empty())
        return cls(world_from_base, facets, inertial, no_pairs, np.zeros(0, int), np.zeros((3, 3)))


@dataclass(frozen=True, eq=False)
class Edges:
    """The window's terms, summed for each two poses. The inertial edges come first, in the order of the poses.

    Attributes:
        starts, ends: (E,) each edge's earlier and later pose.
        of_pair: (P,) each pair's edge.
    """

    starts: Ints
    ends: Ints
    pairs: Correspondences
    of_pair: Ints

    @classmethod
    def of(cls, nodes: list[Node]) -> "Edges":
        """Pairs that reach back past the first node are left out."""
        count, later = len(nodes), nodes[1:]
        seconds = np.repeat(np.arange(1, count), [len(node.lags) for node in later])
        lags = np.concatenate([node.lags for node in later])
        inside = lags <= seconds
        pairs = Correspondences.join([node.pairs for node in later])[inside]
        # An edge's key is its lag and then its end, so those of lag 1 sort first.
        inertial_keys = count + np.arange(1, count)
        keys, edges = np.unique(np.r_[inertial_keys, lags[inside] * count + seconds[inside]], return_inverse=True)
        ends = keys % count
        return cls(ends - keys // count, ends, pairs, edges[len(inertial_keys) :])


def optimise(nodes: list[Node], null_space: str, planar: bool, iterations: int) -> None:
    """Move all nodes but the first by Gauss-Newton."""
    count, later = len(nodes), nodes[1:]
    poses = np.array([node.world_from_base for node in nodes])
    edges = Edges.of(nodes)
    pair_count = len(edges.of_pair)
    sum_by_edge = csr_array(
        (np.ones(pair_count), (edges.of_pair, np.arange(pair_count))), (len(edges.ends), pair_count)
    )
    inverse_inertial = np.linalg.inv([node.inertial for node in later])
    inertial_information = _constrained(later, null_space)
    variable = np.tile(PLANAR | (not planar), count) & (np.arange(6 * count) >= 6)

    for _ in range(iterations):
        motions = np.linalg.inv(poses)[edges.starts] @ poses[edges.ends]
        terms = sum_by_edge @ _normal_equations(edges.pairs, motions[edges.of_pair]).reshape(-1, 6 * 7)
        informations, gradients = np.split(terms.reshape(-1, 6, 7), [6], axis=2)
        inertial_residuals = _small_vectors(inverse_inertial @ motions[: len(later)])
        informations[: len(later)] += inertial_information
        gradients[: len(later)] += inertial_information @ inertial_residuals[..., None]

        jacobians = _edge_jacobians(poses, edges.starts, edges.ends)[..., variable]
        transposed = jacobians.reshape(-1, jacobians.shape[2]).T
        hessian = transposed @ (informations @ jacobians).reshape(transposed.shape[::-1])
        step = np.zeros(6 * count)
        step[variable] = -np.linalg.solve(hessian, transposed @ gradients.ravel())
        nudge_in_place(poses, step.reshape(-1, 6))
        if np.abs(step).max() < CONVERGED_STEP:
            break
    for node, world_from_base in zip(nodes, poses, strict=True):
        node.world_from_base = world_from_base


def _normal_equations(pairs: Correspondences, first_from_second: Floats) -> Floats:
    """(P, 6, 7) each pair's J' J and, in the last column, its J' r."""
    residuals, jacobians = pairs.linearise(first_from_second)
    return jacobians.transpose(0, 2, 1) @ np.dstack((jacobians, residuals))


def _constrained(nodes: list[Node], null_space: str) -> Floats:
    """The inertial terms' 6x6 weights with eq. 13 added, along the null space that algorithm 1 finds for each pose."""
    eigenvalues, axes = np.linalg.eigh(np.array([node.moment for node in nodes]))
    null = eigenvalues <= MIN_EIGENVALUE_RATIO * eigenvalues[:, 2:]
    weights = np.tile(np.eye(6), (len(nodes), 1, 1))
    weights[:, :3, :3] += STIFFNESS[null_space] * (axes * null[:, None]) @ axes.transpose(0, 2, 1)
    return weights


def _small_vectors(poses: Floats) -> Floats:
    """`pose.to_vector` of many poses that hardly turn."""
    return np.c_[poses[:, :3, 3], (poses[:, (2, 0, 1), (1, 2, 0)] - poses[:, (1, 2, 0), (2, 0, 1)]) / 2]


def _edge_jacobians(poses: Floats, starts: Ints, ends: Ints) -> Floats:
    """(E, 6, 6 N) how each edge's motion changes, in its end's body axes, with steps of the poses in fixed axes."""
    to_body = poses[ends, :3, :3].transpose(0, 2, 1)
    edges = np.arange(len(ends))
    jacobians = np.zeros((len(ends), 6, len(poses), 6))
    jacobians[edges, :3, ends, :3] = jacobians[edges, 3:, ends, 3:] = to_body
    jacobians[edges, :, starts] = -jacobians[edges, :, ends]
    jacobians[edges, :3, starts, 3:] = np.cross(to_body, (poses[ends, :3, 3] - poses[starts, :3, 3])[:, None])
    return jacobians.reshape(len(ends), 6, -1)
