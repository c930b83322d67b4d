"""Zhao and Fang 2018, Direct Depth SLAM: range flow from frame to frame, and now and then ICP on a local map (4.3)."""

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.estimators.estimator import TrackedFrame
from planeslam_ros.odometry.estimators.ismail import ChainedGuesses
from planeslam_ros.odometry.filter import relative_pose
from planeslam_ros.odometry.matching import icp
from planeslam_ros.odometry.matching.local_map import RESOLUTIONS, LocalMap
from planeslam_ros.odometry.matching.sampling import sample
from planeslam_ros.odometry.outputs import Link
from planeslam_ros.settings import Settings

ICP_FRAMES = 4  # from one ICP to the next; the paper runs it at a lower rate than range flow
ICP_ITERATIONS = 10  # at most; its start is worse than a filter's prediction
RADIUS_FACTOR = 2  # on the sensor's search radius, for the same reason
CHAIN_COVARIANCE = np.diag(
    np.repeat([0.03, 0.02], 3) ** 2
)  # m^2 and rad^2 that those frames of range flow may drift by
NOVEL_OVERLAP = 0.7  # under it a view becomes a keyframe; higher than `auto`'s, since fewer frames are checked


class KeyframeIcp(ChainedGuesses):
    """Range flow's guesses are chained. Every fourth frame is also laid on the local map, and they go on from there."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices, settings.odometry.window)
        self._map = LocalMap(self.window.size)
        self._frames = 0

    def track(self, observation: Observation, planar: bool) -> TrackedFrame:
        frame = super().track(observation, planar)
        self._frames += 1
        if self._frames % ICP_FRAMES and observation.guess is not None:
            return frame
        sampled, target = sample(frame.view), self._map.target(self.filter.clones)
        radius = RADIUS_FACTOR * RESOLUTIONS[observation.sensor].search_radius
        registration = icp.align(sampled, target, self.filter.pose, CHAIN_COVARIANCE, radius, planar, ICP_ITERATIONS)
        # The paper takes ICP's pose outright, so the chain's own certainty must not hold against it.
        self.filter.inflate(CHAIN_COVARIANCE)
        relative_pose.update(self.filter, registration.pose, registration.information, self.window.newest_slot)
        novel = len(sampled) > 0 and registration.overlap < NOVEL_OVERLAP
        return TrackedFrame(frame.view, frame.interval, registration.degeneracy, novel)

    def add_keyframe(self, frame: TrackedFrame) -> tuple[Link, ...]:
        self._map.add(frame.view, self.filter.pose, self.window.number + 1, self.filter.clones)
        return super().add_keyframe(frame)
