"""The commands in this process, on small simulated recordings."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import ros_messages as ros
from support.bag_files import camera_walk, read, write_bag

from planeslam_ros.cli.main import main
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.bags.recording import BagRecording
from planeslam_ros.recordings.inspection import read_through
from planeslam_ros.results.evaluation import evaluate_files
from planeslam_ros.simulation import bag, scenes
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.scanners import Vlp16

SAME_EVERY_RUN = ("trajectory.tum", "odometry.tum", "degeneracy.csv", "graph.g2o", "map.ply", "planes.json", "map.pgm")


def planeslam(*arguments):
    return main([str(argument) for argument in arguments])


def report(out):
    return json.loads((out / "report.json").read_text())


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scene") / "a walk é"
    assert planeslam("simulate", "office-laser", "--duration", 4, "--out", folder) == 0
    return folder


@pytest.fixture(scope="module")
def results(scene):
    assert planeslam("run", scene, "--out", scene.parent / "first") == 0
    return scene.parent / "first"


def test_a_run_writes_its_results_and_eval_scores_them(scene, results, capsys):
    summary = report(results)
    assert (summary["dropped_frames"], summary["warnings"], summary["sensors"]) == (0, [], ["laser", "wheels"])
    assert summary["frames"] == len(np.loadtxt(results / "trajectory.tum")) > 30
    assert {"map.db", "config.yaml", "report.html", "map.png", *SAME_EVERY_RUN} <= {
        path.name for path in results.iterdir()
    }
    errors = evaluate_files(results / "trajectory.tum", scene / bag.TRUTH)
    assert errors.ate_rmse < 0.03
    assert planeslam("eval", results, scene / bag.TRUTH) == 0
    assert capsys.readouterr().out.splitlines() == errors.lines()


def test_a_second_run_gets_a_folder_of_its_own_and_the_same_results(scene, results, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results/a walk é").mkdir(parents=True)
    assert planeslam("run", scene, "--config", results / "config.yaml") == 0
    assert "results are in results/a walk é-2" in capsys.readouterr().out
    for name in SAME_EVERY_RUN:
        assert (tmp_path / "results/a walk é-2" / name).read_bytes() == (results / name).read_bytes(), name


def test_earlier_results_are_never_overwritten(scene, results, capsys):
    before = (results / "map.db").read_bytes()
    assert planeslam("run", scene, "--out", results, "--duration", 1) == 1
    assert "already holds results" in capsys.readouterr().err
    assert (results / "map.db").read_bytes() == before


def test_export_writes_the_results_again_with_other_settings(results, tmp_path):
    assert planeslam("export", results / "map.db", "--out", tmp_path, "--no-mesh", "--set", "map.resolution=0.1") == 0
    assert (tmp_path / "trajectory.tum").read_bytes() == (results / "trajectory.tum").read_bytes()
    assert "resolution: 0.1" in (tmp_path / "map.yaml").read_text()
    assert report(tmp_path)["tracking_cpu_ms_per_frame"] == report(results)["tracking_cpu_ms_per_frame"]


def test_optimize_solves_a_runs_own_graph(results, tmp_path):
    assert planeslam("optimize", results / "graph.g2o", "--out", tmp_path / "solved.g2o") == 0
    assert (tmp_path / "solved.g2o").read_text().count("VERTEX") == report(results)["keyframes"]


def test_flags_are_settings_and_a_stored_map_is_continued_into_a_new_file(scene, results, tmp_path):
    flags = ("--start", 1, "--duration", 2, "--set", "loops.enabled=true", "--no-loops", "--map", results / "map.db")
    assert planeslam("run", scene, "--out", tmp_path, *flags) == 0
    assert "loops:\n  enabled: false" in (tmp_path / "config.yaml").read_text()
    assert np.ptp(np.loadtxt(tmp_path / "odometry.tum")[:, 0]) == pytest.approx(2, abs=0.15)
    assert report(tmp_path)["keyframes"] > report(results)["keyframes"]


def test_a_fault_halfway_still_writes_what_was_mapped(scene, tmp_path, monkeypatch, capsys):
    def unplugged(self, whole=BagRecording._read):
        yield from (measurement for _, measurement in zip(range(120), whole(self), strict=False))
        raise PlaneslamError("cannot read the bag: input/output error")

    monkeypatch.setattr(BagRecording, "_read", unplugged)
    assert planeslam("run", scene, "--out", tmp_path) == 1
    assert capsys.readouterr().err.endswith("planeslam: cannot read the bag: input/output error\n")
    assert len(np.loadtxt(tmp_path / "trajectory.tum")) == report(tmp_path)["frames"] > 5


def test_a_depth_camera_and_a_lidar_run_together(tmp_path):
    sensors = (Vlp16(firings=300, rate=5), Kinect(shrink=4, rate=7), Imu())
    bag.write_bag(replace(scenes.simulate("office-vlp16"), sensors=sensors, seconds=4), tmp_path)
    assert planeslam("run", tmp_path, "--out", tmp_path / "out") == 0
    summary = report(tmp_path / "out")
    assert summary["sensors"] == ["lidar", "depth", "imu"]
    assert summary["dropped_frames"] <= 1  # the first sweep arrives after a later image has been tracked
    assert summary["frames"] > 40
    assert evaluate_files(tmp_path / "out/trajectory.tum", tmp_path / bag.TRUTH).ate_rmse < 0.03


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["run", "absent.bag"], "absent.bag does not exist"),
        (["run", "new\nline\x1b[2J"], r"new\nline\x1b[2J does not exist"),
        (["run", ".", "--set", "depth.voxl=1"], "did you mean depth.voxel?"),
        (["run", ".", "--set", "depth.voxel"], "write --set KEY=VALUE"),
        (["run", ".", "--method", "best"], "method must be one of auto"),
        (["run", ".", "--intrinsics", "1,2,3"], "depth.intrinsics must be 4 numbers"),
        (["run", ".", "--config", "absent.yaml"], "cannot read absent.yaml"),
        (["run", ".", "--localize"], "give --map"),
        (["run", ".", "--map", "0.png"], "not a planeslam map"),
        (["run", "."], "give --intrinsics"),
        (["run", ".", "--intrinsics", "9,9,4,4"], "0.png is damaged"),
        (["inspect", "absent"], "does not exist"),
        (["simulate", "moon"], "no scene is called"),
        (["export", "0.png", "--out", "out"], "not a planeslam map"),
    ],
)
def test_a_fault_is_one_line_and_leaves_nothing_behind(tmp_path, monkeypatch, capsys, arguments, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "0.png").write_bytes(ros.image_file(ros.depth_scene())[:60])
    assert planeslam(*arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("planeslam: ")
    assert said in line
    assert [path.name for path in tmp_path.iterdir()] == ["0.png"]


def inspected(tmp_path, capsys, events, code=0):
    assert planeslam("inspect", write_bag(tmp_path / "walk", events)) == code
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_inspect_lists_topics_rates_and_mounts(tmp_path, capsys):
    lines = inspected(tmp_path, capsys, camera_walk())
    assert "/battery Battery 10 10.2" in lines
    assert "imu 50 50.0 0.020 s 0 0.2 0 0 0 0" in lines
    assert any(line.startswith("depth 10 10.0 0.100 s 0.1 0 1 -1.571 0 -1.571 64 by 48, 1000 units") for line in lines)
    assert lines[-1] == "Nothing is wrong in what was checked."


def test_inspect_says_what_it_checked_and_what_only_a_run_can_show(tmp_path, capsys):
    checked, _, unchecked = "\n".join(inspected(tmp_path, capsys, camera_walk())).partition("only a run can show")
    assert "the IMU's units" in checked.partition("Checked")[2]
    assert "whether the mounts are right" in unchecked
    assert "wheels" not in checked + unchecked


def test_inspect_keeps_the_stamps_of_two_lasers_apart(tmp_path):
    recording = read(
        write_bag(tmp_path / "walk", [(ros.T0 + k, "/scan", ros.scan(stamp=ros.T0 + k)) for k in range(3)])
    )
    pair = [replace(scan, frame=frame) for scan in recording.measurements for frame in ("", "rear")]
    recording.recording.measurements = lambda: iter(pair)
    assert [*read_through(recording.recording, list)] == ["laser", "laser rear"]
    assert not recording.recording.notices.lines()


def test_inspect_names_a_sensor_without_a_transform(tmp_path, capsys):
    events = [
        (ros.T0 + k / 10, topic, make(stamp=ros.T0 + k / 10))
        for k in range(3)
        for topic, make in (("/scan", ros.scan), ("/odom", ros.odometry))
    ]
    assert inspected(tmp_path, capsys, events)[-1].startswith("wheels: no transform places it")


def test_inspect_names_a_covered_laser(tmp_path, capsys):
    events = [(ros.T0 + k, "/scan", ros.scan([np.nan if k else 2.0] * 90, ros.T0 + k)) for k in range(3)]
    assert inspected(tmp_path, capsys, events)[-1].startswith("laser: 2 of 3 frames have no return")


def test_inspect_names_a_gap_a_wrong_unit_and_another_clock(tmp_path, capsys):
    events = [event for event in camera_walk(40) if "imu" not in event[1] and not 1 < event[0] - ros.T0 < 2.45]
    events += [
        (ros.T0 + k / 50, "/imu", ros.imu(ros.T0 - 1e8 + k / 50, accel=(0, 0, 1), frame="imu")) for k in range(200)
    ]
    wrong = "\n".join(inspected(tmp_path, capsys, events)).partition("Wrong:")[2]
    assert "depth: it was silent for 1.5 s" in wrong
    assert "in g" in wrong
    assert float(wrong.partition("imu.time_offset to about ")[2].split()[0]) == pytest.approx(1e8, abs=0.05)


def test_inspect_lists_a_bag_that_cannot_be_run(tmp_path, capsys):
    lines = inspected(tmp_path, capsys, [(ros.T0, "/depth", ros.image(ros.depth_scene()))], code=1)
    assert "/depth Image 1 depth" in lines
    assert lines[-1].startswith("a run cannot start: /depth has no camera_info")


@pytest.mark.parametrize(
    ("name", "flags", "frames", "at_rest"),
    [
        ("bags/laser_only.bag", ("--duration", 5), 51, False),
        ("bags/sick_standing.bag", (), 89, True),
        ("bags/realsense_two_frames.bag", (), 2, False),
        ("bags/compressed_depth.bag", ("--intrinsics", "215,215,212,120"), 1, True),
        ("bags/vlp16_packets", (), 4, True),
        ("lidar/vlp16_standing.pcap", (), 4, True),
        ("depth/kinect2_stills", (), 4, False),
    ],
)
def test_every_real_recording_maps(data, tmp_path, name, flags, frames, at_rest):
    assert planeslam("run", data / name, "--out", tmp_path, *flags) == 0
    track = np.loadtxt(tmp_path / "trajectory.tum", ndmin=2)
    assert len(track) == frames
    assert np.ptp(track[:, 1:4], axis=0).max() < (0.02 if at_rest else 10)
    assert report(tmp_path)["points"] > 100
