"""A camera with an infrared image and no IMU, through the nodes, in a simulated corridor that is bare of shape."""

from dataclasses import replace

import numpy as np
import pytest
from sensor_msgs.msg import Image
from support import built
from support.robot import Robot, positions
from support.textures import walk

from planeslam_ros.geometry import pose
from planeslam_ros.simulation.pictures import Look

WALK = replace(walk(Look()), seconds=8.0)


class InfraredRobot(Robot):
    """As kinect2_bridge does, it sends the picture after the depth."""

    def send(self, sensor, measurement):
        super().send(sensor, measurement)
        if measurement.picture is not None:
            self.publish("texture/image", built.texture(measurement.picture, sensor.frame))


@pytest.mark.thorough
def test_texture_holds_the_robot_where_it_stops_and_no_pose_waits_for_a_picture(tmp_path):
    events = list(WALK.events())
    gap = [(arrival, sensor, replace(image, picture=None)) for arrival, sensor, image in events[:8]]
    with InfraredRobot(tmp_path, ("depth",)) as robot:
        robot.start("depth_frontend", "odometry")
        robot.mount(WALK.sensors)
        robot.publish("texture/image", Image(encoding="what"))
        for event in [*gap, *events[8:]]:
            count = len(robot.odometry)
            robot.send(*event[1:])
            robot.wait(lambda count=count: len(robot.odometry) > count)
        robot.wait(lambda: robot.figure("odometry", "filled by") == "texture")
        assert robot.figure("odometry", "aid") == "constant velocity"
        true = pose.inverse(WALK.pose_at(events[0][2].stamp)) @ WALK.pose_at(events[-1][2].stamp)
        assert np.linalg.norm(positions(robot.odometry)[-1] - true[:3, 3]) < 0.15
