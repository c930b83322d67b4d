"""All data is simulated."""

from dataclasses import replace

import numpy as np
import pytest
from support import surveys, towers

from planeslam_ros.mapping import coverage
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED
from planeslam_ros.mapping.layers.wall_mesh import NO_ROOM
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.simulation.building import Box, Building, Space

RISE = towers.RISE


def out_and_back(z, length=12.0):
    return [(0.5, 0.6, z), (length, 0.6, z), (length, -0.6, z), (0.6, -0.6, z)]


def up(z, rise=RISE):
    return [*out_and_back(z), *towers.stairs_up(z, rise)]


def floors_and_links(snapshot):
    storeys = surveys.layers_of(snapshot).storeys()
    return [storeys.floor(k) for k in range(len(storeys))], [(*link.storeys, link.kind) for link in storeys.links]


WIDE_LANDING = [(-3, -0.6, 1.8), (-5, -0.6, 1.8), (-5, 4.4, 1.8), (-3, 4.4, 1.8), (0, 4.4, 3.6)]
RAMP_WITH_LANDINGS = [
    (12 + 12 * k + x, 0, 0.75 * k + z) for k in range(4) for x, z in ((0, 0), (9, 0.75))
]  # fmt: skip
WAYS = {
    "up two flights": ([[*up(0), *up(3), *out_and_back(6)]], [0, 3, 6], [(0, 1, "stairs"), (1, 2, "stairs")]),
    "down": ([[*up(-3), *out_and_back(0)][::-1]], [-3, 0], [(0, 1, "stairs")]),
    "up, down and up again": (
        [[*up(0), *out_and_back(3), *up(0)[::-1], *up(0), *out_and_back(3)]],
        [0, 3],
        [(0, 1, "stairs")],
    ),
    "up one stair and down another": (
        [[*up(0), (20, 0.6, 3), (26, 0.6, 0), (26, -3, 0), (3, -3, 0)]],
        [0, 3],
        [(0, 1, "stairs")] * 2,
    ),
    "past a storey": ([[*up(0), *towers.stairs_up(3), *out_and_back(6)]], [0, 6], [(0, 1, "stairs")]),
    "past a storey that another session saw": (
        [[*up(0), *towers.stairs_up(3), *out_and_back(6)], out_and_back(3)],
        [0, 3, 6],
        [(0, 1, "stairs"), (1, 2, "stairs")],
    ),
    "tall storeys": ([[*up(0, 5), *out_and_back(5)]], [0, 5], [(0, 1, "stairs")]),
    "a wide landing": ([[*out_and_back(0), *WIDE_LANDING, (10, 4.4, 3.6)]], [0, 3.6], [(0, 1, "stairs")]),
    "ending on a landing": ([up(0)[:-2]], [0], []),
    "starting on a landing": ([[*towers.stairs_up(0)[2:], *out_and_back(3)]], [3], []),
    "starting on the stairs": ([[(-1.8, -0.6, 0.5), *towers.stairs_up(-1, 4)[1:], *out_and_back(3)]], [3], []),
    "starting by the stairs": ([[(1, -0.6, 0), *towers.stairs_up(0), *out_and_back(3)]], [0, 3], [(0, 1, "stairs")]),
    "split levels": (
        [[(9, 0, 0), (1, 0, 0), (-1.5, 0, 1.5), (-10, 0, 1.5), (-1.5, 1.5, 1.5), (1, 1.5, 3), (9, 1.5, 3)]],
        [0, 1.5, 3],
        [(0, 1, "stairs"), (1, 2, "stairs")],
    ),
    "a short ramp": ([[(0, 0, 0), (12, 0, 0), (22, 0, 0.8), (35, 0, 0.8), (35, 9, 0.8)]], [0.8], []),
    "a long ramp": ([[(0, 0, 0), (12, 0, 0), (62, 0, 2.6), (75, 0, 2.6)]], [0, 2.6], [(0, 1, "ramp")]),
    "a ramp with landings": ([[(0, 0, 0), *RAMP_WITH_LANDINGS, (70, 0, 3)]], [0, 3], [(0, 1, "ramp")]),
    "a lift": ([[(9, 0, 0), (0, 0, 0), (0, 0, 6.2), (9, 0, 6.2)]], [0, 6.2], [(0, 1, "lift")]),
    "a lift that has just arrived": ([[(9, 0, 0), (0, 0, 0), (0, 0, -3)]], [-3, 0], [(0, 1, "lift")]),
    "a lift, and a step out of it": ([[(9, 0, 0), (0, 0, 0), (1.2, 0, 3), (2, 0, 3)]], [0, 3], [(0, 1, "lift")]),
    "up one lift and down the next": (
        [[(9, 0, 0), (0, 0, 0), (0, 0, 3), (5, 1, 3), (0, 2.2, 3), (0, 2.2, 0), (9, 2.2, 0)]],
        [0, 3],
        [(0, 1, "lift")] * 2,
    ),
    "a lift past a storey": (
        [[(9, 0, 0), (0, 0, 0), (0, 0, 6), (9, 0, 6), (0, 0, 6), (0, 0, 3), (9, 0, 3)]],
        [0, 3, 6],
        [(0, 2, "lift"), (1, 2, "lift")],
    ),
    "sessions that nothing joins": ([out_and_back(3), out_and_back(0), [(40, 0, 3.1), (45, 0, 3.1)]], [0, 3], []),
}


