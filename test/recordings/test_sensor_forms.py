"""Recordings whose sensors come in other forms than their usual, or in forms that are known and not read."""

import dpkt
import numpy as np
import pytest
from support import forms, pcl_files
from support import ros_messages as ros
from support.bag_files import read, write_bag
from support.rounds import round_the_lab

from planeslam_ros.api import DepthImage, Mapper, Notices, Pipeline, PlaneslamError, Scan, load_settings
from planeslam_ros.sensors.mounts import setting_from_mount
from planeslam_ros.simulation.cameras import BODY_FROM_OPTICAL, Kinect
from planeslam_ros.simulation.scanners import Laser

LASER, CAMERA = Laser(max_range=6.0, beams=181), Kinect(shrink=4, max_range=20.0, rate=10)
SCANS = list(round_the_lab(LASER, seconds=3).measurements())
IMAGES = list(round_the_lab(CAMERA, seconds=2).measurements())
MOUNTS = ros.transforms(
    ("base_link", "laser", *LASER.mount),
    ("base_link", "camera_link", *CAMERA.mount),
    ("camera_link", "camera_optical", *setting_from_mount(BODY_FROM_OPTICAL)),
)


def bag_of(folder, topics):
    events = [(ros.T0 + k / 10, topic, message) for topic in topics for k, message in enumerate(topics[topic])]
    return write_bag(folder / "bag", [(ros.T0, "/tf_static", MOUNTS), *events])


def path_of(measurements):
    settings, notices = load_settings(), Notices()
    pipeline = Pipeline(settings, notices, Mapper(settings, notices))
    estimates = [estimate for each in measurements for estimate in pipeline.process(each)] + pipeline.finish()
    return np.array([estimate.odom_from_base[:3, 3] for estimate in estimates])


LASER_FORMS = {
    "echoes": forms.multi_echo,
    "cloud": forms.scan_cloud,
    "cloud on the base": lambda scan: forms.scan_cloud(scan, "base_link", cloud_from_laser=scan.base_from_sensor),
}
CAMERA_FORMS = {
    "Gazebo": lambda image: ros.cloud(forms.depth_table(image, x_forward=True), image.stamp, "camera_link"),
    "RealSense": lambda image: ros.cloud(forms.depth_table(image, organised=False), image.stamp, "camera_optical"),
}


@pytest.mark.parametrize("form", [*LASER_FORMS, *CAMERA_FORMS])
def test_every_form_is_found_and_gives_the_same_path(tmp_path, form):
    sensor, true = ("laser", SCANS) if form in LASER_FORMS else ("depth", IMAGES)
    got = read(bag_of(tmp_path, {"/sensor": [(LASER_FORMS | CAMERA_FORMS)[form](each) for each in true]}))
    assert (got.recording.sensors, got.warnings) == ((sensor,), "")
    expected = path_of(true)
    assert np.ptp(expected, axis=0).max() > 0.3
    np.testing.assert_allclose(path_of(got.measurements), expected, atol=0.002)


@pytest.mark.parametrize("form", LASER_FORMS)
def test_beside_a_laserscan_another_form_is_taken_only_if_it_is_named(tmp_path, form):
    bag = bag_of(tmp_path, {"/a": [LASER_FORMS[form](SCANS[0])], "/front/scan": [ros.scan()]})
    assert [len(scan.ranges) for scan in read(bag).of(Scan)] == [90]
    assert [len(scan.ranges) > 90 for scan in read(bag, {"input.scan_topic": "/a"}).of(Scan)] == [True]


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("form", CAMERA_FORMS)
def test_a_cameras_cloud_is_used_only_when_there_is_nothing_better(tmp_path, form, calibrated):
    topics = {"/camera/points": [CAMERA_FORMS[form](IMAGES[0])]}
    topics["/camera/depth/image"] = [ros.image(ros.depth_scene(), frame="camera_optical")]
    topics["/camera/depth/camera_info"] = [ros.camera_info(frame="camera_optical")] * calibrated
    (image,) = read(bag_of(tmp_path, topics)).of(DepthImage)
    assert image.depth.dtype == (np.uint16 if calibrated else np.float32)


def test_a_lidar_with_a_narrow_view_is_no_camera(tmp_path):
    elevation, azimuth = np.radians(np.mgrid[10:-10:32j, 20:-20:120j])
    points = 4 * np.dstack((np.cos(azimuth), np.sin(azimuth), np.tan(elevation)))
    table = ros.table(points, [*ros.XYZ, ("ring", "<u2")], ring=np.arange(32)[:, None])
    assert read(bag_of(tmp_path, {"/points": [ros.cloud(table)]})).recording.sensors == ("lidar",)


