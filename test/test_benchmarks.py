import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from planeslam_ros.api import load_map
from planeslam_ros.geometry import pose
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.scanners import Vlp16
from planeslam_ros.simulation.scenes import simulate
from planeslam_ros.simulation.tracer import Tracer

sys.path.append(str(Path(__file__).parent.parent))  # the benchmarks are not installed

from benchmarks import (
    cases,
    keyframe_streams,
    pages,
    peer_process,
    peers,
    plan,
    replays,
    runs,
    scale,
    standalone,
    tables,
)
from benchmarks.cache import NotMeasuredError

PAGE = "Before.\n<!-- table a -->\nold a\n<!-- end -->\nBetween.\n<!-- table b -->\nold b\n<!-- end -->\n"


def test_a_table_is_rewritten_only_when_all_its_runs_are_there():
    def unmeasured():
        raise NotMeasuredError("auto on intel")

    makers = {"a": lambda: iter([("x", "y"), ("1", "2")]), "b": unmeasured}
    page, kept = pages.filled(PAGE, makers)
    assert page == PAGE.replace("old a\n", "\n| x | y |\n| --- | --- |\n| 1 | 2 |\n\n")
    assert len(kept) == 1
    assert "auto on intel" in kept[0]
    assert pages.filled(page, makers)[0] == page


def test_every_table_stands_once():
    places = [name for page in pages.PAGES for name in re.findall(r"<!-- table (\S+) -->", page.read_text())]
    assert sorted(places) == sorted(tables.TABLES)


def test_numbers_keep_two_digits_or_all_before_the_point():
    assert list(map(pages.number, (0.003456, 0.26, 12.4, 1234.5, 0))) == ["0.0035", "0.26", "12", "1,234", "0"]


def test_a_scene_is_written_mapped_and_scored_and_a_changed_one_is_not_taken_for_it(tmp_path, monkeypatch):
    monkeypatch.setattr(cases, "CACHE", tmp_path)
    monkeypatch.setattr(runs, "CACHE", tmp_path)
    simulation = replace(simulate("office-laser"), seconds=4.0)
    source = cases.Simulated("short", simulation)
    plan.AUTO.measure(source, 1.0)
    figures = plan.AUTO.figures(source)
    assert figures["frames"] == 39
    assert 0 < figures["ate_rmse"] < 0.02
    plan.IN_MAP.measure(source, 1.0)
    assert 0 < plan.IN_MAP.figures(source)["ate_rmse"] < 0.02
    with pytest.raises(NotMeasuredError):
        plan.AUTO.figures(cases.Simulated("short", replace(simulation, seed=2)))


def test_the_large_maps_program_runs_through_the_nodes_back_end_on_a_small_map(tmp_path, monkeypatch):
    def along_one_corridor(junctions, corridors):
        return (pose.planar(keyframe_streams.STEP * k, 0.0, 0.0) for k in range(12))

    monkeypatch.setattr(keyframe_streams, "CACHE", tmp_path)
    monkeypatch.setattr(keyframe_streams, "JUNCTIONS", 2)
    monkeypatch.setattr(keyframe_streams, "_campus_poses", along_one_corridor)
    monkeypatch.setattr(scale, "SIZES", (6, 12))
    monkeypatch.setattr(scale, "CAMPUS_MAP", tmp_path / "campus.db")
    assert {"ms_6", "ms_12", "wing_ms_alone", "wing_ms_after"} <= scale.campus(tmp_path).keys()
    assert load_map(tmp_path / "campus.db").poses[-1, :3, 3] == pytest.approx((5.5, 0, 0), abs=0.1)
    assert len(load_map(tmp_path / "campus/map.db").keyframes) == 18


def test_a_peer_stands_beside_us_only_if_both_were_measured_in_one_sitting(tmp_path, monkeypatch):
    def keep(contender, sitting):
        folder = contender.folder(cases.FR1.sources[0])
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "figures.json").write_text(f'{{"live_ate_rmse": 0.5, "sitting": {sitting}}}')

    monkeypatch.setattr(runs, "CACHE", tmp_path)
    for contender, _ in plan.compared(cases.FR1):
        keep(contender, 1.0)
    assert list(tables.comparison(cases.FR1))[-1][:3] == ("KISS-ICP", "", "0.50")
    keep(plan.AUTO, 2.0)
    with pytest.raises(NotMeasuredError, match="one sitting"):
        list(tables.comparison(cases.FR1))


