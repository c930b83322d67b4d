"""Which of a bag's range topics are sensors of their own, and what serves as the base."""

from dataclasses import replace

import numpy as np
import pytest
from support import ros_messages as ros
from support.bag_files import read, write_bag

from planeslam_ros import limits
from planeslam_ros.cli.arguments import overrides, parser
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.sensors.measurements import DepthImage, Scan, WheelSample

T0 = ros.T0
DEPTH = ros.depth_scene()
BACKWARDS = (-np.pi / 2, 0.0, np.pi / 2)
MOUNTS = {
    "/tf_static": ros.transforms(
        ("base_link", "laser", 0.3),
        ("base_link", "rear", -0.3, 0, 0, 0, 0, np.pi),
        ("base_link", "sideways", 0.3, 0, 0, 0, 0, np.pi / 2),
        ("base_link", "downwards", 0.3, 0, 1, 0, 0.5),
        ("base_link", "middle", 0, 0, 0.2),
        ("laser", "laser_optics", 0, 0, 0.02),
        ("base_link", "velodyne", 0, 0, 1.5),
        ("velodyne", "velodyne_base", 0, 0, -0.04, 0, 0, np.pi),
        ("base_link", "camera_link", 0, 0, 1),
        ("camera_link", "camera", 0, 0, 0, *ros.OPTICAL),
        ("camera", "rgb", 0.05),
        ("base_link", "rear_camera", -0.06, 0, 1, *BACKWARDS),
        ("odom", "base_link"),
        ("odom", "on_the_wall", 5),
    )
}
LASER, REAR = {"/scan": ros.scan()}, {"/scan_rear": ros.scan(frame="rear")}
LIDAR = {"/points": ros.cloud(ros.velodyne_table())}


def camera(name, frame, pinhole=ros.PINHOLE):
    return {
        f"{name}/image": ros.image(DEPTH, frame=frame),
        f"{name}/camera_info": ros.camera_info(pinhole, frame=frame),
    }


CAMERA, REAR_CAMERA = camera("/a/depth", "camera"), camera("/rear/depth", "rear_camera", (50, 50, 32, 24))


@pytest.fixture
def reading(tmp_path):
    def through_a_bag(topics, settings=None):
        events = [(T0, *pair) for pair in topics.items()] if isinstance(topics, dict) else topics
        return read(write_bag(tmp_path / f"bag{len(list(tmp_path.iterdir()))}", events), settings)

    return through_a_bag


@pytest.mark.parametrize(
    ("topics", "settings", "labels"),
    [
        (LASER | REAR, {}, ["", "rear"]),
        (LASER | {"/scan_left": ros.scan(frame="sideways")}, {}, ["", "sideways"]),
        (
            LASER | REAR | {"/scan_filtered": ros.scan(), "/scan_rear_filtered": ros.scan(frame="rear")},
            {},
            ["", "rear"],
        ),
        (LASER | {"/scan_optics": ros.scan(frame="laser_optics")}, {}, [""]),
        (LASER | REAR | {"/scan_merged": ros.scan(frame="middle", view=6.28)}, {}, [""]),
        (LASER | {"/scan_of_base": ros.scan(frame="base_link")}, {}, [""]),
        (LASER | {"/scan_cliff": ros.scan(frame="downwards")}, {}, [""]),
        (LASER | {"/scan_of_room": ros.scan(frame="on_the_wall")}, {}, [""]),
        (LASER | CAMERA | {"/scan_of_depth": ros.scan(frame="camera_link", view=1.0)}, {}, [""]),
        (LASER | REAR, {"input.scan_topic": "/scan_rear"}, [""]),
        (LASER | REAR, {"input.scan_topic": "/scan_rear,/scan"}, ["", "laser"]),
        (LASER | REAR, {"method": "rank-deficient"}, [""]),
        (LIDAR | {"/points_rear": ros.cloud(ros.velodyne_table(), frame="rear")} | LASER, {}, ["", "rear"]),
        (LIDAR | {"/points_turned": ros.cloud(ros.velodyne_table(), frame="velodyne_base")}, {}, [""]),
        (CAMERA | REAR_CAMERA, {}, ["", "rear_camera"]),
        (CAMERA | camera("/a/aligned_depth", "rgb") | camera("/small/depth", "camera"), {}, [""]),
        (CAMERA | {"/cloud": ros.cloud(ros.camera_table(), frame="camera_link")}, {}, [""]),
    ],
)
def test_each_device_counts_once_and_a_sound_rig_draws_no_warning(reading, topics, settings, labels):
    got = reading(MOUNTS | topics, settings)
    assert ([measurement.frame for measurement in got.measurements], got.warnings) == (labels, "")


