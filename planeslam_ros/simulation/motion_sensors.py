"""The sensors that feel the base's own motion."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.motion import STANDARD_GRAVITY
from planeslam_ros.sensors.measurements import ImuSample, Measurement, WheelSample
from planeslam_ros.simulation.route import Trajectory
from planeslam_ros.simulation.sensor import EPOCH, Mount, Sensor, mount_pose
from planeslam_ros.simulation.tracer import Tracer

_DELTA = 1e-3  # seconds, for derivatives


@dataclass(frozen=True, kw_only=True)
class Imu(Sensor):
    """A cheap MEMS unit. Each axis has white noise, a bias drawn at power-on and a random walk of that bias.

    Noise and walk are densities, in the units of the IMU's settings. The driver's own orientation has an arbitrary
    heading, and wanders.

    Attributes:
        gyro_scale, accel_scale: the share by which each axis reads too much.
        mount_error: where the unit truly sits, in the frame that `mount` claims.
        delay: the seconds by which its stamps are late.
    """

    topic: str = "/imu/data"
    frame: str = "imu_link"
    rate: float = 100.0
    mount: Mount = (-0.06, 0.04, 1.0, 0.0, 0.0, -math.pi / 2)
    gyro_noise: float = 2.5e-4
    gyro_bias: float = 0.005
    gyro_walk: float = 1e-5
    accel_noise: float = 2.5e-3
    accel_bias: float = 0.05
    accel_walk: float = 5e-4
    orientation: bool = True
    gyro_scale: tuple[float, float, float] = (0.0, 0.0, 0.0)
    accel_scale: tuple[float, float, float] = (0.0, 0.0, 0.0)
    mount_error: Mount = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    delay: float = 0.0

    def record(
        self, tracer: Tracer, trajectory: Trajectory, rng: np.random.Generator
    ) -> Iterator[tuple[float, Measurement]]:
        mount, times = self.base_from_sensor, np.arange(0.0, trajectory.duration + 1e-9, 1 / self.rate)
        true_mount, true_times = mount @ mount_pose(self.mount_error), times - self.delay
        before, now, after = (trajectory.poses(true_times + shift) @ true_mount for shift in (-_DELTA, 0.0, _DELTA))
        attitude = Rotation.from_matrix(now[:, :3, :3])
        turn = Rotation.from_matrix(before[:, :3, :3].transpose(0, 2, 1) @ after[:, :3, :3])
        acceleration = (before - 2 * now + after)[:, :3, 3] / _DELTA**2
        gyro = turn.as_rotvec() / (2 * _DELTA) * np.add(1, self.gyro_scale)
        gyro += self._errors(len(times), self.gyro_noise, self.gyro_bias, self.gyro_walk, rng)
        accel = attitude.apply(acceleration + np.array([0.0, 0.0, STANDARD_GRAVITY]), inverse=True)
        accel *= np.add(1, self.accel_scale)
        accel += self._errors(len(times), self.accel_noise, self.accel_bias, self.accel_walk, rng)
        wander = Rotation.from_rotvec(self._errors(len(times), 0.0, 0.005, 3e-4, rng))
        reported = (wander * Rotation.from_rotvec([0.0, 0.0, rng.uniform(-math.pi, math.pi)]) * attitude).as_quat()
        for k, stamp in enumerate((EPOCH + times).tolist()):
            yield stamp, ImuSample(stamp, gyro[k], accel[k], reported[k] if self.orientation else None, mount)

    def _errors(self, count: int, white: float, bias: float, walk: float, rng: np.random.Generator) -> Floats:
        drift = np.cumsum(rng.normal(0, walk / math.sqrt(self.rate), (count, 3)), axis=0)
        return self.noise * (rng.normal(0, bias, 3) + drift + rng.normal(0, white * math.sqrt(self.rate), (count, 3)))


@dataclass(frozen=True, kw_only=True)
class Wheels(Sensor):
    """Dead reckoning on the plane, from wheels of slightly wrong and unequal size that slip as they roll.

    Attributes:
        scale_error: the share by which distances, and turns, are all wrong; one sigma.
        veer: the steady error of heading in radians a metre; one sigma.
        slip: the random error after a metre or a radian, in the same unit.
    """

    topic: str = "/odom"
    frame: str = "odom"
    rate: float = 25.0
    mount: Mount = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    scale_error: float = 0.015
    veer: float = 0.008
    slip: float = 0.01

    def record(
        self, tracer: Tracer, trajectory: Trajectory, rng: np.random.Generator
    ) -> Iterator[tuple[float, Measurement]]:
        times = np.arange(0.0, trajectory.duration + 1e-9, 1 / self.rate)
        poses = trajectory.poses(times)
        steps = np.linalg.inv(np.concatenate((poses[:1], poses[:-1]))) @ poses
        moves, turns = steps[:, 0, 3] + 1j * steps[:, 1, 3], np.arctan2(steps[:, 1, 0], steps[:, 0, 0])
        stretch, overturn, veer = self.noise * rng.normal(0, (self.scale_error, self.scale_error, self.veer))
        slips = self.noise * self.slip * np.sqrt(np.abs(moves) + np.abs(turns)) * rng.standard_normal((2, len(times)))
        turns = turns * (1 + overturn) + veer * moves.real + slips[0]
        yaws = np.cumsum(turns)
        places = np.cumsum((moves * (1 + stretch) + slips[1]) * np.exp(1j * (yaws - turns)))
        for stamp, place, yaw in zip((EPOCH + times).tolist(), places, yaws, strict=True):
            yield stamp, WheelSample(stamp, pose.planar(place.real, place.imag, yaw))
