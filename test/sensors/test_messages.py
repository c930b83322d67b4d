import numpy as np
import pytest
from support import ros_messages as ros

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.sensors import messages

ABSENT = [-1.0] + [0.0] * 8


def test_ranges_come_out_by_rep_117():
    sent = [2.0, 0.0, 0.02, -np.inf, np.nan, np.inf, 10.0, 11.0]
    scan = messages.decode_scan(ros.scan(sent), np.eye(4))
    np.testing.assert_array_equal(scan.ranges, [2.0, np.nan, np.nan, np.nan, np.nan, np.inf, np.inf, np.inf])


@pytest.mark.parametrize("beams", [897, 898, 719])
def test_the_count_of_beams_is_the_messages_own(beams):
    scan = messages.decode_scan(ros.scan([1.0] * beams, angle_increment=0.007), np.eye(4))
    assert (len(scan.ranges), scan.angle_increment) == (beams, 0.007)


def test_a_scan_in_degrees_is_refused_and_absurd_beam_times_are_ignored():
    with pytest.raises(PlaneslamError, match="not in radians"):
        messages.decode_scan(ros.scan(view=180.0), np.eye(4))
    assert messages.decode_scan(ros.scan(time_increment=0.1), np.eye(4)).time_increment == 0


def test_an_orientation_is_passed_on_only_if_there_is_one():
    given = messages.decode_imu(ros.imu(gyro=(1, 2, 3), orientation=(0, 0, 0, 1)), np.eye(4))
    assert (given.gyro.tolist(), given.accel.tolist(), given.orientation.tolist()) == (
        [1, 2, 3],
        [0, 0, 9.81],
        [0, 0, 0, 1],
    )
    assert messages.decode_imu(ros.imu(), np.eye(4)).orientation is None
    assert (
        messages.decode_imu(ros.imu(orientation=(0, 0, 0, 1), orientation_covariance=ABSENT), np.eye(4)).orientation
        is None
    )


def test_an_imu_topic_with_only_the_gyro_is_refused():
    with pytest.raises(PlaneslamError, match="lack the rate or the acceleration"):
        messages.decode_imu(ros.imu(linear_acceleration_covariance=ABSENT), np.eye(4))


def test_wheels_tell_the_pose_of_the_base_and_not_of_their_child_frame():
    sample = messages.decode_wheels(ros.odometry(x=1.0, yaw=np.pi / 2), pose.planar(0.3, 0, 0))
    np.testing.assert_allclose(sample.odom_from_base, pose.planar(1.0, 0.3, np.pi / 2), atol=1e-12)
    with pytest.raises(PlaneslamError, match="not finite"):
        messages.decode_wheels(ros.odometry(x=np.nan), np.eye(4))
