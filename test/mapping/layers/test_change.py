from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from support import surveys
from support.changing_hall import HALL, HALLS, LAP, PALLET, count_at, laps, shown

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.layers import tile
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.simulation.building import Box, Building, Space, Wall
from planeslam_ros.simulation.scanners import Laser


def one_after_another(*snapshots):
    keyframes = tuple(keyframe for snapshot in snapshots for keyframe in snapshot.keyframes)
    return Snapshot(keyframes, np.concatenate([snapshot.poses for snapshot in snapshots]), ())


@pytest.mark.parametrize("kind", surveys.SENSORS)
def test_one_pass_outweighs_all_before_it(kind):
    alone, count = shown(PALLET, laps(kind, "F")), 8 if kind == "laser" else 2
    assert alone.all()
    assert (shown(PALLET, laps(kind, "F" + "E" * count + "F")) >= 0.9 * alone).all()
    assert (shown(PALLET, laps(kind, "F" * count + "E")) <= 0.06 * alone).all()


@pytest.mark.parametrize("kind", surveys.SENSORS)
def test_someone_who_lingered_leaves_nothing(kind):
    assert shown(PALLET, laps(kind, "L"))[:2].all()
    assert not shown(PALLET, laps(kind, "LE")).any()


def test_so_too_with_nothing_in_range_behind_them():
    hall, laser = Building((Space(-20, -20, 20, 20),)), Laser(max_range=6.0)
    busy, empty = (
        surveys.survey(replace(hall, people=people), LAP, "laser", laser) for people in (HALLS["L"].people, ())
    )
    assert shown(PALLET, busy)[:2].all()
    assert not shown(PALLET, one_after_another(busy, busy, empty))[:2].any()


def test_what_a_later_pass_could_not_see_stays():
    screen = Wall((-2.5, -0.6), (6, -0.6))
    later = surveys.survey(replace(HALL, walls=(screen,)), LAP[:13], "laser")
    before = laps("laser", "F")
    assert (shown(PALLET, one_after_another(before, later, later)) >= shown(PALLET, before)).all()


def test_a_wall_that_is_put_up_parts_a_room_and_one_that_is_taken_down_joins_it():
    hall = Building((Space(-4, -3, 8, 3),))
    parted = replace(hall, walls=(Wall((2, -3), (2, -0.5)), Wall((2, 0.5), (2, 3))))
    way = surveys.along((-3, 0), (7, 0), (-3, 0))
    whole, halves = (surveys.survey(building, way, "laser") for building in (hall, parted))
    assert len(surveys.layers_of(one_after_another(whole, whole, whole, halves)).rooms().rooms) == 2
    assert len(surveys.layers_of(one_after_another(halves, halves, halves, whole)).rooms().rooms) == 1


def test_a_plane_keeps_the_part_that_stays():
    way = surveys.along((-1.5, -1), (5, -1))
    long, short = (surveys.survey(replace(HALL, walls=(Wall((0, 0.5), (end, 0.5)),)), way, "laser") for end in (4, 2.5))
    planes = surveys.layers_of(one_after_another(long, long, short)).planes()
    (row,) = np.flatnonzero((np.abs(planes.centres[:, 1] - 0.5) < 0.1) & (planes.normals[:, 1] < -0.9))
    assert planes.centres[row, 0] + np.abs(planes.ellipses[row, :, 0]).max() < 2.9


def test_thin_legs_are_not_worn_away_by_a_coarse_laser_that_leaves_them_behind():
    rng = np.random.default_rng(0)
    spots = np.mgrid[-1:5:1.0, -2:2.1:2].reshape(2, -1).T + rng.uniform(-0.1, 0.1, (18, 2))
    hall = Building((Space(-3, -3, 16, 3),), boxes=tuple(Box(tuple(spot), (0.025, 0.025, 0.7)) for spot in spots))
    snapshot = surveys.survey(hall, np.r_[LAP, surveys.along((-1.5, -1), (15, -1))], "laser", Laser(beams=271))
    occupied = surveys.places_of(surveys.layers_of(snapshot).grid(), OCCUPIED)
    assert KDTree(occupied).query(spots)[0].max() < 0.1


@pytest.mark.parametrize("kind", ["laser", "lidar"])
def test_following_changes_ends_where_drawing_at_once_does(kind):
    whole = laps(kind, "FEF")
    thinned = whole.part(np.delete(np.arange(len(whole.ids)), np.s_[2 * len(LAP) + 1 :]))
    layers = surveys.layers_of(surveys.first(whole, 0))
    for snapshot in (*(surveys.first(whole, count) for count in (30, 36, 68, 80)), thinned):
        layers.update(snapshot)
        layers.planes()
    fresh = surveys.layers_of(thinned)
    assert np.array_equal(layers.grid().cells, fresh.grid().cells)
    assert layers.planes().counts.sum() == fresh.planes().counts.sum()
    assert count_at(PALLET, layers.planes().centres) == 0


def test_tiles_meet_without_a_seam():
    snapshot, half = laps("lidar", "FE"), tile.TILE_CELLS // 2 * 0.05
    across_four, within_one = (
        surveys.layers_of(surveys.moved(snapshot, pose.planar(shift - 2.013, shift + 0.017, 0.0))).grid()
        for shift in (0, half)
    )
    assert (across_four.cells != within_one.cells).sum() <= 3


def test_a_building_of_300_m_keeps_its_cells():
    hall = laps("laser", "F")
    grid = surveys.layers_of(one_after_another(hall, surveys.moved(hall, pose.planar(300, 300, 0)))).grid()
    assert grid.resolution == 0.05
    assert surveys.cells_at(grid, [(0, 0), (300, 300), (150, 150)]).tolist() == [FREE, FREE, -1]
