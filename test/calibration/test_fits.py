"""Random mounts and clocks are found, to within their stated uncertainties. All data is simulated."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.rigs import LAB, through_the_lab
from support.tracking import observed, track

from planeslam_ros.calibration import fit
from planeslam_ros.calibration.fit import Fit, Unknown
from planeslam_ros.calibration.hand_eye import fit_mount
from planeslam_ros.calibration.imu import fit_imu
from planeslam_ros.calibration.track import Track, TrackRecorder
from planeslam_ros.geometry import pose
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.faulty_wheels import FaultyWheels
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.simulation import Simulation

LASER = Laser(beams=271)
TRIPS = {
    "laser": through_the_lab(LASER, seconds=20),
    "lidar": through_the_lab(Vlp16(firings=300), seconds=20),
    "hand-held camera": through_the_lab(Kinect(shrink=4, rate=10), handheld=True, seconds=20),
}


@functools.cache
def track_of(trip):
    recorder = TrackRecorder()
    for estimate in track(trip, observed(trip)).estimates:
        recorder.add(estimate)
    return recorder.track()


def beside(trip, sensor, seed):
    """What another sensor measures on the same way, with errors of its own."""
    other = replace(trip, sensors=(replace(sensor, topic=f"/{seed}"),))
    return other.sensors[0], list(other.measurements())


def imu_rows(samples, offset=0.0, sign=1):
    return np.array([(each.stamp - offset, *each.gyro, *(sign * each.accel)) for each in samples])


def wheel_track(samples, offset=0.0):
    return Track.of_rows(np.array([(each.stamp + offset, *pose.to_row(each.odom_from_base)) for each in samples]))


def in_sigmas(found, mount, offset):
    """The errors of the rotation, the clock and those axes of the place that are called known."""
    step, shown = pose.difference(found.mount, mount), found.place_sigmas < fit.MAX_PLACE_SIGMA
    of_rotation = np.linalg.norm(step[3:]) / found.rotation_sigma
    return [of_rotation, (found.offset - offset) / found.offset_sigma, *(step[:3] / found.place_sigmas)[shown]]


def assert_honest(errors):
    assert np.abs(errors).max() < 4
    assert 0.25 < np.sqrt(np.mean(np.square(errors))) < 1.6


@pytest.mark.parametrize("rig", TRIPS)
def test_an_imu_is_found_in_any_attitude_on_any_clock(rig):
    rng, errors = np.random.default_rng(0), []
    for seed in range(8):
        attitude = Rotation.random(random_state=rng).as_euler("xyz")
        imu, samples = beside(
            TRIPS[rig], Imu(mount=(*rng.uniform(-0.3, 0.3, 2), rng.uniform(0.8, 1.2), *attitude)), seed
        )
        offset, sign = rng.choice([0.0, 1e6]) + rng.uniform(-4, 4), rng.choice([1, -1])
        rows = imu_rows(samples, offset, sign)
        found = fit_imu(track_of(TRIPS[rig]), rows, np.array([0.0, 0.0, 1.0]), round(offset, -3), pose.UP)
        assert found.force_sign == sign and found.rotation_sigma < np.radians(1.5) and found.offset_sigma < 0.005
        assert (found.place_sigmas[:2] < 0.04).all()
        errors += in_sigmas(found, imu.base_from_sensor, offset)
    assert_honest(errors)


@pytest.mark.parametrize("rig", ["laser", "lidar"])
def test_a_base_that_only_yaws_leaves_the_height_as_given(rig):
    _, samples = beside(TRIPS[rig], Imu(), 0)
    found = fit_imu(track_of(TRIPS[rig]), imu_rows(samples), np.array([0.0, 0.0, 0.7]), 0.0, pose.UP)
    assert found.mount[2, 3] == pytest.approx(0.7, abs=0.01) and found.place_sigmas[2] > fit.MAX_PLACE_SIGMA


@pytest.mark.parametrize("rig", ["laser", "lidar"])
def test_a_range_sensor_is_found_on_wheels_of_any_scale_and_clock(rig):
    rng, errors = np.random.default_rng(0), []
    for seed in range(8):
        factors, offset = rng.uniform(0.7, 1.4, 2), rng.uniform(-4, 4)
        _, samples = beside(TRIPS[rig], FaultyWheels(travel_factor=factors[0], turn_factor=factors[1]), seed)
        mount = pose.planar(*rng.uniform(-0.5, 0.5, 2), rng.uniform(-np.pi, np.pi))
        mount = mount @ pose.from_vector(np.eye(6)[3] * rng.choice([0.0, np.pi]))
        found = fit_mount(track_of(TRIPS[rig]).of_frame(mount), wheel_track(samples, offset), np.eye(4), 0.0, True)
        assert found.rotation_sigma < np.radians(1) and (found.place_sigmas[:2] < 0.03).all()
        assert found.scales * factors == pytest.approx([1, 1], abs=0.04)  # the sound wheels are a little off too
        errors += in_sigmas(found, mount, offset)
    assert_honest(errors)


@pytest.mark.parametrize("first", ["laser", "lidar"])
def test_a_second_range_sensor_is_found(first):
    rng, errors = np.random.default_rng(0), []
    second = track_of(through_the_lab(replace(LASER, topic="/rear", mount=(-0.2, 0, 0.6, 0, 0, 3.0)), seconds=20))
    for _ in range(6):
        mount, offset = pose.planar(*rng.uniform(-0.5, 0.5, 2), rng.uniform(-np.pi, np.pi)), rng.uniform(-4, 4)
        own = replace(second, stamps=second.stamps - offset).of_frame(mount)
        found = fit_mount(own, track_of(TRIPS[first]), np.eye(4), 0.0, by_wheels=False)
        assert found.rotation_sigma < np.radians(0.5) and (found.scales.round(4) == 1).all()
        errors += in_sigmas(found, mount, offset)
    assert np.abs(errors).max() < 3


@pytest.mark.parametrize("sensor", [LASER, Vlp16(firings=300)], ids=["laser", "lidar"])
@pytest.mark.parametrize(
    "steps",
    [((12, 6), Rest(8.0), (8, 6)), ((14, 5.9), Rest(1.0), (11, 5.9), Rest(1.0), (8.4, 5.9))],
    ids=["rest", "straight"],
)
def test_without_a_turn_nothing_is_claimed(sensor, steps):
    trip = Simulation(LAB, Route(steps), (sensor,), seconds=7.5)
    wheels = wheel_track(beside(trip, FaultyWheels(), 0)[1])
    assert fit_imu(track_of(trip), imu_rows(beside(trip, Imu(), 0)[1]), np.zeros(3), 0.0, pose.UP) == Unknown(fit.TURN)
    assert fit_mount(track_of(trip), wheels, np.eye(4), 0.0, True) == Unknown(fit.TURN)


def test_turning_on_the_spot_shows_the_clock_and_asks_for_a_drive():
    trip = Simulation(LAB, Route(((12, 5.8), Rest(0.5), Turn(1.0), Rest(1.0), Turn(-2.5), Rest(1.0))), (LASER,))
    rows = imu_rows(beside(trip, Imu(mount=(0.0, 0.0, 0.3, 0.0, 0.0, 1.0)), 0)[1], 0.5)
    wheels = wheel_track(beside(trip, FaultyWheels(), 0)[1], 0.5)
    for found in (
        fit_imu(track_of(trip), rows, np.zeros(3), 0.0, pose.UP),
        fit_mount(track_of(trip), wheels, np.eye(4), 0.0, True),
    ):
        assert found.remedy == fit.DRIVE and found.offset == pytest.approx(0.5, abs=0.03)


def test_a_long_rest_and_one_short_hop_show_no_scale():
    steps = (12, 5.8), Rest(8.0), (11.6, 5.8), Turn(1.0), Rest(0.5), Turn(-2.5), Rest(1.0)
    trip = Simulation(LAB, Route(steps), (LASER,))
    wheels = wheel_track(beside(trip, FaultyWheels(travel_factor=1.2), 0)[1])
    assert fit_mount(track_of(trip), wheels, np.eye(4), 0.0, True).remedy == fit.DRIVE


@pytest.mark.parametrize("factors", [(0, 0, 0, 1, 1, 1), (57.3, 57.3, 57.3, 1, 1, 1), (1, 1, -1, 1, 1, 1)])
def test_a_broken_imu_gets_no_mount(factors):
    trip = TRIPS["hand-held camera"]
    rows = imu_rows(beside(trip, Imu(), 0)[1]) * (1, *factors)
    assert not isinstance(fit_imu(track_of(trip), rows, np.zeros(3), 0.0, pose.UP), Fit)
