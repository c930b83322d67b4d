"""Cho's and Nashed's estimators, from simulated measurements to poses."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest

from planeslam_ros.config import load_settings
from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.pipeline import Pipeline
from planeslam_ros.sensors.measurements import DepthImage
from planeslam_ros.simulation.building import Building, Space, Wall
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.scanners import Laser
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.simulation import Simulation

pytestmark = pytest.mark.parametrize("method", ["imu-planes", "rank-deficient"])

CAMERA = Kinect(shrink=2, rate=8.0, mount=(0.0, 0.0, 1.2, 0.0, 0.15, 0.0))
WALK = Route(((0, 0), Rest(1.0), (1.0, 0.15)), speed=0.6, heading=0.0)


def bare(*walls):
    return Building(
        walls=tuple(Wall((-5, y - 5 * slope), (9, y + 9 * slope)) for y, slope in walls), floor=False, ceiling=False
    )


BUILDINGS = {
    "one wall": bare((1, 0)),
    "parallel walls": bare((1, 0), (-1, 0)),
    "false pair": bare((1, 0), (-1, math.tan(math.radians(3)))),
    "corridor": Building((Space(-20, -1, 20, 1),)),
    "floor": Building(ceiling=False),
    "corner": Building((Space(-3, -9, 3.5, 1),)),
}


@functools.cache
def recorded(name):
    simulation = Simulation(BUILDINGS[name], WALK, (CAMERA, Imu(), Wheels()))
    return simulation, list(simulation.measurements())


def track(method, simulation, measurements):
    """The estimates, and the last one's error in the axes of the first true pose."""
    settings, notices = load_settings(None, {"method": method, "loops.enabled": False}), Notices()
    pipeline = Pipeline(settings, notices, Mapper(settings, notices))
    estimates = [estimate for measurement in measurements for estimate in pipeline.process(measurement)]
    estimates += pipeline.finish()
    first, last = estimates[0], estimates[-1]
    found = pose.inverse(first.odom_from_base) @ last.odom_from_base
    true = pose.inverse(simulation.pose_at(first.stamp)) @ simulation.pose_at(last.stamp)
    return estimates, np.abs(pose.difference(found, true))


@pytest.mark.parametrize(
    ("name", "held", "free_rotations"),
    [
        ("one wall", [1], 1),
        ("parallel walls", [1], 1),
        ("false pair", [1], 1),
        ("corridor", [1, 2], 0),
        ("floor", [2], 1),
        ("corner", [0, 1, 2], 0),
    ],
)
def test_planes_hold_their_normals_and_dead_reckoning_fills_the_rest(method, name, held, free_rotations):
    simulation, measurements = recorded(name)
    estimates, error = track(method, simulation, measurements)
    free = estimates[-1].degeneracy
    assert (len(free.translations), len(free.rotations)) == (3 - len(held), free_rotations)
    assert np.abs(simulation.pose_at(estimates[-1].stamp)[held, :3] @ free.translations.T).max(initial=0) < 0.05
    assert error[held].max() < 0.01
    assert error[:3].max() < 0.1
    assert error[3:].max() < 0.04


def test_a_corner_needs_no_imu(method):
    simulation, measurements = recorded("corner")
    _, error = track(method, simulation, [m for m in measurements if isinstance(m, DepthImage)])
    assert error.max() < 0.02


def test_a_second_with_no_returns_is_bridged_without_a_jump(method):
    simulation, measurements = recorded("corner")
    covered = [
        replace(m, depth=np.zeros_like(m.depth)) if isinstance(m, DepthImage) and 1.2 < m.stamp - EPOCH < 2.2 else m
        for m in measurements
    ]
    estimates, error = track(method, simulation, covered)
    assert [len(e.degeneracy.translations) for e in estimates].count(3) == 8
    assert np.linalg.norm(np.diff([e.odom_from_base[:3, 3] for e in estimates], axis=0), axis=1).max() < 0.13
    assert error.max() < 0.02


def test_line_segments_keep_a_robot_straight_in_a_corridor_where_its_wheels_veer(method):
    simulation = Simulation(
        BUILDINGS["corridor"], Route(((0, 0), (5, 0))), (Laser(beams=181, max_range=6.0), Wheels(veer=0.3))
    )
    measurements = list(simulation.measurements())
    estimates, error = track(method, simulation, measurements)
    assert abs(pose.yaw_of(measurements[-1].odom_from_base)) > 0.1
    assert np.abs(estimates[-1].degeneracy.translations) == pytest.approx(np.array([[1, 0, 0]]), abs=0.02)
    assert error[0] < 0.25
    assert error[1:].max() < 0.03
