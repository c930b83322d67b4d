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
