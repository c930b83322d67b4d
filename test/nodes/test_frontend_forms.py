"""The laser's front end takes a scan in whichever form its publisher sends it."""

import array
from functools import partial

import numpy as np
import pytest
from sensor_msgs.msg import LaserEcho, MultiEchoLaserScan, PointCloud2
from support import forms
from support.robot import Robot
from support.rounds import round_the_lab

from planeslam_ros.api import Notices, load_settings
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.transport import sensor_messages
from planeslam_ros.nodes.transport.tables import Table
from planeslam_ros.sensors.points import coordinates, records
from planeslam_ros.simulation.scanners import Laser

LASER = Laser()


def cloud(scan):
    points = coordinates(forms.scan_table(scan))
    return Table(np.float32, x=1, y=1, z=1).cloud(messages.header(scan.stamp + 1, LASER.frame), points)


def echoes(scan):
    plain = sensor_messages.scan(scan, LASER.frame)
    names = ("header", "angle_min", "angle_increment", "time_increment", "range_min", "range_max")
    beams = [LaserEcho(echoes=array.array("f", (each, each + 1))) for each in plain.ranges]
    return MultiEchoLaserScan(ranges=beams, **{name: getattr(plain, name) for name in names})


def is_answered(robot, message, heard):
    """Send it once more: the node takes a moment to follow its publisher's type."""
    robot.publish("scan", message)
    return heard and heard[-1].header.stamp.sec == message.header.stamp.sec


@pytest.mark.thorough
def test_the_lasers_front_end_observes_the_same_from_every_form(tmp_path):
    scan = next(round_the_lab(LASER).measurements())
    expected = LaserFrontend(load_settings().laser, Notices()).process(scan).points
    with Robot(tmp_path) as robot:
        heard = robot.listen(PointCloud2, "planeslam/laser/points")
        robot.start("laser_frontend", "odometry")
        robot.mount([LASER])
        for message in (echoes(scan), cloud(scan)):
            robot.wait(partial(is_answered, robot, message, heard))
            np.testing.assert_allclose(coordinates(records(heard[-1])), expected, atol=1e-3)
            robot.node.destroy_publisher(robot.publishers.pop("scan"))
