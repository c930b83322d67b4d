"""Ismail et al. 2022, e-SLAM: the lidar's front end follows a corner, and the motions that it finds are chained."""

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.odometry.estimators.estimator import Estimator, TrackedFrame
from planeslam_ros.odometry.filter import relative_motion
from planeslam_ros.odometry.matching.degeneracy import Directions
from planeslam_ros.odometry.outputs import Degeneracy

FREE_SIGMA = 0.3  # m or rad, more than a base moves in a frame; a guess that is less sure along an axis did not see it


class ChainedGuesses(Estimator):
    """Each pose is the last one moved by the front end's guess. Without a guess the filter predicts it."""

    def track(self, observation: Observation, planar: bool) -> TrackedFrame:
        guess, last = observation.guess, self.propagator.interval
        if guess is None or last is None or observation.stamp <= last.end:
            interval = self.propagator.propagate(observation, planar)
            free = Directions.all_free(planar).degeneracy(np.eye(3))
            self.bound_blind_drift(interval, free)
        else:
            interval = self.propagator.skip_to(observation.stamp, planar)
            motion, covariance = guess.previous_from_base, guess.covariance
            self.filter.propagate(
                relative_motion.predict(self.filter, motion, covariance, interval.seconds, by_wheels=False)
            )
            free = left_free_by(covariance)
        return TrackedFrame(self.deskew(observation, interval), interval, free)


def left_free_by(covariance: Floats) -> Degeneracy:
    """The directions that a motion of this 6x6 covariance, in body axes, has not seen."""
    translation_variances, translations = np.linalg.eigh(covariance[:3, :3])
    rotation_variances, rotations = np.linalg.eigh(covariance[3:, 3:])
    return Degeneracy(
        translations.T[translation_variances > FREE_SIGMA**2],
        rotations.T[rotation_variances > FREE_SIGMA**2],
        weakest_axis=translations[:, 2],
    )
