"""The 2D laser's front end: scans in, observations out."""

from typing import Any

from sensor_msgs.msg import LaserScan, MultiEchoLaserScan, PointCloud2

from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.transport.frontend import FrontendNode
from planeslam_ros.sensors.messages import decode_scan


class LaserFrontendNode(FrontendNode):
    """A 2D laser's scans, in whichever form the publisher sends them."""

    SENSOR, TOPIC, KINDS, LIVE = "laser", "scan", (LaserScan, MultiEchoLaserScan, PointCloud2), ("laser.",)

    def decode(self, message: Any, base_from_sensor: Pose) -> Any:
        return decode_scan(message, base_from_sensor)
