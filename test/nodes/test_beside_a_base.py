"""Robots whose base has a TF tree of its own, and drivers that are loud on TF. All data is simulated."""

from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from rcl_interfaces.msg import Log
from rcl_interfaces.srv import GetParameters
from rclpy.serialization import serialize_message
from rclpy.time import Time
from support.robot import Robot, between
from support.rounds import round_the_lab
from tf2_msgs.msg import TFMessage

from planeslam_ros import limits
from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.nodes.base import messages, raw, static_links, upstream
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.base.transforms import QUEUE, Transforms, link
from planeslam_ros.sensors.measurements import WheelSample
from planeslam_ros.sensors.messages import pose_of, stamp_of
from planeslam_ros.settings import Settings
from planeslam_ros.simulation.motion_sensors import Wheels
from planeslam_ros.simulation.scanners import Laser

TRIP = round_the_lab(Laser(), Wheels(), seconds=7)
FOOTPRINT_FROM_BASE = pose.from_vector(np.array([0.15, 0.0, 0.1, 0.0, 0.0, 0.0]))
FAR_OFF = pose.planar(3.0, -2.0, 1.0)  # the base has driven before planeslam starts


class RobotWithFootprint(Robot):
    """Its base sends odom -> base_footprint while `driving`."""

    driving = False

    def describe(self):
        laser = TRIP.sensors[0]
        self.static = [
            messages.transform(0.0, "base_footprint", "base_link", FOOTPRINT_FROM_BASE),
            messages.transform(0.0, "base_link", laser.frame, laser.base_from_sensor),
        ]
        self.publish("/tf_static", TFMessage(transforms=self.static), latched())

    def send(self, sensor, measurement):
        if not isinstance(measurement, WheelSample):
            super().send(sensor, measurement)
        elif self.driving:
            place = FAR_OFF @ measurement.odom_from_base @ pose.inverse(FOOTPRINT_FROM_BASE)
            link = messages.transform(measurement.stamp, "odom", "base_footprint", place)
            self.publish("/tf", TFMessage(transforms=[link]))

    def drive(self, start, end):
        """Returns how far tf2, which hears all that is sent meanwhile, has the robot from its pose in map."""
        self.spin(0.3)
        self.heard["/tf"].clear()
        last = self.play(between(list(TRIP.events()), start, end))[-1]
        self.wait(lambda: self.poses and stamp_of(self.poses[-1]) > last - 0.15)
        self.spin(0.3)
        buffer = upstream.Buffer()
        for each in self.static:
            buffer.set_transform_static(each, "test")
        for each in (each for message in self.heard["/tf"] for each in message.transforms):
            buffer.set_transform(each, "test")
        told = self.poses[-3]
        by_tf = buffer.lookup_transform_core("map", "base_link", Time.from_msg(told.header.stamp))
        return np.abs(pose.difference(pose_of(by_tf.transform), pose_of(told.pose.pose))).max()

    def says(self, node, text):
        return self.wait(lambda: text in self.status[node].message)


@pytest.mark.thorough
def test_odom_holds_the_root_until_a_base_sends_it_and_then_planeslam_gives_way(tmp_path):
    with RobotWithFootprint(tmp_path, ("laser", "wheels")) as robot:
        robot.start()
        robot.describe()
        robot.wait(lambda: "odom -> base_footprint is sent" in robot.logs())
        robot.play(between(list(TRIP.events()), 0, 0.5))
        robot.wait(lambda: robot.poses)  # with no further frame, however late the map places these
        assert robot.drive(0.5, 2) < 0.01
        assert robot.links("odom", "base_footprint") and not robot.links("odom", "base_link")
        assert robot.told("odometry", "aid") == "constant velocity"  # our own link is not taken for the wheels'

        robot.driving = True
        robot.play(between(list(TRIP.events()), 2, 3))
        robot.says("odometry", "another node sends odom -> base_footprint on TF, so planeslam leaves that link to it")
        assert robot.drive(3, 5) < 0.03
        assert robot.odometry[-1].header.frame_id == "odom_planeslam"
        robot.wait(lambda: robot.figure("odometry", "aid") == "wheels")
        first, last = robot.poses[0], robot.poses[-1]
        travel = pose.inverse(pose_of(first.pose.pose)) @ pose_of(last.pose.pose)
        assert travel == pytest.approx(
            pose.inverse(TRIP.pose_at(stamp_of(first))) @ TRIP.pose_at(stamp_of(last)), abs=0.05
        )
        asked = robot.request(GetParameters, "odometry/get_parameters", GetParameters.Request(names=["publish_tf"]))
        assert asked.values[0].bool_value is False

        assert "on TF too" not in robot.logs()
        robot.publish("/tf", TFMessage(transforms=[messages.transform(stamp_of(last), "map", "odom", FAR_OFF)]))
        robot.says("graph_optimizer", "another node sends map -> odom on TF too")
        assert "Traceback" not in robot.logs()


@pytest.mark.thorough
def test_an_explicit_publish_tf_stands_and_the_rival_is_named(tmp_path):
    with RobotWithFootprint(tmp_path, publish_tf=True) as robot:
        robot.driving = True
        robot.start("laser_frontend", "odometry")
        robot.describe()
        robot.play(between(list(TRIP.events()), 0, 1))
        robot.says("odometry", "another node sends odom -> base_footprint on TF too")
        robot.driving = False
        robot.spin(0.3)
        robot.heard["/tf"].clear()
        stamps = robot.play(between(list(TRIP.events()), 1, 2))
        robot.wait(lambda: len(robot.links("odom", "base_footprint")) >= len(stamps))
        assert robot.odometry[-1].header.frame_id == "odom"


