"""Simulated walks, observed once and then tracked as often as a test likes."""

import functools
from dataclasses import dataclass

import numpy as np

from planeslam_ros.api import DepthImage, Mapper, Notices, Scan, Sweep, load_settings
from planeslam_ros.frontend.depth.frontend import DepthFrontend
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.frontend.lidar.frontend import LidarFrontend
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.odometry import Odometry
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.simulation.sensor import EPOCH


@functools.cache
def observed(simulation):
    """The Motions and Observations that odometry would be given."""
    settings, notices, events = load_settings(), Notices(), []
    conditioner = Conditioner(settings, notices)
    frontends = {
        DepthImage: DepthFrontend(settings.depth, notices),
        Sweep: LidarFrontend(settings.lidar, notices),
        Scan: LaserFrontend(settings.laser, notices),
    }
    for measurement in simulation.measurements():
        if type(measurement) in frontends:
            events += [conditioner.take(), frontends[type(measurement)].process(measurement)]
        else:
            conditioner.add(measurement)
    return [*events, conditioner.take()]


@dataclass
class Tracked:
    simulation: object
    estimates: list
    keyframes: list
    warnings: str
    dropped: int

    @functools.cached_property
    def errors(self):
        """Of each live pose, in odom's fixed axes, with odom tied to the truth at the first frame."""
        first = self.estimates[0]
        odom_from_world = first.odom_from_base @ pose.inverse(self.simulation.pose_at(first.stamp))
        true = (odom_from_world @ self.simulation.pose_at(estimate.stamp) for estimate in self.estimates)
        return np.array([pose.difference(e.odom_from_base, t) for e, t in zip(self.estimates, true, strict=True)])

    @property
    def step_errors(self):
        """By how much each step of odom differs from the true step, in metres and in radians."""
        poses = np.array([(e.odom_from_base, self.simulation.pose_at(e.stamp)) for e in self.estimates])
        steps = np.linalg.solve(poses[:-1], poses[1:])
        return np.array([np.linalg.norm(pose.difference(*pair).reshape(2, 3), axis=1) for pair in steps])

    def followed(self, mapper):
        """The pose in `map` as it was known at each frame, or None, when this mapper takes the run."""
        for estimate in self.estimates:
            mapper.follow(estimate.filter_pose)
            if estimate.keyframe is not None:
                mapper.add(estimate.keyframe)
            yield None if mapper.map_from_odom is None else mapper.map_from_odom @ estimate.odom_from_base

    @functools.cached_property
    def snapshot(self):
        mapper = Mapper(load_settings(None, {"loops.enabled": False}), Notices())
        for keyframe in self.keyframes:
            mapper.add(keyframe)
        mapper.finish()
        return mapper.snapshot()

    @property
    def ate(self):
        """Of the smoothed trajectory."""
        return trajectory_errors(self.snapshot.trajectory(), self.simulation.truth()).ate_rmse

    @property
    def free(self):
        """The number of free translations at each frame."""
        return np.array([len(estimate.degeneracy.translations) for estimate in self.estimates])


def covered(simulation, start, end):
    """What odometry is given when the range sensor returns nothing between these seconds."""
    return [
        e.emptied() if not isinstance(e, Motion) and start < e.stamp - EPOCH < end else e for e in observed(simulation)
    ]


def track(simulation, events=None, settings=None):
    notices, estimates = Notices(), []
    odometry = Odometry(load_settings(None, settings or {}), notices)
    for event in observed(simulation) if events is None else events:
        estimates += odometry.add_motion(event) if isinstance(event, Motion) else odometry.add(event)
    estimates += odometry.drain()
    keyframes = [keyframe for keyframe in (*(e.keyframe for e in estimates), odometry.flush()) if keyframe]
    return Tracked(simulation, estimates, keyframes, "\n".join(notices.lines()), odometry.dropped)
