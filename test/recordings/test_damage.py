"""Whatever happens to the bytes, a reader gives sound measurements or one clear line."""

import struct

import numpy as np
import pytest
from support import forms, pcl_files
from support import ros_messages as ros
from support.bag_files import camera_walk, read, write_bag
from support.damage import count_refusals, damaged_copies

from planeslam_ros.errors import Notices
from planeslam_ros.recordings.bags.bag import Topic
from planeslam_ros.recordings.bags.deserialisation import deserialise
from planeslam_ros.recordings.cloud_files import unpack_lzf
from planeslam_ros.sensors import messages, rvl
from planeslam_ros.sensors.clouds import CloudDecoder
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.images import decode_colour
from planeslam_ros.sensors.measurements import DepthImage, Scan, Sweep
from planeslam_ros.sensors.mounts import TransformTree
from planeslam_ros.settings.ranging import DepthSettings

DEPTH = ros.depth_scene(16, 12)
TABLE = ros.velodyne_table()[::40].copy()
HEADER = struct.pack("<iff", 0, 10100.0, -1009.0)
EYE = np.eye(4)
SCAN = Scan(ros.T0, np.linspace(2, 3, 40, dtype=np.float32), -1.0, 0.05, 0.1, 10.0, 1e-3)


def check(measurement):
    """What the front ends' kernels rely on."""
    if isinstance(measurement, DepthImage):
        assert measurement.depth.ndim == 2
        assert measurement.depth.size
        assert measurement.depth.dtype in (np.uint16, np.float32)
        assert min(measurement.camera.fx, measurement.camera.fy, measurement.units_per_metre) > 0
    elif isinstance(measurement, Sweep):
        count = len(measurement.points)
        assert measurement.points.shape == (count, 3)
        assert measurement.times is None or (np.abs(measurement.times) < 2).sum() == count
        assert measurement.rings is None or ((measurement.rings >= 0) & (measurement.rings < 256)).sum() == count
    elif isinstance(measurement, Scan):
        assert np.isfinite([measurement.angle_min, measurement.angle_increment, measurement.time_increment]).all()
    assert np.isfinite(measurement.stamp)
    assert np.isfinite(getattr(measurement, "base_from_sensor", EYE)).all()


def depth(message):
    check(DepthDecoder(DepthSettings(intrinsics=(15, 15, 8, 6)), Notices()).decode(message, EYE))


def calibrated(message):
    decoder = DepthDecoder(DepthSettings(), Notices())
    decoder.set_info(message)
    check(decoder.decode(ros.image(DEPTH), EYE))


MESSAGES = {
    "image": (ros.image(DEPTH), depth),
    "float image": (ros.image(DEPTH.astype(">f4"), "32FC1", padding=3), depth),
    "png": (ros.compressed("32FC1; compressedDepth png", HEADER + ros.image_file(DEPTH)), depth),
    "rvl": (ros.compressed("16UC1; compressedDepth rvl", HEADER + ros.rvl(DEPTH)), depth),
    "tiff": (ros.compressed("16UC1; tiff compressed", ros.image_file(DEPTH, "TIFF", compression="tiff_lzw")), depth),
    "organised cloud": (ros.cloud(ros.camera_table()[::4, ::4].copy()), depth),
    "camera_info": (ros.camera_info(d=[0.1] * 5), calibrated),
    "colour": (ros.image(np.zeros((4, 4, 3), np.uint8), "bgr8"), decode_colour),
    "cloud": (ros.cloud(TABLE), lambda message: check(CloudDecoder(Notices()).decode(message, EYE))),
    "scan": (ros.scan([1.0] * 9), lambda message: check(messages.decode_scan(message, EYE))),
    "echoes": (forms.multi_echo(SCAN), lambda message: check(messages.decode_scan(message, EYE))),
    "planar cloud": (forms.scan_cloud(SCAN), lambda message: check(messages.decode_scan(message, EYE))),
    "unorganised cloud": (ros.cloud(ros.camera_table()[::3, ::3].ravel()), depth),
    "imu": (ros.imu(), lambda message: check(messages.decode_imu(message, EYE))),
    "odometry": (ros.odometry(), lambda message: check(messages.decode_wheels(message, EYE))),
    "transforms": (ros.transforms(("a", "b", 1), ("b", "c")), TransformTree().add),
}


