"""Robots with a 2D laser, whose nodes start late, are killed, see the clock jump, and find themselves in a map."""

import os
import signal
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message
from std_msgs.msg import Float64MultiArray
from support import built
from support.robot import PATIENCE, Robot, between, positions, private_environment
from support.rounds import round_the_lab

from planeslam_ros import config
from planeslam_ros.cli.run import map_recording
from planeslam_ros.geometry import pose
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.inputs import BACKLOG, latched
from planeslam_ros.nodes.bringup.description import Process
from planeslam_ros.nodes.bringup.replay import command
from planeslam_ros.nodes.transport import wire
from planeslam_ros.odometry.outputs import FilterPose
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.results.store import load_map
from planeslam_ros.sensors.messages import pose_of, stamp_of
from planeslam_ros.simulation.bag import write_bag
from planeslam_ros.simulation.motion_sensors import Wheels
from planeslam_ros.simulation.route import Rest
from planeslam_ros.simulation.scanners import Laser

TRIP = round_the_lab(Laser())


def caught_up(robot, stamp):
    robot.wait(lambda: robot.odometry and stamp_of(robot.odometry[-1]) == pytest.approx(stamp, abs=1e-5))


def resume(robot, events):
    """Play at the sensor's pace until a frame gets through: DDS may take seconds to join a process's successor."""
    events, poses = iter(events), len(robot.odometry)
    for _, sensor, scan in events:
        robot.send(sensor, scan)
        robot.spin(1 / sensor.rate)
        if len(robot.odometry) > poses:
            caught_up(robot, scan.stamp)
            return robot.play(events)
    pytest.fail(robot.logs())


@pytest.mark.thorough
def test_an_odometry_that_begins_again_at_the_origin_is_told_and_one_that_goes_on_is_not(tmp_path):
    with Robot(tmp_path) as robot:
        robot.start("graph_optimizer")
        last = robot.listen(Odometry, "planeslam/odom_last", latched())
        for session, x, is_told in ((7, 4.0, False), (90, 5.0, False), (3, 0.0, True)):
            place = pose.planar(x, 0, 0)
            written = wire.filter_pose_message(FilterPose(session, 1.0, place, np.eye(4), np.eye(6)), "odom")
            robot.publish(wire.FILTER_POSE, deserialize_message(written, Float64MultiArray))
            robot.wait(lambda x=x: last and last[-1].child_frame_id and last[-1].pose.pose.position.x == x)
            assert ("has jumped by" in robot.logs()) == is_told
        assert "odom has jumped by 5.0 m" in robot.logs()


@pytest.mark.thorough
def test_any_node_can_start_late_or_be_killed(tmp_path):
    """The robot stands still while its front end, and then its odometry, are gone."""
    trip = replace(TRIP, route=replace(TRIP.route, steps=((12.4, 5.9), (9, 6), Rest(9), (8.6, 3), Rest(9), (12, 3.1))))
    events, stamps = list(trip.events()), []
    with Robot(tmp_path) as robot:
        robot.start("laser_frontend", "odometry")
        robot.mount(trip.sensors)
        stamps += robot.play(between(events, 0, 2))
        robot.start("graph_optimizer")
        stamps += robot.play(between(events, 2, 3))
        robot.kill("graph_optimizer")
        stamps += robot.play(between(events, 3, 6))
        caught_up(robot, stamps[-1])
        robot.kill("laser_frontend")
        robot.start("graph_optimizer", "laser_frontend")
        stamps += resume(robot, between(events, 6, 21))
        caught_up(robot, stamps[-1])
        assert robot.call("save_map").success
        robot.kill("odometry")
        robot.start("odometry")
        stamps += resume(robot, between(events, 21, 99))
        caught_up(robot, stamps[-1])
        assert set(robot.interrupt().values()) == {0} and "Traceback" not in robot.logs()

    trajectory = np.loadtxt(robot.out / "trajectory.tum")
    assert np.abs(trajectory[:, :1] - stamps).min(0).max() < 1e-5
    assert len({keyframe.session for keyframe in load_map(robot.out / "map.db").keyframes}) == 2
    assert trajectory_errors(trajectory, trip.truth()).ate_rmse < 0.06
    assert np.linalg.norm(np.diff(positions(robot.odometry), axis=0), axis=1).max() < 0.2


@pytest.mark.thorough
def test_a_node_that_falls_behind_drops_frames_and_counts_them(tmp_path):
    events = between(list(TRIP.events()), 0, 2.5)
    with Robot(tmp_path, **{"laser.mount": "0.2 0 0.35 0 0 0"}) as robot:
        robot.start("laser_frontend", "odometry")
        robot.play(events[:1])
        robot.wait(lambda: robot.odometry)
        robot.running["laser_frontend"].send_signal(signal.SIGSTOP)
        for _, sensor, scan in events[1:]:
            robot.send(sensor, scan)
        robot.running["laser_frontend"].send_signal(signal.SIGCONT)
        caught_up(robot, events[-1][2].stamp)
        nodes = ("laser_frontend", "odometry")
        robot.wait(lambda: len(robot.odometry) + sum(int(robot.figure(n, "dropped")) for n in nodes) == len(events))
        assert len(events) > 2 * BACKLOG


