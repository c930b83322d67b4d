"""Things that ride with the sensor, and things that only seem to, in simulation."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support.tracking import observed, track

from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Box, Building, Space
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.simulation import Simulation

BARE = Building((Space(-40, -1, 40, 1, "corridor"),))
ALONG = Route(((0, 0), Rest(1), (12, 0)))
POSTS = (Box((0.7, 0.3), (0.04, 0.04, 1.6)), Box((0.6, -0.3), (0.04, 0.04, 1.6)))
TOWED = (Box((-0.9, 0), (0.6, 0.7, 1.5)),)
PUSHED = (Box((1.0, 0), (0.4, 0.5, 1.0)),)
LASER, LIDAR, CAMERA = Laser(max_range=8), Vlp16(firings=450, max_range=10), Kinect(shrink=4, rate=10)
RIGS = {
    "laser and posts": replace(LASER, parts=POSTS),
    "laser and trolley": replace(LASER, parts=PUSHED),
    "lidar and trolley": replace(LIDAR, parts=TOWED),
    "camera and trolley": replace(CAMERA, parts=PUSHED),
}


def in_the_corridor(sensor, building=BARE):
    return Simulation(building, ALONG, (sensor, Wheels()), seconds=8)


def over_the_robot(keyframes):
    """How many of their points lie within 0.6 m of the way, above the floor and under the ceiling."""
    x, y, z = np.abs(np.concatenate([keyframe.points for keyframe in keyframes])).T
    return np.count_nonzero((x < 1.3) & (y < 0.6) & (z > 0.2) & (z < 2))


@pytest.mark.parametrize("rig", RIGS)
def test_what_rides_along_does_not_hold_the_robot_still_in_a_bare_corridor(rig):
    simulation = in_the_corridor(RIGS[rig])
    run, held = track(simulation), track(simulation, settings={"odometry.self_filter": False})
    assert abs(held.errors[-1, 0]) > 2
    assert abs(run.errors[-1, 0]) < 0.3
    assert over_the_robot(run.keyframes[:1]) > 0
    assert max(over_the_robot([keyframe]) for keyframe in run.keyframes[3:]) < 0.02 * over_the_robot(run.keyframes[:1])


@pytest.mark.parametrize("rig", RIGS)
def test_the_footprint_that_is_named_leaves_it_out_from_the_start(rig):
    simulation = in_the_corridor(RIGS[rig])
    footprint = re.search(r"odometry.footprint=(\S+)", track(simulation).warnings)[1]
    run = track(simulation, settings={"odometry.footprint": footprint})
    assert over_the_robot(run.keyframes) < 10  # a camera's flying pixels
    assert abs(run.errors[-1, 0]) < 0.1
    assert "rides" not in run.warnings


def test_a_camera_learns_its_trolley_without_wheels():
    run = track(Simulation(*places.office(), (RIGS["camera and trolley"], Imu()), seconds=12))
    assert "rides" in run.warnings
    assert run.ate < 0.03


@pytest.mark.parametrize("sensor", [LASER, LIDAR], ids=["laser", "lidar"])
def test_a_thin_post_abeam_is_learnt_in_the_first_turn(sensor):
    post = Box((sensor.mount[0], 0.45), (0.04, 0.04, 1.6))
    run = track(Simulation(*places.office(), (replace(sensor, parts=(post,)), Wheels()), seconds=11))
    on_post = [np.linalg.norm(k.points[:, :2] - post.centre, axis=1).min() < 0.06 for k in run.keyframes]
    assert on_post[0]
    assert not any(on_post[-3:])


BESIDE = {
    "close walls": Building((Space(-40, -0.45, 40, 0.45),)),
    "a handrail": replace(BARE, boxes=(Box((0, 0.7), (40, 0.05, 0.05), lift=1.08),)),
    "railings": replace(BARE, boxes=tuple(Box((x, 0.6), (0.03, 0.03, 1.5)) for x in np.arange(-3, 9, 0.16))),
}


@pytest.mark.parametrize("beside", BESIDE)
@pytest.mark.parametrize("sensor", [LASER, LIDAR, CAMERA], ids=["laser", "lidar", "camera"])
def test_what_runs_beside_the_way_is_no_part_of_the_robot(sensor, beside):
    simulation = replace(in_the_corridor(sensor, BESIDE[beside]), seconds=5)
    run, unfiltered = track(simulation), track(simulation, settings={"odometry.self_filter": False})
    assert [len(k.points) for k in run.keyframes] == [len(k.points) for k in unfiltered.keyframes]
    assert "rides" not in run.warnings


def test_wheels_that_spin_do_not_make_the_furniture_ride():
    room = Building((Space(-2, -2, 3, 2),), boxes=(Box((0.8, 0.1), (0.4, 0.6, 1.0)),))
    simulation = Simulation(room, Route(((0, 0), Rest(8), (-1, 0)), heading=0.0), (LASER, Wheels()), seconds=7)
    events, start = observed(simulation), observed(simulation)[1].stamp

    def spinning(motion):
        rows = [[stamp, *pose.to_row(pose.planar(0.4 * (stamp - start), 0, 0))] for stamp in motion.wheels[:, 0]]
        return replace(motion, wheels=np.reshape(rows, (-1, 8)))

    run = track(simulation, [spinning(event) if isinstance(event, Motion) else event for event in events])
    assert "rides" not in run.warnings
    assert over_the_robot(run.keyframes[-1:]) > 0


def test_a_trolley_that_is_taken_up_after_some_metres_is_learnt_within_one():
    route = Route(((0, 0), Rest(1), (7, 0)), speed=1.0)
    free, pushing = (Simulation(BARE, route, (sensor, Wheels())) for sensor in (LASER, RIGS["laser and trolley"]))
    run = track(free, [*observed(free)[:100], *observed(pushing)[100:]])
    taken_up = next(event.stamp for event in observed(pushing)[100:] if not isinstance(event, Motion))
    later = [keyframe for keyframe in run.keyframes if keyframe.stamp > taken_up + 1]
    assert len(later) > 2 and over_the_robot(later) == 0


def test_a_trolley_that_is_left_behind_is_forgotten():
    room = replace(BARE, boxes=(Box((6.0, 0), (0.4, 0.5, 1.0)),))
    route = Route(((0, 0), Rest(1), (5, 0), Rest(1)))
    pushing, free = (Simulation(room, route, (sensor, Wheels())) for sensor in (RIGS["laser and trolley"], LASER))
    run = track(free, [*observed(pushing)[:80], *observed(free)[80:]])
    assert over_the_robot(run.keyframes[3:4]) == 0
    assert over_the_robot(run.keyframes[-1:]) >= 10