def test_no_other_part_repeats_a_compared_run_and_so_breaks_its_sitting():
    every = [(who.label, id(source)) for part in plan.RUN_PARTS for _, its in plan.runs(part) for who, source in its]
    assert len(every) == len(set(every))


@pytest.mark.thorough
def test_a_program_whose_recording_is_missing_leaves_no_old_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(standalone, "CACHE", tmp_path)
    monkeypatch.delenv("PLANESLAM_DATA", raising=False)
    program = plan.loop_trials("intel")
    (tmp_path / "standalone").mkdir()
    (tmp_path / "standalone/loops-intel.json").write_text('{"auto_true": 3}')
    assert program.figures() == {"auto_true": 3}
    with pytest.raises(NotMeasuredError, match="PLANESLAM_DATA"):
        program.measure()
    with pytest.raises(NotMeasuredError):
        program.figures()


@pytest.mark.parametrize(("peer", "before_the_end"), [("KISS-ICP", 0.0), ("GenZ-ICP", 0.05), ("RKO-LIO", 0.0)])
@pytest.mark.parametrize("end", [0.0, 0.1])
def test_a_peers_pose_is_stamped_at_the_instant_that_it_deskews_to(peer, before_the_end, end):
    sweep = {"stamp": np.array(50.0), "points": np.ones((11, 3)), "times": np.linspace(end - 0.1, end, 11)}
    assert peer_process.pose_stamp(peer, sweep) == pytest.approx(50 + end - before_the_end)


@pytest.mark.thorough
@pytest.mark.parametrize("peer", cases.OFFICE_VLP16.voxels)
def test_a_real_peers_poses_fit_the_truth_best_at_the_stamps_that_we_give_them(peer):
    if not (peers.CACHE / "peers" / peers.REQUIREMENTS.name).exists():
        pytest.skip("needs the peers' environment, which `make bench` makes")
    route = Route(((-3, 2.5), Rest(1), (-6, 2.5), (-6, 5.7), (-2.5, 5.7), (-2.5, 2.5)), speed=1.3)
    office = simulate("office-vlp16")
    sensors = Vlp16(rings=32, firings=450), office.sensors[1]
    simulation = replace(office, route=route, building=replace(office.building, people=()), sensors=sensors)
    result = peers.track(peer, 0.25, 30, simulation.measurements())
    rows, truth = [pose.to_row(each) for each in np.array(result["poses"])], simulation.truth()
    shifts = np.arange(-0.1, 0.101, 0.005)
    errors = [trajectory_errors(np.c_[np.add(result["stamps"], shift), rows], truth).ate_rmse for shift in shifts]
    assert abs(shifts[np.argmin(errors)]) < 0.025  # half the step from a sweep's middle to its end


def test_the_blind_corridor_shows_nothing_that_faces_along_it_and_the_other_does():
    def facing_along(name):
        simulation = cases.out_of_true(cases.ideal(name, 1))
        lidar, tracer = simulation.sensors[0], Tracer(simulation.building)
        angles = np.radians(np.arange(0, 360, 0.1))
        beams = np.c_[np.cos(angles), np.sin(angles), np.zeros(len(angles))]
        for x in np.arange(11.0, 26.0):
            distances, cosines = tracer.cast(np.array([x, 0, 1.3]), beams, 0.0)
            yield np.sum((distances < lidar.max_range) & (np.abs(cosines - np.abs(beams[:, 1])) > 0.1))

    assert not any(facing_along("blind-vlp16"))
    assert np.count_nonzero(list(facing_along("corridor-vlp16"))) > 10


@pytest.mark.parametrize(("rig", "pose_delay"), [("kinect", 0.0), ("vlp16", -0.05), ("laser", 0.0)])
def test_a_frame_is_paired_with_its_own_pose_and_is_late_without_one(rig, pose_delay):
    stamps = 1000 + np.arange(4) / replays.RIGS[rig].sensor.rate
    frames, poses = np.c_[stamps, stamps], np.c_[stamps + pose_delay, stamps + np.array([0.01, 0.02, 0, 0.3])]
    delays = replays.latencies(replays.RIGS[rig], frames, poses[[0, 1, 3]])
    assert delays == pytest.approx([0.01, 0.02, np.inf, 0.3])
