import itertools

import numpy as np
import pytest
from matplotlib.path import Path
from scipy import ndimage
from support import surveys

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.layers import partition, regions
from planeslam_ros.mapping.layers.free_space import rooms_from_free_space
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, UNKNOWN, Grid
from planeslam_ros.mapping.layers.rooms import Room
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Box, Building, Space, Wall

VISITED = [(2.2, -2.5), (8, 0), (16, 4), (8, 9), (0, 4), (-5.4, 4)]  # in the office, in the order of entry


def plan_of(building, *way, kind="laser", **settings):
    return surveys.layers_of(surveys.survey(building, surveys.along(*way, step=0.8), kind), **settings).rooms()


def kinds(plan):
    return [room.kind for room in plan.rooms]


@pytest.mark.parametrize("kind", surveys.SENSORS)
@pytest.mark.parametrize("degrees", [0, 33])
def test_the_office_comes_out_as_its_rooms_and_corridors_at_any_angle(kind, degrees):
    turned = pose.planar(40.0, -7.0, np.radians(degrees))
    plan = surveys.layers_of(surveys.moved(surveys.office(kind), turned)).rooms()
    found = [plan.room_at(pose.apply(turned, np.array([x, y, 0.0]))) for x, y in VISITED]
    assert [room.id for room in found] == list(range(6))
    assert [room.kind for room in found] == ["room", *["corridor"] * 4, "room"]
    assert [pair for pair in plan.adjacent if pair[1] < 6] == [(0, 1), (1, 2), (1, 4), (2, 3), (3, 4), (4, 5)]
    ways = {passage.rooms: passage.kind for passage in plan.passages}
    assert (ways[0, 1], ways[1, 2]) == ("doorway", "virtual")
    assert abs(found[1].map_from_room[:3, 0] @ turned[:3, 0]) > np.cos(np.radians(3))


def test_a_mirror_above_the_floor_opens_no_room():
    assert surveys.layers_of(surveys.office("lidar")).rooms().room_at((-5.0, -4.0)) is None


def test_a_long_corridor_is_one_corridor_between_its_halls():
    plan = plan_of(places.corridor(80.0)[0], (-3, -1), (-3, 1), (-2, 0), (83, 0), (83, 1), (81, 1))
    assert kinds(plan) == ["room", "corridor", "room"]
    assert plan.adjacent == [(0, 1), (1, 2)]
    assert plan.rooms[1].area == pytest.approx(160, rel=0.1)
    assert plan.rooms[2].map_from_room[:3, 3] == pytest.approx((82.5, -0.25, 0.0), abs=0.6)


def test_corridors_that_meet_at_sixty_degrees_are_two():
    outline = [(0, -1), (14, -1), (20, 9.4), (18.3, 10.4), (12.85, 1), (0, 1)]
    walls = tuple(Wall(start, end) for start, end in zip(outline, outline[1:] + outline[:1], strict=True))
    plan = plan_of(Building(walls=walls), (1, 0), (13.4, 0), (18.6, 9))
    assert kinds(plan) == ["corridor", "corridor"]
    assert [passage.kind for passage in plan.passages] == ["virtual"]
    assert np.degrees(pose.yaw_of(plan.rooms[1].map_from_room)) == pytest.approx(60, abs=3)


def test_pillars_do_not_cut_a_hall_nor_a_cabinet_a_corridor():
    pillars = tuple(Box((x, y), (0.6, 0.6, 2.7)) for x in (3, 6, 9) for y in (-2, 2))
    spaces = Space(0, -5, 12, 5), Space(12, -1, 30, 1)
    plan = plan_of(Building(spaces, boxes=(*pillars, Box((20, 0.7), (1.5, 0.6, 2)))), (1, 4), (1, 0), (29, 0))
    assert kinds(plan) == ["room", "corridor"]


@pytest.mark.parametrize("opening", [1.0, 1.8, 3.0, 4.0])
def test_a_hall_beside_a_corridor_is_its_own_room_however_wide_the_opening(opening):
    spaces = (
        Space(0, -1.1, 26, 1.1),
        Space(5, -12, 7.2, -1.1),
        Space(21, 1.1, 21 + opening, 1.3),
        Space(16, 1.3, 28, 12),
    )
    plan = plan_of(Building(spaces), (6.1, -11), (6.1, 0), (21.5, 0), (21.5, 8), (25, 8), (21.5, 3))
    assert kinds(plan) == ["corridor", "corridor", "room"]
    assert [plan.room_at(place).id for place in ((15, 0), (17, 2), (27, 2))] == [1, 2, 2]


