"""All nodes in one process, with an IMU whose samples are taken once a frame. All tests see its one trip."""

import json
import os
import signal
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import yaml
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from support.robot import PATIENCE, Robot, between, end
from support.rounds import round_the_lab

from planeslam_ros.nodes.bringup import description, main
from planeslam_ros.nodes.bringup.replay import command
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.scanners import Laser

TRIP = round_the_lab(Laser(), Imu(), seconds=6)


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    with Robot(tmp_path_factory.mktemp("robot"), ("laser", "laser", "imu"), "/robot2") as robot:
        nodes = [replace(node, namespace="/robot2") for node in robot.described.values()]
        (together,) = description.in_one_process(nodes)
        with (robot.folder / "together.log").open("w") as log:
            child = robot.running["together"] = subprocess.Popen(command(together), stdout=log, stderr=log)
        robot.callback(end, child)
        robot.wait(
            lambda: robot.status.keys() == robot.described.keys() and robot.figure("odometry", "heard") == "True"
        )
        robot.mount(TRIP.sensors)
        robot.stamps = robot.play(between(list(TRIP.events()), 0, 5.95))
        robot.wait(lambda: len(robot.odometry) == len(robot.stamps))
        yield robot


def test_each_node_keeps_its_name_its_namespace_and_its_own_remappings(robot):
    names = {name for name, space in robot.node.get_node_names_and_namespaces() if space == "/robot2"}
    assert names == {"test", "laser_frontend", "laser_frontend_2", "imu_fusion", "odometry", "graph_optimizer"}
    assert [each.node_name for each in robot.node.get_subscriptions_info_by_topic("/robot2/scan_2")] == [
        "laser_frontend_2"
    ]


def test_the_imu_covers_every_frame(robot):
    robot.wait(lambda: robot.figure("odometry", "processed") == str(len(robot.stamps)))
    assert robot.figure("odometry", "aid") == "imu"
    assert float(robot.figure("imu_fusion", "cpu_seconds")) > 0


def test_a_hang_up_saves_every_frame_and_a_changed_parameter(robot):
    """This one ends the trip."""
    request = SetParameters.Request(parameters=[Parameter("imu.time_offset", value=0.002).to_parameter_msg()])
    assert robot.request(SetParameters, "imu_fusion/set_parameters", request).results[0].successful
    child = robot.running.pop("together")
    os.kill(child.pid, signal.SIGHUP)
    assert child.wait(PATIENCE) == 0 and "Traceback" not in robot.logs()
    trajectory = np.loadtxt(robot.out / "trajectory.tum")
    assert trajectory[:, 0] == pytest.approx(robot.stamps, abs=1e-5)
    assert trajectory_errors(trajectory, TRIP.truth()).ate_rmse < 0.03
    assert yaml.safe_load((robot.out / "config.yaml").read_text())["imu"]["time_offset"] == 0.002
    assert json.loads((robot.out / "report.json").read_text())["cpu_seconds"].keys() == robot.described.keys()


@pytest.mark.parametrize("line", [[], ["[1"], ['["rviz2"]'], ["[]"]])
def test_started_by_hand_it_says_how_to_start_it(monkeypatch, capsys, line):
    monkeypatch.setattr("sys.argv", ["together", *line])
    assert main.together() == 1
    assert "one_process:=true" in capsys.readouterr().err
