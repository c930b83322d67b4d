"""Accuracy on real recordings in motion. Each bound is about one and a half times the error that was measured."""

from functools import cache

import numpy as np
import pytest

from planeslam_ros.api import Mapper, Notices, Pipeline, load_settings, open_recording
from planeslam_ros.results.evaluation import read_trajectory
from planeslam_ros.results.scores import compare_relations, trajectory_errors

FR1, FR3 = "rgbd_dataset_freiburg1_xyz", "rgbd_dataset_freiburg3_structure_notexture_far"
WHOLE = 0, 0  # a piece is a start and a duration, in seconds
PHONE_PIECE = 3, 2.5


def whole(name, *bounds):
    return pytest.param(name, WHOLE, *bounds, marks=pytest.mark.thorough)


@cache
def mapped(path, piece, has_imu=True):
    """The live trajectory and the final one."""
    if not path.exists():
        pytest.skip(f"needs {path.parent.name}/{path.name} under PLANESLAM_DATA; see docs/contributing.md")
    settings = load_settings(None, {"input.start": piece[0], "input.duration": piece[1], "imu.enabled": has_imu})
    notices = Notices()
    mapper = Mapper(settings, notices)
    pipeline = Pipeline(settings, notices, mapper, expects_imu=True)
    with open_recording(path, settings, notices) as recording:
        for measurement in recording.measurements():
            pipeline.process(measurement)
    pipeline.finish()
    snapshot = mapper.snapshot()
    return snapshot.odometry(), snapshot.trajectory()


def error_at_rest(trajectory, reference):
    """The ATE of a tracker that never moves."""
    still = np.c_[trajectory[:, 0], np.tile((0, 0, 0, 0, 0, 0, 1), (len(trajectory), 1))]
    return trajectory_errors(still, reference).ate_rmse


def arkit(folder):
    return np.loadtxt(folder / "odometry.csv", delimiter=",", skiprows=1, usecols=(0, *range(2, 9)))


@pytest.mark.parametrize(
    ("name", "piece", "metres"), [(FR1, (0, 3), 0.021), (FR3, (0, 3), 0.011), whole(FR1, 0.021), whole(FR3, 0.011)]
)
def test_a_hand_held_camera_follows_motion_capture(data, name, piece, metres):
    trajectories = mapped(data / "depth" / name, piece)
    truth = read_trajectory(data / "depth" / name / "groundtruth.txt")
    for trajectory in trajectories:
        assert trajectory_errors(trajectory, truth).ate_rmse < metres < error_at_rest(trajectory, truth) / 5


# On the pieces the wheels alone are off by 1.5 degrees (Intel) and 0.52 degrees (ACES).
@pytest.mark.parametrize(
    ("name", "piece", "metres", "degrees"),
    [
        ("intel", (60, 30), 0.018, 0.34),
        ("aces", (50, 25), 0.07, 0.3),
        whole("intel", 0.024, 0.36),
        whole("aces", 0.06, 0.5),
    ],
)
def test_a_robot_with_a_laser_keeps_the_published_relations(data, name, piece, metres, degrees):
    _, trajectory = mapped(data / f"laser/{name}.clf.bz2", piece)
    errors, _ = compare_relations(trajectory, np.loadtxt(data / f"laser/{name}.relations"))
    assert errors.covered > 10
    assert errors.translation < metres and errors.rotation_deg < degrees


@pytest.mark.parametrize(
    ("name", "piece", "has_imu", "metres"),
    [
        ("demo2_dataset", PHONE_PIECE, True, 0.015),
        whole("demo1_dataset", True, 0.056),
        whole("demo2_dataset", True, 0.084),
        whole("demo2_dataset", False, 0.1),
    ],
)
def test_a_phones_map_follows_arkit(data, name, piece, has_imu, metres):
    _, final = mapped(data / "phone" / name, piece, has_imu)
    reference = arkit(data / "phone" / name)
    assert trajectory_errors(final, reference).ate_rmse < metres < error_at_rest(final, reference) / 5


def test_a_phones_live_pose_turns_as_arkits_does(data):
    live, _ = mapped(data / "phone/demo2_dataset", PHONE_PIECE, True)
    assert trajectory_errors(live, arkit(data / "phone/demo2_dataset")).rpe_rotation_deg < 0.65
