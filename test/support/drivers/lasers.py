"""Stand-ins for the 2D lasers' drivers, and for the bases that carry them. The scans are simulated."""

import math
from dataclasses import dataclass, replace

import numpy as np
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, LaserScan
from support import built
from support.drivers.stand_in import StandIn
from tf2_msgs.msg import TFMessage

from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.transport import sensor_messages
from planeslam_ros.simulation import motion_sensors
from planeslam_ros.simulation.scanners import Laser
from planeslam_ros.simulation.sensor import EPOCH

ALL_ROUND = math.radians(359)


class UrgNode(StandIn):
    """ros-drivers/urg_node, 369ee4d. It sends no TF, and never an infinite range."""

    NAME = "urg_node"
    DEFAULTS = (
        *{"serial_port": "/dev/cu.usbmodem141101", "serial_baud": 115200, "ip_address": "", "ip_port": 10940}.items(),
        *{"laser_frame_id": "laser", "angle_min": -3.14, "angle_max": 3.14, "default_user_latency": 0.0}.items(),
    )
    ERROR_CODE = 0.001  # m; the sensor's code for no echo, divided by 1000 like any range

    def open(self, line):
        assert self.parameters["ip_address"] or self.parameters["serial_port"] != dict(self.DEFAULTS)["serial_port"]
        self._scans = self.advertise(LaserScan, "scan", 20)

    def sensors(self, body):
        return [(Laser(mount=body, min_range=0.02, max_range=5.6), self._send)]

    def _send(self, scan):
        scan = replace(scan, ranges=np.where(np.isinf(scan.ranges), self.ERROR_CODE, scan.ranges))
        self._scans.publish(sensor_messages.scan(scan, self.parameters["laser_frame_id"]))


class Base(StandIn):
    """A wheeled base whose own controller sends odom to base_link on TF."""

    NAME = "base"

    def open(self, line):
        self._tf = self.advertise(TFMessage, "/tf", 100)

    def sensors(self, body):
        return [(motion_sensors.Wheels(), self._send)]

    def _send(self, sample):
        link = messages.transform(sample.stamp, "odom", "base_link", sample.odom_from_base)
        self._tf.publish(TFMessage(transforms=[link]))


@dataclass(frozen=True, kw_only=True)
class Clockwise(Laser):
    beams: int = 360
    field: float = -ALL_ROUND

    @property
    def exposure(self):
        return -super().exposure


class Sllidar(StandIn):
    """An RPLidar A1 behind Slamtec/sllidar_ros2, 3430009, with the defaults of its sllidar_a1_launch.py."""

    NAME = "sllidar_node"
    DEFAULTS = tuple({"serial_port": "/dev/ttyUSB0", "frame_id": "laser"}.items())
    FAILED = 0.35  # the share of the readings that fail, as in real recordings

    def open(self, line):
        self._scans, self._rng = self.advertise(LaserScan, "scan", 10), np.random.default_rng(0)

    def sensors(self, body):
        return [(Clockwise(mount=body, min_range=0.05, max_range=12.0), self._send)]

    def _send(self, scan):
        """The last beam comes first, though time_increment is positive. Every failed reading is +Inf."""
        failed = np.isinf(scan.ranges) | (self._rng.random(len(scan.ranges)) < self.FAILED)
        ranges = np.where(failed, np.inf, scan.ranges)[::-1]
        listed = replace(scan, ranges=ranges, angle_min=-scan.angle_min, angle_increment=-scan.angle_increment)
        self._scans.publish(sensor_messages.scan(listed, self.parameters["frame_id"]))


@dataclass(frozen=True, kw_only=True)
class Instant(Laser):
    beams: int = 360
    field: float = ALL_ROUND

    @property
    def exposure(self):
        return 0.0


class Gazebo(StandIn):
    """nav2's TurtleBot 3 (nav2_minimal_tb3_sim, fbfeff6): its ros_gz_bridge and its robot_state_publisher."""

    NAME = "ros_gz_bridge"
    LIFT = 0.01  # m from base_footprint to base_link
    SCAN_PLACE = (-0.064, 0.0, 0.122)
    IMU_HEIGHT = 0.068

    def open(self, line):
        self.bench.epoch = 20.0  # s of simulated time at which the trip starts
        self._scans, self._imu = self.advertise(LaserScan, "scan", 10), self.advertise(Imu, "imu", 10)
        self._odometry, self._tf = self.advertise(Odometry, "odom", 10), self.advertise(TFMessage, "tf", 10)
        self._clock = self.advertise(Clock, "/clock", 10)
        self.tie("base_footprint", "base_link", (0.0, 0.0, self.LIFT, 0.0, 0.0, 0.0))
        self.tie("base_link", "base_scan", (*self.SCAN_PLACE, 0.0, 0.0, 0.0))
        self.tie("base_link", "imu_link", (0.0, 0.0, self.IMU_HEIGHT, 0.0, 0.0, 0.0))

    def sensors(self, body):
        """The beams run from 0 to a full turn, so the simulated laser, whose field is centred, faces backwards."""
        x, y, z = self.SCAN_PLACE
        laser = Instant(mount=(x, y, z + self.LIFT, 0.0, 0.0, ALL_ROUND / 2), rate=5.0)
        imu = motion_sensors.Imu(mount=(0.0, 0.0, self.IMU_HEIGHT + self.LIFT, 0.0, 0.0, 0.0), rate=200.0)
        imu = replace(imu, gyro_noise=1.4e-5, accel_noise=1.2e-3)  # the model's, at this rate
        imu = replace(imu, gyro_bias=0.0, gyro_walk=0.0, accel_bias=0.0, accel_walk=0.0)
        return [(laser, self._send), (imu, self._send_imu), (motion_sensors.Wheels(rate=30.0), self._send_wheels)]

    def _simulated(self, measurement):
        return replace(measurement, stamp=measurement.stamp - EPOCH + self.bench.epoch)

    def _send(self, scan):
        self._scans.publish(sensor_messages.scan(replace(self._simulated(scan), angle_min=0.0), "base_scan"))

    def _send_imu(self, sample):
        self._imu.publish(built.imu(self._simulated(sample), "imu_link"))

    def _send_wheels(self, sample):
        sample = self._simulated(sample)
        link = messages.transform(sample.stamp, "odom", "base_footprint", sample.odom_from_base)
        self._clock.publish(Clock(clock=link.header.stamp))
        self._odometry.publish(sensor_messages.wheels(sample, "odom", "base_footprint"))
        self._tf.publish(TFMessage(transforms=[link]))