@pytest.mark.parametrize("name", WAYS)
def test_the_storeys_and_links_of_a_way(name):
    sessions, floors, links = WAYS[name]
    assert floors_and_links(towers.ridden(*sessions)) == (pytest.approx(floors, abs=0.2), links)


@pytest.mark.parametrize("name", [name for name in WAYS if name != "a lift that has just arrived"])
def test_a_bobbing_hand_changes_none_of_them(name):
    sessions, floors, links = WAYS[name]
    snapshot = towers.ridden(*sessions)
    snapshot.poses[:, :3, 3] += np.random.default_rng(1).normal(0, 0.02, (len(snapshot.poses), 3))
    assert floors_and_links(snapshot) == (pytest.approx(floors, abs=0.25), links)


def test_drift_in_z_makes_no_storey_and_hides_none():
    """The lower storey's far end has drifted as high as the upper's stairs."""
    way = [(300, 0, 3.0), (0, -0.6, 0), *towers.stairs_up(0)[1:], (200, 0.6, 5.0)]
    snapshot = towers.ridden(way)
    storeys = surveys.layers_of(snapshot).storeys()
    assert len(storeys) == 2
    assert storeys.at(np.array([(299, 0, 3.0), (100, 0, 1.0), (1, 0.6, 3.0), (199, 0.6, 5.0)])).tolist() == [0, 0, 1, 1]


def test_a_slope_too_gentle_for_a_ramp_is_still_not_laid_over_itself():
    turns = np.linspace(0, 4.5 * np.pi, 60)
    snapshot = towers.ridden(np.c_[20 * np.cos(turns), 20 * np.sin(turns), 0.45 * turns].tolist())
    storeys = surveys.layers_of(snapshot).storeys()
    for storey in range(len(storeys)):
        assert np.ptp(storeys.bases[storeys.members(storey), 2]) < 0.45 * 2 * np.pi + 0.5
    assert {link.kind for link in storeys.links} == {"ramp"}


def test_a_lift_needs_no_keyframe_on_its_way():
    snapshot = towers.ridden([(9, 0, 0), (0, 0, 0), (0, 0, 3), (9, 0, 3)])
    rows = np.flatnonzero(np.isin(snapshot.poses[:, 2, 3], (0, 3)))
    keyframes = tuple(replace(snapshot.keyframes[row], number=k) for k, row in enumerate(rows))
    (link,) = surveys.layers_of(Snapshot(keyframes, snapshot.poses[rows], ())).storeys().links
    assert link.kind == "lift" and link.ends == pytest.approx(np.array([(0, 0, 0), (0, 0, 3)]))


