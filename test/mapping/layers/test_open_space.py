import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from support import surveys

from planeslam_ros.errors import Notices
from planeslam_ros.mapping.layers import open_space
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED
from planeslam_ros.results.store import MapStore, load_map
from planeslam_ros.simulation.building import Box, Building, Person, Space, Wall
from planeslam_ros.simulation.failed_beams import FailingLaser
from planeslam_ros.simulation.scanners import Laser

ROOM = Building((Space(-3, -3, 9, 3),))
ROUND = surveys.along((-2, -1), (7, -1), (7, 1), (-2, 1), (-2, -1))
NORTH_WALL = Space(-2.5, 2.8, 8.5, 3.2)
LASERS = {
    "sound": Laser(),
    "a quarter fail": FailingLaser(),
    "most fail": FailingLaser(failing=0.8),
    "a dark wall": FailingLaser(failing=0.95, dark=NORTH_WALL),
}


@functools.cache
def room(laser):
    return surveys.survey(ROOM, ROUND, "laser", LASERS[laser])


def area_outside(grid):
    return (np.abs(surveys.places_of(grid, FREE) - (3, 0)) > (6.3, 3.3)).any(1).sum() * grid.resolution**2


@pytest.mark.parametrize("laser", ["a quarter fail", "most fail", "a dark wall"])
def test_failed_beams_clear_neither_a_wall_nor_what_is_behind_it(laser):
    notices = Notices()
    sound, grid = surveys.layers_of(room("sound")).grid(), surveys.layers_of(room(laser), notices).grid()
    to_wall = KDTree(surveys.places_of(grid, OCCUPIED)).query(surveys.places_of(sound, OCCUPIED))[0]
    assert (to_wall > 0.08).mean() < 0.03
    assert area_outside(grid) == 0
    assert (grid.cells == FREE).sum() == pytest.approx((sound.cells == FREE).sum(), rel=0.03)
    assert ["map.trust_no_return" in line for line in notices.lines()] == [True]


def test_a_wall_that_is_only_a_dotted_line_stops_them():
    """As glass does, which returns only the beams that meet it squarely."""
    keyframes = []
    for keyframe, placed in zip(room("sound").keyframes, ROUND, strict=True):
        rays = keyframe.points - keyframe.base_from_sensor[:3, 3].astype(np.float32)
        on_glass = keyframe.points @ placed[1, :3] + placed[1, 3] > 2.9
        failed = on_glass & (np.abs(rays @ placed[0, :3]) > 0.03)
        clear = keyframe.points[failed] + rays[failed]
        keyframes.append(
            replace(keyframe, points=keyframe.points[~failed], normals=keyframe.normals[~failed], clear=clear)
        )
    grid = surveys.layers_of(replace(room("sound"), keyframes=tuple(keyframes))).grid()
    x, y = surveys.places_of(grid, FREE).T
    assert not ((y > 3.1) & (x > 1) & (x < 5)).any()


def test_a_wall_that_is_hit_later_takes_back_what_earlier_beams_cleared():
    blind = surveys.survey(ROOM, ROUND[:5], "laser", FailingLaser(failing=1.0, dark=NORTH_WALL))
    whole = replace(room("sound"), keyframes=blind.keyframes + room("sound").keyframes[5:])
    layers = surveys.layers_of(surveys.first(whole, 5))
    assert area_outside(layers.grid()) > 1
    layers.update(whole)
    assert area_outside(layers.grid()) == 0


@pytest.mark.parametrize("laser", [Laser(max_range=6.0), FailingLaser(max_range=6.0)], ids=["sound", "failing"])
def test_an_open_hall_clears_through_a_doorway_and_round_a_post(laser):
    walls = Wall((2, -20), (2, -0.45)), Wall((2, 0.45), (2, 20))
    hall = Building((Space(-30, -20, 30, 20),), walls=walls, boxes=(Box((-1, 2), (0.1, 0.1, 2)),))
    grid = surveys.layers_of(surveys.survey(hall, surveys.along((-3, 0), (1, 0)), "laser", laser)).grid()
    places = np.mgrid[-3:1.8:0.1, -4:4:0.1].reshape(2, -1).T
    assert (surveys.cells_at(grid, places) == FREE).mean() > 0.97
    assert (surveys.cells_at(grid, [(3, 0), (5, 0), (5, 0.3)]) == FREE).all()
    assert not (surveys.cells_at(grid, [(2.3, 2), (3, -3)]) == FREE).any()


