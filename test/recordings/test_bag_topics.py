import numpy as np
import pytest
from support import ros_messages as ros
from support.bag_files import camera_walk, fingerprint, read, write_bag

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.sensors.measurements import DepthImage, ImuSample, Scan, Sweep, WheelSample

T0 = ros.T0
DEPTH = ros.depth_scene()
CAMERA = {"/depth/image": ros.image(DEPTH), "/depth/camera_info": ros.camera_info()}
LIDAR = {"/points": ros.cloud(ros.velodyne_table())}
LASER = {"/scan": ros.scan()}
MOUNTS = {
    "/tf_static": ros.transforms(
        ("base_link", "camera", 0, 0, 1, *ros.OPTICAL),
        ("base_link", "velodyne", 0.2),
        ("base_link", "laser", 0.3),
        ("base_link", "imu_link", 0.4),
        ("base_footprint", "base_link", 0, 0, 0.1),
    )
}


@pytest.fixture
def reading(tmp_path):
    """Reads a bag of (time, topic, message), or of one message a topic."""
    names = iter(range(99))

    def through_a_bag(events, overrides=None, form="mcap"):
        events = [(T0, *pair) for pair in events.items()] if isinstance(events, dict) else events
        return read(write_bag(tmp_path / f"bag{next(names)}", events, form), overrides)

    return through_a_bag


@pytest.mark.parametrize("variant", [{"prefix": "/robot2"}, {"slash": "/"}])
def test_namespaces_and_leading_slashes_change_nothing(reading, variant):
    assert fingerprint(reading(camera_walk(**variant)).measurements) == fingerprint(reading(camera_walk()).measurements)


def test_start_counts_from_the_beginning_and_earlier_calibration_applies(reading):
    events = [event for event in camera_walk(frames=60) if "info" not in event[1] or event[0] == T0]
    got = reading(events, {"input.start": 4.95, "input.duration": 0.5}, "ros1")
    assert [round(image.stamp - T0, 3) for image in got.of(DepthImage)] == [5.0, 5.1, 5.2, 5.3, 5.4]
    assert got.of(DepthImage)[0].base_from_sensor[2, 3] == 1
    assert abs(got.recording.frames - 5) <= 1
    with pytest.raises(PlaneslamError, match=r"past the end .* lasts 6\.0 s"):
        reading(events, {"input.start": 7})


def test_a_change_of_resolution_is_followed(reading):
    small = ros.image(ros.depth_scene(32, 32), stamp=T0 + 1), ros.camera_info((40, 40, 16, 16), (32, 32), T0 + 1)
    events = [(T0, *pair) for pair in CAMERA.items()] + [(T0 + 1, *pair) for pair in zip(CAMERA, small, strict=True)]
    assert [image.camera.fx for image in reading(events).measurements] == [60, 40]


@pytest.mark.parametrize(
    ("topics", "overrides", "sensors"),
    [
        (LIDAR | CAMERA | LASER, {}, ("lidar", "depth")),
        (LIDAR | CAMERA, {"method": "e-slam"}, ("lidar",)),
        (LIDAR | CAMERA, {"input.depth_topic": "depth/image"}, ("depth",)),
        (LIDAR | LASER, {}, ("lidar",)),
        (LIDAR | LASER, {"input.scan_topic": "/scan"}, ("laser",)),
        (CAMERA | LASER, {}, ("laser",)),
        (CAMERA | {"/scan": ros.scan(view=1.0)}, {}, ("depth",)),
        (LIDAR | {"/depth/image": ros.image(DEPTH)}, {}, ("lidar",)),
        ({"/points": ros.cloud(ros.camera_table(), frame="camera")}, {}, ("depth",)),
        (LASER | {"/imu": ros.imu(), "/odom": ros.odometry()}, {}, ("laser", "imu", "wheels")),
        (LASER | {"/imu": ros.imu(), "/odom": ros.odometry()}, {"imu.enabled": False}, ("laser", "wheels")),
        (LASER | {"/ground_truth": ros.odometry(), "/slam/odom": ros.odometry(frame="map")}, {}, ("laser",)),
    ],
)
def test_the_sensors_of_a_run_are_chosen_by_type(reading, topics, overrides, sensors):
    got = reading(MOUNTS | topics, overrides)
    assert (got.recording.sensors, len(got.measurements)) == (sensors, len(sensors))


