"""What sets each paper's estimator apart, from simulated measurements to poses. `auto` fails every one of these."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
from support.tracking import Tracked, covered, observed, track

from planeslam_ros.api import Mapper, Notices, Pipeline, load_settings
from planeslam_ros.frontend.depth.frontend import DepthFrontend
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Box, Building, Space, Wall
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.simulation import Simulation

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
    "wedge": bare((1, 0), (-1, math.tan(math.radians(10)))),
    "corridor": Building((Space(-20, -1, 20, 1),)),
    "floor": Building(ceiling=False),
    "corner": Building((Space(-3, -9, 3.5, 1),)),
}
WALKS = {name: Simulation(building, WALK, (CAMERA, Imu(), Wheels())) for name, building in BUILDINGS.items()}
TRUE_WHEELS = Wheels(scale_error=0.0, veer=0.0, slip=0.0)

both_plane_methods = pytest.mark.parametrize("method", ["imu-planes", "rank-deficient"])


def preset(method, **odometry):
    return {"method": method} | {f"odometry.{name}": value for name, value in odometry.items()}


def views_of(events):
    return [event for event in events if not isinstance(event, Motion)]


def with_views(events, change):
    return [event if isinstance(event, Motion) else change(event) for event in events]


def by_facets(method, simulation, events=None, **odometry):
    """Cho and Nashed need no points, so they are given none."""
    events = with_views(events or observed(simulation), lambda view: replace(view.emptied(), facets=view.facets))
    return track(simulation, events, preset(method, **odometry))


def piped(method, simulation):
    """With the preset's own front end."""
    settings, notices = load_settings(None, preset(method) | {"loops.enabled": False}), Notices()
    pipeline = Pipeline(settings, notices, Mapper(settings, notices))
    estimates = [estimate for each in simulation.measurements() for estimate in pipeline.process(each)]
    estimates += pipeline.finish()
    return Tracked(simulation, estimates, [e.keyframe for e in estimates if e.keyframe], "", 0)


def positions(run):
    return np.array([estimate.filter_pose.world_from_base[:3, 3] for estimate in run.estimates])


def final_yaw(run):
    return pose.yaw_of(run.estimates[-1].filter_pose.world_from_base)


# Cho et al. and Nashed et al.


@both_plane_methods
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
def test_facets_alone_hold_their_normals_and_dead_reckoning_fills_the_rest(method, name, held, free_rotations):
    run = by_facets(method, WALKS[name])
    last, error = run.estimates[-1], np.abs(run.errors[-1])
    free = last.degeneracy
    assert (len(free.translations), len(free.rotations)) == (3 - len(held), free_rotations)
    assert np.abs(WALKS[name].pose_at(last.stamp)[held, :3] @ free.translations.T).max(initial=0) < 0.05
    assert error[held].max() < 0.01
    assert error[:3].max() < 0.1
    assert error[3:].max() < 0.04
    assert (error < 4 * np.sqrt(last.covariance.diagonal())).all()


@pytest.mark.parametrize(("method", "free"), [("imu-planes", 1), ("rank-deficient", 2)])
def test_walls_ten_degrees_apart_are_two_directions_for_cho_and_one_for_nashed(method, free):
    assert by_facets(method, WALKS["wedge"]).free[-1] == free


@both_plane_methods
def test_the_facets_of_a_corner_need_no_imu(method):
    run = by_facets(method, WALKS["corner"], views_of(observed(WALKS["corner"])))
    assert np.abs(run.errors[-1]).max() < 0.02


@both_plane_methods
def test_a_second_with_no_facets_is_bridged_without_a_jump(method):
    run = by_facets(method, WALKS["corner"], covered(WALKS["corner"], 1.2, 2.2))
    assert np.count_nonzero(run.free == 3) == 8
    assert run.step_errors[:, 0].max() < 0.03
    assert np.abs(run.errors[-1]).max() < 0.02


@both_plane_methods
def test_line_segments_keep_a_robot_straight_in_a_corridor_where_its_wheels_veer(method):
    sensors = Laser(beams=181, max_range=6.0), Wheels(veer=0.6)
    simulation = Simulation(BUILDINGS["corridor"], Route(((0, 0), (3, 0)), speed=1.0), sensors)
    run = by_facets(method, simulation)
    assert abs(pose.yaw_of(pose.from_row(observed(simulation)[-1].wheels[-1, 1:8]))) > 0.1
    assert np.abs(run.estimates[-1].degeneracy.translations) == pytest.approx(np.array([[1, 0, 0]]), abs=0.02)
    assert abs(run.errors[-1, 0]) < 0.15
    assert np.abs(run.errors[-1, 1:]).max() < 0.03


# Cho et al.


def test_on_a_bare_floor_only_the_projection_keeps_a_turn_about_its_normal():
    route = Route(((0, 0), Rest(1.0), Turn(0.6), Rest(1.0)), heading=0.0)
    simulation = Simulation(BUILDINGS["floor"], route, (replace(CAMERA, shrink=4), Imu()))
    on, off = (track(simulation, settings=preset("imu-planes", projection=each)) for each in (True, False))
    assert (final_yaw(on), final_yaw(off)) == pytest.approx((0.6, 0.0), abs=0.05)


# Nashed et al.


def test_noisy_segments_shorten_a_corridor_unless_the_null_space_is_constrained():
    sensors = Laser(beams=181, max_range=4.0, noise=3.0), TRUE_WHEELS
    simulation = Simulation(BUILDINGS["corridor"], Route(((0, 0), (3.5, 0)), speed=1.2), sensors)
    none, soft, hard = (
        -track(simulation, settings=preset("rank-deficient", null_space=kind)).errors[-1, 0]
        for kind in ("none", "soft", "hard")
    )
    assert none > 0.1
    assert abs(hard) < 0.03 < soft < 0.7 * none


