"""`odom` never jumps and is level, and blindness is warned of. All data is simulated."""

from dataclasses import replace

import numpy as np
import pytest
from support.tracking import covered, observed, track

from planeslam_ros.api import ImuSample, Mapper, Notices, Pipeline, load_settings
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.odom_frame import CATCH_UP_RATE, CATCH_UP_SPEED, OdomFrame
from planeslam_ros.simulation import places
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Vlp16
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.simulation import Simulation

HALL = places.corridor(9.0)[0]
ROUND = ((-4.2, -1.2), Rest(1.0), (-2, 0), Turn(1.5), (-3.5, 1), (-4, -1), (-2, -1), (-2.5, 0.5), (-4, 0.5), Rest(3.0))
WALK = Simulation(HALL, Route(ROUND, speed=0.8, handheld=True), (Vlp16(firings=450), Imu()))


def tilts(run):
    """Degrees between odom's z and up, at each frame."""
    cosines = [
        estimate.odom_from_base[2, :3] @ run.simulation.pose_at(estimate.stamp)[2, :3] for estimate in run.estimates
    ]
    return np.degrees(np.arccos(np.minimum(cosines, 1.0)))


def test_whatever_the_filter_does_odom_moves_by_the_step_and_catches_up_slowly():
    rng, odom, world_from_base = np.random.default_rng(0), OdomFrame(), np.eye(4)
    before = odom.begin(world_from_base)
    for frame in range(400):
        step = pose.from_vector(rng.normal(0, 0.05, 6))
        correction = pose.from_vector(rng.normal(0, 0.2, 6) if frame in (20, 21, 60) else np.zeros(6))
        world_from_base = correction @ world_from_base @ step
        now = odom.step(step, world_from_base, 0.1)
        shift, turn = np.linalg.norm(pose.difference(now, before @ step).reshape(2, 3), axis=1)
        assert shift <= 0.1 * CATCH_UP_SPEED + 1e-9 and turn <= 0.1 * CATCH_UP_RATE + 1e-9
        lag, before = pose.difference(world_from_base, now), now
        assert odom.covariance(np.zeros((6, 6))) == pytest.approx(np.outer(lag, lag), abs=1e-9)
    assert now == pytest.approx(world_from_base)


@pytest.mark.parametrize("method", ["auto", "imu-planes", "rank-deficient"])
def test_odom_does_not_jump_when_sight_returns(method):
    run = track(WALK, covered(WALK, 4, 9), {"method": method})
    jump = np.linalg.norm(np.diff([e.filter_pose.world_from_base[:3, 3] for e in run.estimates], axis=0), axis=1).max()
    assert method != "auto" or jump > 0.15
    assert run.step_errors[5:, 0].max() < 0.06


def test_without_an_aid_it_does_not_either():
    run = track(WALK, covered(WALK, 3, 4), {"imu.enabled": False})
    returned = next(k for k, estimate in enumerate(run.estimates) if estimate.stamp > EPOCH + 4)
    assert run.step_errors[returned - 1 :].max() < 0.06


def test_a_correction_that_the_filter_did_not_expect_is_no_jump():
    """While the lens is covered the accelerometer is knocked off by far more than its noise."""

    def knocked(imu):
        return imu + np.outer(np.abs(imu[:, 0] - EPOCH - 6.3) < 0.25, [0, 0, 0, 0, 0.4, 0, 0])

    run = track(WALK, [replace(e, imu=knocked(e.imu)) if isinstance(e, Motion) else e for e in covered(WALK, 6, 8)])
    assert (
        max(np.linalg.norm(pose.difference(e.filter_pose.world_from_base, e.odom_from_base)) for e in run.estimates)
        > 0.2
    )
    assert run.step_errors[5:, 0].max() < 0.05


def started_in_motion():
    return observed(WALK)[24:]


def test_with_an_imu_odom_comes_level_after_a_start_in_motion():
    off_level = tilts(track(WALK, started_in_motion()))
    assert off_level[0] > 3 and off_level[40:].max() < 0.7


def test_after_a_jump_of_the_clock_odom_goes_on_and_comes_level():
    def later(event):
        if isinstance(event, Motion):
            return replace(event, imu=event.imu + 3600 * np.eye(7)[0])
        return replace(event, stamp=event.stamp + 3600)

    run = track(WALK, observed(WALK)[:24] + [later(event) for event in started_in_motion()])
    assert {keyframe.session for keyframe in run.keyframes} == {0, 1}
    path = np.array([estimate.odom_from_base[:3, 3] for estimate in run.estimates])
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() < 0.15
    run.estimates = [replace(estimate, stamp=estimate.stamp - 3600) for estimate in run.estimates[-50:]]
    assert tilts(run).max() < 0.7


def test_a_robot_that_starts_on_the_floor_is_not_tilted_by_the_accelerometers_bias():
    drive = Simulation(HALL, Route(((-4.2, 0), Rest(1.0), (-1, 0))), WALK.sensors)
    assert tilts(track(drive)).max() < 0.4


@pytest.mark.parametrize(("seconds", "warnings"), [(1, 0), (11, 1)])
def test_with_an_imu_a_long_blind_stretch_is_called_uncertain(seconds, warnings):
    run = track(WALK, covered(WALK, 2, 2 + seconds))
    assert run.warnings.count("the position is uncertain") == warnings and "times)" not in run.warnings


def test_an_uncertain_heading_from_before_does_not_make_a_short_blind_stretch_uncertain():
    camera = Simulation(HALL, Route(((-4.2, -1.2), Rest(1.0), (-2, 0), (4, 0))), (Kinect(shrink=4, rate=10.0), Imu()))
    earlier, later = (estimate.filter_pose for estimate in track(camera).estimates[-11::10])
    turn = pose.rigid_step(np.array([0.0, 50.0, 0.0]), earlier.world_from_base[:3, 3])[:, 5] * 0.05
    moved = pose.rigid_step(earlier.world_from_base[:3, 3], later.world_from_base[:3, 3]) @ turn
    wider = replace(later, covariance=later.covariance + np.outer(moved, moved))
    since = wider.covariance_since(replace(earlier, covariance=earlier.covariance + np.outer(turn, turn)))
    assert pose.position_sigma(wider.covariance) > 2 and since == pytest.approx(
        later.covariance_since(earlier), abs=1e-9
    )


@pytest.mark.parametrize("expects_imu", [True, False])
def test_a_bare_camera_whose_imu_starts_late_begins_level_or_says_that_it_did_not(expects_imu):
    """Its own frame is the base, so without the IMU's word odom would begin with z along the lens."""
    simulation = Simulation(HALL, Route(((-4.2, -1.2), Rest(1.5)), heading=0.0), (Kinect(shrink=4), Imu()))
    camera_from_base = pose.inverse(simulation.sensors[0].base_from_sensor)
    settings, notices = load_settings(None, {"imu.axes": "enu"}), Notices()
    pipeline = Pipeline(settings, notices, Mapper(settings, notices), expects_imu)
    estimates = []
    for each in simulation.measurements():
        if not (isinstance(each, ImuSample) and each.stamp < EPOCH + 0.3):
            mount = camera_from_base @ each.base_from_sensor if isinstance(each, ImuSample) else np.eye(4)
            estimates += pipeline.process(replace(each, base_from_sensor=mount))
    up = (simulation.pose_at(EPOCH) @ pose.inverse(camera_from_base))[2, :3]
    assert (estimates[0].odom_from_base[2, :3] @ up > 0.999) == expects_imu
    assert ("odom not level" in notices.texts) != expects_imu
