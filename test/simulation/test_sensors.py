from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import STANDARD_GRAVITY
from planeslam_ros.simulation.building import Building, Space, Wall
from planeslam_ros.simulation.cameras import Kinect, Xtion
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.scanners import Laser, Mid360, Vlp16
from planeslam_ros.simulation.simulation import Simulation

ROOM = Building((Space(-3, -2, 3, 2),))
LEVEL = (0.0, 0.0, 1.3, 0.0, 0.0, 0.0)
TURNING = Route(((-1, -0.6), (1, -0.6), (1, 1)), speed=1.0, handheld=True)


def off_the_room(points):
    """The distance of each point from the nearest of the room's six planes."""
    return np.minimum(np.abs(points - (-3, -2, 0)), np.abs(points - (3, 2, ROOM.height))).min(1)


def wall_depths(camera, metres):
    wall = Building(walls=(Wall((metres, -9), (metres, 9), (-9, 9)),), floor=False, ceiling=False)
    depth = replace(camera, mount=LEVEL).look(wall, np.eye(4)).depth / 1000
    return depth[depth > 0]


@pytest.mark.parametrize("camera", [Kinect(shrink=4, noise=0), Xtion(shrink=4, noise=0)])
def test_an_image_unprojects_onto_the_walls(camera):
    place = pose.planar(0.5, 0.3, 0.7)
    image = camera.look(ROOM, place)
    v, u = np.nonzero(image.depth)
    z, lens = image.depth[v, u] / image.units_per_metre, image.camera
    points = np.c_[(u - lens.cx) / lens.fx * z, (v - lens.cy) / lens.fy * z, z]
    assert len(points) == image.depth.size
    assert off_the_room(pose.apply(place @ image.base_from_sensor, points)).max() < 1e-3


def test_kinect_noise_is_millimetres_and_grows_with_range():
    near, far = (wall_depths(Kinect(shrink=4), metres).std() for metres in (1.0, 4.0))
    assert 0.002 < near < far < 0.012
    assert len(wall_depths(Kinect(shrink=4), 5.0)) == 0


def test_xtion_depth_comes_in_steps_that_grow_with_its_square():
    near, far = (np.median(np.diff(np.unique(wall_depths(Xtion(shrink=4), metres)))) for metres in (2.0, 4.0))
    assert far / near == pytest.approx(4.0, rel=0.2)


@pytest.mark.parametrize("lidar", [Vlp16(firings=90, noise=0), Mid360(firings=200, noise=0)])
def test_a_sweep_is_skewed_by_the_motion_and_its_times_undo_that(lidar):
    simulation = Simulation(ROOM, TURNING, (lidar,))
    sweep = list(simulation.measurements())[18]
    seen = np.isfinite(sweep.points[:, 0])
    points, times = pose.apply(sweep.base_from_sensor, sweep.points[seen]), sweep.times[seen].tolist()
    deskewed = [pose.apply(simulation.pose_at(sweep.stamp + t), p) for p, t in zip(points, times, strict=True)]
    assert off_the_room(np.array(deskewed)).max() < 1e-3
    assert off_the_room(pose.apply(simulation.pose_at(sweep.stamp), points)).max() > 0.05


def test_a_mid360_fills_its_field_of_view_and_never_repeats_a_frame():
    sweeps = list(Simulation(ROOM, Route(((0, 0), Rest(0.35))), (Mid360(noise=0),)).measurements())
    first, second = (sweep.points / np.linalg.norm(sweep.points, axis=1, keepdims=True) for sweep in sweeps[:2])
    assert len(first) == 20_000
    assert np.degrees(np.arcsin([first[:, 2].min(), first[:, 2].max()])) == pytest.approx([-7, 52], abs=1)
    assert np.median(np.linalg.norm(first - second, axis=1)) > 0.1


def test_a_scan_ends_on_the_walls_and_is_infinite_beyond_its_reach():
    place = pose.planar(-1.0, 0.5, 0.3)
    scan = Laser(noise=0, max_range=3.0).look(ROOM, place)
    seen = np.isfinite(scan.ranges)
    ends = scan.ranges[seen] * np.exp(1j * (scan.angle_min + scan.angle_increment * np.flatnonzero(seen)))
    points = np.c_[ends.real, ends.imag, np.zeros(len(ends))]
    assert off_the_room(pose.apply(place @ scan.base_from_sensor, points)).max() < 1e-3
    assert 0 < np.isposinf(scan.ranges).sum() == (~seen).sum()


def test_a_perfect_imu_integrates_to_the_true_path():
    simulation = Simulation(ROOM, replace(TURNING, steps=((-1, 0), Rest(1), (1, 0), (1, 1))), (Imu(noise=0, rate=400),))
    samples = list(simulation.measurements())
    mount, dt = samples[0].base_from_sensor, 1 / 400
    start = simulation.pose_at(samples[0].stamp) @ mount
    rotation, position, velocity = start[:3, :3], start[:3, 3], np.zeros(3)
    for first, second in pairwise(samples):
        turned = rotation @ pose.exp((first.gyro + second.gyro) / 2 * dt)
        acceleration = (rotation @ first.accel + turned @ second.accel) / 2 - (0, 0, STANDARD_GRAVITY)
        position, velocity = position + velocity * dt + acceleration * dt**2 / 2, velocity + acceleration * dt
        rotation = turned
    assert pose.make(rotation, position) == pytest.approx(simulation.pose_at(samples[-1].stamp) @ mount, abs=3e-3)


def test_a_poor_imu_reads_as_a_true_one_elsewhere_and_earlier_would_but_claims_its_mount():
    def read(imu):
        samples = list(Simulation(ROOM, TURNING, (imu,), seconds=1.5).measurements())
        return np.array([(*s.gyro, *s.accel) for s in samples]), samples[0].base_from_sensor

    errors = {"gyro_scale": (0.1, 0, -0.1), "accel_scale": (0, 0.2, 0), "delay": 0.03}
    poor, claimed = read(Imu(noise=0, mount=LEVEL, mount_error=(0.1, 0, 0, 0.05, 0, -0.02), **errors))
    true, _ = read(Imu(noise=0, mount=(0.1, 0, 1.3, 0.05, 0, -0.02)))
    assert poor[3:] == pytest.approx(true[:-3] * (1.1, 1, 0.9, 1, 1.2, 1), abs=1e-6)
    assert claimed == pytest.approx(Imu(mount=LEVEL).base_from_sensor)


def test_an_imu_at_rest_has_the_noise_that_it_declares():
    imu = Imu()
    samples = list(Simulation(ROOM, Route(((0, 0), Rest(10))), (imu,)).measurements())
    assert np.std([s.gyro for s in samples], axis=0) == pytest.approx(imu.gyro_noise * imu.rate**0.5, rel=0.1)
    assert np.linalg.norm(np.mean([s.gyro for s in samples], axis=0)) > 1e-3


def test_wheels_follow_the_path_and_drift_only_by_their_errors():
    def drift(noise):
        simulation = Simulation(Building(), Route(((0, 0), (10, 0), (10, 10))), (Wheels(noise=noise),))
        last = list(simulation.measurements())[-1]
        return np.linalg.norm((last.odom_from_base - simulation.pose_at(last.stamp))[:2, 3])

    assert drift(0.0) < 0.01 < 0.1 < drift(1.0) < 3.0
