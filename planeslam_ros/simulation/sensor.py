"""What all simulated sensors have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.measurements import Measurement, RangeMeasurement
from planeslam_ros.simulation.building import Box, Building
from planeslam_ros.simulation.route import Trajectory
from planeslam_ros.simulation.tracer import Tracer

EPOCH = 1_700_000_000.0
"""The stamp of a simulation's time 0. It is as large as a real one, so that lost precision shows."""

Mount = tuple[float, float, float, float, float, float]
"""x, y, z, roll, pitch and yaw on the base."""
Ranges = TypeVar("Ranges", bound=RangeMeasurement)


def mount_pose(mount: Mount) -> Pose:
    """A mount as a matrix."""
    return pose.make(Rotation.from_euler("xyz", mount[3:]).as_matrix(), np.array(mount[:3]))


@dataclass(frozen=True, kw_only=True)
class Sensor(ABC):
    """A sensor on the base, with its driver's topic and frame. `rate` is in Hz; `noise` scales every error."""

    topic: str
    frame: str
    rate: float
    mount: Mount
    noise: float = 1.0

    @property
    def base_from_sensor(self) -> Pose:
        """The pose of the frame that the measurements are in."""
        return mount_pose(self.mount)

    @abstractmethod
    def record(
        self, tracer: Tracer, trajectory: Trajectory, rng: np.random.Generator
    ) -> Iterator[tuple[float, Measurement]]:
        """Each measurement, after the stamp at which its driver would publish it."""


@dataclass(frozen=True, kw_only=True)
class RangeSensor(Sensor, Generic[Ranges]):
    """A sensor that gives a frame of ranges at a time. Those outside its limits, in metres, are lost.

    `parts` ride with the base, in its frame, and the sensor sees them.
    """

    min_range: float
    max_range: float
    parts: tuple[Box, ...] = ()

    def _behind_parts(self, rays: Floats, distances: Floats, cosines: Floats) -> tuple[Floats, Floats]:
        """The distances and cosines of incidence of (N, 3) rays in the sensor's frame, with the parts in the way."""
        if not self.parts:
            return distances, cosines
        mount, body = self.base_from_sensor, Tracer(Building(boxes=self.parts, floor=False, ceiling=False))
        to_parts, on_parts = body.cast(mount[:3, 3], rays @ mount[:3, :3].T, 0.0)
        return np.minimum(to_parts, distances), np.where(to_parts < distances, on_parts, cosines)

    @property
    def exposure(self) -> float:
        """The seconds that one frame takes."""
        return 0.0

    @abstractmethod
    def capture(self, tracer: Tracer, trajectory: Trajectory, time: float, rng: np.random.Generator) -> Ranges:
        """The frame that begins at this time."""

    def record(
        self, tracer: Tracer, trajectory: Trajectory, rng: np.random.Generator
    ) -> Iterator[tuple[float, Measurement]]:
        margin = 0.02  # seconds, so that the IMU's samples and the truth reach past every frame
        for time in np.arange(margin, trajectory.duration - self.exposure - margin, 1 / self.rate).tolist():
            yield EPOCH + time + self.exposure, self.capture(tracer, trajectory, time, rng)

    def look(self, building: Building, map_from_base: Pose, seed: int = 0) -> Ranges:
        """One frame, taken at rest."""
        return self.capture(Tracer(building), Trajectory.still(map_from_base), 0.0, np.random.default_rng(seed))