def test_of_a_kinects_topics_the_rectified_depth_is_taken_and_the_others_named(reading):
    names = ("qhd/image_depth_rect", "sd/image_depth", "sd/image_depth_rect", "sd/image_ir")
    topics = {f"/kinect2/{name}": ros.image(DEPTH + place) for place, name in enumerate(names)}
    topics |= {
        "/kinect2/sd/camera_info": ros.camera_info(),
        "/kinect2/qhd/camera_info": ros.camera_info((9, 9, 32, 24)),
    }
    topics |= {"/kinect2/sd/points": ros.cloud(ros.camera_table(), frame="camera")}
    got = reading(topics)
    assert [(image.depth[0, 0], image.camera.fx) for image in got.measurements] == [(1502, 60)]
    assert "--depth-topic picks /kinect2/qhd/image_depth_rect or /kinect2/sd/image_depth" in got.notes
    assert got.notes.count("image_ir") == 1 and "texture: /kinect2/sd/image_ir;" in got.notes
    assert reading(topics, {"input.depth_topic": "/kinect2/qhd/image_depth_rect"}).measurements[0].camera.fx == 9


def test_the_colour_cameras_calibration_is_never_taken_for_the_depths(reading):
    with pytest.raises(PlaneslamError, match="no camera_info"):
        reading({"/camera/depth/image": ros.image(DEPTH), "/camera/color/camera_info": ros.camera_info(frame="rgb")})


def test_realsenses_recorded_unit_is_used(reading):
    topics = {
        "/device_0/sensor_0/Depth_0/image/data": ros.image(DEPTH * 4, "mono16", frame="0"),
        "/device_0/sensor_0/Depth_0/info/camera_info": ros.camera_info(frame=""),
        "/device_0/sensor_0/option/Depth Units/value": ros.make("std_msgs/msg/Float32", {"data": 0.00025}),
    }
    assert reading(topics, form="ros1").measurements[0].units_per_metre == 4000


def test_colour_is_joined_when_asked_for(reading):
    topics = CAMERA | {"/rgb": ros.image(np.full((48, 64, 3), (1, 2, 3), np.uint8), "bgr8")}
    assert reading(topics).measurements[0].colour is None
    assert reading(topics, {"input.colour_topic": "/rgb"}).measurements[0].colour[0, 0].tolist() == [3, 2, 1]


def test_each_robot_of_two_keeps_to_its_own_imu(reading):
    got = reading(camera_walk(prefix="/a") + camera_walk(prefix="/b"), {"input.depth_topic": "/b/depth/image"})
    assert "imu: /b/imu/data; --imu-topic picks /a/imu/data" in got.notes


@pytest.mark.parametrize(
    ("topics", "overrides", "said"),
    [
        ({"/imu": ros.imu()}, {}, "no depth image, lidar cloud or laser scan"),
        ({"/radar/points": LIDAR["/points"]}, {}, "a radar's .--cloud-topic takes it"),
        (LASER, {"input.scan_topic": "/scam"}, "no laser topic /scam; those of a fitting type: /scan"),
        (LASER, {"input.imu_topic": "/scan"}, "no imu topic /scan"),
        ({"/scan": ros.scan(view=180.0)}, {}, "not in radians"),
    ],
)
def test_a_bag_that_cannot_be_mapped_says_what_it_lacks(reading, topics, overrides, said):
    with pytest.raises(PlaneslamError, match=said):
        reading(topics, overrides)


def test_a_lidar_whose_first_clouds_are_empty_is_still_found(reading):
    empty = ros.make("sensor_msgs/msg/PointCloud2", {"header": ros.header(T0, "velodyne")})
    assert len(reading([(T0, "/points", empty), (T0 + 1, "/points", LIDAR["/points"])]).of(Sweep)) == 2


def test_without_transforms_poses_are_the_sensors_and_the_imu_needs_a_mount(reading):
    topics = LIDAR | {"/imu": ros.imu(), "/odom": ros.odometry()}
    got = reading(topics)
    assert sorted(each.placed for each in got.measurements) == [False, False, True]
    assert "/imu is to be calibrated: no transform" in got.notes
    got = reading(topics, {"calibration.enabled": False})
    assert (got.recording.sensors, got.recording.on_robot) == (("lidar",), False)
    assert "/imu is not used: no transform from velodyne to imu_link; publish it or set imu.mount" in got.warnings
    assert "/odom is not used: no transform from base_link to velodyne; publish it or set lidar.mount" in got.warnings
    got = reading(topics, {"lidar.mount": "1 0 0 0 0 0", "imu.mount": "0 0 0 0 0 0"})
    assert (got.recording.sensors, got.warnings) == (("lidar", "imu", "wheels"), "")


