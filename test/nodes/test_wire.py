"""What passes between the nodes, without DDS."""

from dataclasses import fields, replace

import numpy as np
import pytest
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import Float64MultiArray
from support import built
from support.rounds import round_the_lab

from planeslam_ros import config
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.frontend.depth.frontend import DepthFrontend
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.outputs import markers
from planeslam_ros.nodes.transport import sensor_messages, wire
from planeslam_ros.nodes.transport.motion import read_motion, write_motion
from planeslam_ros.nodes.transport.tables import Table
from planeslam_ros.odometry.outputs import Degeneracy, FilterPose
from planeslam_ros.sensors.clouds import CloudDecoder
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.measurements import Camera
from planeslam_ros.sensors.messages import decode_scan, stamp_of
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.pictures import Look
from planeslam_ros.simulation.scanners import Laser, Vlp16

SETTINGS = config.load_settings()


def sent(message):
    return deserialize_message(serialize_message(message), type(message))


def relayed(serialised, kind):
    """As rclpy reads the message and writes it again."""
    return serialize_message(deserialize_message(serialised, kind))


def measurements(sensor):
    return list(round_the_lab(sensor, seconds=0.3).measurements())


@pytest.fixture(scope="module")
def observations():
    camera, images = DepthFrontend(SETTINGS.depth, Notices()), measurements(Kinect(shrink=4))
    colour = np.random.default_rng(0).integers(0, 256, (50, 60, 3), np.uint8)
    camera.process(images[0])
    scan = measurements(Laser(max_range=4.0))[0]
    return {
        "coloured": camera.process(replace(images[1], colour=colour)),
        "empty": camera.process(replace(images[2], depth=0 * images[2].depth)),
        "with clear rays": LaserFrontend(SETTINGS.laser, Notices()).process(scan),
    }


def through(observation, previous=1.5, expected=1.5):
    written = wire.observation_parts(observation, "base_link", previous)
    parts = tuple(map(wire.RawPart.of, map(relayed, written, wire.PARTS.values())))
    return wire.observation(observation.sensor, parts, observation.base_from_sensor, expected)


@pytest.mark.parametrize("kind", ["coloured", "empty", "with clear rays"])
def test_an_observation_arrives_as_it_left(observations, kind):
    left = observations[kind]
    arrived = through(left)
    assert bool(len(left.clear)) == (kind == "with clear rays") and bool(len(left.points)) == (kind != "empty")
    assert arrived.stamp == left.stamp and np.array_equal(arrived.colours, left.colours)
    for name in ("points", "normals", "times", "noise", "labels", "clear"):
        ours, theirs = getattr(arrived, name), getattr(left, name)
        assert np.array_equal(ours, theirs) and ours.dtype == theirs.dtype
        assert ours.flags.c_contiguous and ours.flags.writeable  # or numba would compile again, live
    for field in fields(left.facets):
        assert np.array_equal(getattr(arrived.facets, field.name), getattr(left.facets, field.name))


def test_the_firing_order_arrives_as_it_left(observations):
    left = observations["with clear rays"]
    firing = replace(left.firing, stamp=left.stamp + 0.05)
    arrived = through(replace(left, firing=firing)).firing
    assert np.array_equal(arrived.shares, firing.shares) and arrived.timing == firing.timing
    assert (arrived.seconds, arrived.stamp - left.stamp) == pytest.approx((firing.seconds, 0.05), abs=1e-6)
    assert through(observations["coloured"]).firing is None


def test_a_guess_holds_only_from_the_observation_that_it_starts_at(observations):
    left = observations["coloured"]
    assert through(left).guess.previous_from_base == pytest.approx(left.guess.previous_from_base)
    assert np.array_equal(through(left).guess.covariance, left.guess.covariance)
    assert through(left, previous=11.5).guess is None


def test_motion_arrives_as_it_left():
    imu = np.arange(21.0).reshape(3, 7)
    wheels = np.array([[stamp, *pose.to_row(pose.planar(stamp, 2, 0.3))] for stamp in (1.0, 2.0)])
    for left in (Motion(imu, wheels, np.ones(3)), Motion(imu), Motion(wheels=wheels)):
        arrived = read_motion(relayed(write_motion(left, "base_link"), PointCloud2))
        assert all(np.array_equal(getattr(arrived, f.name), getattr(left, f.name)) for f in fields(left))
    with pytest.raises(PlaneslamError, match="out of order"):
        read_motion(write_motion(Motion(imu[::-1]), "base_link"))


@pytest.mark.parametrize(("aid", "place"), [("imu", (0, 0)), ("imu", (1, 4)), ("wheels", (0, 0)), ("wheels", (1, 7))])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_motion_that_is_not_finite_is_refused(aid, place, value):
    motion = Motion(np.arange(14.0).reshape(2, 7), np.arange(16.0).reshape(2, 8))
    getattr(motion, aid)[place] = value
    with pytest.raises(PlaneslamError, match="only planeslam's own nodes"):
        read_motion(write_motion(motion, "base_link"))


