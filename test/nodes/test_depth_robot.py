"""A robot with a best-effort depth camera and a reliable IMU, in a namespace. All tests see its one trip."""

import array
import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticStatus
from rcl_interfaces.srv import DescribeParameters, GetParameters, SetParameters
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Image, Imu, PointCloud2
from std_msgs.msg import MultiArrayDimension, MultiArrayLayout, UInt8MultiArray
from support import built
from support.robot import Robot, between, positions
from support.rounds import round_the_lab

from planeslam_ros.cli.stored import StoredMap
from planeslam_ros.geometry import pose
from planeslam_ros.nodes.base.base_frame import BASE_FRAME
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.outputs.odom_link import SENDS_ODOM
from planeslam_ros.nodes.transport import wire
from planeslam_ros.nodes.transport.tables import unpacked
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.results.run_notes import CUT_SHORT
from planeslam_ros.results.store import load_map
from planeslam_ros.sensors.measurements import DepthImage
from planeslam_ros.sensors.messages import pose_of, stamp_of
from planeslam_ros.simulation import motion_sensors
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.pictures import Look

TRIP = round_the_lab(Kinect(shrink=4, rate=10, picture=Look()), motion_sensors.Imu(), seconds=12)
PAINT = (250, 120, 10)
RVIZ = yaml.safe_load((Path(__file__).parents[2] / "rviz/planeslam.rviz").read_text())["Visualization Manager"]
DISPLAY_TYPES = {
    "Map": "nav_msgs/msg/OccupancyGrid",
    "MarkerArray": "visualization_msgs/msg/MarkerArray",
    "Odometry": "nav_msgs/msg/Odometry",
    "Path": "nav_msgs/msg/Path",
    "PointCloud2": "sensor_msgs/msg/PointCloud2",
    "PoseWithCovariance": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "Grid": None,
    "TF": None,
}


class PaintedRobot(Robot):
    def send(self, sensor, measurement):
        if isinstance(measurement, DepthImage):
            colour = np.full((*measurement.depth.shape, 3), PAINT, np.uint8)
            self.publish("colour/image", built.picture(measurement.stamp + 0.01, "", colour, "rgb8"))
            self.publish("texture/image", built.texture(measurement.picture, sensor.frame))
        super().send(sensor, measurement)


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    """The camera starts before its transform is there. The lidar and the laser never start."""
    sensors, events = ("depth", "lidar", "laser", "imu"), list(TRIP.events())
    given = {"colour": True, "depth.max_range": 4}
    with PaintedRobot(tmp_path_factory.mktemp("robot"), sensors, "/robot2", best_effort=True, **given) as robot:
        robot.start()
        robot.early_save = robot.call("save_map")
        robot.send(*next(event for event in events if isinstance(event[2], DepthImage))[1:])
        robot.complaint = robot.wait(lambda: "transform" in (text := robot.status["depth_frontend"].message) and text)
        robot.mount(TRIP.sensors)
        for name, (kind,) in robot.node.get_topic_names_and_types():
            topic = name.removeprefix("/robot2/")
            if topic.startswith(("planeslam/", "map")) and topic not in robot.heard:
                package, _, message = kind.split("/")
                is_told_once = topic in (SENDS_ODOM, wire.NEEDS_GUESS)
                robot.listen(
                    getattr(import_module(f"{package}.msg"), message), topic, latched() if is_told_once else 200
                )
        robot.spin(0.5)
        robot.stamps, robot.rest = robot.play(between(events, 0, 8)), between(events, 8, 12)
        robot.saved = robot.call("save_map")
        robot.wait(lambda: len(robot.odometry) == len(robot.stamps))
        yield robot


def latest(robot, topic):
    return robot.wait(lambda: robot.heard[topic])[-1]


def test_a_late_transform_is_named_and_then_used(robot):
    assert "no transform from base_link to kinect2_ir_optical_frame; publish it or set depth.mount" in robot.complaint
    robot.wait(lambda: "no transform" not in robot.status["depth_frontend"].message)
    assert [stamp_of(message) for message in robot.odometry] == pytest.approx(robot.stamps, abs=1e-6)


def test_a_silent_topic_is_named_with_the_remedy(robot):
    status = robot.wait(lambda: (status := robot.status["laser_frontend"]).level == DiagnosticStatus.WARN and status)
    assert status.message.startswith("/robot2/scan is silent after 0 messages: nothing publishes it")


