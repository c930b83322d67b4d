"""A 2D laser gives the same scan in whichever form it is sent."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from support import forms
from support import ros_messages as ros

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.sensors.clouds import CloudDecoder
from planeslam_ros.sensors.messages import decode_scan
from planeslam_ros.sensors.mounts import mount_from_setting
from planeslam_ros.simulation import places
from planeslam_ros.simulation.cameras import BODY_FROM_OPTICAL
from planeslam_ros.simulation.scanners import Laser, Vlp16

EYE = np.eye(4)
PLACE = places.office()[0], pose.planar(12.4, 5.9, 2.8)
SCAN = Laser(max_range=4.0).look(*PLACE)
ALL_ROUND = Laser(beams=360, field=math.radians(359)).look(*PLACE)
CLOCKWISE = replace(ALL_ROUND, angle_min=1.0, angle_increment=-ALL_ROUND.angle_increment)
FRAMES = {
    "own": EYE,
    "base": mount_from_setting((0.3, -0.1, 0.35, 0, 0, 2.5)),
    "upside down": mount_from_setting((0.2, 0, 0.1, math.pi, 0, 0)),
    "tilted": mount_from_setting((0.2, 0.1, 0.35, 0.1, 0.2, 0.3)),
    "optical": pose.inverse(BODY_FROM_OPTICAL),
}


def returns(scan):
    """Each return's place on the base, and its time."""
    table = forms.scan_table(scan, scan.base_from_sensor)
    return np.c_[table["x"], table["y"], table["z"]], scan.stamp - SCAN.stamp + table["stamps"].astype(float)


def failing(scan, share):
    return replace(
        scan, ranges=np.where(np.random.default_rng(0).random(len(scan.ranges)) < share, np.nan, scan.ranges)
    )


def test_of_several_echoes_the_first_in_range_is_taken():
    scan = failing(SCAN, 0.1)
    message = forms.multi_echo(scan)
    place = int(np.flatnonzero(np.isfinite(scan.ranges))[0])
    message.ranges[place].echoes = np.array([0.02, scan.ranges[place]], np.float32)  # dust on the window
    got = decode_scan(message, EYE)
    np.testing.assert_array_equal(got.ranges, scan.ranges)
    assert (got.angle_min, got.time_increment) == (scan.angle_min, scan.time_increment)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("scan", [SCAN, failing(SCAN, 0.5), ALL_ROUND, CLOCKWISE], ids=["270", "failing", "360", "cw"])
def test_a_cloud_gives_the_lasers_own_beams_times_and_place(scan, frame, shuffled):
    table = forms.scan_table(scan, FRAMES[frame])
    table = np.random.default_rng(0).permutation(table) if shuffled else table
    got = decode_scan(ros.cloud(table, scan.stamp), scan.base_from_sensor @ pose.inverse(FRAMES[frame]))
    (points, times), (true_points, true_times) = returns(got), returns(scan)
    np.testing.assert_allclose(points, true_points, atol=2e-4)
    np.testing.assert_allclose(times, true_times, atol=2e-6)
    np.testing.assert_allclose(got.base_from_sensor[:3, 3], scan.base_from_sensor[:3, 3], atol=2e-4)
    assert abs(got.angle_increment) == pytest.approx(abs(scan.angle_increment), rel=1e-4)


@pytest.mark.parametrize("scan", [SCAN, ALL_ROUND, CLOCKWISE], ids=["270", "360", "cw"])
def test_without_times_none_are_made_up_and_the_clouds_order_is_kept(scan):
    table = forms.scan_table(scan, timed=False)
    got = decode_scan(ros.cloud(table, scan.stamp), scan.base_from_sensor)
    np.testing.assert_allclose(returns(got)[0], returns(scan)[0], atol=1e-4)
    assert (got.stamp, got.time_increment) == (scan.stamp, 0.0)
    shuffled = decode_scan(ros.cloud(np.random.default_rng(0).permutation(table)), scan.base_from_sensor)
    assert KDTree(returns(shuffled)[0]).query(returns(scan)[0])[0].max() < 1e-4


@pytest.mark.parametrize(("missing", "met_nothing"), [(0.0, False), (np.nan, False), (SCAN.range_max, True)])
def test_a_beam_without_a_return_is_no_point_however_it_is_marked(missing, met_nothing):
    got = decode_scan(forms.scan_cloud(SCAN, missing=missing), SCAN.base_from_sensor)
    np.testing.assert_allclose(returns(got)[0], returns(SCAN)[0], atol=1e-4)
    assert np.isposinf(got.ranges).any() == met_nothing


def test_beams_at_uneven_bearings_stay_on_their_wall():
    angles = np.radians(np.arange(-60, 60) + np.random.default_rng(0).uniform(-0.3, 0.3, 120))
    got = decode_scan(ros.cloud(ros.table(np.c_[np.full(120, 2.0), 2 * np.tan(angles), np.zeros(120)])), EYE)
    assert np.isfinite(got.ranges).all()
    np.testing.assert_allclose(returns(got)[0][:-1, 0], 2.0, atol=1e-3)


@pytest.mark.parametrize("points", [0, 1, 5])
def test_a_covered_lasers_cloud_is_an_empty_scan(points):
    assert np.isnan(decode_scan(ros.cloud(forms.scan_table(SCAN)[:points]), EYE).ranges).all()


def test_a_cloud_that_is_no_lasers_view_is_refused():
    with pytest.raises(PlaneslamError, match=r"not planar.*cloud_topic"):
        decode_scan(ros.cloud(ros.velodyne_table()), EYE)
    with pytest.raises(PlaneslamError, match="laser's own frame"):
        decode_scan(forms.scan_cloud(SCAN, "odom"), EYE)


@pytest.mark.parametrize("frame", FRAMES)
def test_the_lidars_decoder_refuses_a_lasers_cloud(frame):
    with pytest.raises(PlaneslamError, match="scan_topic"):
        CloudDecoder(Notices()).decode(forms.scan_cloud(SCAN, cloud_from_laser=FRAMES[frame]), EYE)


def test_a_lidar_that_sees_only_the_floor_is_a_lidar_still():
    points = Vlp16(firings=200, noise=0, mount=(0, 0, 0.2, 0, 0, 0)).look(*PLACE).points
    floor = points[np.abs(points[:, 2] + 0.2) < 1e-4]
    assert len(CloudDecoder(Notices()).decode(ros.cloud(ros.table(floor)), EYE).points) == len(floor) > 500
