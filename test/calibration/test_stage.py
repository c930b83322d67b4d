"""Odometry does without a wrong sensor, calibrates it, and takes it in. All data is simulated."""

import functools
import re
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from support.rigs import late, mirrored, negated, run_live, spoilt, through_the_lab, turned, unplaced

from planeslam_ros.api import ImuSample, Scan, WheelSample
from planeslam_ros.geometry import pose
from planeslam_ros.sensors.mounts import mount_from_setting
from planeslam_ros.simulation.faulty_wheels import FaultyWheels
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.scanners import Laser
from planeslam_ros.simulation.sensor import EPOCH

LASER, IMU = Laser(beams=181), Imu(orientation=False)
REAR = replace(LASER, topic="/rear", frame="rear", mount=(-0.2, 0.05, 0.35, 0.0, 0.0, 3.0))
WITH_IMU, WITH_WHEELS = through_the_lab(LASER, IMU, seconds=11), through_the_lab(LASER, Wheels(), seconds=11)
PAIR = through_the_lab(LASER, REAR, Wheels(), seconds=13)


@functools.cache
def measured(trip):
    return list(trip.measurements())


def named(run, key):
    (warning,) = (line for line in run.warnings if "timing" not in line)
    values = [float(value) for value in re.search(rf"{key}=([^\s;]+)", warning)[1].split(",")]
    return values if len(values) > 1 else values[0]


def assert_mount(values, sensor):
    error = pose.difference(mount_from_setting(values), sensor.base_from_sensor)
    assert np.linalg.norm(error[:2]) < 0.05 and np.linalg.norm(error[3:]) < np.radians(3)


def steps_since_taken_in(run, trip):
    """The errors of odom's steps, from the last frame without an aid on."""
    first = max(k for k, estimate in enumerate(run.estimates) if not estimate.aid)
    poses = np.array([(each.odom_from_base, trip.pose_at(each.stamp)) for each in run.estimates[first - 1 :]])
    steps = np.linalg.solve(poses[:-1], poses[1:])
    return np.linalg.norm(steps[:, 0, :3, 3] - steps[:, 1, :3, 3], axis=1)


def test_an_unplaced_imu_on_another_epoch_is_taken_in_without_a_jump():
    run = run_live(spoilt(measured(WITH_IMU), ImuSample, unplaced(1e6)))
    assert [aid for aid, _ in groupby(each.aid for each in run.estimates)] == ["", "imu"]
    assert "is not used until it is calibrated" in run.shown[0]
    assert_mount(named(run, "imu.mount"), IMU)
    assert named(run, "imu.time_offset") == pytest.approx(-1e6, abs=0.01)
    assert steps_since_taken_in(run, WITH_IMU).max() < 0.015


@pytest.mark.parametrize(
    ("trip", "kind", "seconds"),
    [(WITH_IMU, ImuSample, -1.7), (WITH_IMU, ImuSample, 1.7), (WITH_WHEELS, WheelSample, 0.5)],
)
def test_a_wrong_clock_is_corrected_and_named(trip, kind, seconds):
    run = run_live(spoilt(measured(trip), kind, late(seconds)))
    assert named(run, "time_offset") == pytest.approx(-seconds, abs=0.015)
    assert run.estimates[-1].aid and steps_since_taken_in(run, trip).max() < 0.015


def test_an_accelerometer_of_the_wrong_sign_is_corrected_and_the_mount_is_not_blamed():
    run = run_live(spoilt(measured(WITH_IMU), ImuSample, negated))
    assert ["imu.negated=true" in line and "mount" not in line for line in run.warnings] == [True]
    assert run.estimates[-1].aid == "imu"


@pytest.mark.parametrize(
    ("trip", "change", "said"),
    [
        (WITH_WHEELS, turned(0, 0, np.pi), "turned 180 degrees.*wheels.scale=-1"),
        (WITH_WHEELS, turned(0, 0, 0.17), "turned 10 degrees"),
        (WITH_WHEELS, mirrored, "the scan is mirrored.*swapped wheels"),
        (WITH_IMU, mirrored, "the scan is mirrored"),
    ],
    ids=["half a turn", "ten degrees", "mirrored", "mirrored, by the gyro"],
)
def test_a_laser_off_its_mount_is_blamed(trip, change, said):
    run = run_live(spoilt(measured(trip), Scan, change))
    assert re.search(said, run.warnings[-1]) and "start again with" in run.warnings[-1]
    roll = np.pi if change is mirrored else 0.0
    assert_mount(named(run, "laser.mount"), replace(LASER, mount=(*LASER.mount[:3], roll, 0.0, 0.0)))


@pytest.mark.parametrize(("flaw", "key"), [("travel_factor", "wheels.scale"), ("turn_factor", "wheels.turn_scale")])
def test_wheels_far_off_scale_are_corrected_and_the_setting_silences_that(flaw, key):
    trip = through_the_lab(LASER, FaultyWheels(**{flaw: 1.25}), seconds=11)
    scale = named(run_live(measured(trip)), key)
    assert scale == pytest.approx(0.8, abs=0.05)
    assert run_live(measured(trip), {key: scale}).shown == []


@pytest.mark.parametrize("change", [unplaced(0.2), turned(0, 0, 1.0), late(3.0)], ids=["unplaced", "turned", "late"])
@pytest.mark.thorough
def test_a_second_laser_is_calibrated_and_then_used(change):
    run = run_live(spoilt(measured(PAIR), Scan, change, "rear"))
    keyframe = [each.keyframe for each in run.estimates if each.keyframe and each.keyframe.base_from_sensor[0, 3] < 0][
        -1
    ]
    assert keyframe.stamp > EPOCH + 11 and keyframe.base_from_sensor == pytest.approx(REAR.base_from_sensor, abs=0.02)
    assert ["laser.rear." in line for line in run.warnings] == [True]


@pytest.mark.parametrize("trip", [WITH_IMU, PAIR, through_the_lab(LASER, FaultyWheels(travel_factor=1.05), seconds=11)])
def test_a_sound_rig_is_tracked_as_without_calibration_and_draws_no_warning(trip):
    run, off = run_live(measured(trip)), run_live(measured(trip), {"calibration.enabled": False})
    assert run.shown == []
    assert np.array_equal(run.estimates[-1].odom_from_base, off.estimates[-1].odom_from_base)


def test_the_switch_turns_it_off():
    run = run_live(spoilt(measured(WITH_IMU), ImuSample, unplaced()), {"calibration.enabled": False})
    assert {each.aid for each in run.estimates} == {""}


def test_a_changed_setting_is_only_questioned():
    run = run_live(measured(WITH_IMU), {"imu.time_offset": -2.0})
    assert "imu.time_offset is set, so it stands" in run.warnings[-1]
    assert named(run, "try imu.time_offset") == pytest.approx(0, abs=0.01)
    assert run.estimates[-1].aid == ""


def test_a_transform_that_comes_late_takes_the_calibrations_place():
    change = unplaced()
    run = run_live(
        change(each) if isinstance(each, ImuSample) and each.stamp < EPOCH + 8 else each for each in measured(WITH_IMU)
    )
    assert {each.aid for each in run.estimates[-20:]} == {"imu"} and "set aside" not in " ".join(run.shown)
