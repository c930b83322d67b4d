import math

import numpy as np
import pytest

from planeslam_ros.simulation.building import Box, Building, Person, Space, Wall
from planeslam_ros.simulation.tracer import Tracer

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