@pytest.mark.thorough
def test_a_driver_that_floods_tf_static_hides_no_mount_and_a_changed_one_is_taken(tmp_path):
    laser = TRIP.sensors[0]
    scan = next(measurement for _, sensor, measurement in TRIP.events() if sensor is laser)
    with Robot(tmp_path) as robot:
        mounts = robot.listen(PoseStamped, "planeslam/laser/mount", latched())

        def is_used(sensor):
            robot.send(sensor, scan)
            robot.spin(0.1)
            return mounts and np.allclose(pose_of(mounts[-1].pose), sensor.base_from_sensor)

        flood = robot.node.create_publisher(TFMessage, "/tf_static", latched())
        quiet = robot.node.create_publisher(TFMessage, "/tf_static", latched())
        robot.start("laser_frontend", "odometry")
        for sensor in (laser, replace(laser, mount=(0.0, 0.3, 0.2, 0.0, 0.0, 1.0)), laser):
            link = messages.transform(0.0, "base_link", sensor.frame, sensor.base_from_sensor)
            quiet.publish(TFMessage(transforms=[link]))
            for k in range(2 * QUEUE):
                flood.publish(TFMessage(transforms=[messages.transform(k / 100, "camera", "lens", FAR_OFF)]))
            assert robot.wait(partial(is_used, sensor))


@pytest.mark.thorough
def test_a_node_that_hears_too_many_frames_warns_once_and_still_finds_its_mount(tmp_path):
    laser = TRIP.sensors[0]
    scan = next(measurement for _, sensor, measurement in TRIP.events() if sensor is laser)
    links = [messages.transform(0.0, "base_link", f"tag_{k}", FAR_OFF) for k in range(limits.FRAMES.most + 50)]
    links.append(messages.transform(0.0, "base_link", laser.frame, laser.base_from_sensor))
    with Robot(tmp_path) as robot:
        mounts = robot.listen(PoseStamped, "planeslam/laser/mount", latched())
        said = robot.listen(Log, "/rosout", latched(1000))
        flood = robot.node.create_publisher(TFMessage, "/tf_static", latched())
        flood.publish(TFMessage(transforms=links))
        robot.start("laser_frontend", "odometry")

        def warnings():
            return [line for line in said if line.name.endswith("laser_frontend") and "10,000 frames" in line.msg]

        def is_used():
            robot.send(laser, scan)
            robot.spin(0.1)
            return mounts

        assert robot.wait(warnings) and robot.wait(is_used)
        np.testing.assert_allclose(pose_of(mounts[-1].pose), laser.base_from_sensor, atol=1e-9)
        assert len(warnings()) == 1


def test_a_mount_that_was_static_and_begins_to_move_is_followed_from_the_next_tick_on():
    node = mock.Mock(settings=Settings(), notices=Notices())
    node.listen.side_effect = lambda *_, **__: mock.Mock()
    transforms, waiting = Transforms(node), []
    transforms.moving.drain.side_effect = lambda: waiting and transforms._take(waiting.pop())

    def mount_after(stamp, x):
        waiting.append(raw.write_links([link(stamp, "base_link", "laser", pose.planar(x, 0, 0))]))
        return transforms.mount("laser", "laser", stamp)[0, 3]

    transforms._take_static(raw.write_links([link(0.0, "base_link", "laser", pose.planar(1, 0, 0))]))
    assert [transforms.mount("laser", "laser", 1.0)[0, 3], mount_after(2.0, 2)] == [1, 1]
    node.every_tick.call_args.args[0]()
    assert [mount_after(3.0, 3), mount_after(4.0, 4)] == [3, 4]


def test_past_the_limit_only_the_frames_that_are_looked_up_are_kept(monkeypatch):
    monkeypatch.setattr(limits, "FRAMES", replace(limits.FRAMES, most=20))
    logged = []
    transforms = Transforms(mock.Mock(settings=Settings(), notices=Notices(logged.append)))

    def sent(*pairs):
        return raw.write_links([raw.TfLink(1.0, *pair, (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)) for pair in pairs])

    for _ in range(2):
        transforms._take(sent(*(("base_link", f"tag_{k}") for k in range(50)), ("base_link", "mast")))
        assert len(transforms.parents) == 19
    transforms._take_static(sent(("head", "laser"), ("mast", "head"), ("map", "shelf")))
    assert transforms.lookup("base_link", "laser") is None
    transforms._take(sent(("base_link", "tag_99"), ("base_link", "mast"), ("odom", "base_link")))
    assert transforms.lookup("odom", "laser")[0, 3] == pytest.approx(4.0)
    assert len(transforms.parents) == 19 + 4
    assert len(logged) == 1 and "limit of 20 frames" in logged[0]


def test_static_links_that_are_only_stamped_anew_are_not_decoded_again():
    def sent(stamp, place):
        links = [messages.transform(stamp, "camera", child, place) for child in ("colour", "infrared")]
        return serialize_message(TFMessage(transforms=links))

    links, first = static_links.StaticLinks(), sent(1.7e9, FAR_OFF)
    assert len(links.changes(first)) == 2
    restamped = first.replace(first[8:16], sent(1.7e9 + 0.01, FAR_OFF)[8:16])
    with mock.patch.object(static_links, "read_links") as decode:
        assert restamped != first and not links.changes(restamped) and not decode.called
    assert len(links.changes(sent(1.7e9, np.eye(4)))) == len(links.changes(first)) == 2