def test_a_folder_of_planar_clouds_is_a_lasers(tmp_path):
    for number, scan in enumerate(SCANS[:2]):
        (tmp_path / f"{number}.pcd").write_bytes(pcl_files.pcd(forms.scan_table(scan)))
    assert len(read(tmp_path).of(Scan)) == 2


def test_the_real_sick_cloud_gives_the_scan_that_it_copies(data):
    bag = data / "bags/sick_standing.bag"
    for cloud, scan in zip(read(bag, {"input.scan_topic": "/cloud"}).of(Scan), read(bag).of(Scan), strict=True):
        first = round((cloud.angle_min - scan.angle_min) / scan.angle_increment)
        ranges = np.full(len(scan.ranges), np.nan)
        ranges[first : first + len(cloud.ranges)] = cloud.ranges
        seen = np.isfinite(scan.ranges)
        np.testing.assert_allclose(ranges[seen], scan.ranges[seen], atol=1e-5)
    with pytest.raises(PlaneslamError, match="--scan-topic"):
        read(bag, {"input.cloud_topic": "/cloud"})


UNREAD = {
    r"Ouster packets; replay them through ouster_ros": ros.make("ouster_sensor_msgs/msg/PacketMsg"),
    r"RoboSense packets; replay": ros.make("rslidar_msg/msg/RslidarPacket"),
    r"Hesai packets; replay": ros.make("hesai_ros_driver/msg/UdpFrame"),
    r"PointCloud; convert it to PointCloud2": ros.make("sensor_msgs/msg/PointCloud"),
    r"video-coded depth; record the raw": ros.make("ffmpeg_image_transport_msgs/msg/FFMPEGPacket"),
    r"h264 video is not read; record the raw": ros.compressed("h264", bytes(9)),
}


@pytest.mark.parametrize("named", [{}, {"input.depth_topic": "/depth"}])
@pytest.mark.parametrize("said", UNREAD)
def test_a_topic_that_cannot_be_read_is_refused_by_its_name(tmp_path, said, named):
    with pytest.raises(PlaneslamError, match=f"/depth .*{said}"):
        read(bag_of(tmp_path, {"/depth": [UNREAD[said]]}), named)


def test_packets_beside_another_sensor_are_noted_and_beside_their_own_cloud_are_not(tmp_path):
    packets = {"/ouster/lidar_packets": [ros.make("ouster_sensor_msgs/msg/PacketMsg")]}
    got = read(bag_of(tmp_path / "laser", packets | {"/scan": [ros.scan()]}))
    assert ("Ouster packets" in got.notes, got.warnings) == (True, "")
    assert "Ouster" not in read(bag_of(tmp_path, packets | {"/points": [ros.cloud(ros.velodyne_table())]})).notes


@pytest.mark.parametrize(
    ("port", "payload", "said"),
    [
        (7502, bytes(1400), "Ouster"),
        (2368, b"\xee\xff\6\1" + bytes(1076), "Hesai"),
        (6699, b"U\xaa\5Z" + bytes(1244), "RoboSense"),
    ],
    ids=["Ouster", "Hesai", "RoboSense"],
)
def test_another_makers_capture_is_refused_by_its_name(tmp_path, port, payload, said):
    udp = dpkt.udp.UDP(sport=4000, dport=port, ulen=8 + len(payload), data=payload)
    with (tmp_path / "lidar").open("wb") as stream:
        dpkt.pcap.Writer(stream).writepkt(bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=17, data=udp))), 1.0)
    with pytest.raises(PlaneslamError, match=f"raw {said} packets; replay"):
        read(tmp_path / "lidar")


@pytest.mark.parametrize(
    ("name", "head", "said"),
    [("a.zip", "PK\3\4", "unpack it"), ("a.lvx2", "livox_tech", "Livox"), ("a.osf", "?", "Ouster")],
)
def test_a_known_file_is_refused_by_its_name(tmp_path, name, head, said):
    (tmp_path / name).write_bytes(head.encode() + bytes(500))
    with pytest.raises(PlaneslamError, match=said):
        read(tmp_path / name)


def test_e_slam_refuses_a_2d_laser_unless_its_estimator_is_overridden(tmp_path):
    (log := tmp_path / "log").write_text("FLASER 3 1 2 3 0 0 0 1 1 1 2.5 h 0\n")
    for path in (log, bag_of(tmp_path, {"/scan": [ros.scan()]})):
        with pytest.raises(PlaneslamError, match=r"e-slam .* 2D laser; use the method auto"):
            read(path, {"method": "e-slam"})
        assert read(path, {"method": "e-slam", "odometry.estimator": "smoother"}).of(Scan)
        assert read(path, {"method": "direct-depth"}).of(Scan)
