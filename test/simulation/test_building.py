import math

import numpy as np
import pytest

from planeslam_ros.simulation.building import Box, Building, Person, Space, Wall
from planeslam_ros.simulation.tracer import Tracer
from planeslam_ros.simulation.warp import Warp

EAST, NORTH, DOWN = np.array([[1.0, 0, 0]]), np.array([[0.0, 1, 0]]), np.array([[0.0, 0, -1]])


def distance(building, origin, direction, time=0.0):
    return Tracer(building).cast(np.array(origin, float), direction, time)[0][0]


def test_walls_stand_round_the_union_of_the_spaces():
    building = Building((Space(0, 0, 4, 3), Space(4, 1, 9, 2)))
    assert sum(math.dist(wall.start, wall.end) for wall in building.outline()) == pytest.approx(24.0)
    assert distance(building, (1, 1.5, 1), EAST) == pytest.approx(8.0)
    assert distance(building, (1, 0.5, 1), EAST) == pytest.approx(3.0)


def test_a_door_is_open_below_its_lintel():
    building = Building((Space(0, 0, 4, 3), Space(4, 1, 4.2, 2, "door"), Space(4.2, 0, 7, 3)))
    assert distance(building, (1, 1.5, 1.9), EAST) == pytest.approx(6.0)
    assert distance(building, (1, 1.5, 2.3), EAST) == pytest.approx(3.0)


def test_a_turned_box_is_met_at_its_slant():
    tracer = Tracer(Building(boxes=(Box((3, 0), (1, 4, 2), math.radians(30)),)))
    distances, cosines = tracer.cast(np.array([0.0, 0, 1]), EAST, 0.0)
    assert distances[0] == pytest.approx(3 - 0.5 / math.cos(math.radians(30)), abs=1e-5)
    assert cosines[0] == pytest.approx(math.cos(math.radians(30)), abs=1e-5)


def test_a_mirror_shows_what_is_before_it_as_far_behind_it():
    building = Building((Space(0, 0, 5, 3),), mirrors=(Wall((4.9, 1), (4.9, 2)),))
    assert distance(building, (2, 1.5, 1), EAST) == pytest.approx(2.9 + 4.9, abs=1e-4)


def test_a_person_blocks_a_ray_only_while_passing():
    building = Building((Space(0, 0, 8, 6),), people=(Person((1, 3), (7, 3), speed=1.0),))
    ranges = [distance(building, (4, 1, 1), NORTH, time) for time in (0.0, 3.0, 6.0, 9.0)]
    assert ranges == pytest.approx([5.0, 1.78, 5.0, 1.78], abs=0.01)


def test_the_floor_follows_its_relief():
    building = Building(relief=((2.0, 0.0), (6.0, 0.4)))
    assert [distance(building, (x, 0, 1), DOWN) for x in (0, 4, 9)] == pytest.approx([1.0, 0.8, 0.6], abs=1e-3)


def test_an_empty_world_returns_nothing():
    assert distance(Building(floor=False, ceiling=False), (0, 0, 1), DOWN) == math.inf


def northern_wall(warp, height):
    """How far a long wall is from its plan, every 10 cm."""
    origins = np.c_[np.arange(1, 199, 0.1), np.ones(1980), np.full(1980, height)]
    building = Building(walls=(Wall((0, 2), (200, 2)),), warp=warp)
    return Tracer(building).cast(origins, NORTH.repeat(len(origins), 0), 0.0)[0] - 1


def test_walls_are_as_far_out_of_true_as_the_warp_says():
    true = {"skew": 0, "bow": 0, "ripple": 0, "lean": 0}
    for name, size, height in (("bow", 0.01, 1.0), ("ripple", 0.002, 1.0), ("lean", 0.005, 2.0)):
        shifts = northern_wall(Warp(**true | {name: size}), height)
        assert np.sqrt(np.mean(shifts**2)) == pytest.approx(size * height, rel=0.3)
    skewed = Building((Space(0, 0, 4, 11),), warp=Warp(**true | {"skew": 0.01}))
    assert distance(skewed, (1, 10, 1), EAST) == pytest.approx(3.1, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_room_out_of_true_has_no_cracks(seed):
    directions = np.random.default_rng(seed).standard_normal((50_000, 3)) * (1, 1, 0.3)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    building = Building((Space(0, 0, 4, 3), Space(4, 1, 6, 2)), warp=Warp(seed=seed))
    assert Tracer(building).cast(np.array([2, 1.5, 1.3]), directions, 0.0)[0].max() < 4.5
