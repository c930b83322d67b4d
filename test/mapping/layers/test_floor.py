from dataclasses import replace

import numpy as np
import pytest
from support import surveys

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.layers.floor import FloorHeights
from planeslam_ros.mapping.layers.grid import OCCUPIED
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Box, Building, Space

HALL = Building((Space(-3, -3, 14, 3),))
WAY = surveys.along((-2, 0), (10, 0))


def floors(snapshot):
    return FloorHeights(-1.0, Notices()).heights(snapshot)


def lifted(start, stop, height):
    """The way, with the sensor held so much higher from one keyframe to another."""
    poses = WAY.copy()
    poses[start:stop, 2, 3] = height
    return poses


def only(snapshot, numbers, is_kept):
    """As if these keyframes had seen only the points whose z passes the test."""
    keyframes = list(snapshot.keyframes)
    for k in numbers:
        kept = is_kept(pose.apply(snapshot.poses[k], keyframes[k].points)[:, 2])
        keyframes[k] = replace(keyframes[k], points=keyframes[k].points[kept], normals=keyframes[k].normals[kept])
    return replace(snapshot, keyframes=tuple(keyframes))


def based_at_the_sensor(snapshot):
    """As without TF."""
    shift = snapshot.keyframes[0].base_from_sensor[:3, 3]
    keyframes = (
        replace(k, points=k.points - np.float32(shift), base_from_sensor=np.eye(4)) for k in snapshot.keyframes
    )
    return replace(snapshot, keyframes=tuple(keyframes), poses=snapshot.poses @ pose.make(np.eye(3), shift))


@pytest.mark.parametrize(("start", "stop", "height"), [(12, 24, -0.6), (0, 8, -0.6), (2, 24, -0.6), (8, 11, 0.6)])
def test_the_floor_stays_free_when_a_camera_is_lowered_or_raised(start, stop, height):
    snapshot = surveys.survey(HALL, lifted(start, stop, height), "depth")
    assert floors(snapshot) == pytest.approx(0, abs=0.04)
    obstacles = surveys.places_of(surveys.layers_of(snapshot).grid(), OCCUPIED)
    assert not (np.abs(obstacles - (5.5, 0)) < (8, 2.7)).all(1).any()


def test_the_floor_stays_while_a_lowered_camera_does_not_see_it():
    snapshot = only(surveys.survey(HALL, lifted(10, 24, -0.6), "depth"), range(8, 16), lambda z: z > 0.3)
    assert floors(snapshot) == pytest.approx(0, abs=0.04)


def test_a_table_that_fills_the_view_is_no_floor():
    building = replace(HALL, boxes=(Box((6, 0), (5, 3, 0.04), lift=0.7),))
    snapshot = only(surveys.survey(building, WAY, "depth"), range(10, 18), lambda z: z > 0.7)
    assert floors(snapshot) == pytest.approx(0, abs=0.04)


def test_the_floor_rises_with_a_base_on_a_ramp_that_is_out_of_view():
    building, poses = replace(HALL, relief=((2.0, 0.0), (8.0, 0.6))), WAY.copy()
    poses[:, 2, 3] = building.floor_height(poses[:, 0, 3])
    snapshot = only(surveys.survey(building, poses, "depth"), range(2, len(poses)), lambda z: z > 1.0)
    assert floors(snapshot) == pytest.approx(poses[:, 2, 3], abs=0.04)


@pytest.mark.parametrize("keyframe", [0, 1], ids=["no level surface", "a desk"])
def test_a_parked_lidar_that_sees_no_floor_has_it_at_the_base(keyframe):
    snapshot = surveys.survey(places.office()[0], surveys.office("lidar").poses[[keyframe]], "lidar")
    assert surveys.layers_of(snapshot).grid().floor == pytest.approx(0, abs=0.03)


def test_without_a_base_the_floor_is_no_higher_than_the_lowest_points():
    snapshot = surveys.survey(places.office()[0], surveys.office("lidar").poses[[1]], "lidar")
    assert floors(based_at_the_sensor(snapshot)) < 0.4


@pytest.mark.parametrize("has_base", [True, False])
def test_what_is_mirrored_in_the_floor_does_not_lower_it(has_base):
    snapshot = surveys.survey(HALL, WAY[:1], "depth")
    keyframe = snapshot.keyframes[0]
    high = np.flatnonzero((keyframe.points[:, 2] > 0.5) & (np.abs(keyframe.normals[:, 2]) < 0.3))[:60]
    mirrored = {name: getattr(keyframe, name) for name in ("points", "normals")}
    mirrored = {name: np.concatenate((rows, rows[high] * np.float32([1, 1, -1]))) for name, rows in mirrored.items()}
    snapshot = replace(snapshot, keyframes=(replace(keyframe, **mirrored),))
    assert len(high) == 60
    assert floors(snapshot if has_base else based_at_the_sensor(snapshot)) == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize(("base_height", "warnings"), [(0.1, 0), (0.8, 1)])
def test_the_setting_overrides_the_floor_and_is_only_questioned(base_height, warnings):
    notices = Notices()
    grid = surveys.layers_of(surveys.survey(HALL, WAY[:3], "depth"), notices, base_height=base_height).grid()
    assert grid.floor == pytest.approx(-base_height)
    assert ["map.base_height" in line for line in notices.lines()] == [True] * warnings
