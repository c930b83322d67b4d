"""Direct alignment of a picture with the patches of an earlier one, along the directions that shape leaves weak.

A projector's dots, glare and the robot's shadow travel with the camera, and always say that it has stood still. So a
patch counts only if it has moved, and if it fits where it has moved to better than where such a thing would be.

Poses, steps and covariances here are those of the later camera, in the fixed axes of the earlier.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry import pose, small_matrices
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.odometry.matching.patch_kernels import SIDE
from planeslam_ros.odometry.matching.patches import Comparison, Patches, Photo

MIN_SIGNAL_SHARE = 0.4  # of a patch's squared gradients, that noise does not explain; noise alone seldom gives as much
PLAIN_SIGNAL_SHARE = 0.7  # beyond it no patch is preferred: the strongest contrast may well be a reflection's
MAX_PATCHES = 40  # that are used, which bounds the cost
MIN_PATCHES = 4  # fewer can fit by chance, or be one reflection
MIN_SHIFT = 2.0  # samples that a patch must have moved; the blur spreads a dot over about as much
MIN_RIDING_CORRELATION = 0.4  # with what travels along; noise stays under it
MAX_SEARCHED_RIDING_CORRELATION = 0.7  # a patch that fits so well without any motion would also fit one tile on
CORRELATED_CELLS = 5.0  # that share their noise after the blur
MODEL_ERROR = 0.15  # share of a patch's contrast, by which the blur of two views differs
ITERATIONS = 6  # at most; two are usual
CONVERGED_SHIFT = 0.05  # samples, of the last step
MIN_CORRELATION = 0.35  # of the gradients along a direction, for it to be seen; a pose on wrong tiles gives about 0
MIN_SIGMAS = 5.0  # of that correlation over what noise gives, also as the best of some hundred tries
MAX_DIRECT_SIGMA = 2.0  # samples of uncertainty up to which no search is needed to rule out the next tile
SEARCH_SIGMAS = 3.0  # of the prior, to either side
SEARCH_STEP = 1.3  # samples; Gauss-Newton converges from half as far
MAX_SEARCH_STEPS = (24, 10, 4)  # to either side, in a search along one, two or three directions
SEARCH_PATCHES = 16  # are enough to rank the poses
RIVAL_SHIFT = 3.0  # samples from the best pose, beyond which another is no longer the same peak
RIVAL_SHARE = 0.7  # of the best score, from which on a rival makes the match ambiguous
RIVAL_CHI2 = 9.0  # more than the best's under the prior, which rules a rival out
UNSEEN_SIGMAS = 5.0  # of the prior, that count as noise along a weak direction which the texture does not show either


@dataclass(frozen=True, eq=False)
class PhotometricMatch:
    """A measurement, whitened to unit noise. From `Aligner`, it is of the step from `pose` to the true pose.

    Attributes:
        patches: how many it rests on.
    """

    pose: Pose
    jacobian: Floats
    values: Floats
    patches: int


class Aligner:
    """Lays a photo on those patches that have texture across the way that the weak directions move them."""

    def __init__(
        self,
        patches: Patches,
        photo: Photo,
        predicted: Pose,
        covariance: Floats,
        weak: Floats,
        model_covariance: Floats,
    ) -> None:
        """`weak` is (K, 6) orthonormal rows. `model_covariance` is of the errors that all patches share."""
        signal = patches.signal(patches.jacobians(photo.pinhole, predicted[:3, 3]) @ weak.T)
        clear = _spread(signal, MAX_PATCHES)
        self._patches, self._signal = patches[clear], signal[clear]
        self._photo = photo
        self._predicted = predicted
        self._prior_covariance = covariance + model_covariance
        self._weak = weak
        self._model_covariance = model_covariance

    def align(self, may_search: bool) -> PhotometricMatch | None:
        """None if the texture shows no weak direction, or fits several poses alike."""
        if len(self._patches) < MIN_PATCHES:
            return None
        steps, sigmas = self._uncertain_steps()
        if sigmas[0] < MAX_DIRECT_SIGMA:
            match = self._refine(self._predicted, self._predicted_riding)
            if match is not None:
                return match
        start = self._search(steps, sigmas) if may_search else None
        return None if start is None else self._refine(start, self._riding(start))

    def fit(self, estimate: Pose) -> float | None:
        """The mean correlation of the patches in sight at this pose; None if they are too few to tell."""
        correlations = self._photo.correlations(self._patches, estimate[None])[0]
        return float(correlations[correlations != 0].mean()) if np.count_nonzero(correlations) >= MIN_PATCHES else None

    def _uncertain_steps(self) -> tuple[Floats, Floats]:
        """The prior's principal steps as rows, each moving the patches by a sample; and their sigmas, falling."""
        flows = self._jacobians(self._predicted).reshape(-1, 6)
        root = np.linalg.cholesky(self._prior_covariance)
        variances, axes = np.linalg.eigh(root.T @ flows.T @ flows @ root / len(self._patches))
        sigmas = np.sqrt(np.maximum(variances[::-1], 1e-12))
        return (root @ axes[:, ::-1] / sigmas).T, sigmas

    def _search(self, steps: Floats, sigmas: Floats) -> Pose | None:
        """The pose of a lattice at which some of the patches correlate best, unless it has a rival."""
        count = min(np.count_nonzero(SEARCH_SIGMAS * sigmas > SEARCH_STEP), len(MAX_SEARCH_STEPS))
        in_sight = self._photo.correlations(self._patches, self._predicted[None])[0] != 0
        usable = np.flatnonzero(in_sight & (self._predicted_riding < MAX_SEARCHED_RIDING_CORRELATION))
        if not count or len(usable) < MIN_PATCHES:
            return None
        reaches = np.minimum(SEARCH_SIGMAS * sigmas[:count] // SEARCH_STEP, MAX_SEARCH_STEPS[count - 1]).astype(int)
        lattice = np.indices(2 * reaches + 1).reshape(count, -1).T - reaches
        shifts = SEARCH_STEP * lattice[np.square(lattice / (reaches + 0.5)).sum(1) <= 1]
        poses = _nudged(self._predicted, shifts @ steps[:count])
        scores = self._photo.correlations(
            self._patches[usable[_spread(self._signal[usable], SEARCH_PATCHES)]], poses
        ).mean(1)
        chi2 = np.square(shifts / sigmas[:count]).sum(1)

        peaks = np.flatnonzero(scores >= RIVAL_SHARE * scores.max())
        if not len(peaks):
            return None
        likely = peaks[chi2[peaks] < chi2[peaks].min() + RIVAL_CHI2]
        best = likely[scores[likely].argmax()]
        is_rival = np.linalg.norm(shifts[likely] - shifts[best], axis=1) > RIVAL_SHIFT
        return None if is_rival.any() else poses[best]

    def _refine(self, estimate: Pose, riding: Floats) -> PhotometricMatch | None:
        """Gauss-Newton under the prior. Each patch is weighted by its own residuals, which makes it robust."""
        patches = self._patches
        prior = small_matrices.inverse(self._prior_covariance)
        min_variances = MODEL_ERROR**2 * np.square(patches.values[:, 0]).mean(1)
        for iteration in range(ITERATIONS):
            compared, jacobians = self._photo.compare(patches, estimate), self._jacobians(estimate)
            counts = self._have_moved(estimate, compared, jacobians, riding)
            if np.count_nonzero(counts) < MIN_PATCHES:
                return None
            weights = counts * self._signal / (CORRELATED_CELLS * (compared.variance + min_variances))
            gradient = (weights[:, None] * compared.gradient).ravel() @ jacobians.reshape(-1, 6)
            information = _summed(jacobians, patches.structure, weights * self._signal)
            pull = prior @ pose.difference(self._predicted, estimate)
            step = small_matrices.solve(information + prior, gradient + pull)
            if np.square(jacobians[counts] @ step).sum(1).mean() < CONVERGED_SHIFT**2 or iteration == ITERATIONS - 1:
                break
            estimate = pose.nudged(estimate, step)
        unseen = self._unseen(compared, jacobians, counts)
        if len(unseen) == len(self._weak):
            return None

        # The gradient has the covariance `information`, and changes with the pose by what both pictures share.
        nuisance = UNSEEN_SIGMAS**2 * unseen.T @ np.linalg.solve(unseen @ prior @ unseen.T, unseen)
        slope = _summed(jacobians, compared.shared, weights)
        noise = information + slope @ (self._model_covariance + nuisance) @ slope
        whiten = np.linalg.inv(np.linalg.cholesky(noise + 1e-9 * np.trace(noise) * np.eye(6)))
        return PhotometricMatch(estimate, whiten @ slope, whiten @ gradient, int(np.count_nonzero(counts)))

    def _jacobians(self, estimate: Pose) -> Floats:
        return self._patches.jacobians(self._photo.pinhole, estimate[:3, 3])

    @cached_property
    def _predicted_riding(self) -> Floats:
        return self._riding(self._predicted)

    def _riding(self, estimate: Pose) -> Floats:
        """How well each patch fits as a thing that is fixed in the picture, or that only turns with the scene."""
        motion = pose.difference(estimate, np.eye(4))
        held_turn: Floats = (motion - self._weak.T @ self._weak @ motion)[3:]
        poses = np.array((np.eye(4), pose.make(pose.exp(held_turn), np.zeros(3))))
        return self._photo.correlations(self._patches, poses).max(0)

    def _have_moved(self, estimate: Pose, compared: Comparison, jacobians: Floats, riding: Floats) -> Bools:
        by_weak = jacobians @ (self._weak.T @ self._weak @ pose.difference(estimate, np.eye(4)))
        rides = riding > np.maximum(compared.correlation, MIN_RIDING_CORRELATION)
        return (np.minimum(np.hypot(*by_weak.T), compared.shift) > MIN_SHIFT) & ~rides

    def _unseen(self, compared: Comparison, jacobians: Floats, counts: Bools) -> Floats:
        """As rows, the weak directions along which the gradients do not agree. No weight here knows the fit."""
        flows, clarity = jacobians[counts] @ self._weak.T, self._signal[counts] - MIN_SIGNAL_SHARE / 2
        both = (self._patches.structure + compared.own)[counts] / 2
        weights = clarity**2 / (flows * (both @ flows)).sum((1, 2))
        whole = _summed(flows, both, weights)
        correlations, axes = linalg.eigh(
            _summed(flows, compared.shared[counts], weights), whole + 1e-9 * np.eye(len(whole)), check_finite=False
        )
        along = flows @ axes
        shares = weights[:, None] * (along * (both @ along)).sum(1)  # (N, K), which sum to 1 over the patches
        patches = 1 / (np.square(shares).sum(0) + 1e-12)
        sigmas = correlations * np.sqrt(patches * SIDE**2 / CORRELATED_CELLS)
        is_seen = (correlations > MIN_CORRELATION) & (sigmas > MIN_SIGMAS) & (patches > MIN_PATCHES - 1)
        return axes.T[~is_seen] @ self._weak


def _spread(signal: Floats, count: int) -> Ints:
    """At most so many patches that show more than noise: the clearest, or of many clear ones some from all over."""
    plain = np.flatnonzero(signal > PLAIN_SIGNAL_SHARE)
    if len(plain) > count:
        return plain[np.arange(count) * len(plain) // count]
    return np.argsort(-signal, kind="stable")[: min(np.count_nonzero(signal > MIN_SIGNAL_SHARE), count)]


def _summed(jacobians: Floats, tensors: Floats, weights: Floats) -> Floats:
    """The sum of w J' A J."""
    size = jacobians.shape[2]
    return jacobians.reshape(-1, size).T @ ((weights[:, None, None] * tensors) @ jacobians).reshape(-1, size)


def _nudged(start: Pose, steps: Floats) -> Floats:
    """`pose.nudged` for (M, 6) steps."""
    poses = np.tile(start, (len(steps), 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(steps[:, 3:]).as_matrix() @ start[:3, :3]
    poses[:, :3, 3] += steps[:, :3]
    return poses
