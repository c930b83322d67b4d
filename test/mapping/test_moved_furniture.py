"""A stored map of a simulated office, whose furniture has since been moved."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support import surveys
from support.keyframe_walks import as_odometry, mapped, position_errors

from planeslam_ros.api import Mapper, Notices
from planeslam_ros.geometry import pose
from planeslam_ros.odometry import record
from planeslam_ros.settings import Settings
from planeslam_ros.simulation.building import Box, Building, Space
from planeslam_ros.simulation.scanners import Vlp16

KEPT = Box((0.3, 6.5), (0.5, 2, 2)), Box((8.8, 8.4), (1.6, 0.8, 1.2)), Box((5.8, 5.2), (0.6, 0.6, 2.7))
KEPT += (Box((0.5, 0.9), (0.8, 1.2, 1.9)),)
BEFORE = Building(
    (Space(0, 0, 10, 9), Space(10, 1, 13, 3)),
    boxes=(*KEPT, Box((5, 0.9), (3, 1.5, 2.2)), Box((3.5, 8.5), (2, 0.8, 1.9))),
)
AFTER = replace(BEFORE, boxes=(*KEPT, Box((9.2, 5), (1.5, 3, 2.2)), Box((2.6, 6.6), (2, 0.8, 1.9), 0.8)))
WAY = surveys.along((2, 3), (7.3, 3), (7.3, 7), (4.6, 7), (4.4, 4.4), (2, 4.4), (2, 3), (7, 3), step=0.7)
SENSORS = {"laser": None, "lidar": Vlp16(firings=450), "depth": None}


@functools.cache
def walks(kind):
    """The stored map, and the later walk with its true poses."""
    truth = WAY @ pose.planar(0.2, 0.1, 0)
    later = surveys.survey(AFTER, truth, kind, SENSORS[kind]).keyframes
    return surveys.survey(BEFORE, WAY, kind, SENSORS[kind]), later, truth


@pytest.mark.parametrize("localize", [True, False], ids=["localising", "continuing"])
@pytest.mark.parametrize("kind", SENSORS)
def test_a_hint_is_taken_and_the_robot_is_never_lost(kind, localize):
    (prior, views, truth), notices = walks(kind), Notices()
    mapper = Mapper(Settings(), notices, prior, localize)
    mapper.hint(truth[10] @ pose.planar(0.2, -0.2, 0.1))
    for keyframe in as_odometry(views[10:], truth[10:], bias=(0.01, 0, 0.004)):
        mapper.add(keyframe)
    assert not notices.texts and not mapper.snapshot().unlocated - set(range(len(WAY) + 3))
    assert position_errors(mapper.snapshot().poses[len(WAY) :], truth[10:]).max() < 0.15


def test_the_robot_is_found_with_no_hint_and_the_stored_map_is_untouched():
    prior, views, truth = walks("laser")
    records, poses, count = [record.encode(each) for each in prior.keyframes], prior.poses.copy(), len(WAY)
    mapper = mapped(as_odometry(views, truth), prior=prior, localize=True)
    assert mapper.map_from_odom == pytest.approx(truth[0], abs=0.05)

    after = mapper.snapshot()
    assert [record.encode(each) for each in after.keyframes[:count]] == records
    assert np.array_equal(after.poses[:count], poses)
    assert tuple(edge for edge in after.edges if edge.second < count) == prior.edges
    old, new = surveys.layers_of(prior), surveys.layers_of(after)
    assert new.grid().origin == pytest.approx(old.grid().origin) and np.array_equal(new.grid().cells, old.grid().cells)
    assert np.array_equal(new.cloud().points, old.cloud().points)
    assert np.array_equal(new.planes().centres, old.planes().centres)
    assert [room.polygon.tolist() for room in new.rooms().rooms] == [
        room.polygon.tolist() for room in old.rooms().rooms
    ]
