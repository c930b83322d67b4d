"""Estimators that chain the front end's own guesses: e-SLAM's, and Direct Depth SLAM's (Zhao, 4.3)."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Guess, Observation
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.degeneracy import Directions
from planeslam_ros.odometry.estimator import Estimator, Fix
from planeslam_ros.odometry.local_map import REACH, LocalMap, sample
from planeslam_ros.odometry.outputs import Degeneracy, Link
from planeslam_ros.odometry.registration import align
from planeslam_ros.settings import Settings

UNSEEN_SIGMA = 0.3  # m or rad; a guess that is less sure than this along an axis did not see it
ICP_EVERY = 4  # frames
ICP_ROUNDS = 10
CHAIN_DOUBT = np.diag(np.repeat([0.03, 0.02], 3) ** 2)  # what four frames of range flow may be off by
NOVEL_OVERLAP = 0.7


class ChainedGuesses(Estimator):
    """Each pose is the last one moved by the front end's guess. Without a guess the base goes on as it did."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices, window: int = 2) -> None:
        super().__init__(settings, history, notices, window)
        self._stamp = math.inf

    def track(self, observation: Observation, planar: bool) -> Fix:
        guess, seconds = observation.guess, observation.stamp - self._stamp
        self._stamp = observation.stamp
        if guess is None or seconds <= 0:
            self.predictor.advance(observation, planar)
            unseen = Directions.unseen(planar).degeneracy(np.eye(3))
            self.predictor.settle(unseen)
            return Fix(self.predictor.deskew(observation), unseen)
        self.filter.advance(guess.previous_from_base, guess.covariance, seconds)
        self.predictor.skip_to(observation.stamp)
        return Fix(self.predictor.deskew(observation), _unseen_by(guess))


class KeyframeIcp(ChainedGuesses):
    """Every fourth frame is also laid on the local map by ICP, and the chain goes on from there."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices, settings.odometry.window)
        self._map = LocalMap(self.window.size)
        self._frames = 0

    def track(self, observation: Observation, planar: bool) -> Fix:
        fix = super().track(observation, planar)
        self._frames += 1
        if self._frames % ICP_EVERY and observation.guess is not None:
            return fix
        cloud, shifts = sample(fix.observation), self._map.shifts(self.filter.anchors)
        reach = 2 * REACH[observation.sensor]
        found = align(cloud, self._map.surfels, self.filter.pose, CHAIN_DOUBT, reach, planar, ICP_ROUNDS, shifts=shifts)
        # The paper takes ICP's pose outright, so the chain's own certainty must not hold against it.
        self.filter.covariance[:6, :6] += CHAIN_DOUBT
        self.filter.observe_pose(found.pose, found.information, self.window.slot)
        return Fix(fix.observation, found.degeneracy, len(cloud.points) > 0 and found.overlap < NOVEL_OVERLAP)

    def keep(self, fix: Fix) -> tuple[Link, ...]:
        self._map.add(fix.observation, self.filter.pose, self.window.number + 1, self.filter.anchors)
        return super().keep(fix)


def _unseen_by(guess: Guess) -> Degeneracy:
    (along, axes), (about, pivots) = np.linalg.eigh(guess.covariance[:3, :3]), np.linalg.eigh(guess.covariance[3:, 3:])
    return Degeneracy(axes.T[along > UNSEEN_SIGMA**2], pivots.T[about > UNSEEN_SIGMA**2], axes[:, 2])