def test_the_sections_mount_is_the_firsts_and_another_goes_by_its_frame(reading):
    def places(settings):
        return [scan.base_from_sensor[0, 3] for scan in reading(MOUNTS | LASER | REAR, settings).measurements]

    assert places({"laser.mount": "1 0 0 0 0 0"}) == [1, -0.3]
    assert places({"laser.rear.mount": "-2 0 0 0 0 0"}) == [0.3, -2]
    assert places({"laser.laser.mount": "3 0 0 0 0 0"}) == [3, -0.3]


def test_each_camera_has_its_own_calibration_and_unit(reading):
    images = reading(MOUNTS | CAMERA | REAR_CAMERA, {"depth.rear_camera.scale": 500}).of(DepthImage)
    assert [(image.camera.fx, image.units_per_metre) for image in images] == [(60, 1000), (50, 500)]


@pytest.mark.parametrize(
    ("topics", "settings", "said"),
    [
        (
            LASER | {"/scan_b": ros.scan(frame="b")},
            {"calibration.enabled": False},
            "base_link to b; publish it or set laser.b.mount",
        ),
        (LASER | {"/scan_b": ros.scan()}, {"input.scan_topic": "/scan,/scan_b"}, "a frame_id of its own"),
        (CAMERA | {"/b/depth": ros.image(DEPTH, frame="rear_camera")}, {}, "set depth.rear_camera.intrinsics"),
    ],
)
def test_a_further_sensor_that_cannot_be_used_is_named(reading, topics, settings, said):
    got = reading(MOUNTS | topics, settings)
    assert len(got.measurements) == 1 and said in got.warnings


def test_two_lasers_on_one_topic_are_told_apart_by_their_frames(reading):
    events = [(T0, *pair) for pair in (MOUNTS | LASER).items()] + [(T0, "/scan", ros.scan(frame="rear"))]
    assert [scan.frame for scan in reading(events).measurements] == ["", "rear"]


def test_a_topic_flag_may_be_given_again():
    options = parser().parse_args(["run", "--scan-topic", "/a,/b", "--scan-topic", "/c", "bag"])
    assert overrides(options) == {"input.scan_topic": "/a,/b,/c"}


WITHOUT_BASE_LINK = LASER | {"/tf_static": ros.transforms(("chassis", "laser", 0.3))}


@pytest.mark.parametrize(
    "wheels",
    [
        {"/odom": ros.odometry(x=2, child="chassis")},
        {"/tf": ros.transforms(("odom", "landmark", 7), ("odom", "chassis", 2))},
    ],
)
def test_without_a_base_link_the_wheels_child_frame_is_the_base(reading, wheels):
    got = reading(WITHOUT_BASE_LINK | wheels)
    assert (got.of(Scan)[0].base_from_sensor[0, 3], got.of(WheelSample)[0].odom_from_base[0, 3]) == (0.3, 2)
    assert "frames.base=chassis" in got.warnings and "\n" not in got.warnings
    assert reading(WITHOUT_BASE_LINK | wheels, {"frames.base": "chassis"}).warnings == ""
    assert not reading(WITHOUT_BASE_LINK | wheels, {"frames.base": "body"}).recording.on_robot


@pytest.mark.parametrize("topic", ["/tf", "/tf_static"])
def test_a_tree_of_more_frames_than_the_limit_is_refused(reading, topic, monkeypatch):
    monkeypatch.setattr(limits, "FRAMES", replace(limits.FRAMES, most=50))

    def tree(frames):
        sent = ros.transforms(("base_link", "laser", 0.3))
        sent.transforms[:0] = [replace(sent.transforms[0], child_frame_id=f"tag_{k}") for k in range(frames - 2)]
        return {topic: sent} | LASER

    got = reading(tree(limits.FRAMES.most))
    assert (got.measurements[0].base_from_sensor[0, 3], got.warnings) == (0.3, "")
    with pytest.raises(PlaneslamError, match="tree of transforms is over the limit of 50 frames"):
        reading(tree(limits.FRAMES.most + 1))
