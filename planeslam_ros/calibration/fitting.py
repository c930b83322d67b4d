"""Robust least squares whose covariance allows for errors that are shared over seconds, as a tracker's are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints

ITERATIONS = 5  # of Gauss-Newton; from a start within some degrees, three are enough
STEP = 1e-5  # of each parameter in its own unit, for the Jacobian
CAUCHY_SIGMAS = 2.5  # the width of the robust kernel
BLOCK_SECONDS = 3.0  # within which residuals are taken to share their errors
INFLATION = 1.5  # on each sigma, for the errors that last longer; set so that simulated ones agree with their sigmas
HEADINGS = 24  # that are tried about the main axis of turning, 15 degrees apart
RIVAL_ANGLE = 1.0  # rad from the best, beyond which a rotation is another solution
MIN_EVIDENCE = 15.0  # log-likelihood by which the best must beat those; residuals share errors, so it is set high


@dataclass(frozen=True, eq=False)
class Group:
    """M residuals of one kind, each of three numbers.

    Attributes:
        stamps: (M,) when each was measured.
        floor: the least standard deviation that they are taken to have.
    """

    stamps: Floats
    floor: float


@dataclass(frozen=True, eq=False)
class Optimum:
    """The parameters, their covariance, and each group's residuals."""

    values: Floats
    covariance: Floats
    residuals: Sequence[Floats]


def solve(residuals: Callable[[Floats], Sequence[Floats]], groups: Sequence[Group], sigmas: Floats) -> Optimum:
    """The parameters that minimise the groups' (M, 3) residuals, under a prior of zero with these sigmas."""
    values, prior = np.zeros(len(sigmas)), np.diag(sigmas**-2.0)
    for _ in range(ITERATIONS):
        parts = residuals(values)
        flat = np.concatenate(parts, axis=None)
        nudged = (np.concatenate(residuals(values + step), axis=None) for step in STEP * np.eye(len(values)))
        jacobian = np.column_stack([(each - flat) / STEP for each in nudged])
        weights = np.concatenate([_weights(*pair) for pair in zip(parts, groups, strict=True)]).repeat(3)
        covariance = np.linalg.inv(jacobian.T * weights @ jacobian + prior)
        step = -covariance @ (jacobian.T @ (weights * flat) + prior @ values)
        values = values + step
        if (np.abs(step) < np.sqrt(covariance.diagonal())).all():
            break
    stamps = np.concatenate([group.stamps for group in groups]).repeat(3)
    by_blocks = _sandwich(covariance, jacobian * (weights * (flat + jacobian @ step))[:, None], _blocks(stamps))
    return Optimum(values, INFLATION**2 * (covariance + by_blocks) / 2, residuals(values))


def _weights(residuals: Floats, group: Group) -> Floats:
    """Cauchy's, over the variance that the group's own residuals show."""
    squares = (residuals**2).sum(1)
    variance = max(float(np.quantile(squares, 0.75)) / 2 if len(squares) else 0.0, group.floor**2)
    return 1 / (variance + squares / CAUCHY_SIGMAS**2)


def _blocks(stamps: Floats) -> Ints:
    return ((stamps - stamps.min()) / BLOCK_SECONDS).astype(int)


def _sandwich(covariance: Floats, gradients: Floats, blocks: Ints) -> Floats:
    """The cluster-robust covariance (Liang and Zeger): from how much the blocks disagree."""
    sums = np.zeros((blocks.max() + 1, gradients.shape[1]))
    np.add.at(sums, blocks, gradients)
    return covariance @ sums.T @ sums @ covariance


def rotations_between(ours: Floats, theirs: Floats) -> Floats:
    """(HEADINGS, 3, 3) rotations that lay their (M, 3) turns on ours: Kabsch's, turned about the main axis by steps."""
    left, _, right = np.linalg.svd((ours - ours.mean(0)).T @ (theirs - theirs.mean(0)))
    best = left @ np.diag([1.0, 1.0, np.linalg.det(left @ right)]) @ right
    angles = np.linspace(0.0, 2 * np.pi, HEADINGS, endpoint=False)
    return Rotation.from_rotvec(np.outer(angles, left[:, 0])).as_matrix() @ best


def log_likelihoods(residuals: Floats, floor: float) -> Floats:
    """Of each of K candidates, from its (K, M, 3) residuals, with the noise of the one that fits best."""
    squares = (residuals**2).sum(2)
    if not squares.size:
        return np.zeros(len(squares))
    variance = max(float(np.quantile(squares, 0.75, axis=1).min()) / 2, floor**2)
    return -(CAUCHY_SIGMAS**2) / 2 * np.log1p(squares / (CAUCHY_SIGMAS**2 * variance)).sum(1)


def without_linear_part(residuals: Floats, design: Floats, sigmas: Floats, noise: float) -> Floats:
    """(K, M, 3) residuals, less what the parameters of an (M, 3, P) design explain under a prior of these sigmas."""
    rows, flat = design.reshape(-1, len(sigmas)), residuals.reshape(len(residuals), -1).T
    explained = rows @ np.linalg.solve(rows.T @ rows + np.diag((noise / sigmas) ** 2), rows.T @ flat)
    return (flat - explained).T.reshape(residuals.shape)


def clear_best(rotations: Floats, scores: Floats) -> Floats | None:
    """The rotation with the best log-likelihood, unless a far one does nearly as well."""
    best = int(scores.argmax())
    angles = np.array([np.linalg.norm(pose.log(rotations[best].T @ rotation)) for rotation in rotations])
    return rotations[best] if scores[best] - scores[angles > RIVAL_ANGLE].max() > MIN_EVIDENCE else None
