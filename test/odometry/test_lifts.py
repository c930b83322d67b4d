"""Rides in a simulated lift, and what must not pass for one."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support.keyframe_walks import mapped
from support.lifts import RIGS, trip
from support.tracking import observed, track

from planeslam_ros.inertial.motion import Motion
from planeslam_ros.simulation.lift import LiftRide
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.route import Rest
from planeslam_ros.simulation.sensor import EPOCH

TRIPS = {
    "a laser on wheels, slowly up": trip("laser", LiftRide(10, 3.2, 0.6, 0.5), (1.5, 0)),
    "a laser with a biased IMU, far down with a stop": trip(
        "laser",
        LiftRide(8, -2.6),
        LiftRide(12, -17.0, 2.5, 1.2),
        (1.5, 0),
        sensors=(RIGS["laser"][0], Imu(accel_bias=0.2)),
    ),
    "a lidar that sees no floor": trip("lidar", LiftRide(9, 6.0, 1.6, 1.0), (1.5, 0)),
    "a camera in the hand": trip("depth", LiftRide(8, -4.0, 1.2, 1.0), (1.5, 0), handheld=True),
}
WAIT = trip("laser", Rest(12), (3, 0))
tracked = functools.cache(track)


def rides(run):
    """For each link that is one: its error in height, and the standard deviation that it claims."""
    found = []
    for previous, keyframe in zip(run.keyframes, run.keyframes[1:], strict=False):
        link, up = keyframe.links[-1], keyframe.up
        height = up @ link.previous_from_base[:3, :3].T @ link.previous_from_base[:3, 3]
        if abs(height) > 1:
            true = (run.simulation.pose_at(keyframe.stamp) - run.simulation.pose_at(previous.stamp))[2, 3]
            found.append((height - true, np.sqrt(up @ np.linalg.inv(link.information)[:3, :3] @ up)))
    return found


@pytest.mark.parametrize("name", TRIPS)
def test_each_ride_is_one_link_with_an_honest_variance(name):
    run = tracked(TRIPS[name])
    found = rides(run)
    assert len(found) == sum(isinstance(step, LiftRide) for step in run.simulation.route.steps)
    assert all(abs(error) < 3 * sigma < 0.75 for error, sigma in found)
    assert [keyframe.number for keyframe in run.keyframes] == list(range(len(run.keyframes)))


@pytest.mark.parametrize("name", TRIPS)
def test_the_trajectory_follows_the_cabin_and_odom_never_jumps(name):
    run = tracked(TRIPS[name])
    rows = run.snapshot.trajectory()
    heights = [run.simulation.pose_at(stamp)[2, 3] for stamp in rows[:, 0]]
    assert np.abs(rows[:, 3] - heights).max() < 0.35
    in_odom = np.array([estimate.odom_from_base[:3, 3] for estimate in run.estimates])
    assert np.abs(np.diff(in_odom, 2, axis=0)[10:, 2]).max() < 0.15


@pytest.mark.parametrize("name", TRIPS)
def test_the_imu_is_kept_and_not_blamed(name):
    run = tracked(TRIPS[name])
    assert all("imu" in estimate.aid for estimate in run.estimates[5:])
    assert "IMU" not in run.warnings and "wheels are" not in run.warnings


def test_a_ride_survives_the_loss_of_its_keyframe():
    run = tracked(TRIPS["a laser on wheels, slowly up"])
    arrival = int(np.diff(run.snapshot.poses[:, 2, 3]).argmax()) + 1
    kept = run.keyframes[: arrival - 1] + run.keyframes[arrival + 1 :]
    assert mapped(kept).snapshot().poses[-1] == pytest.approx(run.snapshot.poses[-1], abs=0.03)


def with_false_force(*pushes):
    """The wait in the cabin, with an accelerometer that is off along z by so much from each time on."""
    events = []
    for event in observed(WAIT):
        if isinstance(event, Motion):
            event = replace(event, imu=event.imu.copy())
            for start, force in pushes:
                event.imu[event.imu[:, 0] > EPOCH + start, 6] += force
        events.append(event)
    return events


@pytest.mark.parametrize(
    ("pushes", "is_told"),
    [
        ([(11, 0.8)], False),
        ([(11, 15.0), (11.05, -15.0)], False),
        ([(11, 0.8), (12, -1.6), (13, 0.8)], False),
        ([(11, 0.8), (12, -0.8)], True),
        ([(11, 0.8), (13, -0.8), (15, -0.8), (16, 0.8)], True),
    ],
    ids=["a step of the bias", "a jolt", "a crouch's height", "a start alone", "a stop that does not fit"],
)
def test_a_faulty_accelerometer_passes_for_no_ride(pushes, is_told):
    run = track(WAIT, with_false_force(*pushes))
    assert np.abs(run.snapshot.poses[:, 2, 3]).max() < 0.01 and run.ate < 0.03
    assert ("felt a lift start" in run.warnings) == is_told