def random_floor(seed):
    """The grid of an L of corridors with offices along one leg and a hall at its end; a place in each; their kinds."""
    rng = np.random.default_rng(seed)
    width, depth, door, hall = rng.uniform((1.4, 3.0, 0.8, 7.0), (3.0, 6.0, 1.1, 14.0))
    edges = np.cumsum(np.r_[0, rng.uniform(3.0, 6.0, 4)])
    end, opening = edges[-1], rng.uniform(1.0, width)
    spaces = [(0, 0, end, width), (0, -14, width, 0), (end + 0.2, -2, end + 0.2 + hall, hall - 2)]
    spaces += [(left, width + 0.2, right - 0.2, width + depth) for left, right in itertools.pairwise(edges)]
    gaps = [(end, 0, end + 0.2, opening)]
    gaps += [(x, width, x + door, width + 0.2) for x in edges[:-1] + rng.uniform(0.2, 1.5, 4)]
    turn = pose.planar(0, 0, rng.uniform(0, np.pi))[:2, :2]
    middles = np.reshape(spaces, (-1, 2, 2)).mean(1) @ turn.T
    corners = np.array([(x, y) for x in (-1, end + hall + 1) for y in (-15, hall + 3)]) @ turn.T
    origin, size = corners.min(0), np.ptp(corners, axis=0) // 0.1
    x, y = np.moveaxis((np.mgrid[: size[0], : size[1]].T * 0.1 + 0.05 + origin) @ turn, 2, 0)
    free = np.any([(x > a) & (y > b) & (x <= c) & (y <= d) for a, b, c, d in spaces + gaps], axis=0)
    cells = np.select([free, ndimage.maximum_filter(free, 3)], [FREE, OCCUPIED], UNKNOWN)
    return Grid(cells, np.zeros_like(free), tuple(origin), 0.1, 0.0), middles, ["corridor"] * 2 + ["room"] * 5


@pytest.mark.parametrize("seed", range(12))
def test_random_floors_come_out_as_they_were_built(seed):
    grid, middles, built = random_floor(seed)
    plan = rooms_from_free_space(grid, np.c_[middles, np.zeros(len(middles))])
    assert kinds(plan) == built
    assert [plan.room_at(place).id for place in middles] == list(range(7))


def test_rooms_follow_corrected_poses():
    snapshot, shift = surveys.office("laser"), pose.planar(3.0, -2.0, 0.0)
    layers = surveys.layers_of(snapshot)
    before = layers.rooms().rooms[5]
    layers.update(surveys.moved(snapshot, shift))
    assert layers.rooms().rooms[5].map_from_room[:2, 3] - before.map_from_room[:2, 3] == pytest.approx((3, -2), abs=0.3)


def test_boxes_are_cut_where_the_robot_leaves_the_last_one():
    turned = pose.planar(1.0, 2.0, 0.5)
    plan = surveys.layers_of(surveys.moved(surveys.office("lidar"), turned), rooms="boxes").rooms()
    corners = [pose.apply(pose.inverse(turned), np.c_[room.polygon, np.zeros(4)])[:, :2] for room in plan.rooms]
    assert np.allclose([corners[0].min(0), corners[0].max(0)], [(-1, -5.5), (3.9, -1.15)], atol=0.1)
    assert np.allclose([corners[1].min(0), corners[1].max(0)], [(-1, -1), (17, 1)], atol=0.2)
    assert kinds(plan)[:2] == ["room", "corridor"]
    assert {(0, 1), (1, 2), (2, 3)} <= set(plan.adjacent)
    assert all(plan.room_at(placed[:3, 3]) for placed in turned @ surveys.office("lidar").poses)
    assert len(plan.rooms) <= 7  # coming back opens no new box


def test_too_little_floor_makes_no_room():
    cupboard = Building((Space(-0.3, -0.3, 0.5, 0.3),))
    assert surveys.layers_of(surveys.survey(cupboard, [np.eye(4)], "laser")).rooms().rooms == ()


@pytest.mark.parametrize("seed", range(4))
def test_containment_agrees_with_matplotlib(seed):
    rng = np.random.default_rng(seed)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 14))
    polygon, points = rng.uniform(1, 5, (14, 1)) * np.c_[np.cos(angles), np.sin(angles)], rng.uniform(-5, 5, (500, 2))
    room = Room(0, "room", polygon, np.eye(4))
    assert np.array_equal(room.contains(points), Path(polygon).contains_points(points))


@pytest.mark.parametrize("seed", range(8))
def test_any_floor_is_partitioned_whole_into_connected_spaces(seed):
    rng = np.random.default_rng(seed)
    floor = np.pad(ndimage.gaussian_filter(rng.normal(size=(160, 200)), 3 + seed) > -0.003, 1)
    labels = partition.partition(floor, ndimage.distance_transform_edt(floor), np.argwhere(floor)[::200])
    assert np.array_equal(labels > 0, floor)
    assert {ndimage.label(labels == label)[1] for label in np.unique(labels[floor])} == {1}


def test_boxes_and_depths_agree_with_scipy_across_strips(monkeypatch):
    monkeypatch.setattr(regions, "STRIP_CELLS", 700)
    cells = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(90, 120)), 3) > 0
    labels = ndimage.label(cells)[0]
    assert list(regions.boxes(labels).items()) == list(enumerate(ndimage.find_objects(labels), 1))
    assert np.allclose(regions.depths(cells), ndimage.distance_transform_edt(cells))
