"""A cheap 2D laser, some of whose beams fail."""

from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.sensors.measurements import Scan
from planeslam_ros.simulation.building import Space
from planeslam_ros.simulation.route import Trajectory
from planeslam_ros.simulation.scanners import Laser
from planeslam_ros.simulation.tracer import Tracer


@dataclass(frozen=True, kw_only=True)
class FailingLaser(Laser):
    """A laser whose driver sends a failed beam as +Inf, like one that met nothing.

    Attributes:
        failing: the share of the beams that fail.
        dark: if given, only beams that end in this rectangle fail, as on a dark wall.
    """

    failing: float = 0.25
    dark: Space | None = None

    def capture(self, tracer: Tracer, trajectory: Trajectory, time: float, rng: np.random.Generator) -> Scan:
        scan = super().capture(tracer, trajectory, time, rng)
        failed = rng.random(self.beams) < self.failing
        if self.dark is not None:
            angles = scan.angle_min + scan.angle_increment * np.arange(self.beams)
            ranges = scan.ranges.clip(0.0, self.max_range)
            ends = np.stack(
                (ranges * np.cos(angles), ranges * np.sin(angles), np.zeros(self.beams), np.ones(self.beams))
            )
            x, y = (trajectory.poses(np.array([time]))[0] @ scan.base_from_sensor @ ends)[:2]
            failed &= (self.dark.x0 < x) & (x < self.dark.x1) & (self.dark.y0 < y) & (y < self.dark.y1)
        return replace(scan, ranges=np.where(failed, np.float32(np.inf), scan.ranges))
