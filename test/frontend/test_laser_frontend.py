"""The laser front end, on simulated scans."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from planeslam_ros.api import Notices, Scan
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.settings.ranging import LaserSettings
from planeslam_ros.simulation.building import Box, Building, Space
from planeslam_ros.simulation.scanners import Laser

ROOM = Building((Space(-3, -2.5, 4, 2),), boxes=(Box((1.5, 0.8), (0.1, 0.1, 1.0)),))


def observe(scan):
    return LaserFrontend(LaserSettings(), Notices()).process(scan)


def backwards(scan):
    last = scan.angle_min + (len(scan.ranges) - 1) * scan.angle_increment
    return replace(scan, ranges=scan.ranges[::-1], angle_min=last, angle_increment=-scan.angle_increment)


SCANS = {
    "upright": lambda: Laser().look(ROOM, np.eye(4)),
    "few beams": lambda: Laser(beams=181).look(ROOM, np.eye(4)),
    "clockwise": lambda: backwards(Laser().look(ROOM, np.eye(4))),
    "upside down": lambda: Laser(mount=(0.2, 0.0, 0.35, math.pi, 0.0, 0.0)).look(ROOM, np.eye(4)),
}


@pytest.mark.parametrize("kind", SCANS)
def test_walls_become_vertical_facets(kind):
    facets = observe(SCANS[kind]()).facets
    for normal, offset in (((-1, 0, 0), -4.0), ((0, 1, 0), -2.5), ((0, -1, 0), -2.0)):
        k = np.argmax(facets.areas * (facets.normals @ normal > 0.9))
        assert facets.normals[k] @ normal > np.cos(np.radians(0.5))
        assert facets.centres[k] @ normal == pytest.approx(offset, abs=0.01)
    assert_allclose(facets.normals[:, 2], 0, atol=1e-9)


def test_a_post_is_no_segment_but_its_points_have_normals():
    seen = observe(SCANS["upright"]())
    post = np.linalg.norm(seen.points[:, :2] - (1.5, 0.8), axis=1) < 0.2
    assert post.sum() >= 2
    assert (seen.labels[post] == -1).all()
    assert (seen.normals[post] @ (-1.3, -0.8, 0) > 0).all()


def test_only_beams_that_met_nothing_clear_space():
    ranges = np.array([np.inf, np.nan, -np.inf, 0.01, 2.0, 10.0], np.float32)
    seen = observe(Scan(0.0, ranges, 0.0, 0.5, range_min=0.1, range_max=10.0))
    assert_allclose(seen.points, [[2 * math.cos(2), 2 * math.sin(2), 0]], atol=1e-6)
    assert_allclose(seen.clear, [[5, 0, 0], [5 * math.cos(2.5), 5 * math.sin(2.5), 0]], atol=1e-6)


def test_any_scan_gives_finite_points():
    rng = np.random.default_rng(0)
    for _ in range(100):
        ranges = (2 + rng.normal(0, rng.choice([0, 0.01, 3]), rng.choice([0, 1, 2, 7, 900]))).astype(np.float32)
        ranges[rng.random(len(ranges)) < 0.05] = rng.choice([np.nan, np.inf, -np.inf])
        seen = observe(Scan(0.0, ranges, -1.0, rng.choice([0.0, 1e-9, 0.005, 3.0]), 0.0, 30.0))
        assert all(np.isfinite(values).all() for values in (seen.points, seen.normals, seen.facets.normals))


CORRIDOR = Building((Space(-40, -1, 40, 1),))


def observe_many(laser, building=CORRIDOR, change=lambda scan: scan, settings=None):
    notices = Notices()
    frontend = LaserFrontend(settings or LaserSettings(), notices)
    seen = [frontend.process(change(laser.look(building, np.eye(4), seed))) for seed in range(30)]
    return seen, "\n".join(notices.lines())


def just_under_the_maximum(scan):
    return replace(scan, ranges=np.minimum(scan.ranges, np.float32(scan.range_max - 0.001)))


@pytest.mark.parametrize(
    ("laser", "change"),
    [
        (Laser(max_range=5, noisy_maximum=True), lambda scan: scan),
        (Laser(max_range=3.5, noisy_maximum=True, noise=3), lambda scan: scan),
        (Laser(max_range=5), just_under_the_maximum),
    ],
    ids=["noisy", "very noisy", "constant"],
)
def test_readings_that_pile_up_under_range_max_are_no_wall(laser, change):
    seen, warnings = observe_many(laser, change=change)
    assert min(np.abs(view.points[:, 1]).min() for view in seen) > 0.85
    assert all(len(view.clear) > 40 for view in seen)
    assert f"laser.max_range={laser.max_range - 0.15:.2f}" in warnings


@pytest.mark.parametrize("ahead", [4.9, 4.99, 5.05])
def test_a_real_wall_at_the_limit_draws_no_warning(ahead):
    seen, warnings = observe_many(Laser(max_range=5), Building((Space(-20, -20, 0.2 + ahead, 20),)))
    assert warnings == "" or ahead > 5
    assert "pile" not in warnings
    assert all(len(view.points) > 0 for view in seen) == (ahead < 5)


def test_a_given_max_range_is_not_lowered():
    seen, warnings = observe_many(Laser(max_range=5, noisy_maximum=True), settings=LaserSettings(max_range=6.0))
    assert np.abs(seen[-1].points[:, 1]).min() < 0.5
    assert warnings == ""


def test_min_range_drops_near_returns():
    scan = Laser(parts=(Box((0.5, 0.0), (0.05, 0.05, 1.0)),)).look(ROOM, np.eye(4))
    far = LaserFrontend(LaserSettings(min_range=0.4), Notices()).process(scan)
    assert np.linalg.norm(observe(scan).points[:, :2], axis=1).min() < 0.55
    assert np.linalg.norm(far.points[:, :2], axis=1).min() > 1


def test_a_wall_is_followed_across_failed_beams():
    scan = Laser().look(ROOM, np.eye(4))
    failed = np.random.default_rng(0).random(len(scan.ranges)) < 0.6
    seen = observe(replace(scan, ranges=np.where(failed, np.float32(np.inf), scan.ranges)))
    assert seen.normals.any(1).mean() > 0.9
    assert (seen.labels >= 0).mean() > 0.6
