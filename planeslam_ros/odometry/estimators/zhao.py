"""Zhao and Fang 2018, Direct Depth SLAM: range flow from frame to frame, and now and then ICP on a local map (4.3)."""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.estimators.classical_icp import point_to_point
from planeslam_ros.odometry.estimators.estimator import TrackedFrame
from planeslam_ros.odometry.estimators.ismail import ChainedGuesses, left_free_by
from planeslam_ros.odometry.filter import relative_pose
from planeslam_ros.odometry.filter.eskf import Prediction
from planeslam_ros.odometry.filter.state import CORE
from planeslam_ros.odometry.matching.degeneracy import PLANAR
from planeslam_ros.settings import Settings

ICP_FRAMES = 4  # from one ICP to the next, as in the paper
ICP_POINTS = 600  # of a cloud, drawn at random; more cost time and gain little, as their errors are shared
RADII = {"depth": 0.05, "lidar": 0.4, "laser": 0.3}
"""Metres within which a point looks for its neighbour: about the gap between the sensor's points close by."""
MAP_CLOUDS = 10  # in the local map
CLOUD_DISTANCE, CLOUD_ANGLE = 0.05, 0.05  # m and rad between them, so that a camera at rest does not drift
MIN_MATCHED_SHARE = 0.7  # of a cloud's points; with fewer it shows something new, and joins the map wherever it is

CHAIN_COVARIANCE = np.diag(np.repeat([0.03, 0.02], 3) ** 2)  # m^2 and rad^2 that range flow may drift between two ICPs
EQUIVALENT_POINTS = 10.0  # points share their errors, so the information of all is scaled to that of this many
NORMAL_VARIANCE = 0.05**2  # rad^2; the share of the mean information that noisy normals give to any direction
MIN_INFORMATION = 1.0  # 1/m^2 or 1/rad^2, of an unseen direction: far more than any motion between two frames
MIN_MEAN_SQUARE = 1e-6  # m^2; a cloud that is repeated exactly is still no surer than a millimetre


class AccumulatedClouds:
    """The paper's local map: the latest clouds, each where odometry put it."""

    def __init__(self) -> None:
        self._clouds: deque[Floats] = deque(maxlen=MAP_CLOUDS)
        self._newest_pose = np.eye(4)
        self.tree = cKDTree(np.zeros((0, 3)))

    def is_far(self, world_from_base: Pose) -> bool:
        """Whether a cloud from this pose is far enough from the last to join."""
        distance, angle = pose.lengths(pose.difference(world_from_base, self._newest_pose))
        return distance > CLOUD_DISTANCE or angle > CLOUD_ANGLE

    def add(self, points: Floats, world_from_base: Pose) -> None:
        """Take a cloud in, and drop the oldest."""
        self._clouds.append(pose.apply(world_from_base, points))
        self._newest_pose = world_from_base
        self.tree = cKDTree(np.concatenate(self._clouds), balanced_tree=False, compact_nodes=False)


class KeyframeIcp(ChainedGuesses):
    """Range flow's guesses are chained. Every fourth frame is also laid on the local map, and they go on from there."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices, own_slots=1)
        self._map = AccumulatedClouds()
        self._map_slot = self.window.size  # the newest cloud's pose, whose error ICP inherits
        self._frames = -1
        self._rng = np.random.default_rng(0)

    def track(self, observation: Observation, planar: bool) -> TrackedFrame:
        frame = super().track(observation, planar)
        view, points = frame.view, frame.view.points.astype(float)
        self._frames += 1
        if not len(points) or (self._frames % ICP_FRAMES and view.guess is not None):
            return frame
        sampled = self._rng.permutation(len(points))[:ICP_POINTS]
        matches = point_to_point(points[sampled], self._map.tree, self.filter.pose, RADII[view.sensor], planar)
        if matches is None:
            self._add_to_map(points)
            return frame

        information = _information(view, sampled[matches.indices], matches.mean_square, planar)
        self._integrate(matches.map_from_points, information)
        if self._map.is_far(self.filter.pose) or len(matches.indices) < MIN_MATCHED_SHARE * len(sampled):
            self._add_to_map(points)
        if view.guess is not None:  # range flow tells the free directions, as in the frames between
            return frame
        return replace(frame, degeneracy=left_free_by(np.linalg.inv(information)))

    def _add_to_map(self, points: Floats) -> None:
        self._map.add(points, self.filter.pose)
        self.filter.clone(self._map_slot, self.filter.pose)

    def _integrate(self, world_from_base: Pose, information: Floats) -> None:
        """Go on from ICP's pose, as the paper does. Along a direction that ICP cannot see, its step is an error."""
        step, to_world = pose.difference(world_from_base, self.filter.pose), pose.turn_axes(world_from_base[:3, :3])
        self.filter.inflate(CHAIN_COVARIANCE + np.outer(step, step))
        relative_pose.update(self.filter, world_from_base, to_world @ information @ to_world.T, self._map_slot)
        self.filter.propagate(Prediction(world_from_base, self.filter.state, np.eye(CORE), np.zeros((CORE, CORE))))


def _information(view: Observation, matched: Ints, mean_square: float, planar: bool) -> Floats:
    """6x6 in body axes, of ICP's pose. Its own pairs would call a bare wall well held, so the normals are asked."""
    normals = view.normals[matched].astype(float)
    jacobians = np.column_stack((normals, np.cross(view.points[matched], normals)))
    eigenvalues, axes = np.linalg.eigh(jacobians.T @ jacobians / len(normals))
    scale = EQUIVALENT_POINTS / max(mean_square, MIN_MEAN_SQUARE)
    seen = np.maximum(scale * (eigenvalues - NORMAL_VARIANCE * eigenvalues.mean()), MIN_INFORMATION)
    information = axes * seen @ axes.T
    return information + scale * np.diag(~PLANAR) if planar else information
