"""`auto` in the places where range sensors go blind. All data is simulated."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.tracking import covered, observed, track

from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.session import CAMERA_BIAS_COVARIANCE
from planeslam_ros.simulation import places, scenes
from planeslam_ros.simulation.building import Building, Person, Space, Wall
from planeslam_ros.simulation.cameras import Kinect, Xtion
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.simulation import Simulation

CAMERA, LIDAR = Kinect(shrink=4, rate=10.0), Vlp16(firings=450)
X, Y, Z = np.eye(3)
CORRIDOR = Building((Space(-40, -1, 40, 1),))
HALL = replace(places.corridor(9.0)[0], people=())
SHORT_WALK = Route(((0, 0), Rest(1.0), (1.5, 0.0)), speed=0.6)


def bare(*walls):
    panels = tuple(Wall((-5, y - 5 * slope), (9, y + 9 * slope)) for y, slope in walls)
    return Building(walls=panels, floor=False, ceiling=False)


def through_the_corridor(*sensors, seed=1):
    """Out of a furnished hall, blind for about five seconds, and into sight again."""
    route = Route(((-4.2, -1.2), Rest(1.0), (-2, 0), (11.5, 0)), speed=1.0, handheld=sensors[0] is CAMERA)
    return Simulation(HALL, route, sensors, seed)


def span(axes):
    return np.reshape(axes, (-1, 3)).T @ np.reshape(axes, (-1, 3))


@pytest.mark.parametrize(
    ("building", "translations", "rotations"),
    [
        pytest.param(bare((1, 0)), [X, Z], [Y], id="one wall"),
        pytest.param(bare((1, 0), (-1, 0)), [X, Z], [Y], id="parallel walls"),
        pytest.param(bare((1, 0), (-1, math.tan(math.radians(3)))), [X, Z], [Y], id="false pair"),
        pytest.param(CORRIDOR, [X], [], id="corridor"),
        pytest.param(Building(ceiling=False), [X, Y], [Z], id="floor only"),
        pytest.param(Building((Space(-3, -9, 4, 1),)), [], [], id="corner"),
    ],
)
def test_only_the_free_directions_are_left_to_the_aids(building, translations, rotations):
    run = track(Simulation(building, SHORT_WALK, (CAMERA, Imu(), Wheels())))
    for estimate in run.estimates[1:]:
        assert_allclose(span(estimate.degeneracy.translations), span(translations), atol=0.08)
        assert_allclose(span(estimate.degeneracy.rotations), span(rotations), atol=0.08)
    error = run.errors[-1]
    assert np.linalg.norm(error[:3]) < 0.08
    assert np.linalg.norm(error[:3] - span(translations) @ error[:3]) < 0.015


def test_a_noisy_camera_invents_no_hold_on_a_bare_wall():
    wall = Building(walls=(Wall((2.5, -9), (2.5, 9)),), floor=False, ceiling=False)
    run = track(Simulation(wall, Route(((0, 0), Rest(0.5), (0.8, 0)), speed=0.4), (Xtion(shrink=4, noise=1.5),)))
    assert run.free[1:].min() == 2
    assert np.abs(run.errors[:, :3]).max() < 0.15


def test_a_ramp_is_climbed_and_not_flattened():
    run = track(Simulation(*places.ramp(), (LIDAR, Imu())))
    assert np.ptp(run.snapshot.trajectory()[:, 3]) == pytest.approx(0.5, abs=0.03)
    assert run.ate < 0.02


def test_a_slanted_wall_is_not_made_parallel():
    wedge = Building((Space(-3, -3, 14, 1),), walls=(Wall((-3, -1), (14, -1.6)),))
    run = track(Simulation(wedge, Route(((0, 0), Rest(1.0), (10, 0)), speed=1.0), (LIDAR, Imu())))
    assert np.abs(run.errors[:, 3:]).max() < math.radians(0.2)
    assert run.ate < 0.01


@pytest.mark.thorough
def test_the_covariance_is_long_along_the_corridor_and_true_to_the_error():
    scores = []
    for seed in range(1, 6):
        run = track(through_the_corridor(CAMERA, Imu(), seed=seed))
        blindest = max(run.estimates, key=lambda estimate: estimate.covariance.trace())
        variances, axes = np.linalg.eigh(blindest.covariance[:3, :3])
        assert variances[2] > 25 * variances[1]
        assert abs(axes[:, 2] @ run.simulation.pose_at(EPOCH)[0, :3]) > 0.98
        # The simulated lens is just as it is calibrated, so the allowance for a real one's distortion is left out.
        pairs = list(zip(run.errors, (e.covariance - CAMERA_BIAS_COVARIANCE for e in run.estimates), strict=True))[10:]
        scores.append(np.mean([error @ np.linalg.solve(covariance, error) for error, covariance in pairs]))
    assert 1.0 < np.mean(scores) < 12.0  # six if it were exact


def test_a_blind_stretch_is_smoothed_afterwards_and_its_links_are_long():
    runs = [track(through_the_corridor(CAMERA, Imu(), seed=seed)) for seed in range(1, 6)]
    live = np.mean([np.linalg.norm(run.errors[:, :3] - run.errors[:, :3].mean(0), axis=1).mean() for run in runs])
    assert np.mean([run.ate for run in runs]) < min(0.6 * live, 0.05)
    keyframe = next(k for k in runs[0].keyframes[::-1] if k.frames["free_translations"].all())
    strengths, axes = np.linalg.eigh(keyframe.links[-1].information[:3, :3])
    assert strengths[1] > 20 * strengths[0]
    assert abs(axes[:, 0] @ keyframe.frames["weakest_axis"][-1]) > 0.98


def test_the_live_pose_never_jumps_and_its_twist_is_true():
    run = track(through_the_corridor(CAMERA, Imu()))
    assert np.linalg.norm(np.diff(run.errors[:, :3], axis=0), axis=1).max() < 0.04
    estimate = run.estimates[45]
    step = pose.inverse(run.simulation.pose_at(estimate.stamp)) @ run.simulation.pose_at(estimate.stamp + 1e-3)
    assert_allclose(estimate.twist, pose.to_vector(step) / 1e-3, atol=0.04)


@pytest.mark.parametrize("sensor", [LIDAR, Laser(beams=271)], ids=["lidar", "laser"])
def test_along_a_corridor_the_error_is_no_worse_than_the_wheels(sensor):
    simulation = Simulation(
        CORRIDOR, Route(((0, 0), Rest(0.5), (8, 0)), speed=1.0), (replace(sensor, max_range=10.0), Wheels())
    )
    run, wheels = track(simulation), [e.wheels for e in observed(simulation) if isinstance(e, Motion)]
    stamp, x, y = np.concatenate(wheels)[-1, :3]
    wheels_error = np.hypot(x, y) - (simulation.pose_at(stamp) - simulation.pose_at(EPOCH))[0, 3]
    assert run.free[1:].min() == 1
    assert abs(run.errors[-1, 0]) < abs(wheels_error) + 0.02
    assert abs(run.errors[-1, 1]) < 0.02
    assert not run.warnings


def test_a_long_blind_stretch_without_an_aid_is_warned_of_once():
    run = track(through_the_corridor(CAMERA, Imu()), settings={"imu.enabled": False})
    assert run.warnings.count("Add an IMU or wheel odometry") == 1
    assert max(estimate.covariance.trace() for estimate in run.estimates) > 1.0


@pytest.mark.parametrize(("imu", "limit"), [(True, 0.03), (False, 0.05)])
def test_tracking_resumes_after_a_second_with_no_returns(imu, limit):
    simulation = replace(through_the_corridor(LIDAR, Imu()), seconds=6.0)
    run = track(simulation, covered(simulation, 3, 4), {"imu.enabled": imu})
    assert list(run.free).count(3) == 11
    assert np.isfinite(run.errors).all()
    first, last = run.estimates[0].filter_pose, run.estimates[-1].filter_pose
    travel = pose.inverse(first.world_from_base) @ last.world_from_base
    true_travel = pose.inverse(simulation.pose_at(first.stamp)) @ simulation.pose_at(last.stamp)
    assert np.abs(pose.difference(travel, true_travel)).max() < limit


@pytest.mark.parametrize("imu", [True, False])
def test_sweeps_are_deskewed_in_a_turn(imu):
    simulation = Simulation(HALL, Route(((-3, 0), Rest(0.5), Turn(2.5))), (LIDAR, Imu()))
    skewed = [e if isinstance(e, Motion) else replace(e, times=0 * e.times) for e in observed(simulation)]
    errors = [np.abs(track(simulation, events, {"imu.enabled": imu}).errors).max() for events in (None, skewed)]
    assert errors[0] < min(0.02, errors[1] / 2)


def test_a_passer_by_does_not_drag_the_pose():
    run = track(replace(scenes.simulate("demo"), seconds=9.0))
    assert np.abs(run.errors[:, 3:]).max() < math.radians(0.5)
    assert np.abs(run.errors[:, :3]).max() < 0.06


@pytest.mark.parametrize(
    "building", [CORRIDOR, replace(HALL, people=(Person((3, -0.6), (6, 0.6)),))], ids=["blind", "with a passer-by"]
)
def test_rest_adds_no_keyframes(building):
    run = track(
        Simulation(
            building,
            Route(((0, 0), Rest(30.0))),
            (
                replace(LIDAR, rate=5.0, max_range=10.0),
                Imu(),
            ),
        )
    )
    assert len(run.keyframes) <= 3
    assert np.abs(run.errors[:, :3]).max() < 0.1


def test_someone_close_to_a_slow_camera_does_not_outweigh_the_far_walls():
    lobby = Route(((-4.5, 5.2), Rest(30.0)), heading=3.3)
    run = track(Simulation(places.office()[0], lobby, (replace(CAMERA, rate=2.0), Imu(rate=50.0))))
    assert len(run.keyframes) <= 3 and not run.warnings
    assert run.ate < 0.03


def test_a_depth_camera_and_a_lidar_share_one_odometry():
    run = track(replace(through_the_corridor(CAMERA, LIDAR, Imu()), seconds=6.0))
    assert {keyframe.sensor for keyframe in run.keyframes} == {"depth", "lidar"}
    assert len(run.estimates) > 115 and not run.warnings
    assert run.ate < 0.01


def test_a_tilted_camera_without_an_imu_is_levelled_by_the_floor():
    def tilted(view):
        turn = pose.from_vector(np.array([0, 0, 0, 0, math.radians(20), 0]))
        points, normals = (pose.apply(turn, values).astype(np.float32) for values in (view.points, view.normals))
        return replace(view, points=points, normals=normals, facets=view.facets.moved(turn), guess=None)

    simulation = Simulation(Building((Space(-3, -9, 4, 1),)), SHORT_WALK, (CAMERA,))
    run = track(simulation, [tilted(e) for e in observed(simulation) if not isinstance(e, Motion)])
    assert np.ptp(run.snapshot.trajectory()[:, 3]) < 0.02