def test_diagnostics_count_frames_and_drops(robot):
    robot.wait(lambda: robot.figure("odometry", "processed") == str(len(robot.stamps)))
    assert (robot.figure("depth_frontend", "dropped"), robot.figure("odometry", "dropped")) == ("1", "0")
    assert robot.figure("odometry", "aid") == "imu"
    assert None not in (robot.figure("odometry", "rate_hz"), robot.figure("odometry", "latency_ms"))


def test_odometry_follows_the_truth_with_twist_and_covariance(robot):
    rows = [[stamp_of(message), *pose.to_row(pose_of(message.pose.pose))] for message in robot.odometry]
    assert trajectory_errors(np.array(rows), TRIP.truth()).ate_rmse < 0.05
    moving = robot.odometry[25]
    assert (moving.header.frame_id, moving.child_frame_id) == ("odom", "base_link")
    travel = np.linalg.norm(TRIP.pose_at(robot.stamps[26]) - TRIP.pose_at(robot.stamps[24]), axis=0)[3]
    assert moving.twist.twist.linear.x == pytest.approx(travel / 0.2, abs=0.1)
    assert np.linalg.eigvalsh(moving.pose.covariance.reshape(6, 6)).min() > 0


def test_range_flow_rests_once_the_imu_is_trusted(robot):
    guessed = [bool(guess.header.frame_id) for guess in robot.heard["planeslam/depth/guess"]]
    assert not latest(robot, wire.NEEDS_GUESS).data
    assert len(guessed) > 70 and not any(guessed[10:])


def test_tf_chains_to_the_pose_in_map(robot):
    robot.wait(lambda: stamp_of(robot.poses[-1]) == stamp_of(robot.odometry[-1]))
    robot.spin(0.2)
    (ahead, map_from_odom), (stamp, odom_from_base) = (
        robot.links("map", "odom")[-1],
        robot.links("odom", "base_link")[-1],
    )
    assert ahead == pytest.approx(stamp + 0.5, abs=1e-5)
    assert robot.poses[-1].header.frame_id == "map"
    assert map_from_odom @ odom_from_base == pytest.approx(pose_of(robot.poses[-1].pose.pose), abs=1e-6)


def test_the_fused_imu_is_level_in_the_base(robot):
    fused = latest(robot, "planeslam/imu")
    assert fused.header.frame_id == "base_link"
    assert np.hypot(fused.orientation.x, fused.orientation.y) < 0.05


def test_the_maps_are_published_and_latched(robot):
    robot.wait(lambda: len(latest(robot, "planeslam/path").poses) == len(load_map(robot.out / "map.db").keyframes))
    grid, cloud = latest(robot, "map"), latest(robot, "planeslam/cloud")
    colours = unpacked(np.frombuffer(cloud.data, np.float32)[3::4])
    assert set(grid.data) == {-1, 0, 100} and len(grid.data) == grid.info.width * grid.info.height
    assert np.median(colours, axis=0).tolist() == list(PAINT)
    assert {marker.ns for marker in latest(robot, "planeslam/graph").markers} >= {"keyframes", "links"}
    assert len(latest(robot, "planeslam/planes").markers) > 3
    late = []
    robot.node.create_subscription(type(grid), "map", late.append, latched())
    assert robot.wait(lambda: late)[0].header.frame_id == "map"


def test_every_published_message_survives_serialisation(robot):
    silent = {
        topic for topic, heard in robot.heard.items() if not heard and topic not in ("planeslam/corner", BASE_FRAME)
    }
    for topic in (topic for topic in silent if "/lidar/" not in topic and "/laser/" not in topic):
        latest(robot, topic)
    for message in (heard[-1] for heard in robot.heard.values() if heard):
        assert deserialize_message(serialize_message(message), type(message)) == message
    assert "Traceback" not in robot.logs()  # the nodes run with rclpy's check of every field


def test_rviz_shows_what_the_nodes_publish(robot):
    for display in RVIZ["Displays"]:
        plugins, _, name = display["Class"].partition("/")
        assert plugins == "rviz_default_plugins"
        if DISPLAY_TYPES[name]:
            topic = display["Topic"]
            (publisher,) = robot.node.get_publishers_info_by_topic(f"/robot2/{topic['Value']}")
            kept = publisher.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
            assert publisher.topic_type == DISPLAY_TYPES[name]
            assert topic["Durability Policy"] == ("Transient Local" if kept else "Volatile")
            assert (topic["Reliability Policy"], publisher.qos_profile.reliability) == (
                "Reliable",
                ReliabilityPolicy.RELIABLE,
            )
    (hint,) = (tool["Topic"]["Value"] for tool in RVIZ["Tools"] if tool["Class"].endswith("SetInitialPose"))
    assert robot.node.count_subscribers(hint) == 1