def test_sensors_tied_only_to_each_other_are_placed_through_the_main_one(reading):
    topics = LIDAR | {"/imu": ros.imu(), "/tf_static": ros.transforms(("velodyne", "imu_link", 0.5))}
    (alone,) = reading(topics).of(ImuSample)
    (mounted,) = reading(topics, {"lidar.mount": "1 0 0 0 0 0"}).of(ImuSample)
    assert [(sample.base_from_sensor[0, 3], sample.on_robot) for sample in (alone, mounted)] == [
        (0.5, False),
        (1.5, True),
    ]


@pytest.mark.parametrize("topic", ["/tf_static", "/tf"])
def test_a_transform_that_comes_late_holds_from_the_start(reading, topic):
    events = [(T0 + k, "/scan", ros.scan(stamp=T0 + k)) for k in range(9)]
    events += [(T0 + k, "/tf", ros.transforms(("a", "b"))) for k in range(7)]
    got = reading([*events, (T0 + 7.5, topic, ros.transforms(("base_link", "laser", 0.3)))])
    assert [scan.base_from_sensor[0, 3] for scan in got.of(Scan)] == [0.3] * 9


def test_a_mount_that_moves_is_followed(reading):
    events = [(T0 + k, "/tf", ros.transforms(("base_link", "laser", k))) for k in range(3)]
    events += [(T0 + k + 0.1, "/scan", ros.scan(stamp=T0 + k)) for k in range(3)]
    assert [scan.base_from_sensor[0, 3] for scan in reading(events).of(Scan)] == [0, 1, 2]


def test_wheels_from_tf_and_from_a_topic_agree(reading):
    fixed = [(T0, *pair) for pair in (MOUNTS | LASER).items()]
    times = T0 + np.arange(3)
    topic = [(time, "/odom", ros.odometry(time, time - T0, 0.5, "base_footprint")) for time in times]
    tf = [
        (time, "/tf", ros.transforms(("odom", "base_footprint", time - T0, 0, 0, 0, 0, 0.5), stamp=time))
        for time in times
    ]
    for events in (topic, tf, topic + tf):
        samples = reading(fixed + events).of(WheelSample)
        assert [sample.stamp for sample in samples] == times.tolist()
        np.testing.assert_allclose(pose.to_vector(samples[2].odom_from_base), [2, 0, 0.1, 0, 0, 0.5], atol=1e-12)


def test_a_driver_without_stamps_gets_the_times_of_logging(reading):
    got = reading([(T0 + k, "/scan", ros.scan(stamp=0)) for k in range(3)])
    assert [scan.stamp - T0 for scan in got.measurements] == pytest.approx([0, 1, 2], abs=1e-6)
    assert "has no stamps" in got.warnings
    assert [scan.stamp for scan in reading([(T0 + k, "/scan", ros.scan(stamp=k)) for k in range(2)]).measurements] == [
        0,
        1,
    ]


def test_an_imu_topic_that_is_of_no_use_is_named(reading):
    got = reading(LASER | {"/gyro": ros.imu(linear_acceleration_covariance=[-1.0] * 9)})
    assert "/gyro is not used: the IMU's messages lack the rate or the acceleration" in got.warnings


def test_realsenses_separate_streams_are_no_imu(reading):
    halves = {"/camera/accel/sample": ros.imu(), "/camera/gyro/sample": ros.imu(accel=(0, 0, 0))}
    assert "imu: /camera/imu" in reading(MOUNTS | CAMERA | halves | {"/camera/imu": ros.imu()}).notes
    assert "have the driver unite them" in reading(MOUNTS | CAMERA | halves).warnings


def test_wheels_from_tf_serve_a_laser_that_only_a_setting_mounts(reading):
    got = reading(LASER | {"/tf": ros.transforms(("odom", "base_link", 2))}, {"laser.mount": "1 0 0 0 0 0"})
    assert [sample.odom_from_base[0, 3] for sample in got.of(WheelSample)] == [2]


def test_two_static_transforms_of_one_frame_are_warned_of(reading):
    events = [(T0, "/tf_static", ros.transforms(("base_link", "laser", x))) for x in (0, 0.3)]
    got = reading([*events, (T0, "/scan", ros.scan())])
    assert got.measurements[0].base_from_sensor[0, 3] == 0.3
    assert "two static transforms place laser" in got.warnings


def test_a_bad_frame_is_dropped_and_counted_and_the_rest_go_on(reading):
    events = [(T0 + k, "/scan", ros.scan(stamp=T0 + k, view=np.nan if k == 1 else 4.0)) for k in range(3)]
    got = reading(events)
    assert (len(got.measurements), got.recording.dropped) == (2, 1)
    assert "a frame was skipped" in got.warnings