def test_a_robot_that_has_ridden_beyond_its_keyframes_is_on_no_storey():
    storeys = surveys.layers_of(towers.ridden([(9, 0, 0), (0, 0, 0)])).storeys()
    assert [storeys.is_between(np.array([0, 0, z])) for z in (0.4, 3.0)] == [False, True]


def test_pruned_and_unlocated_keyframes_make_no_storey_and_no_link():
    snapshot = towers.ridden([*up(0), *out_and_back(3)], [*up(0), *out_and_back(3)], out_and_back(7.5))
    sessions = np.array([keyframe.session for keyframe in snapshot.keyframes])
    later = (coverage.without_points(keyframe) for keyframe in snapshot.keyframes if keyframe.session)
    snapshot = replace(snapshot, keyframes=(*snapshot.keyframes[: np.sum(sessions == 0)], *later))
    rows = np.flatnonzero((sessions != 1) | (np.arange(len(sessions)) % 7 == 0))
    snapshot = replace(snapshot.part(rows), unlocated=frozenset(np.flatnonzero(sessions[rows] == 2).tolist()))
    assert floors_and_links(snapshot) == (pytest.approx([0, 3]), [(0, 1, "stairs")])


def share_of(grid, value, x, y):
    places = np.mgrid[x[0] : x[1] : 0.05, y[0] : y[1] : 0.05].reshape(2, -1).T
    inside = ((places >= grid.origin) & (places < grid.origin + np.array(grid.cells.shape[::-1]) * 0.05 - 0.01)).all(1)
    return np.count_nonzero(surveys.cells_at(grid, places[inside]) == value) / len(places)


@pytest.mark.parametrize(("kind", "way"), [("lidar", "up"), ("lidar", "down"), ("depth", "up"), ("depth", "down")])
def test_each_storey_has_its_own_grid_and_rooms_and_the_stairwell_is_not_free(kind, way):
    snapshot = towers.climbed(kind) if way == "up" else towers.backwards(towers.climbed(kind))
    layers = surveys.layers_of(snapshot)
    assert floors_and_links(snapshot) == (pytest.approx([0, RISE], abs=0.05), [(0, 1, "stairs")])
    assert layers.storeys().links[0].ends == pytest.approx(np.array([(0, -0.6, 0), (0, 0.6, RISE)]), abs=0.65)
    for storey in (0, 1):
        grid = layers.grid(storey)
        assert share_of(grid, FREE, (-4.2, -0.7), (-1.1, 1.1)) < 0.01
        assert share_of(grid, FREE, (1.0, 5.0), (-0.9, 0.9)) > 0.99
        assert (share_of(grid, OCCUPIED, (7.0, 8.0), (4.1, 5.1)) > 0.03) == (storey == 1)
        assert layers.rooms().on(storey).room_at((6.0, 3.5)).storey == storey
    assert [room.id for room in layers.rooms().rooms] == list(range(len(layers.rooms().rooms)))
    assert all(layers.rooms().rooms[a].storey == layers.rooms().rooms[b].storey for a, b in layers.rooms().adjacent)


def test_the_points_planes_and_walls_hold_both_storeys_and_the_stairs():
    layers = surveys.layers_of(towers.climbed("lidar"))
    walls = {mesh.room: mesh.vertices for mesh in layers.walls()}
    labs = [layers.rooms().on(storey).room_at((6.0, 3.5)).id for storey in (0, 1)]
    for room, place in zip((*labs, NO_ROOM), [(9, 3, 1.3), (9, 3, RISE + 1.3), (-4.3, 0, 2.7)], strict=True):
        assert np.linalg.norm(layers.cloud().points - place, axis=1).min() < 0.15
        assert np.linalg.norm(walls[room] - place, axis=1).min() < 0.2
        assert np.linalg.norm(layers.planes().centres - place, axis=1).min() < 1.5


