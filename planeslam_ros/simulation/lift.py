"""A simulated building of several storeys, and a lift between them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.sensors.measurements import Measurement
from planeslam_ros.simulation.building import Building, Wall
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.route import STEP, Rest, Trajectory
from planeslam_ros.simulation.sensor import Sensor
from planeslam_ros.simulation.simulation import Simulation
from planeslam_ros.simulation.tracer import Tracer

JERK_SECONDS = 0.8
"""Over which the cabin's acceleration builds up, and dies away."""
DOOR_SECONDS = 1.0
"""For which the door is shut before the cabin starts, and after it has stopped."""
# Size (m or rad) and frequency (Hz) of the sway in x, y, z, yaw, pitch and roll, of the hand of someone who stands.
_STANDING = ((0.02, 0.23), (0.02, 0.31), (0.02, 0.37), (0.2, 0.11), (0.06, 0.17), (0.03, 0.29))


@dataclass(frozen=True)
class LiftRide(Rest):
    """A step of a route: stand in the cabin for `seconds`, in the middle of which it goes to the floor at `height`."""

    height: float
    speed: float = 1.0
    acceleration: float = 0.8

    def profile(self, distance: float) -> Floats:
        """The share of the way that is done at each `STEP` from the start to the stop."""
        speed = min(self.speed, np.sqrt(distance * self.acceleration))
        speeds = np.ones(round(distance / speed / STEP))
        for seconds in (speed / self.acceleration, JERK_SECONDS):
            speeds = np.convolve(speeds, np.ones(round(seconds / STEP)))
        return np.r_[0.0, speeds.cumsum() / speeds.sum()]


@dataclass(frozen=True)
class LiftSimulation(Simulation):
    """The cabin is one of the building's spaces, and the route has a `LiftRide` in it.

    Attributes:
        door: stands across the cabin's mouth during a ride.
        storeys: the height of each floor that differs from `building`, and what it looks like.
    """

    door: Wall | None = None
    storeys: tuple[tuple[float, Building], ...] = ()

    @cached_property
    def trajectory(self) -> Trajectory:
        return _Carried(self._on_floor, self._cabin[0])

    def _record(self, sensor: Sensor, tracer: Tracer, rng: np.random.Generator) -> Iterator[tuple[float, Measurement]]:
        """Only an IMU feels the ride."""
        trajectory = self.trajectory if isinstance(sensor, Imu) else self._on_floor
        return sensor.record(_StoreyTracer(self._cabin[1]), trajectory, rng)

    @cached_property
    def _on_floor(self) -> Trajectory:
        """The motion over the floor beneath the base."""
        rng = np.random.default_rng(self.seed)
        walk = Trajectory.along(self.route, self.building, rng)
        clock = np.arange(0.0, walk.duration + STEP, STEP)
        walk.duration = min(walk.duration, self.seconds)
        if not self.route.handheld:
            return walk
        sizes, frequencies = np.transpose(_STANDING)
        return _Carried(walk, Trajectory(sizes * np.sin(2 * np.pi * (frequencies * clock[:, None] + rng.random(6)))))

    @cached_property
    def _cabin(self) -> tuple[Trajectory, list[tuple[float, Building]]]:
        """Its motion; and what surrounds it, from each time on."""
        states = np.zeros((round(self.route.plan()[-1, 0] / STEP) + 2, 6))
        views = [(-np.inf, self._storey(0.0))]
        for k, ride in enumerate(self.route.steps):
            if not isinstance(ride, LiftRide):
                continue
            height = states[-1, 2]
            way = height + (ride.height - height) * ride.profile(abs(ride.height - height))
            spare = ride.seconds - STEP * len(way)
            if spare < 2 * DOOR_SECONDS:
                raise ValueError(f"a ride to {ride.height:g} m takes longer than {ride.seconds:g} s")
            first = round((replace(self.route, steps=self.route.steps[:k]).plan()[-1, 0] + spare / 2) / STEP)
            states[first:, 2] = ride.height
            states[first : first + len(way), 2] = way
            shut = replace(self.building, walls=(*self.building.walls, *filter(None, [self.door])))
            views.append((STEP * first - DOOR_SECONDS, shut))
            views.append((STEP * (first + len(way)) + DOOR_SECONDS, self._storey(ride.height)))
        return Trajectory(states), views

    def _storey(self, height: float) -> Building:
        return dict(self.storeys).get(height, self.building)


class _Carried(Trajectory):
    """One trajectory, shifted by another's position and turned about its own axes by the other's rotation."""

    def __init__(self, own: Trajectory, carrier: Trajectory) -> None:
        self.duration = own.duration
        self._own = own
        self._carrier = carrier

    def poses(self, times: Floats) -> Floats:
        poses, carrier = self._own.poses(times), self._carrier.poses(times)
        poses[:, :3, :3] = poses[:, :3, :3] @ carrier[:, :3, :3]
        poses[:, :3, 3] += carrier[:, :3, 3]
        return poses


class _StoreyTracer(Tracer):
    """Casts into the building that surrounds the cabin at the time."""

    def __init__(self, views: list[tuple[float, Building]]) -> None:
        self._views = views
        self._tracers: dict[Building, Tracer] = {}

    def cast(self, origins: Floats, directions: Floats, time: float) -> tuple[Floats, Floats]:
        building = next(building for start, building in reversed(self._views) if start <= time)
        if building not in self._tracers:
            self._tracers[building] = Tracer(building)
        return self._tracers[building].cast(origins, directions, time)
