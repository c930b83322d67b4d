"""A depth camera gives the same image in whichever form its cloud is sent."""

from dataclasses import replace

import numpy as np
import pytest
from support import forms
from support import ros_messages as ros

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.points import coordinates
from planeslam_ros.settings.ranging import DepthSettings
from planeslam_ros.simulation import places
from planeslam_ros.simulation.cameras import BODY_FROM_OPTICAL, Kinect

PLACE = places.office()[0], pose.planar(11.0, 4.0, -1.0)
IMAGE = Kinect(shrink=4, max_range=20.0).look(*PLACE)
BODY_MOUNT = IMAGE.base_from_sensor @ pose.inverse(BODY_FROM_OPTICAL)


def assert_same(got, image=IMAGE):
    np.testing.assert_allclose(np.nan_to_num(got.depth, posinf=0), image.depth / 1000, atol=1e-5)
    np.testing.assert_allclose([*vars(got.camera).values()][:4], [*vars(image.camera).values()][:4], atol=1e-2)
    np.testing.assert_allclose(got.base_from_sensor, image.base_from_sensor, atol=1e-5)


@pytest.mark.parametrize("order", ["organised", "listed", "shuffled"])
@pytest.mark.parametrize("x_forward", [False, True])
def test_a_cloud_gives_the_cameras_own_image(x_forward, order):
    table = forms.depth_table(IMAGE, x_forward, order == "organised")
    table = np.random.default_rng(0).permutation(table) if order == "shuffled" else table
    decoder = DepthDecoder(DepthSettings(), notices := Notices())
    for _ in range(2):
        assert_same(decoder.decode(ros.cloud(table), BODY_MOUNT if x_forward else IMAGE.base_from_sensor))
    assert not notices.lines()


def test_an_organised_cloud_in_the_bases_frame_shows_where_its_camera_sits_and_when_it_turns():
    decoder, table = DepthDecoder(DepthSettings(), Notices()), forms.depth_table(IMAGE)
    for pan in (0.0, 0.0, 0.3):
        mount = pose.planar(0.0, 0.0, pan) @ IMAGE.base_from_sensor
        points = pose.apply(mount, np.nan_to_num(coordinates(table), posinf=np.nan)).reshape(*table.shape, 3)
        assert_same(decoder.decode(ros.cloud(ros.table(points)), np.eye(4)), replace(IMAGE, base_from_sensor=mount))


@pytest.mark.parametrize("mount", [(), (0.0,) * 6])
def test_x_forward_under_an_optical_frames_name_is_turned_and_said_once(mount):
    decoder = DepthDecoder(DepthSettings(mount=mount), notices := Notices())
    message = ros.cloud(forms.depth_table(IMAGE, x_forward=True), frame="camera_optical_frame")
    for _ in range(2):
        assert_same(decoder.decode(message, IMAGE.base_from_sensor))
    assert [line.endswith("depth.mount settles that") for line in notices.lines()] == ([] if mount else [True])


def test_the_image_grows_with_the_view_outlasts_a_covered_lens_and_follows_a_new_resolution():
    decoder, part = DepthDecoder(DepthSettings(), Notices()), IMAGE.depth.copy()
    part[:30], part[:, :40] = 0, 0

    def decoded(image):
        return decoder.decode(ros.cloud(forms.depth_table(image, organised=False)), IMAGE.base_from_sensor)

    decoded(replace(IMAGE, depth=part))
    assert_same(decoded(IMAGE))
    covered = replace(IMAGE, depth=0 * part)
    assert_same(decoded(covered), covered)
    finer = Kinect(shrink=3, max_range=20.0).look(*PLACE)
    assert_same(decoded(finer), finer)


def test_a_cloud_that_has_lost_its_pixels_still_shows_its_wall():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 20_000))
    decoder = DepthDecoder(DepthSettings(), notices := Notices())
    got = decoder.decode(ros.cloud(ros.table(np.c_[x, y, 2 + 0.3 * x])), np.eye(4))
    assert "from their frame's origin" in notices.lines()[0]
    rows, columns = np.nonzero(got.depth > 0)
    slopes = (columns - got.camera.cx) / got.camera.fx
    assert np.abs(got.depth[rows, columns] - 2 / (1 - 0.3 * slopes)).max() < 0.015
    assert len(rows) > 0.6 * got.depth.size > 2000
