import numpy as np
import pytest
from support import surveys
from support.changing_hall import laps

from planeslam_ros.mapping import ray_bins
from planeslam_ros.mapping.layers.evidence import LEVELS
from planeslam_ros.mapping.layers.hit_voxels import _pooled
from planeslam_ros.mapping.sight import Probes, Sight


@pytest.mark.parametrize("kind", surveys.SENSORS)
def test_the_bins_give_every_ray_that_numpy_finds_in_the_window(kind):
    bins = ray_bins.bins_of(laps(kind, "F").keyframes[3])
    rays = bins.ends - bins.origin
    ranges = np.linalg.norm(rays, axis=1)
    found = np.empty(len(rays), np.int32)
    for ray, distance in zip(rays[::17], ranges[::17], strict=True):
        bearing = ray_bins.bearing(tuple(ray), bins.axes)
        count = ray_bins.rays_near(*bearing, distance, bins.order, bins.starts, bins.sensor, found)
        offsets = np.linalg.norm(rays * (distance / ranges)[:, None] - ray, axis=1)
        assert set(np.flatnonzero(offsets < 0.85 * ray_bins.WINDOWS[bins.sensor])) <= set(found[:count])
        assert offsets[found[:count]].max() < 2 * ray_bins.WINDOWS[bins.sensor] + 0.1 * distance


@pytest.mark.parametrize("kind", surveys.SENSORS)
def test_a_view_sees_its_wall_sees_through_the_air_and_says_nothing_of_what_is_behind(kind):
    snapshot = laps(kind, "E")
    points = np.float32([[6.0, -1.2, 1.0], [5.0, -1.2, 1.0], [7.0, -1.2, 1.0], [np.nan, 0, 0]])
    probes = Probes(points, np.float32([[-1, 0, 0]] * 4), np.ones((4, 3), np.float32), np.zeros(4, bool))
    assert Sight(snapshot.keyframes[9]).verdicts(snapshot.poses[9], probes, np.arange(4)).tolist() == [1, -1, 0, 0]


def test_the_pooling_kernel_sums_as_numpy_does():
    rng = np.random.default_rng(0)
    voxels, votes = rng.integers(0, 9 * LEVELS, 500).astype(np.int32), rng.choice([0, 3, 9], 500).astype(np.int16)
    bodies = rng.random(500) < 0.3
    unique, firsts, inverse = np.unique(voxels, return_index=True, return_inverse=True)
    expected = unique, firsts, np.bincount(inverse, votes), np.bincount(inverse, votes * bodies)
    assert all(map(np.array_equal, _pooled(voxels, votes, bodies, 12), expected))
