"""A building, a route and sensors, put together."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.measurements import Measurement, RangeMeasurement
from planeslam_ros.simulation.building import Building
from planeslam_ros.simulation.route import Route, Trajectory
from planeslam_ros.simulation.sensor import EPOCH, Sensor
from planeslam_ros.simulation.tracer import Tracer

TRUTH_RATE = 100.0
"""In Hz."""


@dataclass(frozen=True)
class Simulation:
    """A simulated recording. It is made as it is read, and the same seed always makes the same one.

    Vary it with `dataclasses.replace`. `seconds` cuts it short.
    """

    building: Building
    route: Route
    sensors: tuple[Sensor, ...]
    seed: int = 1
    seconds: float = float("inf")

    @cached_property
    def trajectory(self) -> Trajectory:
        """The true motion of the base, in seconds from the start."""
        trajectory = Trajectory.along(self.route, self.building, np.random.default_rng(self.seed))
        trajectory.duration = min(trajectory.duration, self.seconds)
        return trajectory

    def events(self) -> Iterator[tuple[float, Sensor, Measurement]]:
        """Every measurement in the order of arrival, with the stamp of its arrival and its sensor."""
        tracer = Tracer(self.building)
        streams = []
        for sensor in self.sensors:
            # Seeded by topic, so that a sensor's errors stay the same when another sensor is added.
            rng = np.random.default_rng([self.seed, *sensor.topic.encode()])
            streams.append(zip(self._record(sensor, tracer, rng), repeat(sensor)))
        firsts: dict[type, Sensor] = {}
        for (arrival, measurement), sensor in heapq.merge(*streams, key=lambda event: event[0][0]):
            if isinstance(measurement, RangeMeasurement) and firsts.setdefault(type(measurement), sensor) is not sensor:
                measurement = replace(measurement, frame=sensor.frame)
            yield arrival, sensor, measurement

    def measurements(self) -> Iterator[Measurement]:
        """Every measurement in the order of arrival, with its mount filled in."""
        return (measurement for _, _, measurement in self.events())

    def pose_at(self, stamp: float) -> Pose:
        """The true `map_from_base` at a measurement's stamp."""
        return self.trajectory.poses(np.array([stamp - EPOCH]))[0]

    def truth(self) -> Floats:
        """The true poses of the base, as rows of `stamp x y z qx qy qz qw`."""
        times = np.arange(0.0, self.trajectory.duration + 1e-9, 1 / TRUTH_RATE)
        poses = self.trajectory.poses(times)
        return np.c_[EPOCH + times, poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()]

    def _record(self, sensor: Sensor, tracer: Tracer, rng: np.random.Generator) -> Iterator[tuple[float, Measurement]]:
        return sensor.record(tracer, self.trajectory, rng)
