"""A camera's infrared or colour images: how they are found and read, and what a run makes of them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from support import ros_messages as ros
from support.bag_files import read, write_bag
from support.textures import walk

from planeslam_ros.api import Camera, DepthImage, Notices, Picture, PlaneslamError, load_map, load_settings
from planeslam_ros.cli.main import main
from planeslam_ros.frontend.depth.frontend import DepthFrontend
from planeslam_ros.results.top_view import PATH_STYLES, TEXTURED
from planeslam_ros.simulation import bag as simulated
from planeslam_ros.simulation.pictures import Look

GREY = np.random.default_rng(0).integers(20, 200, (48, 64), np.uint8)
RGB, DEEP = np.dstack([GREY] * 3), 100 * GREY.astype(np.uint16)
LINKS = ros.transforms(
    ("base_link", "camera", 0, 0, 1, *ros.OPTICAL),
    ("camera", "infra1", 0, 0, 0, 0, 0, 0),
    ("camera", "rgb", 0.025, 0, 0, 0, 0, 0),
)


def pictures_of(folder, others, overrides=None):
    """`others` gives each further topic's message for a stamp."""
    makers = {
        "/camera/depth/camera_info": lambda stamp: ros.camera_info(stamp=stamp),
        **others,
        "/camera/depth/image_rect": lambda stamp: ros.image(ros.depth_scene(), stamp=stamp),
    }
    events = [(ros.T0 + k / 10, topic, make(ros.T0 + k / 10)) for k in range(3) for topic, make in makers.items()]
    got = read(write_bag(folder / "bag", [(ros.T0, "/tf_static", LINKS), *events]), overrides)
    return [image.picture for image in got.of(DepthImage)], got.warnings


def sent(pixels, encoding, frame="camera"):
    return lambda stamp: ros.image(pixels, encoding, stamp, frame)


