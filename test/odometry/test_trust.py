"""An aid that contradicts the range sensor is set aside, and earns its way back. All data is simulated."""

from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from support.tracking import observed, track

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.filter.aid import Interval
from planeslam_ros.odometry.filter.consistency import ConsistencyMonitor
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.outputs import Degeneracy
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Building, Space
from planeslam_ros.simulation.faulty_wheels import FaultyWheels
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.simulation import Simulation

LASER = Laser(beams=181, max_range=6.0)
HALL = places.corridor(30.0)[0]
ROUNDS = Route(((-4.2, -1.2), Rest(0.5), (-2, -1), (-2, 1), (-4, 1), (-4, -1), (-2, -1), (-2, 1), (-4, 1), (-4, -1)))
INTO_THE_CORRIDOR = Route(((-4.4, 0), Rest(0.5), (-3.5, 0), Rest(6.0), (8, 0)), speed=1.0)


def aids(run):
    return [aid for aid, _ in groupby(estimate.aid for estimate in run.estimates[1:])]


def filter_error(run):
    """Metres by which the filter's whole travel is wrong."""
    first, last = run.estimates[0].filter_pose, run.estimates[-1].filter_pose
    true = pose.inverse(run.simulation.pose_at(first.stamp)) @ run.simulation.pose_at(last.stamp)
    return np.linalg.norm((pose.inverse(first.world_from_base) @ last.world_from_base - true)[:3, 3])


def test_a_restart_of_the_wheels_moves_neither_the_map_nor_odom():
    run = track(Simulation(HALL, ROUNDS, (LASER, FaultyWheels(restart=5.0)), seconds=8.0))
    assert aids(run) == ["wheels"]
    assert run.ate < 0.01 and run.step_errors.max() < 0.03


def test_nor_does_a_restart_of_the_inertial_stage_which_forgets_their_origin():
    def moved(wheels):
        return wheels + np.outer(wheels[:, 0] > EPOCH + 5, 4 * np.eye(8)[1])

    simulation = Simulation(HALL, ROUNDS, (LASER, FaultyWheels(restart=5.0)), seconds=8.0)
    events = [replace(e, wheels=moved(e.wheels)) if isinstance(e, Motion) else e for e in observed(simulation)]
    assert track(simulation, events).step_errors.max() < 0.03


@pytest.mark.parametrize(
    ("flaws", "said"),
    [
        pytest.param({"travel_factor": 0.0, "turn_factor": 0.0}, "they stand while the base moves", id="frozen"),
        pytest.param({"travel_factor": -1.0}, "their travel has the wrong", id="backwards"),
        pytest.param({"travel_factor": 2.0}, "their travel has the wrong", id="twice too far"),
        pytest.param({"turn_factor": -1.0}, "their turns have the wrong", id="left for right"),
    ],
)
def test_faulty_wheels_are_set_aside_and_come_back_when_they_are_mended(flaws, said):
    run = track(Simulation(HALL, ROUNDS, (LASER, FaultyWheels(during=(0.0, 9.0), **flaws))))
    assert aids(run) == ["wheels", "", "wheels"]
    assert all(estimate.aid == "" for estimate in run.estimates[75:90])
    assert said in run.warnings and "times)" not in run.warnings
    assert run.ate < 0.03


def test_more_noise_in_the_settings_keeps_them():
    simulation = Simulation(HALL, ROUNDS, (LASER, FaultyWheels(during=(0.0, 9.0), travel_factor=2.0)))
    run = track(simulation, settings={"wheels.distance_noise": 0.5})
    assert aids(run) == ["wheels"] and not run.warnings


def test_frozen_wheels_do_not_cost_a_sound_imu_its_place():
    run = track(Simulation(HALL, ROUNDS, (LASER, Imu(), FaultyWheels(travel_factor=0.0)), seconds=8.0))
    assert aids(run) == ["imu+wheels", "imu"]
    assert "the wheels are set aside" in run.warnings and "IMU" not in run.warnings


@pytest.mark.parametrize(("seconds", "set_aside"), [(2.0, False), (4.5, True)])
def test_wheels_that_were_lifted_keep_their_scale_for_the_next_corridor(seconds, set_aside):
    run = track(Simulation(HALL, INTO_THE_CORRIDOR, (LASER, FaultyWheels(during=(2.5, 2.5 + seconds), spin=1.0))))
    assert ("they roll while the base stands" in run.warnings) == set_aside
    assert run.free[-20:].mean() > 0.8 and filter_error(run) < 0.2


