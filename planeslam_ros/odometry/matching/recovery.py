"""Finding the pose again when a registration seems lost: wheels slip or lag, and frames go missing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.odometry.matching.frame_matcher import FrameMatcher
from planeslam_ros.odometry.matching.icp import Registration
from planeslam_ros.odometry.matching.sampling import SampledPoints

INITIAL_OVERLAP = 0.7  # taken as the usual one until frames have shown theirs; low, so that the first start no search
OVERLAP_FRAMES = 4  # over which the usual overlap is averaged; few, since it falls at every doorway
LOST_SHARE = 0.75  # of the usual overlap; a view seldom changes more from one frame to the next
FOUND_SHARE = 0.9  # of the usual overlap, at which a search may stop
STRAY_SHARE = 0.25  # of the usual overlap, under which a frame shows another place altogether
MIN_GAIN = 1.25  # by this factor another start must beat the first, so that noise does not decide

FREE_TURN = 0.5  # rad from where the base is expected, which costs nothing: wheels can miss as much in a frame
MAX_RATE = 1.0  # rad/s at which an unaided base may have turned since it last fitted
TURN_COST = 0.3  # share of the overlap for each radian more, since a corridor also fits the wrong way round
FREE_SHIFT = 0.15  # m from an aided prediction, which costs nothing
SHIFT_COST = 2.0  # share of the overlap for each metre more

SEARCH_POINTS = 200  # enough to rank the starts
SEARCH_COVARIANCE = np.diag(np.repeat([0.2, 0.06], 3) ** 2)  # m^2 and rad^2; two sigmas reach the next start
REFINING_COVARIANCE = SEARCH_COVARIANCE / 4  # the same for the best start, once ICP has improved it
TURN_STEP = 0.2  # rad between starts, about as wide as ICP's basin
# m between starts, likewise: one step along every axis, and two along the level ones.
SHIFTS = np.concatenate([size * np.eye(3)[:axes] for size, axes in ((0.7, 3), (-0.7, 3), (1.4, 2), (-1.4, 2))])


@dataclass(frozen=True, eq=False)
class Expectation:
    """Where a lost base is likely to be.

    Attributes:
        centre: the pose that others are compared with.
        pivot: the pose that other headings are tried from.
        extra_turn: radians beyond `FREE_TURN` that cost nothing.
        shift_cost: see `SHIFT_COST`.
    """

    centre: Pose
    pivot: Pose
    extra_turn: float
    shift_cost: float

    def score(self, registration: Registration) -> float:
        """The overlap, less for an unlikely pose."""
        shift, turn = pose.lengths(pose.difference(registration.pose, self.centre))
        turn_penalty = TURN_COST * max(turn - FREE_TURN - self.extra_turn, 0.0)
        shift_penalty = self.shift_cost * max(shift - FREE_SHIFT, 0.0)
        return registration.overlap / (1 + turn_penalty + shift_penalty)


class Recovery:
    """Knows how well frames usually fit, and searches when one does not."""

    def __init__(self) -> None:
        self._usual_overlap = INITIAL_OVERLAP
        self._last_was_stray = False
        self._last_fit: tuple[Pose, float] | None = None  # where and when

    def seems_lost(self, registration: Registration) -> bool:
        """Whether a search is called for."""
        return registration.overlap < LOST_SHARE * self._usual_overlap

    def expectation(self, predicted: Pose, stamp: float, aided: bool) -> Expectation:
        """An aided prediction may miss a turn but hardly a place: a poor fit is more likely a room just entered."""
        last_pose, last_stamp = self._last_fit or (predicted, stamp)
        if aided:
            return Expectation(predicted, pose.make(last_pose[:3, :3], predicted[:3, 3]), 0.0, SHIFT_COST)
        return Expectation(last_pose, last_pose, MAX_RATE * (stamp - last_stamp), 0.0)

    def search(
        self,
        matcher: FrameMatcher,
        sampled: SampledPoints,
        first: Registration,
        guess: Pose | None,
        expectation: Expectation,
        widely: bool,
    ) -> Registration | None:
        """A registration that fits clearly better than the first, if there is one.

        The search tries the front end's guess, the prediction and the last pose that fitted. `widely`, it goes on to
        other headings, and then to other places around the best so far.
        """
        few = sampled.thinned(SEARCH_POINTS)
        best, best_score = first, MIN_GAIN * first.overlap

        def starts() -> Iterator[Pose]:
            if guess is not None:
                yield guess
            yield matcher.predicted
            yield matcher.predicted if self._last_fit is None else self._last_fit[0]
            if widely:
                yield from _turned(expectation.pivot)
                yield from _shifted(best.pose)

        for start in starts():
            candidate = matcher.align(few, start, SEARCH_COVARIANCE)
            if (score := expectation.score(candidate)) > best_score:
                best, best_score = candidate, score
                if score > FOUND_SHARE * self._usual_overlap:
                    break
        return None if best is first else matcher.align(sampled, best.pose, REFINING_COVARIANCE)

    def accept(self, registration: Registration, stamp: float) -> bool:
        """Take a frame's final registration. One that fits nowhere is a stray, but a second shows a new place."""
        self._last_was_stray = registration.overlap < STRAY_SHARE * self._usual_overlap and not self._last_was_stray
        if self._last_was_stray:
            return False
        self._usual_overlap += (registration.overlap - self._usual_overlap) / OVERLAP_FRAMES
        self._last_fit = registration.pose, stamp
        return True


def _turned(pivot: Pose) -> Iterator[Pose]:
    """Every other heading, the nearest first."""
    for steps in range(1, int(math.pi / TURN_STEP) + 1):
        for side in (1, -1):
            yield pivot @ pose.planar(0.0, 0.0, side * steps * TURN_STEP)


def _shifted(centre: Pose) -> Iterator[Pose]:
    return (centre @ pose.make(np.eye(3), shift) for shift in SHIFTS)
