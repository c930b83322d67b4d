"""Stand-ins for the 3D lidars' drivers. The sweeps are simulated, and thinner than the real ones."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rclpy.qos import qos_profile_sensor_data, qos_profile_system_default
from sensor_msgs.msg import Imu, PointCloud2
from support import built
from support.drivers.stand_in import StandIn, cloud, moved

from planeslam_ros.inertial.motion import STANDARD_GRAVITY
from planeslam_ros.nodes.base import messages
from planeslam_ros.simulation import motion_sensors
from planeslam_ros.simulation.scanners import Mid360, Vlp16, beam_directions


class VelodyneDriver(StandIn):
    """ros-drivers/velodyne, 04a7ca7. No packets are made: the converter's stand-in asks this one what they hold."""

    NAME = "velodyne_driver_node"
    DEFAULTS = (
        *{"model": "64E", "rpm": 600.0, "frame_id": "velodyne", "device_ip": "", "port": 2368}.items(),
        *{"timestamp_first_packet": False, "cut_angle": -1.0}.items(),
    )


class VelodyneTransform(StandIn):
    """The same repository's velodyne_pointcloud."""

    NAME = "velodyne_transform_node"
    DEFAULTS = tuple({"calibration": "", "model": "64E", "min_range": 0.9, "max_range": 130.0}.items())

    def open(self, line):
        assert Path(self.parameters["calibration"]).is_file(), "the node throws without its calibration"
        self._points = self.advertise(PointCloud2, "velodyne_points", 10)

    def sensors(self, body):
        (driver,) = (each for each in self.bench.stand_ins if isinstance(each, VelodyneDriver))
        assert len({each.node.resolve_topic_name("velodyne_packets") for each in (self, driver)}) == 1
        assert driver.parameters["model"] == "VLP16", "another model's count of packets is not one turn"
        self._driver = driver.parameters
        limits = {name: self.parameters[name] for name in ("min_range", "max_range")}
        return [(Vlp16(mount=body, rate=self._driver["rpm"] / 60, firings=450, **limits), self._send)]

    def _send(self, sweep):
        shift = float(sweep.times[0]) if self._driver["timestamp_first_packet"] else 0.0
        times = (sweep.times - shift).reshape(-1, 16) if self.parameters["model"] == "VLP16" else 0.0
        points = sweep.points.reshape(-1, 16, 3)
        columns = {
            "intensity": ("f4", 12, np.where(np.isnan(points[..., 0]), np.nan, 40.0)),
            "ring": ("u2", 16, sweep.rings.reshape(-1, 16)),
            "time": ("f4", 18, times),
        }
        self._points.publish(cloud(sweep.stamp + shift, self._driver["frame_id"], 22, points, **columns))


@dataclass(frozen=True, kw_only=True)
class Os1(Vlp16):
    """32 beams over 45 degrees, the highest first. A sweep begins along x, and turns clockwise."""

    firings: int = 512
    rings: int = 32

    @property
    def _beams(self):
        azimuth = -math.tau * np.arange(self.firings)[:, None] / self.firings
        return beam_directions(azimuth, np.radians(np.linspace(22.5, -22.5, self.rings)))


class Ouster(StandIn):
    """ouster-lidar/ouster-ros, f5c4ef8, with the defaults of its sensor.launch.xml."""

    NAME, NAMESPACE = "os_driver", "ouster"
    DEFAULTS = tuple(
        {"sensor_hostname": "", "timestamp_mode": "", "use_system_default_qos": False, "viz": True}.items()
    )
    LIDAR_PLACE = (0.0, 0.0, 0.036, 0.0, 0.0, math.pi)
    IMU_PLACE = (0.006, -0.012, 0.008, 0.0, 0.0, 0.0)

    def open(self, line):
        assert self.parameters["sensor_hostname"]
        assert self.parameters["timestamp_mode"] == "TIME_FROM_ROS_TIME", "else the stamps count from power-on"
        qos = qos_profile_system_default if self.parameters["use_system_default_qos"] else qos_profile_sensor_data
        self._points, self._imu = self.advertise(PointCloud2, "points", qos), self.advertise(Imu, "imu", qos)
        self.tie("os_sensor", "os_lidar", self.LIDAR_PLACE)
        self.tie("os_sensor", "os_imu", self.IMU_PLACE)

    def sensors(self, body):
        imu = motion_sensors.Imu(mount=moved(body, self.IMU_PLACE), orientation=False)
        return [(Os1(mount=moved(body, self.LIDAR_PLACE)), self._send), (imu, self._send_imu)]

    def _send(self, sweep):
        points = sweep.points.reshape(-1, Os1.rings, 3).transpose(1, 0, 2)  # a row a beam
        start = float(sweep.times[0])
        columns = {
            "intensity": ("f4", 16, 200.0),
            "t": ("u4", 20, np.rint(1e9 * (sweep.times - start)).reshape(-1, Os1.rings).T),
            "reflectivity": ("u2", 24, 30),
            "ring": ("u2", 26, np.arange(Os1.rings)[:, None]),
            "ambient": ("u2", 28, 500),
            "range": ("u4", 32, 1000 * np.nan_to_num(np.linalg.norm(points, axis=2))),
        }
        self._points.publish(cloud(sweep.stamp + start, "os_lidar", 48, points, **columns))

    def _send_imu(self, sample):
        self._imu.publish(built.imu(sample, "os_imu"))


class Livox(StandIn):
    """A Mid-360 behind livox_ros_driver2, 13eb05e, as its rviz_MID360_launch.py sets it. It sends no TF."""

    NAME = "livox_lidar_publisher"
    DEFAULTS = tuple({"xfer_format": 0, "frame_id": "livox_frame", "publish_freq": 10.0}.items())
    IMU_PLACE = (0.011, 0.023, -0.044, 0.0, 0.0, 0.0)

    def open(self, line):
        assert self.parameters["xfer_format"] == 0, "1 is Livox's own message"
        self._points, self._imu = self.advertise(PointCloud2, "livox/lidar", 256), self.advertise(Imu, "livox/imu", 256)

    def sensors(self, body):
        imu = motion_sensors.Imu(mount=moved(body, self.IMU_PLACE), rate=200.0)
        return [(Mid360(mount=body, rate=self.parameters["publish_freq"]), self._send), (imu, self._send_imu)]

    def _send(self, sweep):
        times = sweep.stamp + sweep.times.astype(np.float64)
        columns = {
            "intensity": ("f4", 12, 30.0),
            "tag": ("u1", 16, 0),
            "line": ("u1", 17, sweep.rings),
            "timestamp": ("f8", 18, 1e9 * times),
        }
        points = np.nan_to_num(sweep.points)[None]  # a beam without a return is at the origin
        self._points.publish(cloud(float(times[0]), self.parameters["frame_id"], 26, points, dense=True, **columns))

    def _send_imu(self, sample):
        """In g, in a frame whose name is fixed, and with nothing said of the orientation that it lacks."""
        message = Imu(header=messages.header(sample.stamp, "livox_frame"))
        message.angular_velocity = messages.vector(sample.gyro)
        message.linear_acceleration = messages.vector(sample.accel / STANDARD_GRAVITY)
        self._imu.publish(message)
