"""Wheel odometry that fails as real ones do."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.sensors.measurements import Measurement, WheelSample
from planeslam_ros.simulation.motion_sensors import Wheels
from planeslam_ros.simulation.route import Trajectory
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.tracer import Tracer


@dataclass(frozen=True, kw_only=True)
class FaultyWheels(Wheels):
    """Wheels that miscount for a while, or whose driver restarts. Times are in seconds from the start.

    Attributes:
        during: from when to when the next three hold.
        travel_factor, turn_factor: on what they count; 0 for frozen wheels, and -1 for a wrong sign.
        spin: m/s that they count on top, as when they slip or are lifted.
        restart: when the driver ends. It is silent for `downtime`, and then counts from zero.
        keeps_position: only the heading goes back to zero, as when it comes from a gyro that is reset.
    """

    during: tuple[float, float] = (0.0, math.inf)
    travel_factor: float = 1.0
    turn_factor: float = 1.0
    spin: float = 0.0
    restart: float = math.inf
    downtime: float = 0.0
    keeps_position: bool = False

    def record(
        self, tracer: Tracer, trajectory: Trajectory, rng: np.random.Generator
    ) -> Iterator[tuple[float, Measurement]]:
        sound, counted, restarted = np.eye(4), np.eye(4), False
        for stamp, sample in super().record(tracer, trajectory, rng):
            assert isinstance(sample, WheelSample)
            time = stamp - EPOCH
            x, y, *_, turn = pose.to_vector(pose.inverse(sound) @ sample.odom_from_base).tolist()
            sound = sample.odom_from_base
            if self.during[0] < time < self.during[1]:
                x = x * self.travel_factor + self.spin / self.rate
                y *= self.travel_factor
                turn *= self.turn_factor
            counted = counted @ pose.planar(x, y, turn)
            if self.restart <= time < self.restart + self.downtime:
                continue
            if time >= self.restart and not restarted:
                counted = pose.make(np.eye(3), counted[:3, 3]) if self.keeps_position else np.eye(4)
                restarted = True
            yield stamp, WheelSample(stamp, counted)
