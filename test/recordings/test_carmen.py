import bz2
import gzip

import numpy as np
import pytest
from support.bag_files import fingerprint, read

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.recordings.carmen import steady_times
from planeslam_ros.sensors.measurements import Scan, WheelSample

RANGES = " ".join(["81.83"] + ["2.5"] * 179)


def flaser(stamp, x=0.0):
    return f"FLASER 180 {RANGES} 9 9 9 {x} 0 0.5 {stamp} nohost 0\n"


LOG = "# a log\nPARAM robot_frontlaser_offset 0.25 nohost 0\n" + "".join(flaser(10 + k, k / 10) for k in range(5))


@pytest.fixture
def reading(tmp_path):
    def through_a_file(content, overrides=None):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(tmp_path / "log", overrides)

    return through_a_file


def test_flaser_gives_the_odometry_and_then_the_scan(reading):
    got = reading(LOG)
    wheels, scan = got.measurements[2:4]
    np.testing.assert_allclose(wheels.odom_from_base, pose.planar(0.1, 0, 0.5))
    assert (wheels.stamp, scan.stamp, scan.recorded_stamp, scan.base_from_sensor[0, 3]) == (11, 11, 11, 0.25)
    assert np.degrees([scan.angle_min, scan.angle_increment]).tolist() == [-90, 1]
    assert scan.ranges[:2].tolist() == [np.inf, 2.5]
    assert (got.recording.frames, got.recording.sensors) == (5, ("laser", "wheels"))


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(LOG.encode()),
        bz2.compress(LOG.encode()),
        LOG.replace("\n", "\r\n\r\n").encode("utf-16"),
        LOG.replace(" ", "\t").encode("utf-8-sig"),
        LOG.replace(" ", ",") + "NMEA-GGA,1,2\n",
    ],
    ids=["gzip", "bzip2", "UTF-16", "tabs", "commas"],
)
def test_every_ordinary_form_gives_the_same_scans(reading, content):
    assert fingerprint(reading(content).measurements) == fingerprint(reading(LOG).measurements)


def test_robotlaser_tells_its_own_fan_and_offset_and_its_flaser_twin_is_skipped(reading):
    line = (
        "ROBOTLASER1 0 -2.0 4.0 2.0 30.0 0.01 0 3 1.0 30.0 2.0 2 7 7 {x} 0.2 1.5708 {x} 0 1.5708 0 0 0 0 0 {t} host 0\n"
    )
    got = reading("".join(line.format(x=k, t=10 + k) + flaser(10 + k) for k in range(2)))
    first, _ = got.of(Scan)
    assert (first.angle_min, first.angle_increment, first.ranges.tolist()) == (-2, 2, [1, np.inf, 2])
    np.testing.assert_allclose(first.base_from_sensor, pose.planar(0.2, 0, 0), atol=1e-5)
    assert got.of(WheelSample)[1].odom_from_base[0, 3] == 1


def test_odom_lines_serve_where_scans_carry_no_pose_and_none_means_no_wheels(reading):
    bare = [flaser(10 + k).replace(" 0.5 ", " 0 ") for k in range(3)]
    got = reading("".join(f"ODOM {k + 1} 0 0 0 0 0 {10 + k} host 0\n{line}" for k, line in enumerate(bare)))
    assert [sample.odom_from_base[0, 3] for sample in got.of(WheelSample)] == [1, 2, 3]
    assert reading("".join(bare)).recording.sensors == ("laser",)


def test_stamps_that_step_back_keep_every_scan_and_its_own_stamp(reading):
    stamps = [1.0, 1.1, 1.1, 1.05, 1.4, 900.0, 1.6]
    scans = reading("".join(map(flaser, stamps))).measurements
    assert [scan.recorded_stamp for scan in scans] == stamps
    assert 0.02 < np.diff([scan.stamp for scan in scans]).min() <= np.diff([scan.stamp for scan in scans]).max() < 0.3


def test_bursts_of_stamps_are_evened_out():
    true = 0.2 * np.arange(300)
    steady = steady_times(true + np.random.default_rng(0).uniform(0, 0.8, 300))
    assert np.abs(np.diff(steady) - 0.2).max() < 0.06
    assert np.abs(steady - true).max() < 1


def test_a_log_that_was_cut_off_gives_what_is_there(reading):
    got = reading(LOG[:-60])
    assert (len(got.of(Scan)), got.recording.dropped) == (4, 1)
    assert "line 7" in got.warnings
    got = reading(gzip.compress("".join(flaser(k) for k in range(200)).encode())[:-200])
    assert len(got.of(Scan)) > 100
    assert "cut off" in got.warnings


def test_start_and_duration_choose_scans(reading):
    assert [scan.stamp for scan in reading(LOG, {"input.start": 1, "input.duration": 2}).of(Scan)] == [11, 12]


def test_a_log_without_scans_says_so(reading):
    with pytest.raises(PlaneslamError, match="has no FLASER"):
        reading("ODOM 0 0 0 0 0 0 1 host 0\n")


@pytest.mark.thorough
def test_every_scan_of_the_real_intel_log_counts(data):
    got = read(data / "laser/intel.clf.bz2")
    scans = got.of(Scan)
    assert (len(scans), got.warnings, scans[0].range_max) == (13631, "", 81.83)
    assert (np.diff([scan.recorded_stamp for scan in scans]) < 0).sum() == 631
    assert np.diff([scan.stamp for scan in scans]).min() > 0.04
    assert max(abs(scan.stamp - scan.recorded_stamp) for scan in scans) < 3
