"""Gravity says what is up, on a ramp and for a sensor that hangs any way. All data is simulated."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
from support.tracking import observed, track

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.level import UpFromFloor
from planeslam_ros.odometry.matching.levelling import ScanLeveller
from planeslam_ros.sensors.measurements import ImuSample
from planeslam_ros.sensors.mounts import mount_from_setting, setting_from_mount
from planeslam_ros.settings import Settings
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Building, Space
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.simulation import Simulation

HALL = places.corridor(9.0)[0]
ROUTE = Route(((-4.2, -1.2), Rest(0.5), (-2, 0), Turn(1.5), (-2, 1)), speed=1.0)
LIDAR, LASER, CAMERA = Vlp16(firings=300), Laser(beams=271), Kinect(shrink=4, rate=10.0)
NED, NEGATED = (1, -1, -1, 1, -1, -1), (1, 1, 1, -1, -1, -1)


@dataclass(frozen=True)
class Unplaced(Simulation):
    """A range sensor with an IMU in its own frame, and no transforms."""

    def measurements(self):
        for measurement in super().measurements():
            alone = {"on_robot": False} if isinstance(measurement, ImuSample) else {}
            yield replace(measurement, base_from_sensor=np.eye(4), **alone)

    def pose_at(self, stamp):
        return super().pose_at(stamp) @ self.sensors[0].base_from_sensor


def unplaced(sensor, roll):
    sensor = replace(sensor, mount=(*sensor.mount[:3], roll, *sensor.mount[4:]))
    return Unplaced(HALL, ROUTE, (sensor, Imu(mount=setting_from_mount(sensor.base_from_sensor))))


def with_imu(simulation, factors):
    return [replace(e, imu=e.imu * (1, *factors)) if isinstance(e, Motion) else e for e in observed(simulation)]


def degrees_off_upright(run):
    placed = zip(run.snapshot.keyframes, run.snapshot.poses, strict=True)
    cosine = min(at[2, :3] @ run.simulation.pose_at(keyframe.stamp)[2, :3] for keyframe, at in placed)
    return math.degrees(math.acos(min(cosine, 1.0)))


@pytest.mark.parametrize(
    ("sensor", "roll"),
    [(LIDAR, math.pi), (LIDAR, 2.3), (LASER, math.pi), (CAMERA, math.pi)],
    ids=["lidar", "slanted lidar", "laser", "camera"],
)
def test_a_sensor_that_hangs_upside_down_maps_upright_and_its_mount_is_named(sensor, roll):
    run = track(unplaced(sensor, roll))
    assert degrees_off_upright(run) < 2 and run.estimates[-1].aid == "imu"
    assert "set aside" not in run.warnings and run.warnings.count("upside down") == 1
    named = mount_from_setting([float(value) for value in re.search(r"\.mount=(\S+)", run.warnings)[1].split(",")])
    assert named[:3, :3] == pytest.approx(run.simulation.sensors[0].base_from_sensor[:3, :3], abs=0.1)


@pytest.mark.parametrize("factors", [NED, NEGATED], ids=["NED", "gravity for force"])
def test_an_imu_that_only_says_so_is_found_out_by_the_motion(factors):
    simulation = unplaced(LIDAR, 0.0)
    run = track(simulation, with_imu(simulation, factors))
    assert "may be upright after all: try imu.axes=ned" in run.warnings
    assert run.estimates[-1].aid == "" and "imu.time_offset" not in run.warnings
    assert degrees_off_upright(run) < 15


@pytest.mark.parametrize("sensor", [LIDAR, LASER], ids=["lidar", "laser"])
def test_an_imu_that_starts_late_turns_the_map_upright_too(sensor):
    simulation = unplaced(sensor, math.pi)
    events = [e for k, e in enumerate(observed(simulation)) if k > 10 or not isinstance(e, Motion)]
    assert degrees_off_upright(track(simulation, events)) < 2


def test_the_floor_does_not_drag_a_laser_that_drives_down_a_ramp():
    down = Route(((11, 0), Rest(1.0), (-2, 0)), speed=0.7)
    run = track(Simulation(places.ramp()[0], down, (LASER, Imu(), Wheels())))
    assert np.abs(run.errors[:, [0, 1, 5]]).max() < 0.08


def test_a_robot_starts_upside_down_only_if_the_settings_say_so():
    robot = Simulation(HALL, ROUTE, (LASER, Imu()), seconds=1.0)
    assert "gravity pointing up" in track(robot, with_imu(robot, NED)).warnings
    assert not track(robot, with_imu(robot, NED), {"imu.axes": "enu"}).warnings


def test_a_laser_on_its_side_is_told_so():
    assert "does not scan a level plane" in track(replace(unplaced(LASER, 1.2), seconds=1.0)).warnings


@pytest.mark.parametrize("sensor", [LIDAR, LASER], ids=["lidar", "laser"])
def test_the_floor_stays_below_once_the_imu_is_gone(sensor):
    view = observed(unplaced(sensor, math.pi))[1]
    assert UpFromFloor().up(view, np.eye(3), by_imu=-pose.UP) == pytest.approx(-pose.UP, abs=0.02)


@pytest.mark.parametrize("relief", [((0.0, 0.0),), places.ramp()[0].relief], ids=["a floor that rocks it", "a ramp"])
def test_a_laser_keeps_its_imu_on(relief):
    building, route = places.ramp()
    run = track(Simulation(replace(building, relief=relief), route, (LASER, Imu())))
    assert {estimate.aid for estimate in run.estimates[1:]} == {"imu"} and not run.warnings
    assert np.abs(run.errors[:, [0, 1, 5]]).max() < 0.1


def levelled(building, x, pitches):
    """The points in the world that are kept of the last scan, after one at each pitch of the base."""
    leveller = ScanLeveller()
    for k, pitch in enumerate(pitches):
        place = np.array([x, 0.0, building.floor_height(x)])
        world_from_base = pose.make(pose.exp(np.array([0.0, pitch, 0.0])), place)
        scan = LaserFrontend(Settings().laser, Notices()).process(LASER.look(building, world_from_base, k))
        scan = leveller.levelled(replace(scan, stamp=0.1 * k), np.eye(4), world_from_base[2, :3], 0.0)
    return scan.points + place


def test_on_a_ramp_a_scan_is_levelled_and_loses_the_floor():
    building = Building((Space(-6, -1, 9, 1),), relief=((0.0, 0.0), (6.0, 0.75)))
    points = levelled(building, 2.0, [-math.atan(0.125)])
    assert points[np.abs(points[:, 1]) < 0.9, 0] == pytest.approx(9.0, abs=0.05)
    points = levelled(replace(building, relief=((0.0, 0.75), (6.0, 0.0))), 4.0, [math.atan(0.125)])
    assert len(points) > 100 and np.abs(points[:, 1]).min() > 0.9


@pytest.mark.parametrize(("rise", "kept"), [(0.5, False), (0.0, True)], ids=["a ramp", "a wall"])
def test_a_ramp_ahead_is_told_from_a_wall_as_the_base_rocks(rise, kept):
    building = Building((Space(-6, -1, 7, 1),), relief=((1.0, 0.0), (7.0, rise)))
    points = levelled(building, 0.0, [0.0, 0.002, 0.002])
    assert (np.count_nonzero(np.abs(points[:, 1]) < 0.8) > 5) == kept
