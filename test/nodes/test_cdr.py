"""Our own reading and writing of CDR, against rclpy's."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, Twist
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from rosbags.typesys import Stores, get_typestore
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, Imu
from support import built
from tf2_msgs.msg import TFMessage

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.nodes.base import cdr, messages, raw
from planeslam_ros.nodes.base.transforms import link
from planeslam_ros.sensors.measurements import ImuSample
from planeslam_ros.sensors.messages import decode_imu, imu_sample, seconds, stamp_of

FRAMES = ["", "é", *("abcdefgh"[:length] for length in range(1, 9))]  # every alignment


@pytest.mark.parametrize("frame", FRAMES)
def test_links_are_written_and_read_as_rclpy_does(frame):
    rng = np.random.default_rng(len(frame))
    given = [(rng.uniform(-5, 2e9), frame, child, pose.from_vector(rng.normal(size=6))) for child in FRAMES]
    message = TFMessage(transforms=[messages.transform(*each) for each in given])
    links = [link(*each) for each in given]
    assert deserialize_message(raw.write_links(links), TFMessage) == message
    read = raw.read_links(serialize_message(message))
    assert [each[1:] for each in read] == [each[1:] for each in links]
    assert [each.stamp for each in read] == list(map(stamp_of, message.transforms))


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("orientation", [None, np.array([0.0, 0.6, 0.0, 0.8])])
def test_an_imu_sample_is_too_in_either_byte_order(frame, orientation):
    sample = ImuSample(12.25, np.array([0.1, 0.2, 0.3]), np.array([1.0, 2.0, 9.0]), orientation)
    message = deserialize_message(raw.write_imu(sample, frame), Imu)
    store, kind = get_typestore(Stores.ROS2_HUMBLE), "sensor_msgs/msg/Imu"
    little = serialize_message(message)
    big = bytes(store.serialize_cdr(store.deserialize_cdr(little, kind), kind, little_endian=False))
    samples = [decode_imu(message, np.eye(4))]
    for stamp, read_frame, numbers in map(raw.read_imu, (little, big)):
        assert read_frame == frame
        samples.append(imu_sample(stamp, numbers, np.eye(4)))
    for read in samples:
        assert (read.stamp, read.gyro.tolist(), read.accel.tolist()) == (12.25, [0.1, 0.2, 0.3], [1.0, 2.0, 9.0])
        assert np.array_equal(read.orientation, orientation)


@pytest.mark.parametrize("frame", FRAMES)
def test_an_image_is_written_as_rclpy_reads_it(frame):
    pixels = np.arange(30, dtype=np.uint16).reshape(3, 10)[:, ::2]
    image = deserialize_message(raw.write_image(1.5, frame, pixels, "16UC1"), Image)
    assert (image.header, image.height, image.width, image.step) == (messages.header(1.5, frame), 3, 5, 10)
    assert (image.encoding, image.data.tobytes()) == ("16UC1", pixels.tobytes())


@pytest.mark.parametrize("frame", FRAMES)
def test_poses_are_written_as_rclpy_reads_them(frame):
    place, twist = pose.planar(1.0, 2.0, 0.5), np.arange(6.0)
    of_place, of_twist = np.arange(72.0).reshape(2, 6, 6).transpose(0, 2, 1)
    expected = built.pose_with_covariance(place, of_place)
    stamped = deserialize_message(raw.write_pose(1.5, frame, place, of_place), PoseWithCovarianceStamped)
    assert (stamped.header, stamped.pose) == (messages.header(1.5, frame), expected)
    odometry = deserialize_message(
        raw.write_odometry(1.5, ("odom", frame), (place, of_place), (twist, of_twist)), Odometry
    )
    assert (odometry.header, odometry.child_frame_id, odometry.pose) == (messages.header(1.5, "odom"), frame, expected)
    assert odometry.twist.twist == Twist(linear=messages.vector(twist[:3]), angular=messages.vector(twist[3:]))
    assert np.array_equal(odometry.twist.covariance, of_twist.ravel())
    assert raw.read_odometry(serialize_message(odometry)) == link(1.5, "odom", frame, place)


def test_a_stamp_is_known_as_it_will_be_read():
    for stamp in np.random.default_rng(0).uniform(-1, 1, 50) * np.logspace(0, 9, 50):
        clock = deserialize_message(cdr.Writer().stamp(stamp).done(), Clock)
        assert cdr.as_sent(stamp) == seconds(clock.clock) == cdr.Reader(serialize_message(clock)).stamp()


def test_damaged_links_are_refused_or_read():
    rng, refused = np.random.default_rng(0), 0
    whole = raw.write_links([link(1.0, "odom", "base_link", np.eye(4))] * 2)
    for _ in range(300):
        damaged = np.frombuffer(whole, np.uint8)[: rng.choice([len(whole), rng.integers(1, len(whole))])].copy()
        damaged[rng.integers(len(damaged))] = rng.integers(256)
        try:
            assert len(raw.read_links(damaged.tobytes())) <= 2
        except PlaneslamError:
            refused += 1
    assert 100 < refused < 250
