from dataclasses import replace

import numpy as np
import pytest
from support import surveys

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.layers import evidence, tiled_grid
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, UNKNOWN
from planeslam_ros.simulation.building import Box, Building, Person, Space
from planeslam_ros.simulation.scanners import Laser

HALL = Building((Space(-3, -3, 9, 3),))
ROUND = surveys.along((-2, -1), (7, -1), (7, 1), (-2, 1), (-2, -1))


def occupied_within(grid, low, high):
    places = surveys.places_of(grid, OCCUPIED)
    return int(((places > low) & (places < high)).all(1).sum())


@pytest.mark.parametrize("kind", surveys.SENSORS)
def test_walls_are_thin_and_whole_and_the_floor_is_free(kind):
    grid = surveys.layers_of(surveys.office(kind)).grid()
    along = np.arange(4.0, 12.0, 0.05)
    across = np.array(
        [surveys.cells_at(grid, np.c_[along, np.full(len(along), y)]) for y in np.arange(8.12, 10.3, 0.05)]
    )
    assert (across[:36] == FREE).all()
    assert np.isin((across[36:] == OCCUPIED).sum(0), (1, 2)).mean() > 0.97
    assert (across[-3:] == UNKNOWN).all()
    assert grid.floor == pytest.approx(0.0, abs=0.03)


@pytest.mark.parametrize("kind", ["depth", "lidar"])
def test_a_table_stays_though_rays_pass_over_and_under_it(kind):
    building = replace(HALL, boxes=(Box((3, 2.2), (1.6, 0.8, 0.08), lift=0.66), Box((5, -2), (0.5, 0.5, 0.4))))
    grid = surveys.layers_of(surveys.survey(building, ROUND, kind)).grid()
    assert all(occupied_within(grid, (x, 1.7), (x + 0.3, 2.0)) for x in np.arange(2.2, 3.5, 0.05))
    assert occupied_within(grid, (4.7, -2.3), (5.3, -1.7)) > 12
    assert occupied_within(grid, (-2.8, -1.6), (8.8, 1.6)) == 0


@pytest.mark.parametrize("kind", surveys.SENSORS)
def test_a_thin_post_stays(kind):
    grid = surveys.layers_of(surveys.survey(replace(HALL, boxes=(Box((3, 0), (0.06, 0.06, 1.5)),)), ROUND, kind)).grid()
    assert occupied_within(grid, (2.85, -0.15), (3.15, 0.15)) >= 1


def test_what_is_above_the_robot_is_no_obstacle():
    snapshot = surveys.survey(replace(HALL, boxes=(Box((3, 2), (2, 0.3, 0.4), lift=1.2),)), ROUND, "lidar")
    tall, short = (surveys.layers_of(snapshot, obstacle_height=height).grid() for height in (1.85, 0.6))
    assert occupied_within(tall, (1.9, 1.7), (4.1, 2.3)) > 30
    assert occupied_within(short, (1.9, 1.7), (4.1, 2.3)) == 0


@pytest.mark.parametrize("kind", ["depth", "lidar"])
def test_a_ramp_is_no_obstacle(kind):
    building, poses = replace(HALL, relief=((0.0, 0.0), (6.0, 0.5))), ROUND.copy()
    poses[:, 2, 3] = building.floor_height(poses[:, 0, 3])
    grid = surveys.layers_of(surveys.survey(building, poses, kind)).grid()
    assert occupied_within(grid, (-2.8, -2.8), (8.8, 2.8)) == 0


def test_a_long_ramp_seen_from_afar_is_no_obstacle():
    building = Building((Space(-3, -3, 26, 3),), relief=((6.0, 0.0), (24.0, 1.5)))
    grid = surveys.layers_of(surveys.survey(building, surveys.along((-2, 0), (4, 0)), "lidar")).grid()
    assert occupied_within(grid, (-2.8, -2.0), (24.0, 2.0)) < 10


@pytest.mark.parametrize("kind", ["lidar", "laser"])
def test_a_walker_leaves_no_trail(kind):
    snapshot = surveys.survey(replace(HALL, people=(Person((-1, 2.2), (8, 2.2)),)), ROUND, kind)
    assert occupied_within(surveys.layers_of(surveys.first(snapshot, 1)).grid(), (-2.8, 1.6), (8.8, 2.8)) > 0
    assert occupied_within(surveys.layers_of(snapshot).grid(), (-2.8, 1.6), (8.8, 2.8)) == 0


def test_a_beam_that_meets_nothing_clears_its_way():
    grid = surveys.layers_of(surveys.survey(HALL, [np.eye(4)], "laser", Laser(max_range=4.0))).grid()
    assert surveys.cells_at(grid, [(3.9, 0.0), (4.5, 0.0)]).tolist() == [FREE, UNKNOWN]


def test_a_map_past_the_limit_gets_larger_cells_and_says_so(monkeypatch):
    monkeypatch.setattr(tiled_grid, "MAX_CELLS", 150_000)
    notices = Notices()
    layers = surveys.layers_of(surveys.first(surveys.office("laser"), 1), notices)
    assert (layers.grid().resolution, notices.lines()) == (0.05, [])
    layers.update(surveys.office("laser"))
    assert layers.grid().resolution == 0.1
    assert surveys.cells_at(layers.grid(), [(2.2, -3.6), (8, 9)]).tolist() == [FREE, FREE]
    assert "map.resolution" in notices.lines()[0]


def test_a_map_of_absurd_extent_has_no_grid_until_it_is_mended():
    snapshot = surveys.first(surveys.office("laser"), 3)
    layers = surveys.layers_of(replace(snapshot, poses=np.array([*snapshot.poses[:2], pose.planar(1e7, 1e7, 0)])))
    assert layers.grid() is None
    assert "the map spans 1000" in layers.omission
    assert len(layers.cloud().points) > 0
    layers.update(snapshot)
    assert layers.grid().resolution == 0.05


def test_the_tracing_kernel_votes_as_numpy_does():
    rng, corner = np.random.default_rng(0), np.array([-20, -15])
    start, ends = np.array([0.3, 0.4, 4.2]), rng.uniform((-25, -20, -1), (25, 20, 11), (60, 3))
    shares, hits = rng.uniform(0.6, 1.0, 60), rng.choice([0, 3], 60).astype(np.int16)
    votes, voted = np.zeros((evidence.CHANNELS, 30, 40), np.int16), np.zeros((30, 40), np.uint16)
    evidence._trace(votes, voted, corner, start, ends, shares, hits, 1)

    expected = np.zeros_like(votes)
    for end, share, hit in sorted(zip(ends, shares, hits, strict=True), key=lambda ray: ray[2]):
        steps = np.linspace(0, 1, int(np.abs(end - start)[:2].max()) + 2)
        x, y, z = np.floor(start + steps[:, None] * (end - start) - [*corner, 0]).astype(int).T
        inside = (x >= 0) & (x < 40) & (y >= 0) & (y < 30) & (z < evidence.SLICES)
        crossed = np.where(steps > share, evidence.SEEN_CHANNEL, z.clip(0))[inside], y[inside], x[inside]
        expected[crossed] = np.where(expected[crossed] > 0, expected[crossed], -1)
        if hit and inside[-1]:
            expected[max(z[-1], 0), y[-1], x[-1]] = hit
    expected[evidence.TALL_CHANNEL] = (expected[evidence.CHEST_SLICE : evidence.SLICES] > 0).sum(0)
    assert np.array_equal(votes, expected)
