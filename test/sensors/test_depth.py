import struct

import numpy as np
import pytest
from support import ros_messages as ros

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.images import decode_colour
from planeslam_ros.sensors.measurements import Camera
from planeslam_ros.settings.ranging import DepthSettings

DEPTH = ros.depth_scene()
METRES = np.where(DEPTH > 0, DEPTH / 1000, np.nan)
HEADER = struct.pack("<iff", 0, 10100.0, -1009.0)
INVERSE = np.nan_to_num(10100 / METRES - 1009).round().astype(np.uint16)
FORMS = {
    "16UC1": ros.image(DEPTH),
    "mono16": ros.image(DEPTH, "mono16"),
    "padded rows": ros.image(DEPTH, padding=7),
    "big-endian": ros.image(DEPTH.astype(">u2")),
    "65535 for holes": ros.image(np.where(DEPTH > 0, DEPTH, 65535).astype(np.uint16)),
    "32FC1": ros.image(METRES.astype("<f4"), "32FC1"),
    "32FC1, big-endian and padded": ros.image(METRES.astype(">f4"), "32FC1", padding=2),
    "32FC1 in millimetres": ros.image(DEPTH.astype("<f4"), "32FC1"),
    "64FC1": ros.image(METRES, "64FC1"),
    "compressedDepth": ros.compressed("16UC1; compressedDepth", HEADER + ros.image_file(DEPTH)),
    "compressedDepth rvl": ros.compressed("16UC1; compressedDepth rvl", HEADER + ros.rvl(DEPTH)),
    "inverse png": ros.compressed("32FC1; compressedDepth png", HEADER + ros.image_file(INVERSE)),
    "inverse rvl": ros.compressed("32FC1; compressedDepth rvl", HEADER + ros.rvl(INVERSE)),
    "Kinect's TIFF": ros.compressed("16UC1; tiff compressed", ros.image_file(DEPTH, "TIFF", compression="tiff_lzw")),
    "Kinect's PNG": ros.compressed("16UC1; png compressed", ros.image_file(DEPTH)),
    "organised cloud": ros.cloud(ros.camera_table()),
}


def decode(message, info=None, topic="/depth/image_raw", **settings):
    notices = Notices()
    decoder = DepthDecoder(DepthSettings(**settings), notices, topic)
    decoder.set_info(info or ros.camera_info())
    return decoder.decode(message, np.eye(4)), " ".join(notices.lines())


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_depth(form):
    image, warned = decode(FORMS[form])
    assert image.depth.dtype in (np.uint16, np.float32)
    assert image.depth.flags.c_contiguous
    holes = ~((image.depth > 0) & (image.depth < 65535))
    np.testing.assert_allclose(np.where(holes, np.nan, image.depth / image.units_per_metre), METRES, atol=3e-4)
    assert (image.stamp, image.camera) == (ros.T0, Camera(*ros.PINHOLE))
    assert bool(warned) == ("millimetres" in form)


def test_plain_depth_is_not_copied():
    assert np.shares_memory(decode(FORMS["16UC1"])[0].depth, FORMS["16UC1"].data)


def test_rvl_reads_a_stream_worked_out_by_hand():
    # One hole, two values, +5 (zigzag 10: nibbles a, 1), -1 (zigzag 1), then one hole and no values.
    message = ros.compressed("16UC1; compressedDepth rvl", HEADER + struct.pack("<III", 4, 1, 0x12A11100))
    assert decode(message, intrinsics=(9, 9, 2, 0.5))[0].depth.tolist() == [[0, 5, 4, 0]]


def test_an_organised_cloud_needs_no_camera_info():
    camera = DepthDecoder(DepthSettings(), Notices()).decode(FORMS["organised cloud"], np.eye(4)).camera
    np.testing.assert_allclose((camera.fx, camera.fy, camera.cx, camera.cy), ros.PINHOLE, atol=1e-3)