def test_growing_a_tower_ends_where_making_it_at_once_does_and_leaves_a_finished_storey_alone():
    whole = towers.backwards(towers.climbed("lidar"))
    layers, plain = surveys.layers_of(whole), []
    for count in (20, 34, 39, 44, 58, len(whole.keyframes)):
        layers.update(whole.part(range(count)))
        top = len(layers.storeys()) - 1
        plain.append((top, layers.grid(top) and layers.storey(top).layers))
    assert [top for top, _ in plain] == [0, 0, 0, 0, 1, 1] and len({id(each) for _, each in plain}) == 1
    for storey in (0, 1):
        assert np.mean(layers.grid(storey).cells != surveys.layers_of(whole).grid(storey).cells) < 0.002
    before = [layers.grid(0), layers.grid(1), layers.rooms(), layers.cloud()]
    layers.update(replace(whole))
    assert list(map(id, before)) == list(map(id, [layers.grid(0), layers.grid(1), layers.rooms(), layers.cloud()]))


@pytest.mark.parametrize(("kind", "height"), [("lidar", 2.8), ("depth", 2.8), ("lidar", 1.5)])
def test_a_mezzanine_and_its_hall_are_each_free_only_where_they_have_floor(kind, height):
    """The lower one is a split level, which rays from the hall pass over."""
    deck = towers.block(10, -4, 16, 4, height, 0.3 if height > 2 else height)
    boxes = deck, Box((4, 2), (1, 1, 1.6)), *towers.flight(10 - 1.8 * height, 10, -4, -2.8, 0, height)
    hall = [(8, 3, 0), (1, 0, 0), (8, -1, 0), (3, -3.4, 0), (10 - 1.8 * height, -3.4, 0)]
    gallery = [(10, -3.4, height), (15, -3, height), (15, 3, height), (11, 3, height), (11, -2, height)]
    snapshot = surveys.survey(
        Building((Space(0, -4, 16, 4),), boxes=boxes, height=6), towers.along(*hall, *gallery), kind
    )
    layers = surveys.layers_of(snapshot)
    assert floors_and_links(snapshot) == (pytest.approx([0, height], abs=0.05), [(0, 1, "stairs")])
    assert share_of(layers.grid(0), FREE, (3, 8), (-1, 0.5)) > 0.95
    assert share_of(layers.grid(1), FREE, (11, 15.5), (-3, 3)) > 0.8
    assert share_of(layers.grid(1), FREE, (0.2, 8), (-3.8, 3.8)) < 0.02
    assert share_of(layers.grid(1), OCCUPIED, (3.3, 4.7), (1.3, 2.7)) == 0
    assert height > 2 or share_of(layers.grid(0), FREE, (10.3, 16), (-3.8, 3.8)) < 0.02


@pytest.mark.parametrize("kind", ["lidar", "depth"])
def test_a_ramp_between_storeys_is_free_on_the_nearer_one_and_some_way_on(kind):
    building = Building((Space(-8, -1, 38, 1),), relief=((0.0, 0.0), (30.0, 2.4)))
    way = towers.along((-7, 0, 0), (0, 0, 0), (30, 0, 2.4), (37, 0, 2.4), step=1.0)
    layers = surveys.layers_of(surveys.survey(building, way, kind))
    assert [link.kind for link in layers.storeys().links] == ["ramp"]
    assert share_of(layers.grid(0), FREE, (-5, 17), (-0.7, 0.7)) > 0.98
    assert share_of(layers.grid(1), FREE, (16.5 if kind == "depth" else 13, 37), (-0.7, 0.7)) > 0.98


def test_a_session_whose_base_is_higher_is_on_the_same_storey():
    """The second robot has no TF, so its base is its lidar."""
    one = surveys.first(surveys.office("lidar"), 45)
    shift = one.keyframes[0].base_from_sensor
    keyframes = [
        replace(k, session=1, points=k.points - np.float32(shift[:3, 3]), base_from_sensor=np.eye(4))
        for k in one.keyframes
    ]
    both = Snapshot((*one.keyframes, *keyframes), np.concatenate((one.poses, one.poses @ shift)), ())
    storeys = surveys.layers_of(both).storeys()
    assert storeys.labels.tolist() == [0] * 90 and storeys.floors == pytest.approx(0, abs=0.05)