@pytest.mark.parametrize("odom", ["o", "od", "odo", "odom", "robot/odom", "/odom_x"])
def test_the_filter_s_pose_arrives_as_it_left(odom):
    left = FilterPose(7, 12.5, pose.planar(1, 2, 3), pose.planar(4, 5, 6), np.arange(36.0).reshape(6, 6))
    message = deserialize_message(wire.filter_pose_message(left, odom), Float64MultiArray)
    assert [(each.label, each.size) for each in message.layout.dim] == [(f"{odom}@7", len(message.data))]
    name, arrived = wire.filter_pose(serialize_message(message))
    assert name == odom
    assert all(np.array_equal(getattr(arrived, f.name), getattr(left, f.name)) for f in fields(left))
    with pytest.raises(PlaneslamError, match="not valid"):
        wire.filter_pose(wire.filter_pose_message(replace(left, odom_from_base=np.diag([1.0, 1, -1, 1])), odom))
    with pytest.raises(PlaneslamError, match="not laid out"):
        wire.filter_pose(serialize_message(Float64MultiArray(data=message.data)))


def test_a_table_of_other_fields_is_refused():
    other = Table(np.float64, stamp=1, gyro=3, accel=3, level=3, wheels=7, imu_rotation=4)
    with pytest.raises(PlaneslamError, match="same planeslam in every node"):
        read_motion(other.write(1.0, "base_link", np.zeros((2, other.width))))


def test_a_damaged_observation_is_refused_or_safe_for_the_kernels(observations):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(200):
        parts = list(wire.observation_parts(observations["with clear rays"], "base_link", 0.0))
        victim = rng.integers(2)
        data = np.frombuffer(parts[victim], np.uint8).copy()
        data[rng.integers(len(data), size=3)] = rng.integers(256, size=3)
        parts[victim] = data[: len(data) - 8 * (rng.random() < 0.1)].tobytes()
        try:
            arrived = wire.observation("laser", tuple(map(wire.RawPart.of, parts)), np.eye(4), 0.0)
        except PlaneslamError:
            refused += 1
        else:
            assert np.isfinite(arrived.points).all() and -1 <= arrived.labels.min() <= arrived.labels.max() < len(
                arrived.facets
            )
    assert 20 < refused < 200


def test_the_player_sends_what_the_decoders_read_back():
    image = measurements(Kinect(shrink=4))[0]
    image = replace(image, units_per_metre=5000.0, camera=Camera(90.0, 91.0, 60.0, 50.0, (0.1, 0.2, 0.0, 0.0, 0.3)))
    decoder = DepthDecoder(SETTINGS.depth, Notices())
    decoder.set_info(sent(built.camera_info(image, "camera")))
    read = decoder.decode(sent(built.depth(image, "camera")), np.eye(4))
    assert read.camera == image.camera
    assert np.nan_to_num(read.depth) / read.units_per_metre == pytest.approx(image.depth / 5000)

    sweep = measurements(Vlp16(firings=100))[0]
    read = CloudDecoder(Notices()).decode(sent(sensor_messages.cloud(sweep, "lidar")), np.eye(4))
    assert np.array_equal(read.points, sweep.points, equal_nan=True) and np.array_equal(read.rings, sweep.rings)
    assert read.times == pytest.approx(sweep.times)

    scan = measurements(Laser())[0]
    read = decode_scan(sent(sensor_messages.scan(scan, "laser")), np.eye(4))
    assert np.array_equal(read.ranges, scan.ranges, equal_nan=True) and read.stamp == scan.stamp


def test_stamps_keep_their_precision():
    for stamp in (0.0, 0.9999999999, 1_700_000_000.123456):
        assert stamp_of(type("Stamped", (), {"header": messages.header(stamp, "")})) == pytest.approx(stamp, abs=1e-6)


def test_free_directions_are_arrows_that_replace_the_last():
    along = np.array([[1, 0, 0]], np.float32)
    shown = sent(markers.free_directions(messages.header(1.0, "base_link"), Degeneracy(along, along[:0], along[0])))
    clearing, *arrows = shown.markers
    assert clearing.action == clearing.DELETEALL
    assert [arrow.points[1].x for arrow in arrows] == [1.0, -1.0]


def test_a_texture_arrives_as_it_left_and_a_late_one_keeps_its_time():
    left = DepthFrontend(SETTINGS.depth, Notices()).process(measurements(Kinect(shrink=4, picture=Look()))[0])
    message = deserialize_message(wire.texture_image(left, left.texture), Image)
    arrived = wire.texture(message, left.stamp + 0.1)
    assert (arrived.lead, arrived.depth_lead) == pytest.approx((-0.1, -0.1), abs=1e-6)
    assert arrived.pinhole == pytest.approx(left.texture.pinhole)
    for name in ("brightness", "inverse_depth"):
        assert np.array_equal(getattr(arrived, name), getattr(left.texture, name))
    message.height += 1
    with pytest.raises(PlaneslamError, match="not laid out"):
        wire.texture(message, left.stamp)
