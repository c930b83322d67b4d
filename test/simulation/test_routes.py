import math
from dataclasses import replace

import numpy as np
import pytest

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.simulation.building import Building
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scenes import PLACES, simulate
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.simulation import Simulation
from planeslam_ros.simulation.tracer import Tracer


def truth(route, seed=1):
    return Simulation(Building(), route, (), seed).truth()


def speeds(rows):
    return np.linalg.norm(np.diff(rows[:, 1:4], axis=0), axis=1) / np.diff(rows[:, 0])


def test_a_rest_is_still_and_a_route_without_one_starts_in_motion():
    assert speeds(truth(Route(((0, 0), Rest(2), (5, 0)), handheld=True)))[:100].max() < 1e-9
    assert speeds(truth(Route(((0, 0), (5, 0)), speed=1.0)))[0] > 0.7


def test_laps_return_to_the_start():
    rows = truth(Route(((0, 0), Rest(1), (4, 0), (4, 4), (0, 4), (0, 2)), laps=3))
    near = np.linalg.norm(rows[:, 1:3] - (4, 2), axis=1) < 0.3
    assert (np.diff(near.astype(int)) == 1).sum() == 3
    assert rows[-1, 1:3] == pytest.approx((0, 2), abs=0.05)


def test_a_turn_is_made_on_the_spot():
    simulation = Simulation(Building(), Route(((1, 2), Turn(math.pi / 2), Rest(1)), heading=0.0), ())
    end = simulation.pose_at(EPOCH + simulation.trajectory.duration)
    assert end == pytest.approx(pose.planar(1, 2, math.pi / 2), abs=1e-3)


def test_a_robot_drives_where_it_faces():
    simulation = Simulation(Building(), Route(((0, 0), (4, 0), (4, 4), (8, 5))), ())
    poses = simulation.trajectory.poses(np.arange(0, simulation.trajectory.duration, 0.1))
    steps = (np.linalg.inv(poses[:-1]) @ poses[1:])[:, :2, 3]
    assert np.abs(steps[:, 1] / steps[:, 0]).max() < 0.1


def test_the_base_climbs_the_ramp_nose_up():
    rows = simulate("ramp-vlp16").truth()
    halfway = pose.from_row(rows[np.abs(rows[:, 1] - 5).argmin(), 1:])
    assert halfway[2, 3] == pytest.approx(0.25, abs=0.01)
    assert halfway[2, 0] == pytest.approx(1 / 12, abs=0.01)


@pytest.mark.parametrize("name", ["demo", *(f"{place}-kinect" for place in PLACES)])
def test_every_way_keeps_clear_of_walls_furniture_and_people(name):
    simulation = simulate(name)
    tracer, angles = Tracer(simulation.building), np.linspace(0, math.tau, 24, endpoint=False)
    around = np.c_[np.cos(angles), np.sin(angles), np.zeros(24)]
    for stamp, x, y, z in simulation.truth()[::25, :4]:
        assert tracer.cast(np.array([x, y, z + 0.35]), around, stamp - EPOCH)[0].min() > 0.25, (x, y)


def test_a_seed_repeats_exactly_and_another_differs():
    def ranges(seed):
        scans = replace(simulate("office-laser", seed), seconds=0.5).measurements()
        return np.array([scan.ranges for scan in scans if hasattr(scan, "ranges")])

    assert np.array_equal(ranges(1), ranges(1))
    assert not np.array_equal(ranges(1), ranges(2))


def test_an_unknown_scene_is_answered_with_the_known_ones():
    with pytest.raises(PlaneslamError, match="office-kinect"):
        simulate("ofice")
