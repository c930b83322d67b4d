"""Stand-ins for the IMUs' drivers. The samples are simulated."""

from dataclasses import replace

import numpy as np
from sensor_msgs.msg import Imu
from support import built
from support.drivers.stand_in import ORIGIN, StandIn

from planeslam_ros.simulation import motion_sensors

NED = np.array([1.0, -1.0, -1.0])


def in_ned(sample):
    return replace(sample, gyro=sample.gyro * NED, accel=sample.accel * NED)


class Um7(StandIn):
    """ros-drivers/um7, branch ros2, 2373aa6. It sends no TF."""

    NAME = "um7_driver"
    DEFAULTS = (
        *{"port": "/dev/ttyUSB0", "baud": 115200, "frame_id": "imu_link", "update_rate": 20}.items(),
        *{"tf_ned_to_enu": True, "zero_gyros": True}.items(),
    )

    def open(self, line):
        self._samples = self.advertise(Imu, "imu/data", 1)

    def sensors(self, body):
        return [(motion_sensors.Imu(mount=body, rate=float(self.parameters["update_rate"])), self._send)]

    def _send(self, sample):
        """Its conversion to ENU puts the quaternion's parts in the wrong places, so that a yaw comes out as a tilt."""
        x, y, z, w = sample.orientation * (*NED, 1.0)
        converted = replace(sample, orientation=np.array([x, -z, w, y]))
        sample = converted if self.parameters["tf_ned_to_enu"] else in_ned(sample)
        self._samples.publish(built.imu(sample, self.parameters["frame_id"]))


class MicroStrain(StandIn):
    """microstrain_inertial, 2c2a23c, and its driver_common, ccbfa96. `VENDORS_FILE` stands for its params.yml."""

    NAME = "microstrain_inertial_driver_node"
    DEFAULTS = (
        *{"port": "/dev/ttyACM0", "baudrate": 115200, "frame_id": "imu_link", "mount_frame_id": "base_link"}.items(),
        *{"use_enu_frame": False, "tf_mode": 1, "publish_mount_to_frame_id_transform": True}.items(),
        *{"imu_data_rate": 0, "mount_to_frame_id_transform": [0.0] * 6 + [1.0]}.items(),
    )
    VENDORS_FILE = """
port : "/dev/ttyACM0"
use_enu_frame : True
publish_mount_to_frame_id_transform : True
mount_to_frame_id_transform : [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0]
imu_data_rate : 100
"""

    def open(self, line):
        self._frame = self.parameters["frame_id"] + ("" if self.parameters["use_enu_frame"] else "_ned")
        self._samples = self.advertise(Imu, "imu/data", 100)
        if self.parameters["publish_mount_to_frame_id_transform"]:
            self.tie(self.parameters["mount_frame_id"], self._frame, ORIGIN)

    def sensors(self, body):
        assert self.parameters["imu_data_rate"], "a rate of 0 turns the topic off"
        return [(motion_sensors.Imu(mount=body, rate=float(self.parameters["imu_data_rate"])), self._send)]

    def _send(self, sample):
        sample = sample if self.parameters["use_enu_frame"] else in_ned(sample)
        self._samples.publish(built.imu(sample, self._frame))
