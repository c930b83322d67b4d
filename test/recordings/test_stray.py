"""Stray Scanner's folders, written from the simulator."""

import json
import shutil

import numpy as np
import pytest
from support.bag_files import fingerprint, read
from support.damage import count_refusals
from support.forms import write_stray
from support.rounds import round_the_lab

from planeslam_ros.api import Camera, DepthImage, ImuSample, PlaneslamError
from planeslam_ros.cli.main import main
from planeslam_ros.geometry import pose
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.sensor import EPOCH

PHONE = Kinect(lens=Camera(180.0, 180.0, 127.9, 95.9), size=(256, 192), shrink=2, rate=10, max_range=8.0)
WALK = round_the_lab(PHONE, Imu(mount=PHONE.mount), seconds=4)
MEASURED = list(WALK.measurements())
BEGINNING = [each for each in MEASURED if each.stamp < EPOCH + 0.5]


@pytest.fixture
def folder(tmp_path):
    return write_stray(tmp_path / "71de12f9", BEGINNING)


def test_a_walk_is_mapped_upright_with_its_imu_and_without_its_poses(tmp_path):
    assert main(["run", str(write_stray(tmp_path / "walk", MEASURED)), "--out", str(tmp_path / "out")]) == 0
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert (report["sensors"], report["warnings"]) == (["depth", "imu"], [])
    path = np.loadtxt(tmp_path / "out/trajectory.tum")
    truth = np.array([(t, *pose.to_row(WALK.pose_at(EPOCH + t) @ PHONE.base_from_sensor)) for t in path[:, 0]])
    assert trajectory_errors(path, truth).ate_rmse < 0.02
    assert np.ptp(path[:, 3]) < 0.1 < 1 < np.ptp(path[:, 1:3], axis=0).max()


@pytest.mark.parametrize("version", [{}, {"npy": True}, {"in_g": True}, {"in_g": True, "per_frame": True}], ids=str)
def test_every_version_gives_what_was_measured(tmp_path, version):
    got = read(write_stray(tmp_path / "walk", BEGINNING, **version), {"depth.mount": "0 0 0 -1.5708 0 -1.5708"})
    assert (got.warnings, got.recording.frames) == ("", 5)
    assert [each.stamp for each in got.measurements] == sorted(each.stamp - EPOCH for each in BEGINNING)
    for image, true in zip(got.of(DepthImage), (each for each in BEGINNING if type(each) is DepthImage), strict=True):
        assert not image.depth[:, :32].any()
        assert (image.depth[:, 32:] == true.depth[:, 32:]).all()
        np.testing.assert_allclose([*vars(image.camera).values()][:4], [*vars(true.camera).values()][:4])
    for sample, true in zip(got.of(ImuSample), (each for each in BEGINNING if type(each) is ImuSample), strict=True):
        np.testing.assert_allclose(sample.base_from_sensor[:3, :3] @ sample.accel, true.accel, atol=1e-3)
        np.testing.assert_allclose(sample.base_from_sensor[:3, :3] @ sample.gyro, true.gyro, atol=1e-3)


def test_each_frames_own_intrinsics_come_before_the_matrix(tmp_path):
    folder = write_stray(tmp_path / "walk", BEGINNING, per_frame=True)
    listing = folder / "odometry.csv"
    listing.write_text(listing.read_text().replace("1350.0", "1500.0", 2))
    assert [image.camera.fx for image in read(folder).of(DepthImage)] == pytest.approx([100, 90, 90, 90, 90])


def test_any_part_stands_for_the_folder_and_the_flags_apply(folder):
    for part in ("depth", "odometry.csv"):
        assert fingerprint(read(folder / part).measurements) == fingerprint(read(folder).measurements)
    got = read(folder, {"input.start": 0.15, "input.duration": 0.2, "depth.intrinsics": "80,80,64,48"})
    assert [image.camera.fx for image in got.of(DepthImage)] == [80, 80]
    assert all(0.16 < each.stamp < 0.38 for each in got.measurements)
    assert read(folder, {"imu.enabled": False}).recording.sensors == ("depth",)


def test_names_may_be_in_any_case(folder):
    expected = fingerprint(read(folder).measurements)
    for path in sorted(folder.rglob("*"), reverse=True):
        path.rename(path.with_name(path.name.upper()))
    got = read(folder / "DEPTH")
    assert (fingerprint(got.measurements), got.warnings) == (expected, "")


def test_the_first_version_has_no_stamps(folder):
    (folder / "odometry.csv").write_text("x, y, z, qx, qy, qz, qw\n" + "0, 0, 0, 0, 0, 0, 1\n" * 5)
    got = read(folder)
    assert [image.stamp for image in got.measurements] == pytest.approx(np.arange(5) / 60)
    assert "--rate" in got.notes


def test_what_is_missing_or_cut_off_is_named_and_the_rest_is_used(folder):
    (folder / "depth/000001.png").unlink()
    shutil.rmtree(folder / "confidence")
    (folder / "imu.csv").write_text((folder / "imu.csv").read_text()[:-60])
    got = read(folder)
    assert (got.recording.sensors, len(got.of(DepthImage)), got.recording.dropped) == (("depth", "imu"), 4, 1)
    assert all(words in got.warnings for words in ("000001.png", "confidence is missing", "imu.csv is cut off"))
    (folder / "camera_matrix.csv").unlink()
    (folder / "rgb.mp4").touch()
    with pytest.raises(PlaneslamError, match=r"camera_matrix.csv is missing.*--intrinsics"):
        read(folder)


@pytest.mark.parametrize(
    "name", ["odometry.csv", "camera_matrix.csv", "imu.csv", "depth/000000.npy", "confidence/000000.png"]
)
def test_a_damaged_folder_gives_measurements_or_one_line(tmp_path, name):
    first = [each for each in BEGINNING if each.stamp < EPOCH + 0.05]
    folder = write_stray(tmp_path / "walk", first, npy=True, per_frame=name == "odometry.csv")

    def reader(content):
        (folder / name).write_bytes(content)
        assert np.isfinite([each.stamp for each in read(folder).measurements]).all()

    assert count_refusals(reader, (folder / name).read_bytes(), 60) > 0 or name == "imu.csv"
