"""The recordings that are played through the nodes: round the office's ring of corridors, and on to close a loop."""

from dataclasses import dataclass

import numpy as np

from benchmarks.cases import Simulated, out_of_true
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.simulation import places
from planeslam_ros.simulation.cameras import DepthCamera, Kinect
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.sensor import RangeSensor, Sensor
from planeslam_ros.simulation.simulation import Simulation

STEPS = (2, 0), Rest(1.5), (16, 0), (16, 9), (0, 9), (0, 0), (9, 0)
SPEED = 1.3  # m/s
LAYOUTS = {"separate": (), "one-process": ("--one-process",)}
"""How the nodes are divided among processes, with the flags of `make replay` that ask for it."""


@dataclass(frozen=True)
class Rig:
    """A range sensor and its aid. `topic` is the player's, on which one message goes with each frame."""

    title: str
    sensor: RangeSensor
    aid: Sensor
    topic: str

    @property
    def pose_delay(self) -> float:
        """The seconds from a frame's stamp to its pose's. A lidar stamps its sweep's end, and we its middle."""
        return -self.sensor.exposure / 2 if isinstance(self.sensor, Vlp16) else 0.0

    def recording(self) -> Simulated:
        """The walk. Its IMU is on time, since a frame waits for a late one and that is no cost of the nodes."""
        route = Route(STEPS, SPEED, handheld=isinstance(self.sensor, DepthCamera))
        return Simulated("live", out_of_true(Simulation(places.office()[0], route, (self.sensor, self.aid))))


RIGS = {
    # The camera's info leaves just before its image, and is far cheaper to listen to.
    "kinect": Rig("Kinect v2, full size, 30 Hz; IMU, 200 Hz", Kinect(rate=30.0), Imu(rate=200.0), "depth/camera_info"),
    "vlp16": Rig("VLP-16, 10 Hz; IMU, 100 Hz", Vlp16(), Imu(), "points"),
    "laser": Rig("2D laser, 541 beams, 10 Hz; wheels, 25 Hz", Laser(), Wheels(), "scan"),
}


def latencies(rig: Rig, frames: Floats, poses: Floats) -> Floats:
    """The seconds from each frame to its pose; infinite where it has none. Rows are a stamp and a time of sending."""
    offsets = np.abs(poses[:, 0] - (frames[:, :1] + rig.pose_delay))
    has_pose = offsets.min(axis=1) < 0.25 / rig.sensor.rate
    return np.where(has_pose, poses[offsets.argmin(axis=1), 1] - frames[:, 1], np.inf)
