"""Spinning range sensors. Each beam leaves from where the base is at that instant, so motion skews a frame."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planeslam_ros.frontend.firing import TIMINGS
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.sensors.measurements import Scan, Sweep
from planeslam_ros.simulation.route import Trajectory
from planeslam_ros.simulation.sensor import EPOCH, Mount, Ranges, RangeSensor
from planeslam_ros.simulation.tracer import Tracer

GRAZING = 0.03
"""A beam whose cosine of incidence is less does not come back."""
_MID360_TURN_RATE, _MID360_NOD_RATE = 181.3, 9.73  # Hz; they fall into step neither with each other nor with the frames
_MID360_BEAM_GAP = 2.0  # degrees


def beam_directions(azimuth: Floats, elevation: Floats) -> Floats:
    """(F, B, 3) unit vectors, from angles that broadcast to (F, B)."""
    level = np.cos(elevation)
    return np.dstack(np.broadcast_arrays(level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)))


@dataclass(frozen=True, kw_only=True)
class Scanner(RangeSensor[Ranges]):
    """`timing`, one of `TIMINGS`, is how the beams truly lie in time. The messages always claim the driver's usual."""

    timing: str

    def _ranges(self, tracer: Tracer, trajectory: Trajectory, beams: Floats, time: float, shares: Floats) -> Floats:
        """(F, B) true ranges of F firings of B beams each, which are listed at these shares of the exposure."""
        times = time + self.exposure * (0.5 + TIMINGS[self.timing].direction * (shares - 0.5))
        map_from_sensor = trajectory.poses(times) @ self.base_from_sensor
        directions = beams @ map_from_sensor[:, :3, :3].transpose(0, 2, 1)
        origins = map_from_sensor[:, :3, 3].repeat(beams.shape[1], axis=0)
        distances, cosines = tracer.cast(origins, directions.reshape(-1, 3), time)
        distances, cosines = self._behind_parts(beams.reshape(-1, 3), distances, cosines)
        return np.where(cosines > GRAZING, distances, np.inf).reshape(beams.shape[:2])

    def _stamp(self, time: float) -> float:
        """Of the frame that begins at this time."""
        return EPOCH + time + self.exposure * (0.5 - TIMINGS[self.timing].middle)


@dataclass(frozen=True, kw_only=True)
class Vlp16(Scanner[Sweep]):
    """A VLP-16 as velodyne_pointcloud sends it: a row a firing, NaN for no return, stamped at the sweep's end.

    Ranges have white noise, an offset for each ring and a step of 2 mm. Fewer `firings` make a cheaper sweep.
    More `rings`, between other `elevations` in degrees, make another spinning lidar.
    """

    topic: str = "/velodyne_points"
    frame: str = "velodyne"
    rate: float = 10.0
    mount: Mount = (0.15, 0.0, 1.3, 0.0, 0.0, 0.0)
    min_range: float = 0.4
    max_range: float = 100.0
    firings: int = 1808
    rings: int = 16
    elevations: tuple[float, float] = (-15.0, 15.0)
    timing: str = "forwards-to-stamp"
    point_times: bool = True

    @property
    def exposure(self) -> float:
        return 1 / self.rate

    @cached_property
    def _beams(self) -> Floats:
        """(firings, rings, 3) unit directions. The head turns clockwise, and a sweep begins at the rear."""
        azimuth = math.pi - math.tau * np.arange(self.firings)[:, None] / self.firings
        return beam_directions(azimuth, np.radians(np.linspace(*self.elevations, self.rings)))

    def capture(self, tracer: Tracer, trajectory: Trajectory, time: float, rng: np.random.Generator) -> Sweep:
        mount, delays = self.base_from_sensor, self.exposure * np.arange(self.firings) / self.firings
        ranges = self._ranges(tracer, trajectory, self._beams, time, delays / self.exposure)
        if self.noise:
            ring_offsets = 0.01 * np.sin(2.4 * np.arange(self.rings))  # a unit's calibration does not change
            ranges = 0.002 * np.rint(
                (ranges + self.noise * (ring_offsets + rng.normal(0, 0.013, ranges.shape))) / 0.002
            )
        ranges[(ranges < self.min_range) | (ranges > self.max_range)] = np.nan
        points = (self._beams * ranges[:, :, None]).reshape(-1, 3).astype(np.float32)
        times = (delays - self.exposure).repeat(self.rings).astype(np.float32)
        rings = np.tile(np.arange(self.rings, dtype=np.int32), self.firings)
        return Sweep(self._stamp(time), points, times if self.point_times else None, rings, mount)