@pytest.mark.thorough
def test_in_slam_toolboxs_place_while_the_clock_jumps_both_ways(tmp_path):
    trip = round_the_lab(Laser(), Wheels(scale_error=0.1), seconds=9)
    events = between(list(trip.events()), 0, 9)
    with Robot(tmp_path, ("laser", "wheels"), publish_tf=False) as robot:
        robot.start()
        robot.mount(trip.sensors[:1])
        stamps = robot.play(between(events, 0, 3))
        stamps += robot.play(between(events, 3, 6), shift=-100.0)
        stamps += robot.play(between(events, 6, 9), shift=1000.0)
        caught_up(robot, stamps[-1])
        robot.wait(lambda: stamp_of(robot.poses[-1]) == stamp_of(robot.odometry[-1]))
        robot.wait(lambda: robot.figure("odometry", "aid") == "wheels")

        wheels = robot.links("odom", "base_link")
        assert len(wheels) == len(events) - len(stamps)  # the base's own, and none of ours
        _, odom_from_base = min(wheels, key=lambda link: abs(link[0] - stamps[-1]))
        by_tf = robot.links("map", "odom")[-1][1] @ odom_from_base
        assert by_tf == pytest.approx(pose_of(robot.poses[-1].pose.pose), abs=0.03)
        assert robot.odometry[-1].header.frame_id == "odom_planeslam"
        assert np.linalg.norm(np.diff(positions(robot.odometry), axis=0), axis=1).max() < 0.2
        assert robot.call("save_map").success
    assert len(np.loadtxt(robot.out / "trajectory.tum")) == len(stamps)
    assert "the stamps jumped" in (robot.out / "report.json").read_text()


@pytest.mark.thorough
def test_localises_in_a_stored_map_from_an_initial_pose(tmp_path):
    map_recording(write_bag(TRIP, tmp_path / "first"), tmp_path / "stored", config.load_settings())
    stored, again = tmp_path / "stored/map.db", round_the_lab(Laser(), seed=2)
    before, events = stored.read_bytes(), list(again.events())
    first = np.loadtxt(tmp_path / "stored/trajectory.tum")[0]
    map_from_world = pose.from_row(first[1:]) @ pose.inverse(TRIP.pose_at(first[0]))
    with Robot(tmp_path, map_file=str(stored), localize=True) as robot:
        robot.start()
        robot.mount(again.sensors)
        robot.wait(lambda: "not localised" in robot.status["graph_optimizer"].message)
        assert not robot.poses and not robot.links("map", "odom")

        def stand(start):
            """The robot stays where it is, and sees the same."""
            return robot.play((0, events[60][1], replace(events[60][2], stamp=start + k / 10)) for k in range(5))

        caught_up(robot, stand(100.0)[-1])
        truth = map_from_world @ again.pose_at(events[60][2].stamp)
        rough = built.pose_with_covariance(truth @ pose.planar(0.3, -0.2, 0.15), np.eye(6))
        robot.publish("initialpose", PoseWithCovarianceStamped(header=messages.header(0.0, "map"), pose=rough))
        robot.wait(lambda: robot.figure("graph_optimizer", "localised") == "True")
        stand(100.5)
        assert robot.wait(lambda: robot.poses)[-1].pose.covariance[0] < 0.2**2
        assert pose_of(robot.poses[-1].pose.pose) == pytest.approx(truth, abs=0.06)
    assert stored.read_bytes() == before


def test_a_run_that_mapped_nothing_leaves_its_folder_free(tmp_path):
    with Robot(tmp_path) as robot:
        robot.start("graph_optimizer")
        assert robot.interrupt() == {"graph_optimizer": 0}
    assert "not saved: nothing is mapped yet" in robot.logs() and not list(robot.out.iterdir())


@pytest.mark.parametrize(
    ("name", "parameters", "line"),
    [
        ("imu_fusion", {"imu.time_ofset": 0.1}, "did you mean imu.time_offset?"),
        ("graph_optimizer", {"output_dir": "/dev/null/results"}, "cannot write results to /dev/null/results"),
    ],
)
def test_a_node_that_cannot_start_says_why_in_one_line(name, parameters, line):
    ended = subprocess.run(
        command(Process(name, parameters)),
        env=os.environ | private_environment(),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert ended.returncode == 1 and line in ended.stderr and "Traceback" not in ended.stderr