@pytest.mark.parametrize("encoding", ["cdr", "ros1"])
@pytest.mark.parametrize("name", MESSAGES)
def test_a_damaged_message(name, encoding):
    (message, decode), topic = MESSAGES[name], Topic("/t", MESSAGES[name][0].__msgtype__, encoding)
    if encoding == "cdr":
        content = ros.ROS2.serialize_cdr(message, topic.type)
    else:
        content = ros.ROS1.serialize_ros1(ros.make(topic.type, message, ros.ROS1), topic.type)
    decode(deserialise(topic, memoryview(content)))
    assert count_refusals(lambda copy: decode(deserialise(topic, memoryview(copy))), bytes(content), 150) > 10


def refusals_of_file(path, content, count, whole=None):
    def reader(copy):
        path.write_bytes(copy)
        for measurement in read(whole or path).measurements:
            check(measurement)

    reader(content)
    return count_refusals(reader, content, count)


@pytest.mark.parametrize("form", ["ros1", "ros1-lz4", "db3", "db3-message", "mcap", "mcap-storage", "mcap-file"])
def test_a_damaged_bag(tmp_path, form):
    events = camera_walk(2, size=(16, 12))
    events += [
        (ros.T0, "/scan", ros.scan(frame="camera", view=1.0)),
        (ros.T0, "/tf", ros.transforms(("odom", "base_link"))),
    ]
    bag = write_bag(tmp_path / "walk", events, form)
    source = bag if bag.is_file() else next(bag.glob("walk*"))
    assert refusals_of_file(tmp_path / "damaged", source.read_bytes(), 100) > 3


FILES = {
    "a.pcd": pcl_files.pcd(TABLE),
    "b.pcd": pcl_files.pcd(TABLE, "ascii"),
    "c.pcd": pcl_files.pcd(TABLE, "binary_compressed"),
    "d.ply": pcl_files.ply(TABLE),
    "e.ply": pcl_files.ply(TABLE, "ascii"),
    "f.bin": bytes(range(160)),
    "g.pts": b"2\n1 2 3 4\n5 6 7 8\n2\n1 2 3 4\n5 6 7 8\n",
    "flaser": b"PARAM robot_frontlaser_offset 0.1\n" + b"FLASER 3 1 2 3 0 0 0 1 1 1 2.5 h 0\n" * 2,
    "robotlaser": b"ODOM 1 1 1\nROBOTLASER1 0 -2 4 2 30 0.01 0 3 1 30 2 1 7 1 0.2 1.5 1 0 1.5 0 0 0 0 0 10 host 0\n",
}


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_cloud_file_or_log(tmp_path, name):
    assert refusals_of_file(tmp_path / name, FILES[name], 150) > 3


@pytest.mark.parametrize("name", ["depth.txt", "0.png", "camera.yaml"])
def test_a_damaged_depth_folder(tmp_path, name):
    files = {"depth.txt": b"# depth\n1.5 0.png\n", "0.png": ros.image_file(DEPTH)}
    files["camera.yaml"] = b"image_width: 16\nimage_height: 12\ncamera_matrix:\n  data: [15, 0, 8, 0, 15, 6, 0, 0, 1]\n"
    for other, content in files.items():
        (tmp_path / other).write_bytes(content)
    assert refusals_of_file(tmp_path / name, files[name], 100, tmp_path) > 10


def test_the_kernels_stay_in_bounds_on_damaged_streams():
    """As plain Python they raise for an index past the end, which compiled code would read."""
    for copy in damaged_copies(ros.rvl(DEPTH)[8:], 100):
        words, pixels = np.frombuffer(copy[: len(copy) & ~3], np.uint32).copy(), np.zeros((2, DEPTH.size), np.uint16)
        assert rvl._expand.py_func(words, pixels[0]) == rvl._expand(words, pixels[1])
        assert (pixels[0] == pixels[1]).all()
    for copy in damaged_copies(FILES["c.pcd"].partition(b"compressed\n")[2][8:], 100):
        packed, plain = np.frombuffer(copy, np.uint8).copy(), np.zeros((2, TABLE.nbytes), np.uint8)
        assert unpack_lzf.py_func(packed, plain[0]) == unpack_lzf(packed, plain[1])
        assert (plain[0] == plain[1]).all()
