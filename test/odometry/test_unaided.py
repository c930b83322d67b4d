"""With no IMU and no wheels, tracking is right or says that it is unsure."""

from dataclasses import replace

import numpy as np
import pytest
from support.tracking import track

from planeslam_ros.api import Mapper, Notices, Pipeline, load_settings, open_recording
from planeslam_ros.geometry import pose
from planeslam_ros.results.evaluation import read_trajectory
from planeslam_ros.simulation.building import Building, Person, Space
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Vlp16
from planeslam_ros.simulation.simulation import Simulation


def test_people_in_a_corridor_do_not_drag_a_lidar_along():
    doors = [Space(x, -1.25, x + 1, -1.1, "door") for x in (4, 10)]
    people = (
        Person((5, 0.65), (20, 0.65), 1.1),
        Person((14, -0.65), (2, -0.65), 1.2),
        Person((3, -0.65), (18, -0.65), 1.0),
    )
    building = Building((Space(-3, -1.1, 40, 1.1, "corridor"), *doors), people=people)
    route = Route(((0.0, 0.0), Rest(0.5), (11.0, 0.0)), speed=1.3)
    run = track(Simulation(building, route, (Vlp16(max_range=8.0),)))
    assert np.linalg.norm(run.errors[-1, :3]) < min(0.3, 3 * pose.position_sigma(run.estimates[-1].covariance))


def test_a_turn_that_a_camera_cannot_follow_is_warned_of_unless_an_imu_does():
    """For part of the turn only the floor is in reach."""
    camera = Kinect(shrink=4, rate=10.0, max_range=3.0, mount=(0, 0, 1.0, 0, 0.4, 0))
    turn = Simulation(
        Building((Space(-9, -1.5, 1.5, 9),)), Route(((0.0, 0.0), Rest(1), Turn(3.0)), heading=-0.8), (camera,)
    )
    assert "the orientation is uncertain" in track(turn).warnings
    assert "orientation" not in track(replace(turn, sensors=(camera, Imu()))).warnings


def test_the_covariance_covers_the_error_of_a_real_kinect(data):
    folder, notices = data / "depth/rgbd_dataset_freiburg1_xyz", Notices()
    settings, truth = load_settings(None, {"input.duration": 8}), read_trajectory(folder / "groundtruth.txt")
    pipeline = Pipeline(settings, notices, Mapper(settings, notices))
    with open_recording(folder, settings, notices) as recording:
        estimates = [estimate for each in recording.measurements() for estimate in pipeline.process(each)]
    true = [pose.from_row(truth[np.abs(truth[:, 0] - each.stamp).argmin(), 1:]) for each in estimates]
    odom_from_true = estimates[0].odom_from_base @ pose.inverse(true[0])
    errors = np.array(
        [pose.difference(e.odom_from_base, odom_from_true @ t) for e, t in zip(estimates, true, strict=True)]
    )
    chi2 = (errors * np.linalg.solve([each.covariance for each in estimates], errors[:, :, None])[:, :, 0]).sum(1)
    assert chi2.mean() == pytest.approx(6, abs=4) and not notices.lines()
