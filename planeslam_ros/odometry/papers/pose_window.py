"""The sliding window of Nashed et al., and its objective (eq. 14, with every term squared)."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.rotation_kernels import nudge_in_place
from planeslam_ros.odometry.degeneracy import PLANAR
from planeslam_ros.odometry.papers.coplanar import Pairs
from planeslam_ros.odometry.papers.moments import NASHED_RATIO

POSES = 20
STIFFNESS = {"none": 0.0, "soft": 10.0, "hard": 1e6}
"""The weight of eq. 13 along a null direction, as a multiple of the inertial term's."""
OUTLIER = 9.0  # chi-squared at which a pair counts half
SETTLED = 1e-3  # m or rad


@dataclass(eq=False)
class Node:
    """One pose of the window.

    Attributes:
        inertial: `previous_from_base` by the IMU or the wheels, and `information` its 6x6 weight in body axes.
        pairs: its facets, as the second of each pair, with those of the poses `lags` steps before it.
        moment: eq. 12 over those of its facets that found a partner, in its own frame.
    """

    world_from_base: Pose
    facets: Facets
    inertial: Pose
    information: Floats
    pairs: Pairs
    lags: Ints
    moment: Floats


def optimise(nodes: list[Node], null_space: str, planar: bool, rounds: int) -> None:
    """Move all nodes but the first by Gauss-Newton. Pairs that reach back past the first are left out."""
    count, later = len(nodes), nodes[1:]
    poses = np.array([node.world_from_base for node in nodes])
    seconds = np.repeat(np.arange(1, count), [len(node.lags) for node in later])
    firsts = seconds - np.concatenate([node.lags for node in later])
    pairs, seconds, firsts = (
        Pairs.join([n.pairs for n in later])[firsts >= 0],
        seconds[firsts >= 0],
        firsts[firsts >= 0],
    )

    # Terms between the same two poses are summed into one edge. The first edges are the inertial ones.
    keys, edges = np.unique(
        np.r_[np.arange(1, count) + count, (seconds - firsts) * count + seconds], return_inverse=True
    )
    ends, edges = keys % count, edges[count - 1 :]
    starts, membership = ends - keys // count, np.arange(len(keys))[:, None] == edges
    undone = np.linalg.inv([node.inertial for node in later])
    inertial = _constrained(np.array([n.information for n in later]), np.array([n.moment for n in later]), null_space)
    moving = np.tile(PLANAR | (not planar), count) & (np.arange(6 * count) >= 6)

    for _ in range(rounds):
        motions = np.linalg.inv(poses)[starts] @ poses[ends]
        terms = membership @ normal_equations(pairs, motions[edges]).reshape(-1, 42)
        curvatures, slopes = np.split(terms.reshape(-1, 6, 7), [6], axis=2)
        curvatures[: count - 1] += inertial
        slopes[: count - 1] += inertial @ _small_vectors(undone @ motions[: count - 1])[..., None]
        rows = _edge_rows(poses, starts, ends)[..., moving]
        flat, step = rows.reshape(-1, rows.shape[2]).T, np.zeros(6 * count)
        step[moving] = -np.linalg.solve(flat @ (curvatures @ rows).reshape(flat.shape[::-1]), flat @ slopes.ravel())
        nudge_in_place(poses, step.reshape(-1, 6))
        if np.abs(step).max() < SETTLED:
            break
    for node, world_from_base in zip(nodes, poses, strict=True):
        node.world_from_base = world_from_base


def normal_equations(pairs: Pairs, first_from_second: Floats) -> Floats:
    """(P, 6, 7) each pair's curvature and, in the last column, its slope; by Cauchy's weights."""
    residuals, jacobians = pairs.residuals(first_from_second), pairs.jacobians(first_from_second)
    weights = 1 / (1 + (residuals**2).sum(axis=1) / OUTLIER)
    return jacobians.transpose(0, 2, 1) * weights[:, None, None] @ np.dstack((jacobians, residuals))


def _constrained(informations: Floats, moments: Floats, null_space: str) -> Floats:
    """The inertial terms with eq. 13 added, along the null space that algorithm 1 finds for each pose."""
    strengths, axes = np.linalg.eigh(moments)
    null = strengths <= NASHED_RATIO * strengths[:, 2:]
    weights = STIFFNESS[null_space] * null * ((informations[:, :3, :3] @ axes) * axes).sum(axis=1)
    informations[:, :3, :3] += axes * weights[:, None] @ axes.transpose(0, 2, 1)
    return informations


def _small_vectors(poses: Floats) -> Floats:
    """`pose.to_vector` of many poses that hardly turn."""
    return np.c_[poses[:, :3, 3], (poses[:, (2, 0, 1), (1, 2, 0)] - poses[:, (1, 2, 0), (2, 0, 1)]) / 2]


def _edge_rows(poses: Floats, starts: Ints, ends: Ints) -> Floats:
    """(E, 6, 6 N) how each edge's motion changes, in its end's body axes, with steps of the poses in fixed axes."""
    to_body, edges = poses[ends, :3, :3].transpose(0, 2, 1), np.arange(len(ends))
    rows = np.zeros((len(ends), 6, len(poses), 6))
    rows[edges, :3, ends, :3] = rows[edges, 3:, ends, 3:] = to_body
    rows[edges, :, starts] = -rows[edges, :, ends]
    rows[edges, :3, starts, 3:] = np.cross(to_body, (poses[ends, :3, 3] - poses[starts, :3, 3])[:, None])
    return rows.reshape(len(ends), 6, -1)
