import functools

import numpy as np
import pytest
from support import surveys
from support.keyframe_walks import as_odometry, closure_errors, mapped, office_walk, position_errors

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops import correlation, gestalt, ndt, visibility
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.oriented_points import oriented_points_of
from planeslam_ros.mapping.loops.planes import match_planes
from planeslam_ros.mapping.loops.submap import Submap
from planeslam_ros.mapping.loops.verification import Target, unrivalled
from planeslam_ros.mapping.loops.visibility import Views
from planeslam_ros.mapping.uncertainty import SearchGate
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Box, Building, Space

DETECTORS = ("auto", "ndt", "gestalt")
LOOSE = np.diag(np.repeat([0.05, 0.015], 3) ** -2.0)


def submap_of(building, kind, *corners):
    survey = surveys.survey(building, surveys.along(*corners), kind)
    return Submap(survey.keyframes, survey.poses, range(len(survey.poses)), 0)


def corridor(*doors, boxes=()):
    return Building((Space(-60, -1, 60, 1), *(Space(x, 1, x + 1, 1.4, "door") for x in doors)), boxes=boxes)


@pytest.mark.parametrize(
    ("detector", "kind"), [("auto", "laser"), ("auto", "lidar"), *((d, "depth") for d in DETECTORS)]
)
def test_a_loop_closes_after_two_metres_and_twenty_degrees_of_drift(detector, kind):
    keyframes, truth = office_walk(kind, np.r_[:100, 13:28], bias=(0, 0, 0.004), information=LOOSE)
    drift = pose.difference(keyframes[92].odom_from_base, truth[92])
    assert np.linalg.norm(drift[:3]) > 2 and drift[5] > np.radians(20)
    snapshot = mapped(keyframes, detector=detector).snapshot()
    assert snapshot.loop_closures and closure_errors(snapshot, truth).max() < 0.15
    assert np.linalg.norm(pose.inverse(snapshot.poses[20]) @ snapshot.poses[107] - np.eye(4)) < 0.15


def test_a_loop_closes_though_odometry_slipped_without_saying_so():
    keyframes, truth = office_walk("laser", np.r_[:100, 13:40])
    believed = truth.copy()
    believed[52:] = truth[52] @ pose.planar(2.0, 0, 0.1) @ pose.inverse(truth[52]) @ truth[52:]
    snapshot = mapped(as_odometry(keyframes, believed)).snapshot()
    assert closure_errors(snapshot, truth).max() < 0.15
    assert np.linalg.norm(pose.inverse(snapshot.poses[30]) @ snapshot.poses[117] - np.eye(4)) < 0.15


@functools.cache
def row_of_rooms(kind):
    poses = []
    for x in np.arange(4) * 4.5 + 1.5:
        poses += [*surveys.along((x - 4.5, 0), (x, 0), (x, 2.9), step=0.7)][(3 if x < 2 else 0) :]
        poses += [pose.planar(x, 2.9, np.pi / 2 - yaw) for yaw in np.arange(8) * 0.39]
        poses += [*surveys.along((x, 2.9), (x, 0), step=0.7)]
    return surveys.survey(places.identical_rooms(4)[0], np.array(poses), kind)


@pytest.mark.parametrize(
    ("detector", "kind"), [("auto", "laser"), ("auto", "lidar"), *((d, "depth") for d in DETECTORS)]
)
def test_a_row_of_identical_rooms_gets_no_false_closure(detector, kind):
    survey = row_of_rooms(kind)
    truth = pose.inverse(survey.poses[0]) @ survey.poses
    snapshot = mapped(as_odometry(survey.keyframes, truth, information=LOOSE), detector=detector).snapshot()
    assert closure_errors(snapshot, truth).max(initial=0) < 0.15
    assert position_errors(snapshot.poses, truth).max() < 0.3


def test_two_bare_corridors_say_nothing_of_the_distance_along_them():
    query, target = (submap_of(corridor(), "depth", (x, y), (x + 3, y)) for x, y in ((0.5, 0.2), (0, 0)))
    match = Target(target).match(Views(query), pose.planar(1.0, 0.1, 0.02))
    variances, axes = np.linalg.eigh(match.edge().covariance)
    assert match.is_consistent and abs(match.map_from_base[1, 3] - 0.2) < 0.01
    assert variances[-1] > 50 and abs(axes[0, -1]) > 0.99 and variances[-2] < 0.03**2


def test_free_space_tells_a_corridor_with_a_cupboard_from_one_without():
    cupboard = (Box((3.5, -0.7), (0.5, 0.6, 1.6)),)
    query = Views(submap_of(corridor(2.5, boxes=cupboard), "depth", (0, 0), (3, 0)))
    same, other = (Target(submap_of(corridor(2.5, boxes=b), "depth", (0.2, 0.1), (3, 0.1))) for b in (cupboard, ()))
    matches = [target.match(query, pose.planar(-0.1, -0.1, 0)) for target in (same, other)]
    assert min(match.agreement.overlap for match in matches) > 0.7
    assert matches[0].is_consistent and not matches[1].is_consistent


