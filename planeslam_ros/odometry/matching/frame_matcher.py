"""ICP of one frame against the local map, from the filter's prediction."""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.frontend.observation import Guess, Sensor
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.small_matrices import solve
from planeslam_ros.odometry.matching import icp
from planeslam_ros.odometry.matching.degeneracy import PLANAR
from planeslam_ros.odometry.matching.icp import Registration
from planeslam_ros.odometry.matching.local_map import RESOLUTIONS
from planeslam_ros.odometry.matching.sampling import SampledPoints
from planeslam_ros.odometry.matching.surfels import MovedSurfels

ITERATIONS = 6  # at most; from a prediction one or two are usual
RADIUS_SIGMAS = 2.0  # of the predicted position, which the search radius covers
MAX_RADIUS_FACTOR = 3.0  # on the sensor's own radius; the cost of a search grows with its cube
PREDICTION_COVARIANCE = 0.05**2 * np.eye(6)  # m^2 and rad^2; a front end's guess that is surer outweighs the prediction
_IN_PLANE = np.outer(PLANAR, PLANAR).astype(float)


@dataclass(frozen=True, eq=False)
class FrameMatcher:
    """All that the registrations of one frame share.

    Attributes:
        covariance: 6x6 in fixed axes, of the predicted pose relative to the local map.
    """

    target: MovedSurfels
    predicted: Pose
    covariance: Floats
    sensor: Sensor
    planar: bool

    def align(
        self, sampled: SampledPoints, start: Pose | None = None, extra_covariance: Floats | float = 0.0
    ) -> Registration:
        """Register the points, from the prediction or another start."""
        covariance = self.covariance + extra_covariance
        if self.planar:
            covariance = covariance * _IN_PLANE
        usual = RESOLUTIONS[self.sensor].search_radius
        sigma = math.sqrt(max(0.0, *covariance.diagonal()[:3].tolist()))
        radius = min(max(usual, RADIUS_SIGMAS * sigma), MAX_RADIUS_FACTOR * usual)
        return icp.align(sampled, self.target, self.predicted, covariance, radius, self.planar, ITERATIONS, start)

    def unmatched(self) -> Registration:
        """The registration of a frame that is not to be used."""
        return Registration.unmatched(self.predicted, self.planar)

    def start_from(self, guess: Guess, world_from_previous: Pose) -> Pose:
        """Where the front end guesses the base to be, as far as it could see; else where it is predicted."""
        to_world = pose.turn_axes(world_from_previous[:3, :3])
        innovation = pose.difference(world_from_previous @ guess.previous_from_base, self.predicted)
        innovation_covariance = PREDICTION_COVARIANCE + to_world @ guess.covariance @ to_world.T
        return pose.nudged(self.predicted, PREDICTION_COVARIANCE @ solve(innovation_covariance, innovation))