def test_the_windows_revised_poses_reach_the_map():
    """The wheels slip by 4 cm while the end wall is hidden. When it is seen again, that stretch is mended."""
    simulation = Simulation(
        Building((Space(-20, -1, 4, 1),)),
        Route(((0, 0), (2.8, 0)), speed=0.7),
        (Laser(beams=181, max_range=6.0), TRUE_WHEELS),
    )
    start, end = EPOCH + 1.0, EPOCH + 2.5

    def spoilt(event):
        if isinstance(event, Motion):
            wheels = event.wheels.copy()
            wheels[:, 1] += np.interp(wheels[:, 0], (start, end), (0.0, 0.04))
            return replace(event, wheels=wheels)
        hidden = (np.abs(event.facets.normals[:, 0]) > 0.9) & (start < event.stamp < end)
        return replace(event, facets=event.facets[~hidden])

    run = by_facets("rank-deficient", simulation, list(map(spoilt, observed(simulation))), keyframe_distance=0.2)
    true = np.array([simulation.pose_at(estimate.stamp)[0, 3] for estimate in run.estimates])
    live, mapped = positions(run)[:, 0] - true, run.snapshot.trajectory()[:, 1] - true
    assert np.ptp(live) > 0.03
    assert np.ptp(mapped) < 0.02


def test_segments_are_paired_again_after_a_turn_that_the_wheels_missed():
    route = Route(((0, 0), Rest(1.0), Turn(0.3), Rest(1.0)), heading=0.0)
    simulation = Simulation(Building((Space(-3, -2, 5, 4),)), route, (Laser(beams=181), TRUE_WHEELS))
    events = [
        replace(e, wheels=np.c_[e.wheels[:, :1], np.tile(pose.to_row(np.eye(4)), (len(e.wheels), 1))])
        if isinstance(e, Motion)
        else e
        for e in observed(simulation)
        if isinstance(e, Motion) or not 0.01 < pose.yaw_of(simulation.pose_at(e.stamp)) < 0.29
    ]
    assert final_yaw(by_facets("rank-deficient", simulation, events)) == pytest.approx(0.3, abs=0.01)


# Zhao and Fang

FURNISHED = Simulation(
    places.office()[0], Route(((3.3, -3.8), Rest(0.3), (2.4, -3.3)), speed=0.5, handheld=True), (Kinect(shrink=2),)
)


@functools.cache
def furnished_views():
    frontend = DepthFrontend(load_settings(None, preset("direct-depth")).depth, Notices())
    return [frontend.process(image) for image in FURNISHED.measurements()]


def test_range_flow_alone_moves_the_camera_but_at_every_fourth_frame():
    run = track(FURNISHED, furnished_views(), preset("direct-depth"))
    poses = np.array([estimate.filter_pose.world_from_base for estimate in run.estimates])
    flow = np.array([view.guess.previous_from_base for view in furnished_views()[1:]])
    refined = np.abs(np.linalg.solve(poses[:-1], poses[1:]) - flow).max(axis=(1, 2)) > 1e-9
    assert (np.flatnonzero(refined) + 1).tolist() == list(range(4, len(poses), 4))
    assert run.ate < 0.03


def test_classical_icp_takes_out_the_drift_of_range_flow_and_needs_no_normals():
    drift = pose.make(np.eye(3), (0.0, 0.0, 0.003))

    def spoilt(view):
        guess = view.guess and replace(view.guess, previous_from_base=view.guess.previous_from_base @ drift)
        return replace(view, guess=guess, normals=np.zeros_like(view.normals))

    run = track(FURNISHED, map(spoilt, furnished_views()), preset("direct-depth"))
    assert len(run.estimates) * drift[2, 3] > 0.1
    assert np.linalg.norm(run.errors[-1, :3]) < 0.06


def test_direct_depth_knows_that_it_is_blind_along_a_corridor_and_leaves_the_wheels_out():
    run = track(WALKS["corridor"], settings=preset("direct-depth"))
    last = run.estimates[-1]
    sigmas = np.sqrt(last.covariance.diagonal())
    assert np.abs(last.degeneracy.translations) == pytest.approx(np.array([[1, 0, 0]]), abs=0.2)
    assert 0.5 < abs(run.errors[-1, 0]) < 2 * sigmas[0]
    assert (np.abs(run.errors[-1]) < 3 * sigmas).all()


# Ismail et al.

LIDAR = Vlp16(firings=450, max_range=8.0)
DESKS = Box((5.0, 0.7), (0.8, 0.6, 0.9)), Box((-4.0, -0.7), (0.8, 0.6, 0.9))


def test_e_slam_takes_no_notice_of_desks_so_that_a_corridor_stays_free():
    building = replace(BUILDINGS["corridor"], boxes=DESKS)
    run = piped("e-slam", Simulation(building, Route(((0, 0), (0.6, 0))), (LIDAR,)))
    assert np.abs(run.estimates[-1].degeneracy.translations) == pytest.approx(np.array([[1, 0, 0]]), abs=0.02)
    assert run.estimates[-1].covariance[0, 0] > run.errors[-1, 0] ** 2
    assert np.abs(run.errors[-1, 1:]).max() < 0.02


def test_e_slam_follows_a_corner_at_one_height_even_up_a_ramp():
    building = Building((Space(-3, -2, 5, 4),), relief=((0.0, 0.0), (5.0, 0.4)))
    run = piped("e-slam", Simulation(building, Route(((-0.3, 0), (1.0, 0)), speed=1.0), (LIDAR,)))
    assert np.abs(run.errors[-1, :2]).max() < 0.03
    assert run.errors[-1, 2] < -0.05