@pytest.mark.parametrize(("space", "reach"), [(ROOM.spaces[0], 4.0), (Space(-3, -3, 20, 20), 8.0)])
def test_a_sound_laser_clears_walkers_with_nothing_in_range_behind_them_and_draws_no_warning(space, reach):
    people = Person((-1, 2.2), (8, 2.2)), Person((8, 0), (-1, 0))
    snapshot = surveys.survey(Building((space,), people=people), ROUND, "laser", Laser(max_range=reach))
    notices = Notices()
    layers = surveys.layers_of(snapshot, notices)
    for count in (1, 2, 5, 10, len(ROUND)):
        layers.update(surveys.first(snapshot, count))
        grid = layers.grid()
    for places in (surveys.places_of(grid, OCCUPIED), layers.cloud().points[:, :2]):
        assert (np.abs(places - (3, 0)) < (5.8, 2.8)).all(1).sum() < 20
    assert notices.lines() == []


def test_a_dark_pillar_stays_once_the_laser_is_seen_to_fail():
    building = replace(ROOM, boxes=(Box((3, 0), (0.3, 0.3, 2), np.pi / 4),))
    sound, dark = (surveys.survey(building, ROUND, "laser", laser) for laser in (Laser(), FailingLaser(failing=1.0)))
    keyframes = [sound.keyframes[k] if k % 8 == 0 else dark.keyframes[k] for k in range(len(ROUND))]
    grid = surveys.layers_of(replace(sound, keyframes=tuple(keyframes))).grid()
    assert (np.abs(surveys.places_of(grid, OCCUPIED) - (3, 0)) < 0.3).all(1).sum() > 15


def test_a_failing_laser_clears_no_farther_than_it_is_seen_to_reach():
    """It claims 20 m, but nothing beyond 3 m returns; and the corridor's walls go on."""
    corridor, way = Building((Space(-30, -1, 30, 1),)), surveys.along((0, 0), (6, 0))
    snapshot = surveys.survey(corridor, way, "laser", FailingLaser(max_range=3.0))
    sensor = snapshot.keyframes[0].base_from_sensor[:3, 3].astype(np.float32)
    keyframes = tuple(replace(k, clear=sensor + (k.clear - sensor) * 5 / 3) for k in snapshot.keyframes)
    x, y = surveys.places_of(surveys.layers_of(replace(snapshot, keyframes=keyframes)).grid(), FREE).T
    assert 8.5 < x.max() < 9.4 and np.abs(y).max() < 1.1


@pytest.mark.parametrize("order", [1, -1], ids=["low first", "high first"])
def test_a_high_laser_does_not_clear_what_a_low_one_meets(order):
    building = replace(ROOM, boxes=(Box((3, 0), (2.0, 0.6, 0.5)),))
    lasers = [Laser(mount=(0.2, 0, height, 0, 0, 0), max_range=reach) for height, reach in ((0.1, 2.0), (2.0, 6.0))]
    both = [surveys.survey(building, ROUND, "laser", laser) for laser in lasers][::order]
    keyframes = tuple(keyframe for pair in zip(both[0].keyframes, both[1].keyframes, strict=True) for keyframe in pair)
    notices = Notices()
    layers = surveys.layers_of(replace(both[0], keyframes=keyframes, poses=ROUND.repeat(2, 0), edges=()), notices)
    sides = np.mgrid[2.1:4:0.1, -0.3:0.4:0.6].reshape(2, -1).T
    for places in (surveys.places_of(layers.grid(), OCCUPIED), layers.cloud().points[:, :2]):
        assert KDTree(places).query(sides)[0].max() < 0.08
    assert notices.lines() == []


def test_the_setting_lets_them_clear_all():
    notices = Notices()
    assert area_outside(surveys.layers_of(room("most fail"), notices, trust_no_return=True).grid()) > 20
    assert notices.lines() == []


def test_a_stored_map_is_drawn_the_same(tmp_path):
    store = MapStore(tmp_path / "map.db")
    store.update(room("most fail"))
    store.close()
    stored = surveys.layers_of(load_map(tmp_path / "map.db")).grid()
    assert area_outside(stored) == 0
    assert np.array_equal(stored.cells, surveys.layers_of(room("most fail")).grid().cells)


def test_the_following_kernel_counts_as_numpy_does():
    rng = np.random.default_rng(0)
    stops, fans = rng.random((30, 40)) < 0.03, list(rng.uniform(0, (40, 30), (3, 40, 2)))
    crossed, stopped = np.zeros((3, 30, 40), bool), 0
    for by_fan, (start, *ends) in zip(crossed, fans, strict=True):
        for end in ends:
            columns, rows = np.linspace(start, end, int(np.abs(end - start).max()) + 2).astype(int).T
            before = np.cumsum(stops[rows, columns]) == 0
            by_fan[rows[before], columns[before]] = True
            stopped += np.count_nonzero(~before) > 3
    counts, count = open_space._crossings(fans, stops, 2)
    assert count == stopped > 0
    assert np.array_equal(counts, crossed.sum(0))
