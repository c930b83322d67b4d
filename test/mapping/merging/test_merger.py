"""Placing maps on each other: views of simulated buildings, with odometry that drifts."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from support import surveys
from support.map_parts import Walked, merged, office_part, walked, with_base_lowered, worst_error

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.coverage import without_points
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.merging.optimisation import between, components, residual
from planeslam_ros.mapping.merging.parts import RoughPose
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Building, Space


def rough(origin, off=(0.0, 0.0, 0.0), z=None):
    return RoughPose(origin[0, 3] + off[0], origin[1, 3] + off[1], pose.yaw_of(origin) + off[2], z)


def assert_near(found, true, metres=0.15):
    distance, angle = pose.lengths(pose.difference(found, true))
    assert distance < metres and angle < 0.03


def bend(poses, truth):
    """The worst error of a distance between two keyframes, in metres."""
    return np.abs(pdist(poses[:, :3, 3]) - pdist(truth[:, :3, 3])).max()


def test_two_parts_that_overlap_at_both_ends_close_a_ring_though_drift_outruns_the_gate():
    office, drift = surveys.office("laser"), (0.004, 0, 0.003)
    one, other = walked(office, slice(86), 0.0, drift, enabled=False), walked(office, np.r_[66:96, 8:30], 99.0, drift)
    result, _ = merged(one, other)
    assert bend(result.snapshot.poses[:86], one.truth) < bend(one.snapshot.poses, one.truth) / 2
    firsts = [edge.first for edge in result.snapshot.edges if edge.loop and edge.first < 86 <= edge.second]
    assert sum(first < 35 for first in firsts) > 3 and sum(first > 60 for first in firsts) > 3


@pytest.mark.parametrize("sensor", ["laser", "depth"])
def test_one_corner_of_the_corridors_is_not_taken_for_another(sensor):
    if sensor == "laser":
        one, other = office_part(0, 32), office_part(32, 64, 99.0)
    else:
        bare = Building((Space(-1, -1, 12, 1, "corridor"), Space(10, -1, 12, 12, "corridor")))
        corner = surveys.survey(bare, surveys.along((6, 0), (11, 0), (11, 1), step=0.3), "depth")
        one, other = walked(corner), walked(corner, start=99.0)
    with pytest.raises(PlaneslamError, match="too little to be sure"):
        merged(one, other)


def test_parts_join_through_a_third_in_any_order_and_later_recordings_get_later_ids():
    first, bridge, far = office_part(0, 16, 2000.0), office_part(0, 36, 0.0), office_part(24, 40, 1000.0)
    result, _ = merged(first, far, bridge)
    assert worst_error(result.snapshot, first, far, bridge) < 0.1
    assert (np.diff([keyframe.stamp for keyframe in result.snapshot.keyframes]) > 0).all()
    assert_near(result.origins[0], np.eye(4), 1e-6)


def test_robots_with_the_same_sessions_and_stamps_and_lasers_at_unlike_heights_join_in_the_order_given():
    one, other = office_part(0, 30), office_part(8, 34)
    result, _ = merged(one, with_base_lowered(other, 0.6))
    assert worst_error(result.snapshot, one, other) < 0.1
    assert [keyframe.session for keyframe in result.snapshot.keyframes] == [1] * 30 + [2] * 26


@pytest.mark.parametrize("order", [1, -1])
def test_a_lidar_joins_a_depth_camera_whose_base_is_at_another_height(order):
    lidar, camera = office_part(60, 92, kind="lidar"), with_base_lowered(office_part(66, 96, 99.0, "depth"), -1.1)
    walks = (lidar, camera)[::order]
    assert worst_error(merged(*walks)[0].snapshot, *walks) < 0.15


def test_maps_that_cannot_be_matched_are_refused():
    laser, camera = office_part(0, 30), office_part(66, 96, 99.0, "depth")
    with pytest.raises(PlaneslamError, match=r"map2 is a 2D laser's map and map1 a 3D sensor's"):
        merged(camera, laser)
    blind = replace(laser.snapshot, keyframes=tuple(map(without_points, laser.snapshot.keyframes)))
    with pytest.raises(PlaneslamError, match="map2 holds no points"):
        merged(laser, Walked(blind, laser.truth))
    keyframes = tuple(replace(keyframe, up=None) for keyframe in camera.snapshot.keyframes)
    on_its_side = surveys.moved(replace(camera.snapshot, keyframes=keyframes), pose.from_vector(np.eye(6)[3] * 1.5))
    with pytest.raises(PlaneslamError, match="up is not known in map2"):
        merged(office_part(60, 92, kind="lidar"), Walked(on_its_side, camera.truth))


def test_parts_that_do_not_overlap_are_refused_and_then_laid_at_the_pose_given():
    one, other = office_part(0, 16, 2000.0), office_part(62, 76, 99.0)
    with pytest.raises(PlaneslamError, match=r"map2 .*overlap map1.*--pose 2="):
        merged(one, other)
    result, warnings = merged(one, other, poses={2: rough(other.origin_in(one))})
    assert worst_error(result.snapshot, one, other) < 0.1 and len(components(result.snapshot)) == 1
    assert warnings == ["map2 lies at the pose given, which no closure verifies"]


def test_a_pose_that_the_maps_contradict_is_refused_unless_it_is_forced():
    one, other, wrong = office_part(0, 16, 2000.0), office_part(62, 76, 99.0), {2: RoughPose(4.0, -2.0, -0.8)}
    with pytest.raises(PlaneslamError, match="contradicts map1"):
        merged(one, other, poses=wrong)
    result, warnings = merged(one, other, poses=wrong, force=True)
    assert_near(result.origins[1], wrong[2].matrix)
    assert "contradicts" in warnings[0]


@functools.cache
def like_rooms():
    """A walk into each of a row of like rooms, and a visit to the second alone."""
    building = places.identical_rooms(4)[0]
    way = [corner for x in (1.5, 6.0, 10.5, 15.0) for corner in ((x, 0), (x, 3), (x, 0))]
    visit = surveys.along((6, 1.8), (6, 3), (8, 2.2), (6.2, 2), (6, 3.6), (7.5, 3), step=0.4)
    row = walked(surveys.survey(building, surveys.along(*way, step=0.75), "laser"), bias=(0, 0, 0))
    return row, walked(surveys.survey(building, visit, "laser"), start=99.0, bias=(0, 0, 0))


def test_a_room_that_has_twins_is_ambiguous_until_a_rough_pose_chooses():
    row, room = like_rooms()
    with pytest.raises(PlaneslamError, match=r"ambiguously: it fits in [2-4] ways"):
        merged(row, room)
    result, _ = merged(row, room, poses={2: rough(room.origin_in(row), off=(0.9, -0.8, 0.3))})
    assert worst_error(result.snapshot, row, room) < 0.05


def test_like_storeys_are_ambiguous_until_a_height_is_given():
    floor, visit = office_part(60, 92, kind="lidar"), office_part(72, 87, 99.0, "lidar")
    count, lift = len(floor.truth), pose.make(np.eye(3), 3.2 * pose.UP)
    below = floor.snapshot
    above = [replace(edge, first=edge.first + count, second=edge.second + count) for edge in below.edges]
    stairs = Edge(0, count, lift, below.edges[0].information, True)
    keyframes, poses = below.keyframes * 2, np.concatenate((below.poses, lift @ below.poses))
    tower = Walked(replace(below, keyframes=keyframes, poses=poses, edges=(*below.edges, *above, stairs)), floor.truth)
    origin = lift @ visit.origin_in(floor)
    for poses in ({}, {2: rough(origin)}):
        with pytest.raises(PlaneslamError, match="ambiguously: it fits in 2 ways"):
            merged(tower, visit, poses=poses)
    assert_near(merged(tower, visit, poses={2: rough(origin, z=3.0)})[0].origins[1], origin)


def test_along_a_bare_corridor_the_rough_pose_holds():
    building = places.corridor(80.0)[0]
    building = replace(building, spaces=building.spaces[:3])
    ways = (surveys.along((start, 0), (start + 12, 0), step=0.7) for start in (30, 36))
    one, other = (walked(surveys.survey(building, way, "laser"), start=way[0, 0, 3]) for way in ways)
    with pytest.raises(PlaneslamError, match="--pose 2=X,Y,YAW"):
        merged(one, other)
    result, warnings = merged(one, other, poses={2: RoughPose(6.5, 0.4, 0.1)})
    assert_near(result.origins[1], pose.planar(6.5, 0, 0))
    assert "a direction is free" in warnings[0]


def test_an_edge_that_is_turned_round_costs_the_same():
    rng = np.random.default_rng(0)
    root, measured = rng.normal(size=(6, 6)), pose.from_vector(rng.normal(size=6))
    edge = Edge(0, 1, measured, root @ root.T, True)
    poses = np.array([np.eye(4), measured @ pose.from_vector(rng.normal(0, 1e-4, 6))])
    turned = between(1, 0, edge)
    errors = residual(poses, edge), residual(poses[::-1], turned)
    assert errors[1] @ turned.information @ errors[1] == pytest.approx(errors[0] @ edge.information @ errors[0], 1e-2)