FORMS = {
    "mono8": (sent(GREY, "mono8"), GREY),
    "mono16": (sent(DEEP.astype(">u2"), "mono16"), DEEP),
    "16UC1": (sent(DEEP, "16UC1"), DEEP),
    "32FC1": (sent(DEEP.astype("<f4"), "32FC1"), DEEP),
    "bgra8": (sent(np.dstack((RGB, 0 * GREY)), "bgra8"), RGB),
    "uyvy": (sent(np.dstack((0 * GREY, GREY)), "yuv422"), GREY),
    "yuyv": (sent(np.dstack((GREY, 0 * GREY)), "yuv422_yuy2"), GREY),
    "bayer": (sent(GREY, "bayer_grbg8"), GREY),
    "png": (lambda stamp: ros.compressed("rgb8; png compressed bgr8", ros.image_file(RGB), stamp), GREY),
    "png of 16 bits": (lambda stamp: ros.compressed("mono16; png compressed", ros.image_file(DEEP), stamp), DEEP),
    "in a frame at the same lens": (sent(GREY, "mono8", "infra1"), GREY),
    "twice as large": (sent(GREY.repeat(2, 0).repeat(2, 1), "mono8"), GREY.repeat(2, 0).repeat(2, 1)),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_image_on_the_depths_pixels_is_found_by_itself(tmp_path, form):
    pictures, warnings = pictures_of(tmp_path, {"/camera/ir/image": FORMS[form][0]})
    assert [picture.stamp - ros.T0 for picture in pictures] == pytest.approx([0, 0.1, 0.2], abs=1e-6) and not warnings
    assert np.array_equal(pictures[-1].pixels, FORMS[form][1])


OTHER_LENS = {
    "/camera/color/camera_info": lambda stamp: ros.camera_info((80.0, 80.0, 31.5, 23.5), stamp=stamp),
    "/camera/color/image": sent(RGB, "rgb8"),
}


@pytest.mark.parametrize(
    ("others", "overrides"),
    [
        ({"/camera/color/image": sent(RGB, "rgb8", "rgb")}, {}),
        ({"/camera/color/image": sent(RGB[:36], "rgb8")}, {}),
        (OTHER_LENS, {}),
        ({"/camera/confidence": sent(GREY, "mono8"), "/camera/depth_view": sent(RGB, "rgb8")}, {}),
        ({"/camera/ir/image": sent(GREY, "mono8")}, {"depth.texture": False}),
        ({"/camera/ir/image": sent(GREY, "mono8")}, {"method": "direct-depth"}),
    ],
    ids=["beside it", "of other proportions", "of another focal length", "drawn from it", "unwanted", "by a paper"],
)
def test_any_other_is_not_read(tmp_path, others, overrides):
    assert pictures_of(tmp_path, others, overrides) == ([None] * 3, "")


@pytest.mark.parametrize(("overrides", "dimensions"), [({}, 2), ({"input.texture_topic": "/camera/color/image"}, 3)])
def test_infrared_goes_before_colour_unless_that_is_named(tmp_path, overrides, dimensions):
    others = {"/camera/color/image": sent(RGB, "rgb8"), "/camera/ir/image": sent(DEEP, "mono16")}
    assert pictures_of(tmp_path, others, overrides)[0][0].pixels.ndim == dimensions


def test_a_damaged_image_costs_only_its_texture(tmp_path):
    def make(stamp):
        return ros.compressed("png", b"\x89PNG" if 0.05 < stamp - ros.T0 < 0.15 else ros.image_file(GREY), stamp)

    pictures, warnings = pictures_of(tmp_path, {"/camera/ir/image/compressed": make})
    assert [picture is None for picture in pictures] == [False, True, False] and "was skipped" in warnings


@pytest.mark.parametrize("listing", ["depth.txt", "associations.txt"])
def test_a_tum_folder_gives_the_nearest_of_its_images_if_they_are_there(tmp_path, listing):
    Image.fromarray(5 * ros.depth_scene()).save(tmp_path / "depth.png")
    (tmp_path / "depth.txt").write_text("# depth maps\n1.0 depth.png\n1.1 depth.png\n1.2 depth.png\n")
    (tmp_path / "rgb.txt").write_text("# color images\n0.985 a.png\n1.02 a.png\n1.11 a.png\n1.3 a.png\n")
    (tmp_path / "associations.txt").write_text(
        "0.985 a.png 1.0 depth.png\n1.11 a.png 1.1 depth.png\n1.3 a.png 1.2 depth.png\n"
    )
    settings = {"depth.intrinsics": ros.PINHOLE}
    without = read(tmp_path / listing, settings)
    assert [image.picture for image in without.of(DepthImage)] == [None] * 3 and not without.warnings
    Image.fromarray(RGB).save(tmp_path / "a.png")
    first, second, third = (image.picture for image in read(tmp_path / listing, settings).of(DepthImage))
    assert (first.stamp, second.stamp, third) == (0.985, 1.11, None) and np.array_equal(first.pixels, GREY)


def processed(pixels, lead=0.0, frames=1):
    notices, depth = Notices(), np.full((240, 320), 2000, np.uint16)
    frontend, image = (
        DepthFrontend(load_settings().depth, notices),
        DepthImage(0, depth, 1000, Camera(300, 300, 160, 120)),
    )
    for stamp in np.arange(frames) / 10:
        texture = frontend.process(replace(image, stamp=stamp, picture=Picture(stamp + lead, pixels))).texture
    return texture, "".join(notices.lines())


def test_the_grid_has_the_logarithm_of_each_cells_mean_and_leaves_out_what_is_clipped():
    pixels = np.random.default_rng(0).integers(0, 240, (480, 640, 3), np.uint8)
    pixels[200:240, 200:240] = 255
    texture, _ = processed(pixels)
    assert texture.brightness == pytest.approx(np.log(pixels.reshape(120, 4, 160, 12).mean((1, 3)) + 4), abs=1e-5)
    assert texture.inverse_depth[55, [55, 65]] == pytest.approx([0, 0.5])


def test_images_that_cannot_be_the_depths_are_named_and_not_used():
    texture, warnings = processed(GREY, lead=-0.5, frames=30)
    assert texture is None and "stamped -0.50 s from the depth" in warnings
    texture, warnings = processed(GREY[:36])
    assert texture is None and "64 by 36 has another view" in warnings
    with pytest.raises(PlaneslamError, match="uint8 or uint16"):
        processed(GREY.astype(float))


def test_a_run_tells_what_shape_left_free_and_what_filled_it(tmp_path):
    bag = simulated.write_bag(replace(walk(Look()), seconds=5.5), tmp_path)
    colour = np.frombuffer(bytes.fromhex(PATH_STYLES[TEXTURED][1][1:]), np.uint8)
    for name, flags, is_used in (("with", [], True), ("without", ["--no-texture"], False)):
        out = tmp_path / name
        assert main(["run", str(bag), "--out", str(out), *flags]) == 0
        report = json.loads((out / "report.json").read_text())
        assert report["degenerate_share"] > 0.3 and ("image_ir_rect" in str(report["notes"])) == is_used
        assert load_map(out / "map.db").frames()["textured"][-1] == is_used
        assert (np.asarray(Image.open(out / "map.png")) == colour).all(2).any() == is_used
        assert ("filled by texture" in (out / "report.html").read_text()) == is_used
