"""Direct alignment of a picture with the patches of an earlier one, along the directions that shape leaves weak.

A projector's dots, glare and the robot's shadow travel with the camera, and always say that it has stood still. So a
patch counts only if it has moved, and if it fits where it has moved to better than where such a thing would be.

Poses, steps and covariances here are those of the later camera, in the fixed axes of the earlier.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry import pose, small_matrices
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.odometry.matching import patch_sums
from planeslam_ros.odometry.matching.patch_kernels import SIDE
from planeslam_ros.odometry.matching.patches import Comparison, Patches, Photo

MIN_SIGNAL_SHARE = 0.4  # of a patch's squared gradients, that noise does not explain; noise alone seldom gives as much
PLAIN_SIGNAL_SHARE = 0.7  # beyond it no patch is preferred: the strongest contrast may well be a reflection's
MAX_PATCHES = 40  # that are used, which bounds the cost
MIN_PATCHES = 4  # fewer can fit by chance, or be one reflection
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
_STILL = np.eye(4)  # the pose of a camera that has not moved
_IDENTITY = np.eye(6)  # of steps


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
        signal = patches.signal(patch_sums.flows_of(patches.jacobians(photo.pinhole, predicted[:3, 3]), weak))
        clear = _spread(signal, MAX_PATCHES)
        self._patches, self._signal = patches[clear], signal[clear]
        self._photo = photo
        self._predicted = predicted
        self._prior_covariance = covariance + model_covariance
        self._weak, self._to_weak = weak, weak.T.dot(weak)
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
        correlations = self._photo.correlations(self._patches, estimate[None])[0].tolist()
        in_sight = len(correlations) - correlations.count(0.0)
        return float(sum(correlations) / in_sight) if in_sight >= MIN_PATCHES else None

    def _uncertain_steps(self) -> tuple[Floats, Floats]:
        """The prior's principal steps as rows, each moving the patches by a sample; and their sigmas, falling."""
        moment = patch_sums.flow_moment(self._jacobians(self._predicted), np.ones(len(self._patches), bool))
        variances, steps = small_matrices.generalised_eigh(moment, self._prior)
        sigmas = np.sqrt(np.maximum(variances[::-1], 1e-12))
        return steps[::-1] / sigmas[:, None], sigmas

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
        patches, prior = self._patches, self._prior
        min_variances = (MODEL_ERROR / SIDE) ** 2 * patches.contrast
        for iteration in range(ITERATIONS):
            compared, jacobians = self._photo.compare(patches, estimate), self._jacobians(estimate)
            counts = self._have_moved(estimate, compared, jacobians, riding)
            if np.count_nonzero(counts) < MIN_PATCHES:
                return None
            weights = counts * self._signal / (CORRELATED_CELLS * (compared.variance + min_variances))
            gradient = patch_sums.summed_vectors(jacobians, compared.gradient, weights)
            information = patch_sums.summed_tensors(jacobians, patches.structure, weights * self._signal)
            pull = prior.dot(pose.difference(self._predicted, estimate))
            step = small_matrices.solve(information + prior, gradient + pull)
            squared_shift = step.dot(patch_sums.flow_moment(jacobians, counts)).dot(step)
            if squared_shift < CONVERGED_SHIFT**2 or iteration == ITERATIONS - 1:
                break
            estimate = pose.nudged(estimate, step)
        unseen = self._unseen(compared, jacobians, counts)
        if len(unseen) == len(self._weak):
            return None

        # The gradient has the covariance `information`, and changes with the pose by what both pictures share.
        shared_errors = self._model_covariance
        if len(unseen):
            nuisance = unseen.T @ np.linalg.solve(unseen @ prior @ unseen.T, unseen)
            shared_errors = shared_errors + UNSEEN_SIGMAS**2 * nuisance
        slope = patch_sums.summed_tensors(jacobians, compared.shared, weights)
        noise, whiten = information + small_matrices.propagated(slope, shared_errors), _IDENTITY.copy()
        small_matrices.whiten_in_place(noise + 1e-9 * noise.trace() * _IDENTITY, whiten)
        return PhotometricMatch(estimate, whiten.dot(slope), whiten.dot(gradient), int(np.count_nonzero(counts)))

    def _jacobians(self, estimate: Pose) -> Floats:
        return self._patches.jacobians(self._photo.pinhole, estimate[:3, 3])

    @cached_property
    def _prior(self) -> Floats:
        """The information of the prediction."""
        return small_matrices.inverse(self._prior_covariance)

    @cached_property
    def _predicted_riding(self) -> Floats:
        return self._riding(self._predicted)

    def _riding(self, estimate: Pose) -> Floats:
        """How well each patch fits as a thing that is fixed in the picture, or that only turns with the scene."""
        motion = pose.difference(estimate, _STILL)
        held_turn = motion - self._to_weak.dot(motion)
        held_turn[:3] = 0
        fixed, turning = self._photo.correlations(self._patches, np.array((_STILL, pose.from_vector(held_turn))))
        return np.maximum(fixed, turning)

    def _have_moved(self, estimate: Pose, compared: Comparison, jacobians: Floats, riding: Floats) -> Bools:
        weak_motion = self._to_weak.dot(pose.difference(estimate, _STILL))
        flows = patch_sums.flows_of(jacobians, weak_motion[None])
        return patch_sums.have_moved(flows, compared.shift, compared.correlation, riding)

    def _unseen(self, compared: Comparison, jacobians: Floats, counts: Bools) -> Floats:
        """As rows, the weak directions along which the gradients do not agree. No weight here knows the fit."""
        flows, clarity = patch_sums.flows_of(jacobians, self._weak), counts * (self._signal - MIN_SIGNAL_SHARE / 2)
        both = (self._patches.structure + compared.own) / 2
        correlations, combinations, patches = patch_sums.agreement(flows, both, compared.shared, clarity)
        is_unseen = [not _is_seen(*each) for each in zip(correlations.tolist(), patches.tolist(), strict=True)]
        return combinations[is_unseen].dot(self._weak)


def _is_seen(correlation: float, patches: float) -> bool:
    """Whether gradients that correlate so well, on so many patches, show a direction."""
    sigmas = correlation * math.sqrt(patches * SIDE**2 / CORRELATED_CELLS)
    return correlation > MIN_CORRELATION and sigmas > MIN_SIGMAS and patches > MIN_PATCHES - 1


def _spread(signal: Floats, count: int) -> Ints:
    """At most so many patches that show more than noise: the clearest, or of many clear ones some from all over."""
    plain = np.flatnonzero(signal > PLAIN_SIGNAL_SHARE)
    if len(plain) > count:
        return plain[np.arange(count) * len(plain) // count]
    return np.argsort(-signal, kind="stable")[: min(np.count_nonzero(signal > MIN_SIGNAL_SHARE), count)]


def _nudged(start: Pose, steps: Floats) -> Floats:
    """`pose.nudged` for (M, 6) steps."""
    poses = np.tile(start, (len(steps), 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(steps[:, 3:]).as_matrix() @ start[:3, :3]
    poses[:, :3, 3] += steps[:, :3]
    return poses
