"""Storeys that look alike: no loop joins two of them, and localisation chooses one only on evidence."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support import surveys
from support.keyframe_walks import INFORMATION, as_odometry, mapped
from support.lifts import CABIN, LOBBY, furnished

from planeslam_ros.api import Mapper, Notices
from planeslam_ros.geometry import pose
from planeslam_ros.settings import Settings
from planeslam_ros.simulation.building import Box
from planeslam_ros.simulation.scanners import Vlp16

LAP = surveys.along(CABIN, (1, 0), (2, 1.8), (5, 1.5), (8, 0), (5, -1.2), (1, 0), CABIN, step=0.7)
CABINET = furnished(Box((4.0, 0.2), (0.8, 0.8, 1.6)))
SENSORS = {"laser": None, "lidar": Vlp16(firings=450), "depth": None}


@functools.cache
def views(kind, building=LOBBY):
    return surveys.survey(building, LAP, kind, SENSORS[kind]).keyframes


def raised(poses, height):
    return pose.make(np.eye(3), height * pose.UP) @ poses


def ridden(kind, heights, errors=0.0, sigma=0.15, buildings=None):
    """A lap at each height, joined by rides. Odometry has each lap too high by its error."""
    laps = [views(kind, building) for building in buildings or [LOBBY] * len(heights)]
    truth = np.concatenate([raised(LAP, height) for height in heights])
    believed = np.concatenate([raised(LAP, height) for height in np.add(heights, errors)])
    keyframes = as_odometry([view for lap in laps for view in lap], believed)
    information = INFORMATION.copy()
    information[2, 2] = sigma**-2
    for k in range(len(LAP), len(keyframes), len(LAP)):
        keyframes[k] = replace(keyframes[k], links=(replace(keyframes[k].links[0], information=information),))
    return keyframes, pose.inverse(LAP[0]) @ truth


def closed_heights(snapshot, truth):
    return [abs(truth[edge.first, 2, 3] - truth[edge.second, 2, 3]) for edge in snapshot.edges if edge.loop]


@pytest.mark.parametrize(
    ("kind", "detector"),
    [("laser", "auto"), ("lidar", "auto"), ("depth", "auto"), ("laser", "ndt"), ("laser", "gestalt")],
)
def test_a_ride_back_closes_on_the_old_storey_and_on_no_other(kind, detector):
    keyframes, truth = ridden(kind, (0, 2.4, 0), errors=(0, -0.3, -0.6), sigma=0.3)
    snapshot = mapped(keyframes, detector=detector).snapshot()
    assert max(closed_heights(snapshot, truth)) == 0
    assert np.abs(snapshot.poses[-10:] - truth[-10:]).max() < 0.05


@pytest.mark.parametrize(("kind", "detector"), [("laser", "auto"), ("lidar", "auto")])
def test_a_ride_too_uncertain_to_tell_the_storey_closes_on_none(kind, detector):
    keyframes, truth = ridden(kind, (0, 3.0), errors=(0, -2.1), sigma=1.5)
    assert max(closed_heights(mapped(keyframes, detector=detector).snapshot(), truth), default=0) == 0


@functools.cache
def tower(kind):
    """Three storeys, of which the middle one has a cabinet."""
    return mapped(ridden(kind, (0, 2.4, 7.1), buildings=(LOBBY, CABINET, LOBBY))[0], enabled=False).snapshot()


def visit(kind, building, part=slice(4, 9), **session):
    return as_odometry(views(kind, building)[part], LAP[part], **session), pose.inverse(LAP[0]) @ LAP[part]


@pytest.mark.parametrize("kind", ["laser", "lidar"])
def test_localisation_admits_like_storeys_and_takes_the_one_that_a_cabinet_tells(kind):
    notices = Notices()
    assert mapped(visit(kind, LOBBY)[0], notices, tower(kind), localize=True).map_from_odom is None
    assert "look alike" in notices.texts["like storeys"]
    keyframes, truth = visit(kind, CABINET, slice(4, 14))
    found = mapped(keyframes, None, tower(kind), localize=True).map_from_odom
    assert found == pytest.approx(raised(truth[0], 2.4), abs=0.05)


@pytest.mark.parametrize(
    ("height", "variance", "expected"), [(0, 0, None), (0, 0.25, 0), (7.5, 0, 7.1), (7.5, 1e6, None)]
)
def test_only_a_hint_with_a_height_chooses_among_like_storeys(height, variance, expected):
    (keyframes, truth), notices = visit("laser", LOBBY), Notices()
    mapper = Mapper(Settings(), notices, tower("laser"), localize=True)
    mapper.add(keyframes[0])
    mapper.hint(raised(truth[0], height), np.diag([0.25, 0.25, variance, 0, 0, 0.07]))
    if expected is None:
        assert mapper.map_from_odom is None and "like storeys" in notices.texts
    else:
        assert mapper.map_from_odom == pytest.approx(raised(truth[0], expected), abs=0.05)


def test_a_hint_without_a_height_keeps_the_robot_on_its_last_storey_and_says_so():
    (keyframes, truth), notices = visit("laser", LOBBY), Notices()
    mapper = Mapper(Settings(), notices, tower("laser"), localize=True)
    mapper.hint(raised(truth[0], 7.1))
    for keyframe in keyframes:
        mapper.add(keyframe)
    mapper.hint(truth[-1])
    assert mapper.map_from_odom == pytest.approx(raised(truth[0], 7.1), abs=0.05) and "last storey" in notices.texts


@pytest.mark.parametrize("resume", [True, False], ids=["switched off", "odometry paused"])
def test_after_a_restart_the_same_spot_does_not_confirm_the_storey(resume):
    before = ridden("laser", (0, 3.0))[0][:-6]
    after, _ = visit("laser", LOBBY, slice(-7, -5), session=1, start=before[-1].stamp + 30)
    notices = Notices()
    mapper = Mapper(Settings(), notices, mapped(before).snapshot() if resume else None, resume=resume)
    for keyframe in after if resume else before + after:
        mapper.add(keyframe)
    assert mapper.map_from_odom is None and "like storeys" in notices.texts


def test_a_ride_to_an_unmapped_twin_is_not_taken_for_the_mapped_storey():
    prior = mapped(ridden("laser", (0,))[0]).snapshot()
    keyframes, truth = ridden("laser", (0, 3.0, 3.0, 0))
    mapper, heights = Mapper(Settings(), Notices(), prior, localize=True), []
    for keyframe in keyframes[: -len(LAP) + 8]:
        mapper.add(keyframe)
        heights.append(np.nan if mapper.placement is None else mapper.placement.map_from_base[2, 3])
    assert np.isnan(heights).any() and np.nanmax(np.abs(heights - truth[: len(heights), 2, 3])) < 0.05
    assert heights[-1] == pytest.approx(0, abs=0.05)
