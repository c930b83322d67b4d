"""The depth front end, on simulated images and on real Kinect v2 stills."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from planeslam_ros.api import Camera, DepthImage, Notices, load_settings, open_recording
from planeslam_ros.frontend.depth import cleaning, lens
from planeslam_ros.frontend.depth.frontend import DepthFrontend
from planeslam_ros.geometry import pose
from planeslam_ros.settings.ranging import DepthSettings
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Box, Building, Space
from planeslam_ros.simulation.cameras import Kinect, Xtion

CORNER = Building((Space(-3, -9, 3.5, 1),))
PINHOLE = Camera(300.0, 300.0, 159.5, 119.5)


def observe(image, notices=None):
    return DepthFrontend(DepthSettings(), notices or Notices()).process(image)


def test_block_means_match_numpy():
    depth = np.random.default_rng(0).uniform(2.0, 2.05, (40, 64)).astype(np.float32)
    depth[0, 0], depth[4:8, 4:7], depth[8:12, 8:10], depth[12:16, 12:16] = np.nan, 0.0, 3.0, 9.0
    expected = np.nanmean(1 / np.where(depth > 0, depth, 1).reshape(10, 4, 16, 4), axis=(1, 3))
    expected[0, 0] = np.nanmean(1 / depth[:4, :4])
    expected[1, 1] = expected[2, 2] = expected[3, 3] = 0  # sparse, across an edge, out of range
    depth.flags.writeable = False
    assert_allclose(cleaning.block_means(depth, 1.0, 0.4, 4.5, 4, 500.0), expected, rtol=1e-5)


def test_smoothing_keeps_planes_edges_and_holes():
    v, u = np.mgrid[:20, :30]
    grid = (0.4 + 0.002 * u + 0.001 * v + 0.2 * (u > 15)).astype(np.float32)
    grid[5:8, 5:8] = 0
    assert_allclose(cleaning.smoothed(grid, 1.0), grid, atol=1e-6)
    noisy = (0.4 + np.random.default_rng(0).normal(0, 5e-4, grid.shape)).astype(np.float32)
    assert cleaning.smoothed(noisy, 1.0)[1:-1, 1:-1].std() < 0.45 * noisy.std()


def test_isolated_pixels_are_dropped():
    depth = np.zeros((240, 320), np.uint16)
    depth[100:102, 100:102] = 2000
    assert len(observe(DepthImage(0.0, depth, 1000.0, PINHOLE)).points) == 0


@pytest.mark.parametrize("camera", [Kinect(), Xtion()], ids=["kinect", "xtion"])
def test_a_corner_gives_its_three_planes(camera):
    facets = observe(camera.look(CORNER, pose.planar(0, 0, 0))).facets
    for normal, offset in (((-1, 0, 0), -3.5), ((0, -1, 0), -1.0), ((0, 0, 1), 0.0)):
        k = np.argmax(facets.areas * (facets.normals @ normal > 0.9))
        assert facets.normals[k] @ normal > np.cos(np.radians(1.5))
        assert facets.centres[k] @ normal == pytest.approx(offset, abs=0.03)
    assert facets.areas.min() >= 0.16


def test_a_small_face_is_no_facet_but_keeps_its_points():
    corridor = Building((Space(-20, -1, 20, 1),), boxes=(Box((2.5, 0.85), (0.3, 0.3, 0.3), lift=1.0),))
    seen = observe(Kinect().look(corridor, pose.planar(0, 0, 0)))
    facing = seen.normals[:, 0] < -0.95
    assert np.abs(seen.facets.normals[:, 0]).max() < 0.1
    assert facing.sum() >= 9
    assert_allclose(seen.points[facing, 0], 2.35, atol=0.02)


def test_lens_distortion_is_taken_out():
    camera, (v, u) = replace(PINHOLE, distortion=(0.2, -0.1, 0.002, -0.003, 0.02)), np.mgrid[:240, :320]
    x, y = (u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy
    for _ in range(30):  # the ray that the lens shows at each pixel
        shown = lens.project(camera, x, y)
        x, y = x + (u - shown[0]) / camera.fx, y + (v - shown[1]) / camera.fy
    wall = (2 / (1 + 0.9 * x)).astype(np.float32)

    def worst(camera):
        points = observe(DepthImage(0.0, wall, 1.0, camera)).points
        return np.abs(points @ (0.9, 0, 1) - 2).max()

    assert worst(camera) < 0.01 < 0.05 < worst(PINHOLE)


@pytest.mark.parametrize("step", [(0.02, 0.01, 0.01), (0.05, -0.03, 0.15), (-0.08, 0.05, -0.12)])
def test_range_flow_follows_even_a_fast_turn(step):
    office, start, motion = places.office()[0], pose.planar(2.2, -3.0, 2.6), pose.planar(*step)
    frontend = DepthFrontend(DepthSettings(), Notices())
    assert frontend.process(Kinect().look(office, start)).guess is None
    guess = frontend.process(replace(Kinect().look(office, start @ motion, seed=1), stamp=frontend._stamp + 0.03)).guess
    assert np.abs(pose.difference(guess.previous_from_base, motion)).max() < 0.01


def test_range_flow_rests_when_it_is_not_needed_and_takes_up_from_the_last_image():
    office, start, motion = places.office()[0], pose.planar(2.2, -3.0, 2.6), pose.planar(0.02, 0.01, 0.03)
    frontend, guesses = DepthFrontend(DepthSettings(), Notices()), []
    for k, frontend.guesses in enumerate((True, False, False, True)):
        image = Kinect(shrink=2).look(office, start @ np.linalg.matrix_power(motion, k), seed=k)
        guesses.append(frontend.process(replace(image, stamp=0.03 * k)).guess)
    assert guesses[:3] == [None] * 3
    assert np.abs(pose.difference(guesses[3].previous_from_base, motion)).max() < 0.01


def test_range_flow_admits_that_it_cannot_see_along_a_corridor():
    corridor, frontend = Building((Space(-20, -1, 20, 1),)), DepthFrontend(DepthSettings(), Notices())
    for k in range(2):
        seen = frontend.process(replace(Kinect().look(corridor, pose.planar(0.05 * k, 0, 0), seed=k), stamp=0.1 * k))
    along, across, _ = np.sqrt(seen.guess.covariance.diagonal()[:3])
    assert along > 0.5 and across < 0.05


def test_points_take_the_colour_of_their_pixel():
    colour = np.zeros((480, 640, 3), np.uint8)
    colour[:, :320, 0] = colour[:, 320:, 2] = 255
    seen = observe(DepthImage(0.0, np.full((240, 320), 2000, np.uint16), 1000.0, PINHOLE, colour=colour))
    assert {tuple(c) for c in seen.colours[seen.points[:, 0] < -0.01]} == {(255, 0, 0)}
    assert {tuple(c) for c in seen.colours[seen.points[:, 0] > 0.01]} == {(0, 0, 255)}


def test_a_covered_lens_gives_an_empty_view_and_a_warning():
    notices = Notices()
    seen = observe(DepthImage(0.0, np.full((240, 320), 65535, np.uint16), 20000.0, PINHOLE), notices)
    assert len(seen.points) == len(seen.facets) == 0
    assert "uncover the lens" in notices.lines()[0]


def test_any_image_gives_finite_points():
    rng, frontend = np.random.default_rng(0), DepthFrontend(DepthSettings(), Notices())
    for k in range(60):
        shape = rng.choice([1, 2, 3, 9, 40, 170, 700], 2)
        depth = (2 + rng.normal(0, rng.choice([0, 0.001, 3]), shape)).astype(np.float32)
        depth[rng.random(shape) < 0.05] = rng.choice([np.nan, np.inf, -np.inf, 1e30])
        camera = Camera(*rng.choice([1.0, 300.0, 1e5], 2), *rng.uniform(-500, 500, 2))
        seen = frontend.process(DepthImage(0.1 * k, depth, 1.0, camera))
        guess = () if seen.guess is None else (seen.guess.previous_from_base, seen.guess.covariance)
        assert all(np.isfinite(values).all() for values in (seen.points, seen.normals, seen.facets.normals, *guess))


def test_a_real_kinect_still_shows_walls_that_stand_on_the_floor(data):
    with open_recording(data / "depth/kinect2_stills", load_settings(), Notices()) as recording:
        views = [observe(image) for image in recording.measurements()]
    hallway = views[2].facets
    floor = hallway.normals[:, 1].argmin()
    walls = np.delete(hallway.normals, floor, axis=0)
    assert hallway.areas[floor] > 1.0 and len(walls) >= 3
    assert np.abs(walls @ hallway.normals[floor]).max() < np.sin(np.radians(4))
