"""A range sensor on a joint that swings, as on a pan-tilt unit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.joints import JointPath
from planeslam_ros.sensors.measurements import Measurement, duration
from planeslam_ros.simulation.route import Trajectory
from planeslam_ros.simulation.sensor import EPOCH, RangeSensor, Sensor
from planeslam_ros.simulation.tracer import Tracer


@dataclass(frozen=True, kw_only=True)
class Swinging(Sensor):
    """`sensor` turns to and fro about one of its own axes. Make it with `of`.

    Attributes:
        amplitude: radians to either side.
        top_speed: rad/s.
        tf_rate, tf_delay: how often the joint comes on /tf, in Hz, and how many seconds late.
    """

    sensor: RangeSensor[Any]
    axis: tuple[float, float, float] = (0.0, 0.0, 1.0)
    amplitude: float = 1.0
    top_speed: float = 1.0
    tf_rate: float = 50.0
    tf_delay: float = 0.03

    @classmethod
    def of(cls, sensor: RangeSensor[Any], **swing: Any) -> "Swinging":
        """This sensor on a joint."""
        return cls(sensor=sensor, topic=sensor.topic, frame=sensor.frame, rate=sensor.rate, mount=sensor.mount, **swing)

    @property
    def base_from_sensor(self) -> Pose:
        """In the middle of the swing."""
        return self.sensor.base_from_sensor

    def mounts(self, times: Floats) -> Floats:
        """(N, 4, 4) `base_from_sensor` at these seconds from the start."""
        angles = self.amplitude * np.sin(self.top_speed / self.amplitude * times)
        turns = np.tile(np.eye(4), (len(times), 1, 1))
        turns[:, :3, :3] = Rotation.from_rotvec(np.outer(angles, self.axis)).as_matrix()
        return self.base_from_sensor @ turns

    def transforms(self, seconds: float) -> Iterator[tuple[float, float, Pose]]:
        """What /tf tells in so long: the stamp of each transform's arrival, its own stamp, and the mount."""
        times = np.arange(math.ceil(seconds * self.tf_rate) + 1) / self.tf_rate
        for time, mount in zip(times.tolist(), self.mounts(times), strict=True):
            yield EPOCH + time + self.tf_delay, EPOCH + time, mount

    def record(
        self, tracer: Tracer, trajectory: Trajectory, rng: np.random.Generator
    ) -> Iterator[tuple[float, Measurement]]:
        for arrival, frame in self.sensor.record(tracer, cast(Trajectory, _Swung(trajectory, self)), rng):
            joint = JointPath.around(frame.stamp, duration(cast(Any, frame)), self._mount_at)
            yield arrival, replace(cast(Any, frame), base_from_sensor=self._mount_at(frame.stamp), joint=joint)

    def _mount_at(self, stamp: float) -> Pose:
        mount: Pose = self.mounts(np.array([stamp - EPOCH]))[0]
        return mount


class _Swung:
    """The way that a base would have to go to move a fixed sensor as the joint does."""

    def __init__(self, trajectory: Trajectory, joint: Swinging) -> None:
        self._trajectory, self._joint = trajectory, joint
        self.duration = trajectory.duration

    def poses(self, times: Floats) -> Floats:
        return self._trajectory.poses(times) @ self._joint.mounts(times) @ pose.inverse(self._joint.base_from_sensor)