def test_like_doors_leave_the_place_open_but_their_wall_is_still_a_constraint():
    building = corridor(*range(-10, 20, 2))
    query, target = (
        Views(submap_of(building, "depth", (4, 0.1), (6, 0.1))),
        Target(submap_of(building, "depth", (0, 0), (10, 0))),
    )
    matches = [target.match(query, pose.planar(x, 0, 0)) for x in (4, 6)]
    assert all(match.is_consistent and not len(match.free) for match in matches) and unrivalled(matches) is None
    query.submap.map_from_anchor[1, 3] += 0.15
    planes = match_planes(query, target, SearchGate(np.diag([1, 0.01, 0.01, 1e-4, 1e-4, 1e-3])))
    assert np.allclose(planes.correction, [0, -0.15, 0, 0, 0, 0], atol=0.02) and np.allclose(
        np.abs(planes.free), [1, 0, 0], atol=0.02
    )
    assert match_planes(query, target, SearchGate(np.eye(6))) is None


def test_the_index_finds_what_a_scan_of_all_keyframes_finds():
    graph, rng = PoseGraph(surveys.office("laser")), np.random.default_rng(0)
    index = PlaceIndex(graph)
    for _ in range(30):
        graph.move(0, pose.planar(*rng.normal(0, 1, 3)))
        position, radius, before = graph.poses[rng.integers(100), :3, 3], rng.uniform(0, 9), rng.integers(100)
        expected = np.flatnonzero(np.linalg.norm(graph.poses[:before, :3, 3] - position, axis=1) <= radius)
        assert index.near(position, radius, 0, before) == expected.tolist()


def test_the_correlation_kernel_is_the_plain_sum():
    rng = np.random.default_rng(0)
    layers, weights = rng.integers(3, size=(16, 20, 30), dtype=np.uint8), rng.integers(1, 9, 25, np.uint16)
    points, facing, headings = rng.normal(0, 12, (25, 2)), rng.uniform(-3, 3, 25), np.array([-0.4, 0.1, 2.0])
    scores, best = correlation._correlate(
        layers, points, facing, weights, headings, np.array([2, 0]), np.array([20, 27])
    )
    padded, sums = np.pad(layers, ((0, 0), (99, 99), (99, 99))).astype(int), np.zeros((3, 18, 27), int)
    for h, heading in enumerate(headings):
        cells = np.rint(points @ pose.planar(0, 0, heading)[:2, :2].T).astype(int) + 99
        for (x, y), sector, weight in zip(cells, np.rint((facing + heading) * 8 / np.pi), weights, strict=True):
            sums[h] += weight * padded[int(sector) % 16, x + 2 : x + 20, y : y + 27]
    assert np.array_equal(scores, sums.max(0)) and np.array_equal(best, sums.argmax(0))


def test_a_cube_map_holds_the_nearest_point_along_each_ray():
    points = np.random.default_rng(0).normal(0, 3, (4000, 3)).astype(np.float32)
    image = visibility._render(points, np.array([len(points)]), np.zeros((1, 3), np.float32))[0]
    holders = points[image[[visibility._pixel(*point) for point in points]]]
    ranges, nearest = np.linalg.norm(points, axis=1), np.linalg.norm(holders, axis=1)
    assert (nearest <= ranges + 1e-5).all() and (nearest < ranges).any()
    assert ((points * holders).sum(1) / (ranges * nearest)).min() > np.cos(np.radians(4.1))


def test_views_confirm_their_walls_refute_what_is_in_front_and_cannot_tell_what_is_behind():
    views = Views(submap_of(corridor(), "laser", (0, 0), (2, 0)))
    wall = views.submap.cloud[np.abs(views.submap.cloud.points[:, 0] - 2) < 0.7]
    for shift, label in ((0.0, 1), (0.5, -1), (-0.5, 0)):
        assert (views.classify(wall.points + np.float32(shift) * wall.normals, wall.normals) == label).mean() > 0.95


def test_ndt_keypoints_lie_where_surfaces_meet():
    assert np.allclose(ndt.entropy(np.array([[1, 0, 0, 0], [0.25] * 4, [0.5, 0.5, 0, 0]])), [0, 1, 0.5])
    assert not len(ndt.describe(ndt.ndt_cells(submap_of(Building(), "depth", (0, 0), (2, 0)))).means)
    features = ndt.describe(ndt.ndt_cells(submap_of(places.office()[0], "depth", (9, 3), (12, 5.5))))
    assert len(features.means) > 50 and np.allclose([features.angles.sum(1), features.shapes.sum(1)], 1)


def test_gestalt_finds_and_aligns_a_place_with_no_pose_guess():
    survey, votes = surveys.office("lidar"), gestalt.VoteIndex()
    for place in range(0, 85, 12):
        votes.add(place, gestalt.describe(oriented_points_of(survey.keyframes[place])))
    turned = pose.planar(3, -2, 2.0)
    query = gestalt.describe(oriented_points_of(survey.keyframes[73]).moved(turned))
    assert votes.vote(query)[0] == 72
    found = gestalt.align(query, votes.places[72])[0] @ turned
    assert np.allclose(found, pose.inverse(survey.poses[72]) @ survey.poses[73], atol=0.25)
