"""Rigs with several range sensors, or one on a joint, from a bag to the poses. All data is simulated."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support.rounds import round_the_lab

from planeslam_ros.api import Mapper, Notices, Pipeline, Scan, load_settings, open_recording
from planeslam_ros.geometry import pose
from planeslam_ros.odometry.blindness import RigDegeneracy
from planeslam_ros.odometry.outputs import Degeneracy
from planeslam_ros.simulation import places
from planeslam_ros.simulation.bag import write_bag
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.joints import Swinging
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.simulation import Simulation

LEFT = Laser(field=2.4, beams=140, mount=(0.0, 0.2, 0.3, 0.0, 0.0, 1.57))
RIGHT = replace(LEFT, topic="/scan_right", frame="right", mount=(0.0, -0.2, 0.3, 0.0, 0.0, -1.57))
PAIR = round_the_lab(LEFT, RIGHT, Wheels(), seconds=4)


def track(trip, measurements, overrides=None):
    """The estimates, the worst error of their positions, and the warnings."""
    settings, notices = load_settings(None, {"loops.enabled": False, **(overrides or {})}), Notices()
    pipeline = Pipeline(settings, notices, Mapper(settings, notices))
    estimates = [estimate for each in measurements for estimate in pipeline.process(each)] + pipeline.finish()
    last = estimates[-1]
    truth_from_odom = trip.pose_at(last.stamp) @ pose.inverse(last.odom_from_base)
    errors = [(truth_from_odom @ each.odom_from_base - trip.pose_at(each.stamp))[:3, 3] for each in estimates[-30:]]
    return estimates, np.linalg.norm(errors, axis=1).max(), "\n".join(notices.lines())


def through_a_bag(trip, folder):
    with open_recording(write_bag(trip, folder), load_settings(), Notices()) as recording:
        return list(recording.measurements())


def with_clock_off(label, seconds):
    for each in PAIR.measurements():
        yield replace(each, stamp=each.stamp + seconds) if isinstance(each, Scan) and each.frame == label else each


def test_two_lasers_that_share_no_view_and_every_stamp_are_both_mapped(tmp_path):
    estimates, error, warnings = track(PAIR, through_a_bag(PAIR, tmp_path))
    sides = [np.sign(each.keyframe.base_from_sensor[1, 3]) for each in estimates if each.keyframe is not None]
    assert (len(estimates), warnings) == (80, "") and error < 0.02
    assert min(sides.count(1), sides.count(-1)) >= 4


@pytest.mark.parametrize(("label", "setting"), [("", "laser.time_offset"), ("right", "laser.right.time_offset")])
@pytest.mark.parametrize("seconds", [-4.0, 4.0, 1000.0])
def test_a_sensor_on_another_clock_is_set_aside_until_its_offset_is_given(label, setting, seconds):
    estimates, error, warnings = track(PAIR, with_clock_off(label, seconds))
    assert len(estimates) < 45 and error < 0.03 and estimates[-1].aid == "wheels"
    assert float(re.search(rf"set {setting}: (\S+),", warnings)[1]) == pytest.approx(-seconds, abs=0.11)
    estimates, error, warnings = track(PAIR, with_clock_off(label, seconds), {setting: -seconds})
    assert (len(estimates), warnings) == (80, "") and error < 0.02


def test_a_sensor_whose_frames_all_come_too_late_is_named():
    assert "laser.right is not used" in track(PAIR, with_clock_off("right", -0.6))[2]


def test_a_further_sensors_warnings_name_its_own_settings_and_an_unknown_frame_is_told():
    tilted = round_the_lab(LEFT, replace(RIGHT, mount=(0.0, 0.0, 1.0, 0.0, 1.0, 0.0)), seconds=0.3)
    warnings = track(tilted, tilted.measurements(), {"laser.rihgt.max_range": 5})[2]
    assert "laser.right.mount" in warnings and "laser.rihgt.max_range had no effect" in warnings


def test_a_direction_is_free_only_if_no_running_sensor_holds_it():
    def free(*axes):
        return Degeneracy(np.eye(3)[list(axes)], np.zeros((0, 3)), np.eye(3)[axes[0]])

    rig = RigDegeneracy()
    rig.add("left", 0.0, free(0, 1))
    assert np.abs(rig.add("right", 0.1, free(1, 2)).translations).tolist() == [[0, 1, 0]]
    assert len(rig.add("right", 1.0, free(1, 2)).translations) == 2


@pytest.mark.parametrize(
    "swinging",
    [
        Swinging.of(Vlp16(firings=450)),
        Swinging.of(Vlp16(firings=450), axis=(0.0, 1.0, 0.0), amplitude=0.5),
        Swinging.of(Kinect(shrink=4), axis=(0.0, 1.0, 0.0), amplitude=0.5, tf_rate=20.0),
    ],
    ids=["panning lidar", "nodding lidar", "panning camera"],
)
def test_a_sensor_on_a_joint_is_tracked_as_well_as_a_fixed_one_and_keeps_its_imu(tmp_path, swinging):
    trip = round_the_lab(swinging, Imu(), seconds=4)
    estimates, error, warnings = track(trip, through_a_bag(trip, tmp_path))
    assert (estimates[-1].aid, warnings) == ("imu", "") and error < 0.02


def test_two_lasers_whose_frames_drift_past_each_other_tell_no_false_speed():
    trip = Simulation(*places.office(), (replace(LEFT, rate=7), replace(RIGHT, rate=7.3)), seconds=22)
    _, error, warnings = track(trip, trip.measurements())
    assert warnings == "" and error < 0.06