def test_subscriptions_match_their_publishers(robot):
    for topic, reliability in (
        ("depth/image", ReliabilityPolicy.BEST_EFFORT),
        ("imu/data", ReliabilityPolicy.RELIABLE),
    ):
        (subscriber,) = robot.node.get_subscriptions_info_by_topic(f"/robot2/{topic}")
        assert subscriber.qos_profile.reliability == reliability


def test_settings_are_parameters_with_descriptions_and_ranges(robot):
    def change(node, name, value):
        request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
        return robot.request(SetParameters, f"{node}/set_parameters", request).results[0]

    names = {"names": ["depth.max_range"]}
    described = robot.request(
        DescribeParameters, "depth_frontend/describe_parameters", DescribeParameters.Request(**names)
    )
    assert described.descriptors[0].description.endswith("[m]")
    assert described.descriptors[0].floating_point_range[0].to_value == 30.0
    given = robot.request(GetParameters, "depth_frontend/get_parameters", GetParameters.Request(**names))
    assert given.values[0].double_value == 4.0
    assert "must be less than" in change("depth_frontend", "depth.min_range", 5.0).reason
    assert not change("graph_optimizer", "output_dir", "elsewhere").successful
    assert change("graph_optimizer", "map.resolution", 0.125).successful
    robot.wait(lambda: latest(robot, "map").info.resolution == 0.125)
    assert change("depth_frontend", "depth.max_range", 4.25).successful


def test_save_map_answers_with_the_path_or_the_reason(robot):
    assert not robot.early_save.success and "nothing is mapped yet" in robot.early_save.message
    assert robot.saved.success and robot.saved.message == str(robot.out)
    report, trajectory = json.loads((robot.out / "report.json").read_text()), np.loadtxt(robot.out / "trajectory.tum")
    assert trajectory[:, 0] == pytest.approx(robot.stamps, abs=1e-5)
    assert report["frames"] == len(robot.stamps) and report["tracking_cpu_ms_per_frame"] > 0
    assert {"map.ply", "map.pgm", "map.db", "graph.g2o", "report.html"} <= set(report["outputs"])


def test_bad_messages_then_pause_reset_and_ctrl_c(robot):
    """This one ends the trip."""
    torn = Image(height=100, width=100, step=200, encoding="16UC1", data=array.array("B", bytes(7)))
    torn.header.frame_id = TRIP.sensors[0].frame
    numbered = MultiArrayLayout(dim=[MultiArrayDimension(label="7")])
    robot.publish("depth/image", torn)
    robot.publish("imu/data", Imu(angular_velocity_covariance=np.full(9, -1.0), header=torn.header))
    robot.publish("planeslam/motion", PointCloud2(width=3, height=1), 10)
    robot.publish("planeslam/keyframe", UInt8MultiArray(layout=numbered, data=array.array("B", b"not a keyframe")), 10)
    refusals = {"depth_frontend": "depth/image: ", "imu_fusion": "imu/data: ", "graph_optimizer": "keyframe: "}
    robot.wait(lambda: all(text in robot.status[name].message for name, text in refusals.items()))

    mapped = len(load_map(robot.out / "map.db").keyframes)
    assert robot.call("pause", True).success
    robot.play(between(robot.rest, 0, 2))
    robot.wait(lambda: len(load_map(robot.out / "map.db").keyframes) > mapped)
    assert StoredMap.read(robot.out).report()["warnings"][0] == CUT_SHORT  # were it killed now
    assert robot.call("reset").success and robot.call("pause", False).success
    stamps = robot.play(between(robot.rest, 2, 4))
    robot.wait(lambda: robot.figure("depth_frontend", "processed") == str(len(robot.stamps) + 40))
    assert set(robot.interrupt().values()) == {0} and "Traceback" not in robot.logs()

    assert CUT_SHORT not in StoredMap.read(robot.out).report()["warnings"]
    for text in ((robot.out / "config.yaml").read_text(), StoredMap.read(robot.out).notes["config.yaml"]):
        saved = yaml.safe_load(text)
        assert (saved["depth"]["max_range"], saved["map"]["resolution"]) == (4.25, 0.125)
    paused = load_map(robot.out / "before-reset-1/map.db").keyframes[mapped:]
    assert paused and not any(len(keyframe.points) for keyframe in paused)
    assert np.loadtxt(robot.out / "trajectory.tum")[:, 0] == pytest.approx(stamps, abs=1e-5)
    assert np.linalg.norm(np.diff(positions(robot.odometry), axis=0), axis=1).max() < 0.2
