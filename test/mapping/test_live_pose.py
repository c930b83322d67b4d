"""The pose in `map` as a robot would drive on it: at every frame, from real odometry. All data is simulated."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support.tracking import covered, observed, track

from planeslam_ros.api import Mapper, Notices, load_settings
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.live_pose import LivePose
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.simulation import places
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.simulation import Simulation

SENSORS = (Kinect(shrink=4, rate=10.0), Imu())


def new_mapper():
    return Mapper(load_settings(), Notices())


@functools.cache
def parks_after_a_blind_stretch(seed):
    """The lens is covered for the last seconds of a drive up to a desk."""
    route = Route(((-4.2, -1.2), Rest(1.0), (-4, 1), Rest(2.0), (-2, 0.3), (-1.6, 0.8), Rest(7.0)), speed=0.8)
    simulation = Simulation(places.corridor(13.0)[0], route, SENSORS, seed)
    end = simulation.trajectory.duration - 6.0
    return track(simulation, covered(simulation, end - 6.0, end))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_correction_counts_once_though_odom_goes_on_taking_it_in(seed):
    run, mapper = parks_after_a_blind_stretch(seed), new_mapper()
    live = np.array(list(run.followed(mapper)))
    parked = run.estimates[-58:]
    assert np.linalg.norm(parked[-1].odom_from_base[:3, 3] - parked[0].odom_from_base[:3, 3]) > 0.1
    assert np.ptp(live[-58:, :3, 3], axis=0).max() < 0.04
    mapper.add(run.keyframes[-1])
    assert live[-1, :3, 3] == pytest.approx(mapper.snapshot().poses[-1, :3, 3], abs=0.01)


def test_the_live_pose_is_no_worse_than_odom_and_level_from_the_first_metres():
    route = Route(((12.4, 5.9), (9.0, 6.0), (8.6, 3.0), (12.8, 3.1)), handheld=True)
    walk = Simulation(places.office()[0], route, SENSORS)
    run = track(walk, observed(walk)[70:])
    live, stamps = list(run.followed(new_mapper())), [estimate.stamp for estimate in run.estimates]
    rows = np.c_[stamps, [pose.to_row(place) for place in live]]
    assert trajectory_errors(rows[30:], walk.truth()).ate_rmse < 0.03
    cosines = np.array([place[2, :3] @ walk.pose_at(stamp)[2, :3] for place, stamp in zip(live, stamps, strict=True)])
    assert cosines[0] < np.cos(np.radians(2)) and cosines[40:].min() > np.cos(np.radians(1))


def test_a_start_under_acceleration_tilts_map_no_more_than_odom():
    drive = Simulation(places.office()[0], Route(((12.4, 5.9), (9.0, 6.0)), speed=0.8), SENSORS, seconds=2.5)
    run = track(drive, observed(drive)[10:])
    first = next(run.followed(new_mapper()))
    assert first[2, :3] == pytest.approx([0, 0, 1], abs=1e-3)


def test_the_covariance_grows_through_a_blind_stretch_as_odometrys_does():
    simulation = Simulation(*places.corridor(13.0), SENSORS, seconds=14.0)
    run, mapper, live = track(simulation, covered(simulation, 3, 99)), new_mapper(), LivePose()
    for estimate in run.estimates:
        live.follow(estimate.filter_pose)
        if estimate.keyframe is not None:
            mapper.add(estimate.keyframe)
            live.place(mapper.placement)
    sigma = pose.position_sigma(run.estimates[-1].covariance)
    assert pose.position_sigma(mapper.covariance) < sigma / 2
    assert pose.position_sigma(live.covariance(mapper.covariance)) == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize("delay", [-1, 0, 7])
def test_it_does_not_matter_whether_a_keyframe_overtakes_its_frame_or_comes_late(delay):
    run, mapper, live = parks_after_a_blind_stretch(1), new_mapper(), LivePose()
    for k, estimate in enumerate(run.estimates):
        due = run.estimates[k - delay].keyframe if 0 <= k - delay < len(run.estimates) else None
        live.follow(estimate.filter_pose)
        for keyframe in filter(None, [run.keyframes[0] if k == 0 else None, due]):
            mapper.add(keyframe)
            live.place(mapper.placement)
    expected = list(run.followed(new_mapper()))[-1]
    assert live.map_from_odom @ run.estimates[-1].odom_from_base == pytest.approx(expected, abs=1e-6)


def test_a_place_from_an_earlier_run_is_not_applied_to_another_odom():
    run, mapper, live = parks_after_a_blind_stretch(1), new_mapper(), LivePose()
    mapper.add(run.keyframes[0])
    live.place(mapper.placement)
    live.follow(replace(run.estimates[0].filter_pose, session=7))
    assert live.map_from_odom is None
