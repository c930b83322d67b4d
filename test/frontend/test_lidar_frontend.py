"""The lidar front end, on simulated sweeps as different drivers would lay them out."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from planeslam_ros.api import Notices, Sweep
from planeslam_ros.frontend.lidar import mesh
from planeslam_ros.frontend.lidar.frontend import LidarFrontend
from planeslam_ros.geometry import pose
from planeslam_ros.settings.ranging import LidarSettings
from planeslam_ros.simulation.building import Building, Space
from planeslam_ros.simulation.scanners import Vlp16

ROOM = Building((Space(-3, -2.5, 4, 2),))
WALLS = (((1, 0, 0), -3.0), ((-1, 0, 0), -4.0), ((0, 1, 0), -2.5), ((0, -1, 0), -2.0))


def observe(sweep, notices=None):
    return LidarFrontend(LidarSettings(), notices or Notices()).process(sweep)


@pytest.fixture(scope="module")
def sweep():
    return Vlp16().look(ROOM, np.eye(4))


def picked(sweep, which):
    return replace(sweep, points=sweep.points[which], times=sweep.times[which], rings=sweep.rings[which])


def assert_shows_the_walls(seen):
    for normal, offset in WALLS:
        k = np.argmax(seen.facets.areas * (seen.facets.normals @ normal > 0.9))
        assert seen.facets.normals[k] @ normal > np.cos(np.radians(1))
        assert seen.facets.centres[k] @ normal == pytest.approx(offset, abs=0.015)


def test_the_fast_azimuth_matches_numpy():
    for x, y in np.random.default_rng(0).normal(0, 5, (500, 2)).astype(np.float32):
        assert mesh.azimuth(x, y) == pytest.approx(np.arctan2(y, x) / (2 * np.pi), abs=3e-5)


VARIANTS = {
    "as sent": lambda s: s,
    "no rings": lambda s: replace(s, rings=None),
    "top ring first": lambda s: replace(s, rings=15 - s.rings),
    "rings by firing order": lambda s: replace(s, rings=s.rings % 8 * 2 + s.rings // 8),
    "ring by ring": lambda s: picked(s, np.argsort(s.rings, kind="stable")),
    "shuffled": lambda s: picked(s, np.random.default_rng(0).permutation(len(s.points))),
    "a third missing": lambda s: picked(s, np.random.default_rng(0).random(len(s.points)) > 0.3),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_any_order_of_points_shows_the_same_walls(sweep, variant):
    assert_shows_the_walls(observe(VARIANTS[variant](sweep)))


@pytest.mark.parametrize(("rings", "firings"), [(32, 1024), (64, 512)])
def test_the_ring_count_comes_from_the_data(rings, firings):
    sweep = replace(Vlp16(rings=rings, firings=firings).look(ROOM, np.eye(4)), rings=None)
    assert LidarFrontend(LidarSettings(), Notices()).mesh(sweep)[0].noise.shape[0] == rings
    assert_shows_the_walls(observe(sweep))


def test_a_sweep_stamped_at_either_end_holds_for_its_middle(sweep):
    first = float(sweep.times.min())
    early, late = observe(replace(sweep, stamp=sweep.stamp + first, times=sweep.times - first)), observe(sweep)
    assert early.stamp == pytest.approx(late.stamp, abs=1e-6)
    assert_allclose(early.times, late.times, atol=1e-6)
    assert_allclose([late.times.min(), late.times.max()], [-0.05, 0.05], atol=0.002)


@pytest.mark.parametrize("zeros", [False, True])
def test_missing_times_are_inferred_from_the_azimuth(sweep, zeros):
    true = observe(sweep)
    inferred = observe(replace(sweep, times=np.zeros_like(sweep.times) if zeros else None))
    assert inferred.stamp == pytest.approx(true.stamp, abs=0.002)
    assert np.percentile(np.abs(inferred.times - true.times), 98) < 0.001


def test_one_early_stamp_does_not_shorten_the_inferred_sweeps(sweep):
    frontend = LidarFrontend(LidarSettings(), Notices())
    for stamp in (0.0, 0.1, 0.2, 0.25, 0.4, 0.5, 0.6):
        seen = frontend.process(replace(sweep, stamp=stamp, times=None))
    assert np.ptp(seen.times) == pytest.approx(0.1, abs=0.002)


def test_a_bare_corridor_shows_no_surface_across_it():
    seen = observe(Vlp16(max_range=20).look(Building((Space(-90, -1, 90, 1.2),)), pose.planar(0, 0, 0)))
    assert np.count_nonzero(np.abs(seen.normals[:, 0]) > 0.5) <= 2


def test_any_cloud_gives_finite_points_and_leaves_the_front_end_sound(sweep):
    rng, frontend = np.random.default_rng(0), LidarFrontend(LidarSettings(), Notices())
    for k in range(40):
        count = rng.choice([0, 1, 250, 3000, 50000])
        points = rng.normal(0, rng.choice([1e-3, 3.0, 1e20]), (count, 3)) * (rng.random(3) > 0.2)
        points[rng.random(count) < rng.choice([0, 0.3, 1])] = np.nan
        times = rng.choice([0.0, 0.1, np.nan, 1e30]) * rng.random(count).astype(np.float32)
        rings = rng.integers(rng.choice([-5, 0]), rng.choice([1, 16, 10**9]), count).astype(np.int32)
        seen = frontend.process(Sweep(0.1 * k, points.astype(np.float32), times.astype(np.float32), rings))
        assert all(np.isfinite(values).all() for values in (seen.points, seen.normals, seen.times, seen.stamp))
    frontend.process(sweep)
    assert_shows_the_walls(frontend.process(sweep))
