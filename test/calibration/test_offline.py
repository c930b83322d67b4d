"""`planeslam calibrate`, and `planeslam run` on a rig that is not as given."""

import json
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
import yaml
from support.rigs import late, spoilt, through_the_lab

from planeslam_ros.api import ImuSample, Scan, WheelSample, load_settings
from planeslam_ros.cli.main import main
from planeslam_ros.geometry import pose
from planeslam_ros.recordings.in_step import in_step
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.sensors.mounts import mount_from_setting
from planeslam_ros.simulation import bag
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.scanners import Laser
from planeslam_ros.simulation.simulation import Simulation

LASER, IMU = Laser(beams=181), Imu(mount=(-0.1, 0.1, 0.35, 3.0, 0.4, 1.0), orientation=False)


@dataclass(frozen=True)
class Unplaced(Simulation):
    """Its IMU names a frame that /tf_static lacks, and is 0.4 s ahead."""

    def events(self):
        for arrival, sensor, each in super().events():
            is_imu = isinstance(each, ImuSample)
            yield (arrival, replace(sensor, frame="nowhere"), late(0.4)(each)) if is_imu else (arrival, sensor, each)


TRIP = Unplaced(*vars(through_the_lab(LASER, IMU, Wheels(), seconds=12)).values())


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return str(bag.write_bag(TRIP, tmp_path_factory.mktemp("trip") / "trip"))


def report_of(*arguments, out):
    assert main(["run", *arguments, "--out", str(out)]) == 0
    return json.loads((out / "report.json").read_text())


def test_calibrate_prints_given_against_found_and_its_file_leaves_nothing_to_warn_of(recording, tmp_path, capsys):
    assert main(["calibrate", recording, "--out", str(tmp_path / "rig.yaml")]) == 0
    said, found = capsys.readouterr().out, yaml.safe_load((tmp_path / "rig.yaml").read_text())
    assert re.search(r"imu.mount +none .* degrees +the IMU has no transform", said)
    assert re.search(r"laser.mount .* agrees", said) and "tilt the rig" in said and '<origin xyz="' in said
    assert "laser.mount" not in found and found["imu.time_offset"] == pytest.approx(-0.4, abs=0.006)
    assert np.abs(pose.difference(mount_from_setting(found["imu.mount"]), IMU.base_from_sensor)).max() < 0.04
    assert report_of(recording, "--config", str(tmp_path / "rig.yaml"), out=tmp_path / "out")["warnings"] == []
    assert main(["calibrate", recording, "--out", str(tmp_path / "rig.yaml")]) == 1
    assert "exists already" in capsys.readouterr().err


def test_with_too_little_motion_it_says_what_to_do_and_writes_nothing(recording, tmp_path, capsys):
    assert main(["calibrate", recording, "--duration", "1.5", "--out", str(tmp_path / "rig.yaml")]) == 1
    assert "imu: turn left and right" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_run_starts_again_with_the_calibration_and_says_so_once(recording, tmp_path):
    report = report_of(recording, out=tmp_path / "out")
    assert ["imu.mount=" in line and "imu.time_offset=" in line for line in report["warnings"]] == [True]
    assert trajectory_errors(np.loadtxt(tmp_path / "out/trajectory.tum"), TRIP.truth()).ate_rmse < 0.01
    _, seen, before, after = np.array(report["turn_rates"]["imu"]).T
    assert np.abs(after - seen).max() < 0.05 < 0.5 < np.abs(before - seen).max()
    assert (tmp_path / "out/report.html").read_text().count("<figcaption>The gyro") == 2
    again = report_of(recording, "--config", str(tmp_path / "out/config.yaml"), out=tmp_path / "again")
    assert again["warnings"] == []
    assert (tmp_path / "again/trajectory.tum").read_bytes() == (tmp_path / "out/trajectory.tum").read_bytes()


def test_the_switch_leaves_an_unplaced_imu_out(recording, tmp_path):
    report = report_of(recording, "--no-calibration", "--duration", "3", out=tmp_path / "out")
    assert "imu" not in report["sensors"] and "is not used: no transform" in report["warnings"][0]


def test_frames_wait_for_wheels_that_were_logged_by_their_own_late_clock():
    trip = through_the_lab(LASER, Wheels(), seconds=4)
    logged = sorted(spoilt(trip.measurements(), WheelSample, late(1.5)), key=lambda each: each.stamp)
    reached, lags = None, []
    for each in in_step(iter(logged), load_settings(None, {"wheels.time_offset": -1.5})):
        if isinstance(each, WheelSample):
            reached = each.stamp - 1.5
        elif reached is not None:
            lags.append(each.stamp - reached)
    assert len(lags) >= sum(isinstance(each, Scan) for each in logged) - 16 and max(lags) <= 0
