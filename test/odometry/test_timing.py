"""Sweeps whose beams were not measured when their driver says, in simulation."""

from dataclasses import replace

import numpy as np
import pytest
from support.tracking import observed, track

from planeslam_ros.api import Notices, Scan, load_settings
from planeslam_ros.frontend.firing import TIMINGS
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.preprocessing.votes import Votes
from planeslam_ros.settings import ranging
from planeslam_ros.simulation import places
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.simulation import Simulation

CHEAP = Laser(rate=7, beams=360, field=np.radians(359))


def drive(*sensors, seconds=12):
    return Simulation(*places.office(), sensors, seconds=seconds)


def late_error(run):
    """The worst error of a step in the second half, which has the turns."""
    return run.step_errors[len(run.estimates) // 2 :, 0].max()


def test_every_timing_can_be_set():
    assert ("auto", "driver", *TIMINGS) == ranging.TIMINGS


@pytest.mark.parametrize("aids", [(Wheels(),), (Imu(),), ()], ids=["wheels", "imu", "alone"])
def test_a_sound_laser_is_left_as_it_is(aids):
    simulation = drive(CHEAP, *aids)
    run, trusting = track(simulation), track(simulation, settings={"laser.timing": "driver"})
    assert run.warnings == ""
    assert np.array_equal(run.errors, trusting.errors)


@pytest.mark.parametrize("aid", [Wheels(), Imu()], ids=["wheels", "imu"])
@pytest.mark.parametrize("timing", [name for name in TIMINGS if name != CHEAP.timing])
def test_a_lasers_true_timing_is_found_and_named(timing, aid):
    run = track(drive(replace(CHEAP, timing=timing), aid))
    assert f"laser.timing={timing} " in run.warnings
    assert len(run.warnings.splitlines()) == 1
    assert late_error(run) < 0.02


def test_beams_listed_against_time_are_found_without_any_aid():
    simulation = drive(replace(CHEAP, timing="backwards-from-stamp"))
    assert track(simulation).ate < 0.015
    assert track(simulation, settings={"laser.timing": "driver"}).ate > 0.02


@pytest.mark.parametrize("factor", [0.0, 0.05, 3.0, 20.0])
def test_a_wrong_time_increment_is_replaced_by_the_scans_period(factor):
    simulation = drive(CHEAP, Wheels())
    frontend = LaserFrontend(load_settings().laser, Notices())
    scans = (scan for scan in simulation.measurements() if isinstance(scan, Scan))
    spoilt = (frontend.process(replace(scan, time_increment=factor * scan.time_increment)) for scan in scans)
    run = track(simulation, [event if isinstance(event, Motion) else next(spoilt) for event in observed(simulation)])
    assert "laser.timing=forwards-from-stamp " in run.warnings
    assert late_error(run) < 0.04


@pytest.mark.parametrize(("timing", "point_times"), [("none", False), ("none", True), ("forwards-from-stamp", False)])
def test_a_lidars_true_timing_is_found_and_the_imu_is_not_blamed(timing, point_times):
    run = track(drive(Vlp16(firings=450, timing=timing, point_times=point_times), Imu(), seconds=10))
    assert f"lidar.timing={timing} " in run.warnings
    assert "IMU" not in run.warnings
    assert run.step_errors[-30:, 0].max() < 0.01


def test_a_set_timing_holds_from_the_start_and_a_wrong_one_is_only_questioned():
    simulation = drive(replace(CHEAP, timing="backwards-to-stamp"), Wheels())
    right = track(simulation, settings={"laser.timing": "backwards-to-stamp"})
    assert right.warnings == ""
    assert right.ate < 0.005
    wrong = track(simulation, settings={"laser.timing": "none"})
    assert "laser.timing is none; try backwards-to-stamp" in wrong.warnings
    assert wrong.ate > 0.02


def test_the_voting_ends_when_the_lead_is_final():
    votes = Votes((-1.0, 0.0, 1.0), noise=0.3, lead=2.0)
    confirmed = []
    for _ in range(12):
        votes.add(np.array([0.0, 0.0, 9.0]))
        confirmed.append(votes.confirm(0.9))
    assert confirmed == [False] * 10 + [True] * 2 and not votes.confirm(0.0)


def test_a_slight_bias_never_wins_and_a_wrong_winner_can_be_outvoted():
    votes = Votes((-1.0, 0.0, 1.0), noise=0.3, lead=2.0)
    for _ in range(1000):
        votes.add(np.array([0.25, 0.0, 0.0]))
    assert votes.winner(1.0) is None
    for _ in range(1000):
        votes.add(np.array([2.0, 0.0, 0.0]))
    assert votes.winner(1.0) == -1.0
    for _ in range(3):
        votes.add(np.array([0.0, 0.0, 1e9]))
    assert votes.winner(-1.0) is None
    for _ in range(20):
        votes.add(np.array([0.0, 0.0, 2.0]))
    assert votes.winner(-1.0) == 1.0
