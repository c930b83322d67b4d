"""A node's time, from a real /clock."""

import time

import pytest
import rclpy
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock
from support.robot import Robot

from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.clock import NodeClock


def test_simulated_time_is_heard_without_spinning_and_can_be_switched_on_and_off(tmp_path):
    with Robot(tmp_path) as robot:
        node = rclpy.create_node("timed", context=robot.node.context)
        robot.callback(node.destroy_node)
        clock = NodeClock(node)
        for simulated in (12.5, 3.25):
            assert clock.now() == pytest.approx(time.time(), abs=3600)
            node.set_parameters([Parameter("use_sim_time", value=True)])

            def is_heard(simulated=simulated):
                robot.publish("/clock", Clock(clock=messages.time(simulated)))
                return clock.now() == simulated

            assert robot.wait(is_heard) and clock.now() == simulated
            node.set_parameters([Parameter("use_sim_time", value=False)])