@dataclass(frozen=True, kw_only=True)
class Mid360(Vlp16):
    """A Livox Mid-360: four beams that circle many times a frame while they nod, never twice the same way.

    The field of view and the 200,000 points a second are the real one's. The pattern is made up, and the errors of
    range are the VLP-16's. `began` is the time of the frame that is being taken.
    """

    topic: str = "/livox/lidar"
    frame: str = "livox_frame"
    mount: Mount = (0.15, 0.0, 0.5, 0.0, 0.0, 0.0)
    min_range: float = 0.1
    firings: int = 5000
    rings: int = 4
    elevations: tuple[float, float] = (-7.0, 52.0)
    began: float = 0.0

    @cached_property
    def _beams(self) -> Floats:
        times = self.began + self.exposure * np.arange(self.firings)[:, None] / self.firings
        (lowest, highest), fan = self.elevations, _MID360_BEAM_GAP * np.arange(self.rings)
        nod = np.abs(2 * (_MID360_NOD_RATE * times % 1) - 1)
        elevation = lowest + (highest - lowest - fan[-1]) * nod + fan
        return beam_directions(math.tau * _MID360_TURN_RATE * times, np.radians(elevation))

    def capture(self, tracer: Tracer, trajectory: Trajectory, time: float, rng: np.random.Generator) -> Sweep:
        return Vlp16.capture(replace(self, began=time), tracer, trajectory, time, rng)


@dataclass(frozen=True, kw_only=True)
class Laser(Scanner[Scan]):
    """A Hokuyo behind urg_node: `beams` over `field` radians, stamped at the first.

    With `noisy_maximum` it sends no return as Gazebo does: the greatest range, with noise, cut at that range.
    """

    topic: str = "/scan"
    frame: str = "laser"
    rate: float = 10.0
    mount: Mount = (0.2, 0.0, 0.35, 0.0, 0.0, 0.0)
    min_range: float = 0.1
    max_range: float = 20.0
    beams: int = 541
    field: float = math.radians(270)
    timing: str = "forwards-from-stamp"
    noisy_maximum: bool = False

    @property
    def exposure(self) -> float:
        return self.field / math.tau / self.rate

    def capture(self, tracer: Tracer, trajectory: Trajectory, time: float, rng: np.random.Generator) -> Scan:
        mount, angles = self.base_from_sensor, np.linspace(-self.field / 2, self.field / 2, self.beams)
        beams = np.c_[np.cos(angles), np.sin(angles), np.zeros(self.beams)][:, None, :]
        ranges = self._ranges(tracer, trajectory, beams, time, np.linspace(0.0, 1.0, self.beams))[:, 0]
        if self.noisy_maximum:
            ranges = np.minimum(ranges, self.max_range)
        ranges = ranges + self.noise * rng.normal(0, 0.01, self.beams)
        ranges = np.select([ranges < self.min_range, ranges > self.max_range], [-np.inf, np.inf], ranges)
        turn, delay = self.field / (self.beams - 1), self.exposure / (self.beams - 1)
        limits = self.min_range, self.max_range
        return Scan(self._stamp(time), ranges.astype(np.float32), -self.field / 2, turn, *limits, delay, mount)
