"""One range sensor of a robot's several: its front end, with its own clock and its joint, for both hosts."""

from dataclasses import replace
from typing import Any

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.depth.frontend import DepthFrontend
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.frontend.lidar.frontend import LidarFrontend
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.sensors.joints import JointPath
from planeslam_ros.sensors.measurements import DepthImage, RangeMeasurement
from planeslam_ros.sensors.notices import SensorNotices
from planeslam_ros.sensors.presets import check_preset
from planeslam_ros.settings import Settings

FRONTENDS: dict[str, Any] = {"depth": DepthFrontend, "lidar": LidarFrontend, "laser": LaserFrontend}
SWEEP_KNOTS = 11  # in a sweep; between them a joint turns so little that its matrices can be interpolated


class MountedFrontend:
    """Runs a front end, which knows of one sensor on a fixed mount and of no other clock."""

    def __init__(self, sensor: str, label: str, settings: Settings, notices: Notices) -> None:
        check_preset(settings.method, [sensor], settings.odometry.estimator)
        own = settings.of(sensor, label)
        self.stage = FRONTENDS[sensor](own, SensorNotices(notices, sensor, label))
        self._label = label
        self._time_offset = own.time_offset
        self._previous_mount = np.eye(4)

    def process(self, measurement: RangeMeasurement, needs_guess: bool = True) -> Observation:
        """The observation on the robot's clock, with the sensor's label, and as if its joint had stood still."""
        if isinstance(self.stage, DepthFrontend):
            self.stage.guesses = needs_guess
        stamp = measurement.stamp + self._time_offset
        if isinstance(measurement, DepthImage) and (picture := measurement.picture) is not None:
            measurement = replace(measurement, picture=replace(picture, stamp=picture.stamp + self._time_offset))
        observation = self.stage.process(replace(measurement, stamp=stamp) if self._time_offset else measurement)
        if self._label:
            observation = replace(observation, frame=self._label)
        if not measurement.placed:
            return replace(observation, placed=False)
        if measurement.joint is not None:
            observation = without_joint_motion(observation, measurement.joint, observation.stamp - stamp)
            observation = self._with_guess_of_base(observation)
        self._previous_mount = observation.base_from_sensor
        return observation

    def _with_guess_of_base(self, observation: Observation) -> Observation:
        """Range flow takes all of a camera's motion for the base's, the joint's part too."""
        if (guess := observation.guess) is None or observation.sensor != "depth":
            return observation
        by_joint = self._previous_mount @ pose.inverse(observation.base_from_sensor)
        return replace(observation, guess=replace(guess, previous_from_base=by_joint @ guess.previous_from_base))


def without_joint_motion(observation: Observation, joint: JointPath, delay: float) -> Observation:
    """Each point placed by the mount of its own time. `delay` is from the path's time zero to the observation's stamp.

    The points keep their times, for odometry to take out the base's own motion.
    """
    sensor_from_base = pose.inverse(observation.base_from_sensor)
    mount = joint.at(delay)
    times = observation.times
    knots = np.linspace(times.min(initial=0.0), times.max(initial=0.0), SWEEP_KNOTS)
    at_knots = np.array([(joint.at(delay + knot) @ sensor_from_base)[:3].ravel() for knot in knots.tolist()])
    motions = np.column_stack([np.interp(times, knots, entry) for entry in at_knots.T]).reshape(-1, 3, 4)
    points = (_turned(motions[:, :, :3], observation.points) + motions[:, :, 3]).astype(np.float32)
    normals = _turned(motions[:, :, :3], observation.normals).astype(np.float32)
    facets = Facets.fit(points, observation.labels, observation.noise, mount[:3, 3], observation.sensor == "laser")
    on_facets = observation.labels >= 0
    normals[on_facets] = facets.normals[observation.labels[on_facets]]
    clear = pose.apply(mount @ sensor_from_base, observation.clear).astype(np.float32)
    return replace(observation, base_from_sensor=mount, points=points, normals=normals, facets=facets, clear=clear)


def _turned(rotations: Floats, vectors: Floats) -> Floats:
    turned: Floats = np.einsum("nij,nj->ni", rotations, vectors, order="C")
    return turned
