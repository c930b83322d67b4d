import functools

import numpy as np
import pytest
from support import surveys
from support.keyframe_walks import as_odometry, mapped, office_walk, position_errors

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.coverage import without_points
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.settings import Settings
from planeslam_ros.simulation import places


@functools.cache
def office_map(kind, end=None):
    return mapped(office_walk(kind, slice(end))[0], enabled=False).snapshot()


def walk_aside(kind, *corners):
    """New views of the office, off the mapped path."""
    poses = surveys.along(*corners, step=0.6)
    truth = pose.inverse(surveys.office(kind).poses[0]) @ poses
    return as_odometry(surveys.survey(places.office()[0], poses, kind).keyframes, truth, bias=(0.004, 0, 0.001)), truth


@pytest.mark.parametrize("kind", ["laser", "lidar", "depth"])
def test_the_robot_is_found_with_no_hint_and_the_map_stays_as_it_was(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prior, (keyframes, truth) = office_map(kind), walk_aside(kind, (8, 0.2), (16.2, 0.1), (15.9, 8))
    snapshot = mapped(keyframes, prior=prior, localize=True).snapshot()
    trajectory = snapshot.trajectory()
    assert 5 < len(trajectory) == len(snapshot.frames()) < len(snapshot.odometry()) == len(truth)
    assert np.abs(trajectory[:, 1:4] - truth[-len(trajectory) :, :3, 3]).max() < 0.1
    assert np.array_equal(snapshot.poses[:100], prior.poses) and snapshot.keyframes[:100] == prior.keyframes
    assert not any(len(keyframe.points) for keyframe in snapshot.keyframes[100:])
    assert not list(tmp_path.iterdir()), "g2o dumps a system that it cannot solve"


def test_a_stored_map_is_continued_in_its_own_frame():
    prior, (keyframes, truth) = office_map("laser", 40), office_walk("laser", slice(20, 80))
    snapshot = mapped(keyframes, prior=prior).snapshot()
    assert np.array_equal(snapshot.poses[:40], prior.poses) and all(len(k.points) for k in snapshot.keyframes[-30:])
    assert np.abs(snapshot.trajectory()[:, 1:4] - truth[:, :3, 3]).max() < 0.1


@pytest.mark.parametrize("localize", [True, False])
def test_a_robot_that_is_carried_off_is_found_again(localize):
    rows, notices = np.r_[8:24, 66:90], Notices()
    keyframes, truth = office_walk("laser", rows)
    believed = truth.copy()
    believed[16:] = truth[15] @ pose.inverse(truth[16]) @ truth[16:]
    mapper = mapped(as_odometry(keyframes, believed), notices, office_map("laser"), localize)
    assert position_errors(mapper.snapshot().poses[100:], truth).max() < 0.1 and "lost" in notices.texts


def test_a_robot_that_odometry_has_flung_off_the_map_is_found_again():
    keyframes, truth = office_walk("laser", slice(8, 60))
    believed = truth.copy()
    believed[12:, 0, 3] += 80
    mapper = mapped(as_odometry(keyframes, believed), None, office_map("laser"), localize=True)
    assert position_errors(mapper.snapshot().poses[100:], truth).max() < 0.1


@functools.cache
def rooms():
    """A map of identical rooms, and a turn on the spot inside the second."""
    building = places.identical_rooms(4)[0]
    turns = [[pose.planar(x + 2.5, 2.9, yaw) for yaw in np.arange(12) * 0.52] for x in (0, 4.5, 9)]
    poses = np.concatenate([part for turn in turns for part in (turn, surveys.along((0, 0), (9, 0)))])
    views = surveys.survey(building, np.array([pose.planar(7.2, 3.1, yaw) for yaw in np.arange(8) * 0.3]), "laser")
    return surveys.survey(building, poses, "laser"), as_odometry(views.keyframes, views.poses), views.poses


def test_among_look_alikes_the_robot_is_not_localised():
    (prior, keyframes, _), notices = rooms(), Notices()
    mapper = mapped(keyframes, notices, prior, localize=True)
    assert mapper.map_from_odom is None and not len(mapper.snapshot().trajectory())
    assert notices.texts["not localised"].startswith("not localised")


@pytest.mark.parametrize("when", [0, 5])
def test_a_rough_hint_settles_it_at_once(when):
    prior, keyframes, truth = rooms()
    mapper = Mapper(Settings(), Notices(), prior, localize=True)
    for keyframe in keyframes[:when]:
        mapper.add(keyframe)
    mapper.hint(truth[max(when - 1, 0)] @ pose.planar(0.6, -0.5, 0.3))
    if not when:
        mapper.add(keyframes[0])
    assert np.allclose(mapper.map_from_odom, truth[0], atol=0.06)


def test_a_hint_moves_a_robot_that_was_placed_in_the_wrong_twin():
    prior, keyframes, truth = rooms()
    mapper = Mapper(Settings(), Notices(), prior, localize=True)
    mapper.hint(pose.planar(4.5, 0, 0) @ truth[0])
    for keyframe in keyframes:
        mapper.add(keyframe)
    assert mapper.map_from_odom[0, 3] > 11
    mapper.hint(truth[-1])
    assert np.allclose(mapper.map_from_odom, truth[0], atol=0.06)


def test_a_wrong_hint_does_not_mislead():
    keyframes, truth = office_walk("laser", slice(66, 80))
    mapper = Mapper(Settings(), Notices(), office_map("laser"), localize=True)
    for hint in (pose.planar(1e6, 0, 0), pose.planar(3.6, -8, 0)):
        mapper.hint(hint)
        for keyframe in keyframes:
            mapper.add(keyframe)
        assert np.allclose(mapper.map_from_odom, truth[0], atol=0.1)


def test_a_stray_hint_does_not_break_a_map_in_the_making():
    (keyframes, truth), notices = office_walk("laser", slice(10)), Notices()
    mapper = mapped(keyframes, notices)
    mapper.hint(pose.planar(5, 5, 1))
    assert np.allclose(mapper.snapshot().poses, truth, atol=1e-6) and "ignored" in notices.texts["hint"]


def test_localisation_goes_on_after_its_process_was_restarted():
    keyframes, truth = office_walk("laser", slice(20, 60))
    stored = mapped(keyframes[:30], prior=office_map("laser"), localize=True).snapshot()
    mapper = Mapper(Settings(), Notices(), stored, localize=True, resume=True)
    for keyframe in [without_points(keyframes[30]), *keyframes[31:]]:
        mapper.add(keyframe)
    assert np.allclose(mapper.map_from_odom, truth[0], atol=0.05) and mapper.snapshot().unlocated == stored.unlocated


def test_no_map_and_a_broken_hint_are_refused():
    with pytest.raises(PlaneslamError, match="no map"):
        Mapper(Settings(), Notices(), mapped([]).snapshot(), localize=True)
    with pytest.raises(PlaneslamError, match="initial pose"):
        mapped([]).hint(np.full((4, 4), np.nan))
