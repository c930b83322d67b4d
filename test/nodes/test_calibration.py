"""The nodes calibrate an IMU that has no transform. All data is simulated."""

from dataclasses import replace

import pytest
from support.rigs import through_the_lab
from support.robot import Robot

from planeslam_ros.nodes.base.transforms import DISCOVERY_SECONDS
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.scanners import Laser
from planeslam_ros.simulation.sensor import EPOCH


@pytest.mark.thorough
def test_tracking_goes_on_without_it_shows_the_progress_and_takes_it_in(tmp_path):
    laser = Laser(beams=181)
    events = [
        (arrival, sensor, each if sensor is laser else replace(each, stamp=each.stamp + 0.7))
        for arrival, sensor, each in through_the_lab(laser, Imu(orientation=False), seconds=11).events()
    ]
    with Robot(tmp_path, ("laser", "imu")) as robot:
        robot.start("laser_frontend", "imu_fusion", "odometry")
        robot.mount([laser])
        robot.spin(DISCOVERY_SECONDS - 1)
        robot.play([event for event in events if event[0] < EPOCH + 3])
        robot.wait(lambda: "imu: turn left and right" in robot.told("odometry", "calibration"))
        assert robot.told("odometry", "aid") == "constant velocity"
        robot.play([event for event in events if event[0] >= EPOCH + 3])
        robot.wait(lambda: robot.told("odometry", "aid") == "imu")
        robot.wait(lambda: robot.told("odometry", "calibration") == "nothing to do")
        assert robot.logs().count("imu.time_offset=-0.") == 1 and "Traceback" not in robot.logs()
        assert not robot.links("base_link", "imu_link")