def test_an_unlikely_scale_is_warned_of_and_the_flag_settles_it():
    stretched = ros.image(np.full((48, 64), 10000, np.uint16))
    assert "--depth-scale" in decode(stretched)[1]
    image, warned = decode(stretched, scale=5000.0)
    assert (image.units_per_metre, warned) == (5000, "")


def test_a_covered_lens_does_not_settle_the_unit():
    decoder = DepthDecoder(DepthSettings(intrinsics=ros.PINHOLE), Notices())
    decoder.decode(ros.image(np.zeros((48, 64), np.float32), "32FC1"), np.eye(4))
    assert decoder.decode(FORMS["32FC1 in millimetres"], np.eye(4)).units_per_metre == 1000


def test_a_change_of_resolution_scales_the_camera_and_another_view_is_refused():
    assert decode(ros.image(ros.depth_scene(32, 24)))[0].camera == Camera(30.0, 30.5, 15.5, 11.5)
    with pytest.raises(PlaneslamError, match="calibration is for 64 by 48"):
        decode(ros.image(ros.depth_scene(32, 32)))


def test_binning_and_cropping_move_the_camera():
    roi = {"x_offset": 100, "y_offset": 50, "width": 128, "height": 96}
    info = ros.camera_info((120, 122, 163, 97), (640, 480), binning_x=2, binning_y=2, roi=roi)
    assert decode(FORMS["16UC1"], info)[0].camera == Camera(*ros.PINHOLE)


@pytest.mark.parametrize(
    ("topic", "distorted"), [("/sd/image_depth", True), ("/sd/image_depth_rect", False), ("/direct/image", True)]
)
def test_distortion_is_kept_only_for_raw_images(topic, distorted):
    lens = (0.1, -0.2, 0.0, 0.0, 0.1)
    assert decode(FORMS["16UC1"], ros.camera_info(d=lens), topic)[0].camera.distortion == (lens if distorted else ())


def test_missing_or_empty_calibration_names_the_flag():
    with pytest.raises(PlaneslamError, match=r"no camera_info.*--intrinsics"):
        DepthDecoder(DepthSettings(), Notices()).decode(FORMS["16UC1"], np.eye(4))
    with pytest.raises(PlaneslamError, match=r"not calibrated.*--intrinsics"):
        decode(FORMS["16UC1"], ros.camera_info((0, 0, 0, 0)))
    assert decode(FORMS["16UC1"], ros.camera_info((0, 0, 0, 0)), intrinsics=ros.PINHOLE)[0].camera.fx == 60


@pytest.mark.parametrize(
    ("message", "said"),
    [
        (ros.image(np.zeros((48, 64), np.uint8), "mono8"), "is not depth"),
        (ros.compressed("jpeg", ros.image_file(np.zeros((48, 64), np.uint8), "JPEG")), "8-bit"),
        (ros.make("sensor_msgs/msg/Image", {"encoding": "16UC1", "width": 9, "height": 9}), "do not make"),
        (ros.make("sensor_msgs/msg/Image", {"encoding": "16UC1", "width": 9999, "height": 9999}), "over the limit"),
        (ros.compressed("16UC1; compressedDepth rvl", HEADER + struct.pack("<II", 2**31, 2**31)), "over the limit"),
        (ros.compressed("png", b"P5 5000 5000 65535 "), "damaged"),
        (ros.compressed("16UC1; compressedDepth", HEADER + b"P5 5000 5000 65535 "), "over the limit"),
        (ros.cloud(ros.velodyne_table()), "not organised"),
        (ros.compressed("16UC1; compressedDepth rvl", HEADER + bytes(8)), "no pixels"),
    ],
)
def test_what_is_not_depth_is_refused(message, said):
    with pytest.raises(PlaneslamError, match=said):
        decode(message)


def test_colour_comes_out_as_rgb():
    rgb = np.random.default_rng(0).integers(0, 255, (6, 8, 3), np.uint8)
    forms = (
        ros.image(rgb, "rgb8", padding=1),
        ros.image(rgb[:, :, ::-1], "bgr8"),
        ros.compressed("png", ros.image_file(rgb)),
    )
    assert all((decode_colour(message) == rgb).all() for message in forms)
