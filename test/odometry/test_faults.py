"""Odometry with a faulty IMU, slipping wheels and wrong stamps. All data is simulated."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support.tracking import observed, track

from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.settings import METHODS
from planeslam_ros.simulation import places
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.simulation import Simulation

STAMP = np.eye(7)[0]
HALL = places.corridor(9.0)[0]
ROUTE = Route(((-4.2, -1.2), Rest(0.5), (-2, 0), Turn(1.5), (-3.5, 1)), speed=1.0, handheld=True)
WALK = Simulation(HALL, ROUTE, (Vlp16(firings=450), Imu()))
DRIVE = Simulation(HALL, replace(ROUTE, handheld=False), (Laser(beams=271), Wheels()))


def with_imu(change):
    return [replace(e, imu=change(e.imu)) if isinstance(e, Motion) else e for e in observed(WALK)]


def turned(*rotation_vector):
    turn = pose.exp(np.array(rotation_vector))
    return lambda imu: np.c_[imu[:, :1], imu[:, 1:4] @ turn, imu[:, 4:] @ turn]


def views(simulation):
    return [event for event in observed(simulation) if not isinstance(event, Motion)]


FLAWS = {
    "mounted 4 degrees off": turned(0.05, 0.0, 0.05),
    "2% off in scale": lambda imu: imu * (1, 1.02, 0.98, 1.02, 1.02, 0.98, 1.02),
    "20 Hz": lambda imu: imu[np.round(imu[:, 0] * 100) % 5 == 0],
    "silent for a second": lambda imu: imu[np.abs(imu[:, 0] - EPOCH - 3) > 0.5],
    "starting late": lambda imu: imu[imu[:, 0] > EPOCH + 2],
    "shaken": lambda imu: np.random.default_rng(len(imu) and int(imu[0, 0] * 100)).normal(
        imu, [0] + [0.03] * 3 + [0.5] * 3
    ),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_an_imperfect_imu_stays_in_use(flaw):
    run = track(WALK, with_imu(FLAWS[flaw]))
    assert run.estimates[-1].aid == "imu"
    assert run.ate < 0.01


def test_a_start_in_motion_finds_gravity():
    run = track(WALK, observed(WALK)[40:])
    assert np.linalg.norm(run.estimates[5].twist[:3]) > 0.5
    last = run.keyframes[-1]
    assert last.up @ WALK.pose_at(last.stamp)[2, :3] > np.cos(np.radians(0.5))
    assert run.ate < 0.01


def test_a_late_imu_is_corrected_and_the_offset_named():
    run = track(WALK, with_imu(lambda imu: imu + 0.05 * STAMP))
    assert float(re.search(r"imu.time_offset=(\S+)", run.warnings)[1]) == pytest.approx(-0.05, abs=0.006)
    assert run.ate < 0.01


@pytest.mark.parametrize(
    ("fault", "warning"),
    [
        pytest.param(turned(0.0, 0.0, np.pi / 2), "set aside", id="turned a right angle"),
        pytest.param(turned(np.pi, 0.0, 0.0), "gravity pointing up", id="upside down"),
        pytest.param(lambda imu: imu * (1, -1, -1, -1, 1, 1, 1), "set aside", id="gyro reversed"),
        pytest.param(lambda imu: imu * STAMP + 9.8 * np.eye(7)[6], "set aside", id="frozen"),
        pytest.param(lambda imu: imu + 1e8 * STAMP, "imu.time_offset", id="another clock"),
    ],
)
def test_a_useless_imu_is_set_aside_within_two_seconds(fault, warning):
    run = track(WALK, with_imu(fault))
    assert warning in run.warnings
    assert run.estimates[-1].aid == ""
    unaided = track(WALK, settings={"imu.enabled": False})
    assert [estimate.aid for estimate in run.estimates].count("imu") < 20
    late = [trajectory_errors(r.snapshot.trajectory()[30:], WALK.truth()).ate_rmse for r in (run, unaided)]
    assert late[0] < late[1] + 0.01


def test_wheels_that_miss_a_turn_do_not_bend_the_map():
    def slipped(wheels):
        late = wheels[:, 0] > EPOCH + 3
        pivot = DRIVE.pose_at(EPOCH + 3)
        pivot = pose.inverse(DRIVE.pose_at(EPOCH)) @ pivot
        wheels[late, 1:] = pose.compose_rows(pivot @ pose.planar(0, 0, 0.7) @ pose.inverse(pivot), wheels[late, 1:])
        return wheels

    run = track(
        DRIVE, [replace(e, wheels=slipped(e.wheels.copy())) if isinstance(e, Motion) else e for e in observed(DRIVE)]
    )
    assert np.abs(run.errors[-1, [0, 1, 5]]).max() < 0.02
    assert "timing" not in run.warnings


def test_wheels_carry_the_pose_through_a_long_silence_of_the_laser():
    simulation = replace(DRIVE, route=Route(((-4.2, -1.2), (-3, 0), Rest(25.0), Turn(1.0), (-4, 1))))
    run = track(simulation, [e for e in observed(simulation) if isinstance(e, Motion) or not 1 < e.stamp - EPOCH < 28])
    assert {keyframe.session for keyframe in run.keyframes} == {0}
    assert np.abs(run.errors[-1, [0, 1, 5]]).max() < 0.05


def test_a_frame_from_elsewhere_is_ignored():
    events, stranger = views(DRIVE), views(Simulation(places.office()[0], Route(((12, 5), Rest(1))), (Laser(),)))[0]
    events[30] = replace(stranger, stamp=events[30].stamp)
    run = track(DRIVE, events)
    assert np.abs(run.errors[-1, [0, 1, 5]]).max() < 0.02


@pytest.mark.parametrize("simulation", [WALK, DRIVE], ids=["lidar", "laser"])
def test_frames_stamped_in_a_burst_do_not_throw_the_pose(simulation):
    events = views(simulation)
    events[21:24] = [replace(view, stamp=events[20].stamp + 1e-4 * k) for k, view in enumerate(events[21:24], 1)]
    path = np.array([estimate.odom_from_base[:3, 3] for estimate in track(simulation, events).estimates])
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() < 0.4
    assert np.linalg.norm(path[-1] - track(simulation, views(simulation)).estimates[-1].odom_from_base[:3, 3]) < 0.05


def test_every_third_frame_may_be_missing():
    assert track(WALK, [view for k, view in enumerate(views(WALK)) if k % 3]).ate < 0.015


def test_stray_stamps_are_dropped_and_counted():
    stamps = [1.0, 1.1, 1.1, 1.05, 1.2, 1e9, 1.3, float("nan"), 1.4]
    run = track(DRIVE, [replace(view, stamp=stamp) for view, stamp in zip(views(DRIVE), stamps, strict=False)])
    assert [estimate.stamp for estimate in run.estimates] == [1.0, 1.1, 1.2, 1.3, 1.4]
    assert run.dropped == 4
    assert {keyframe.session for keyframe in run.keyframes} == {0}


@pytest.mark.parametrize("jump", [0.0, 3600.0], ids=["a looping bag", "an hour ahead"])
def test_a_jump_of_the_clock_starts_a_session_and_loses_no_frame(jump):
    run = track(DRIVE, views(DRIVE) + [replace(view, stamp=view.stamp + jump) for view in views(DRIVE)])
    for session in (0, 1):
        assert sum(len(k.frames) for k in run.keyframes if k.session == session) == len(views(DRIVE))
    assert "jumped" in run.warnings and run.dropped == 0


@pytest.mark.parametrize("method", METHODS)
def test_any_jumble_of_views_gives_finite_poses(method):
    rng, pool = np.random.default_rng(0), views(WALK) + views(DRIVE)
    stamps = EPOCH + np.cumsum(rng.choice([1e-4, 0.03, 0.3, 4.0], 40))
    picked = [pool[k] if k % 5 else pool[k].emptied() for k in rng.integers(len(pool), size=len(stamps))]
    times = np.arange(EPOCH, stamps[-1], 0.05)
    motion = Motion(np.c_[times, rng.normal((0, 0, 0, 0, 0, 9.8), 2.0, (len(times), 6))])
    events = [motion, *(replace(view, stamp=float(stamp)) for view, stamp in zip(picked, stamps, strict=True))]
    run = track(WALK, events, {"method": method})
    assert len(run.estimates) == len(stamps)
    assert all(
        np.isfinite([estimate.odom_from_base.sum(), estimate.covariance.sum()]).all() for estimate in run.estimates
    )
    assert all(np.linalg.eigvalsh(link.information)[0] > 0 for k in run.keyframes for link in k.links)
