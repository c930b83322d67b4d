"""Several sensors of a kind, a joint and a base without base_link, through the nodes. All data is simulated."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support.robot import Robot, between, replay
from support.rounds import round_the_lab
from tf2_msgs.msg import TFMessage

from planeslam_ros.geometry import pose
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.bringup import description
from planeslam_ros.nodes.transport import sensor_messages
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.results.store import load_map
from planeslam_ros.sensors.measurements import WheelSample
from planeslam_ros.sensors.messages import pose_of, stamp_of
from planeslam_ros.simulation.bag import write_bag
from planeslam_ros.simulation.joints import Swinging
from planeslam_ros.simulation.motion_sensors import Wheels
from planeslam_ros.simulation.scanners import Laser


def test_a_list_of_topics_starts_a_front_end_for_each():
    remappings = {"scan": "front,rear", "depth/image": "a/depth/image,b/depth/image_raw/compressedDepth"}
    described = description.slam(["laser", "depth"], {}, remappings, "tracking")
    nodes = {process.title: process for process in described}
    assert [nodes[name].remappings["scan"] for name in ("laser_frontend", "laser_frontend_2")] == ["front", "rear"]
    assert nodes["depth_frontend_2"].remappings["depth/camera_info"] == "b/depth/camera_info"
    assert nodes["odometry"].parameters["further_sensors"] == "depth_2,laser_2"


@pytest.mark.thorough
def test_a_replay_uses_a_fixed_laser_and_one_on_a_joint_with_its_own_settings(tmp_path):
    rear = Laser(topic="/scan_rear", frame="rear", field=2.4, beams=200, mount=(-0.2, 0.0, 0.35, 0.0, 0.0, 3.14))
    trip, out = round_the_lab(Laser(field=2.4, beams=200), Swinging.of(rear), Wheels(), seconds=3), tmp_path / "out"
    ended = replay(write_bag(trip, tmp_path / "bag"), "--out", out, "--set", "laser.rear.max_range=4")
    assert ended.returncode == 0 and "Traceback" not in ended.stderr, ended.stderr
    trajectory = np.loadtxt(out / "trajectory.tum")
    assert len(trajectory) > 50 and trajectory_errors(trajectory, trip.truth()).ate_rmse < 0.01
    assert json.loads((out / "report.json").read_text())["warnings"] == []
    reaches = {True: 0.0, False: 0.0}
    for keyframe in load_map(out / "map.db").keyframes:
        place = keyframe.base_from_sensor[:3, 3]
        reaches[place[0] < 0] = max(reaches[place[0] < 0], np.linalg.norm(keyframe.points - place, axis=1).max())
    assert 3 < reaches[True] < 4.1 < reaches[False]


class RobotWithoutBaseLink(Robot):
    def send(self, sensor, measurement):
        if isinstance(measurement, WheelSample):
            self.publish("wheel/odom", sensor_messages.wheels(measurement, "wheel_odom", "chassis"))
        else:
            super().send(sensor, measurement)


@pytest.mark.thorough
def test_the_wheels_child_frame_is_every_nodes_base_and_two_lasers_may_share_a_topic(tmp_path):
    front = Laser(field=2.4, beams=200)
    rear = replace(front, topic="/scan_rear", frame="rear", mount=(-0.2, 0.0, 0.35, 0.0, 0.0, 3.14))
    trip = round_the_lab(front, rear, Wheels(), seconds=3)
    events = between(list(trip.events()), 0, 2.5)
    with RobotWithoutBaseLink(tmp_path, ("laser", "wheels")) as robot:
        robot.start()
        links = [messages.transform(0.0, "chassis", each.frame, each.base_from_sensor) for each in (front, rear)]
        robot.publish("/tf_static", TFMessage(transforms=links), latched())
        wheels = next(measurement for _, _, measurement in events if isinstance(measurement, WheelSample))
        robot.wait(lambda: robot.send(None, wheels) or robot.spin(0.1) or "frames.base=chassis" in robot.logs())
        robot.spin(1.0)
        stamps = robot.play(events)
        robot.wait(lambda: robot.figure("odometry", "aid") == "wheels" and len(robot.odometry) >= len(stamps) - 2)
        first, last = robot.odometry[0], robot.odometry[-1]
        truth = pose.inverse(trip.pose_at(stamp_of(first))) @ trip.pose_at(stamp_of(last))
        assert pose.inverse(pose_of(first.pose.pose)) @ pose_of(last.pose.pose) == pytest.approx(truth, abs=0.02)
        assert last.child_frame_id == "chassis" and robot.links("odom", "chassis") and robot.links("map", "odom")
        assert robot.logs().count("frames.base=chassis") == 1 and "Traceback" not in robot.logs()