def test_wheels_that_were_sound_and_then_slip_still_serve_in_a_corridor():
    route = Route(((-4.4, 0), Rest(0.5), (10, 0)), speed=0.5)
    run = track(Simulation(HALL, route, (LASER, FaultyWheels(during=(4.5, 8.5), travel_factor=2.0)), seconds=20.0))
    assert aids(run) == ["wheels", "", "wheels"] and filter_error(run) < 0.3


def test_wheels_of_the_wrong_sign_are_not_asked_even_where_the_laser_is_blind():
    run = track(Simulation(HALL, INTO_THE_CORRIDOR, (LASER, FaultyWheels(travel_factor=-1.0))))
    assert aids(run) == ["wheels", ""] and run.free[-20:].mean() > 0.8


def test_wheels_that_a_misled_laser_has_set_aside_serve_as_soon_as_it_is_blind():
    """For four metres the laser sees the same view, as if a trolley filled it."""
    route = Route(((0, 0), Rest(0.5), (8, 0)), speed=0.5)
    simulation = Simulation(Building((Space(-40, -1, 40, 1),)), route, (LASER, Wheels()))
    boxed_in = observed(Simulation(Building((Space(-40, -1, 2, 1),)), Route(((0, 0), Rest(0.3))), (LASER,)))[1]
    events = [
        replace(boxed_in, stamp=e.stamp) if not isinstance(e, Motion) and e.stamp < EPOCH + 8.5 else e
        for e in observed(simulation)
    ]
    run = track(simulation, events)
    assert aids(run) == ["wheels", "", "wheels"]
    assert np.linalg.norm(run.errors[-1] - run.errors[90]) < 0.15


CIRCLING = Simulation(HALL, Route(((-4.2, -1.2), Rest(0.5), (-3, 0), Turn(9.0), (-2, 0))), (LASER, Imu()))


def with_imu_fault(factors, start, end):
    def spoilt(imu):
        return np.where((start < imu[:, :1] - EPOCH) & (imu[:, :1] - EPOCH < end), imu * (1, *factors), imu)

    return [replace(e, imu=spoilt(e.imu)) if isinstance(e, Motion) else e for e in observed(CIRCLING)]


def test_an_imu_comes_back_when_it_turns_with_the_range_sensor_again():
    run = track(CIRCLING, with_imu_fault((0, 0, 0, 1, 1, 1), 5.0, 9.0))
    assert aids(run) == ["imu", "", "imu"]
    assert all(estimate.aid == "" for estimate in run.estimates[70:100])
    assert run.warnings.count("IMU") == 1 and "times)" not in run.warnings
    assert run.ate < 0.02


def test_a_gyro_must_agree_for_longer_each_time_since_the_fault_may_lie_elsewhere():
    filter_ = Eskf(0)
    monitor, frames = ConsistencyMonitor(filter_, True, Notices()), []
    interval, held = Interval(0.0, 0.1, False, np.eye(4)), Degeneracy(np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(3))
    for _ in range(2):
        monitor.set_imu_aside("it shakes")
        frames.append(0)
        while not monitor.imu_usable and frames[-1] < 1000:
            filter_.set_rotation(filter_.rotation @ pose.exp(0.11 * pose.UP))
            monitor.hear_gyro(0.11 * pose.UP)
            monitor.check_innovation(interval, filter_.pose, 1e6 * np.eye(6), np.eye(6), held)
            frames[-1] += 1
    assert 3 * frames[0] < frames[1] < 1000


def test_a_proven_imu_outweighs_one_frame_that_fits_in_the_wrong_place():
    """A sweep that is sent twice, the second time under the next stamp."""
    simulation = Simulation(HALL, ROUNDS, (Vlp16(firings=300), Imu()), seconds=10.0)
    events = list(observed(simulation))
    k = next(k for k, e in enumerate(events) if not isinstance(e, Motion) and e.stamp > EPOCH + 8.5)
    events[k] = replace(events[k - 2], stamp=events[k].stamp)
    assert track(simulation, events).step_errors[10:, 0].max() < 0.006
