import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation
from support import pose_files
from support.bag_files import write_bag
from support.damage import EFFORT, count_refusals
from support.pose_files import EUROC, W_FIRST, events, walk

from planeslam_ros.cli.main import main
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.results import error_plot, evaluation, scores
from planeslam_ros.results.files import write_trajectory

RATE = 20


def wander(seed, count=200, jitter=0.0, frame=None):
    """A smooth path, perhaps with noise on it and in another frame."""
    rng, noise = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    times = np.arange(count) / RATE
    states = rng.uniform(0.3, 2, 6) * np.sin(times[:, None] * rng.uniform(0.2, 0.6, 6) + rng.uniform(0, 6, 6))
    poses = [pose.from_vector(state) for state in states + noise.normal(0, jitter, states.shape)]
    return np.c_[1.3e9 + times, [pose.to_row(placed if frame is None else frame @ placed) for placed in poses]]


def relations_of(rows, pairs):
    table = []
    for first, second in pairs:
        motion = pose.inverse(pose.from_row(rows[first, 1:])) @ pose.from_row(rows[second, 1:])
        table.append([*rows[[first, second], 0], *motion[:3, 3], *Rotation.from_matrix(motion[:3, :3]).as_euler("xyz")])
    return np.array(table)


@pytest.mark.parametrize("seed", range(3))
def test_ate_and_rpe_are_evos(tmp_path, seed):
    metrics = pytest.importorskip("evo.core.metrics")
    from evo.tools import file_interface

    paths = tmp_path / "estimate.tum", tmp_path / "truth.tum"
    write_trajectory(paths[0], wander(seed, jitter=0.03, frame=pose.from_vector(np.array([5, -2, 1, 0.3, 0.2, 2.0]))))
    write_trajectory(paths[1], wander(seed))
    estimate, truth = map(file_interface.read_tum_trajectory_file, paths)
    estimate.align(truth)

    def scored(metric):
        metric.process_data((truth, estimate))
        return metric.get_all_statistics()

    ate = scored(metrics.APE(metrics.PoseRelation.translation_part))
    ours = evaluation.evaluate_files(*paths)
    assert (ours.ate_rmse, ours.ate_mean, ours.ate_max) == pytest.approx((ate["rmse"], ate["mean"], ate["max"]))
    for found, relation in ((ours.rpe_translation, "translation_part"), (ours.rpe_rotation_deg, "rotation_angle_deg")):
        rpe = metrics.RPE(metrics.PoseRelation[relation], RATE, metrics.Unit.frames, all_pairs=True)
        assert found == pytest.approx(scored(rpe)["rmse"])


def test_the_denser_trajectory_is_interpolated_whichever_it_is():
    rows = wander(0)
    for estimate, reference in ((rows[::2], rows[1::10]), (rows[1::10], rows[::2])):
        errors = evaluation.trajectory_errors(estimate, reference)
        assert errors.poses == 20
        assert errors.ate_max < 0.002


def test_a_gap_in_the_reference_is_not_bridged():
    rows = wander(0)
    errors = evaluation.trajectory_errors(rows[::2], np.delete(rows, np.s_[60:140], axis=0))
    assert (errors.poses, errors.total) == (60, 100)
    assert errors.ate_max < 1e-9


def test_a_mirror_image_is_not_aligned_away():
    rows = wander(1)
    assert evaluation.trajectory_errors(rows * [1, -1, 1, 1, 1, 1, 1, 1], rows).ate_rmse > 0.01


def test_a_run_shorter_than_a_second_has_no_rpe():
    assert "none" in evaluation.trajectory_errors(wander(0, 10), wander(0, 10)).lines()[1]


def test_relations_are_told_by_content_and_scored_on_rows_in_any_order(tmp_path):
    rows = wander(2)
    table = relations_of(rows, [(k, (k + 37) % 200) for k in range(0, 200, 5)])
    table[:, 2] += 0.03
    table[:, 7] += np.radians(2.0)
    table[0, 0] -= 1000
    np.savetxt(tmp_path / "reference.txt", table, fmt="%.7f")
    write_trajectory(tmp_path / "estimate.tum", np.random.default_rng(0).permutation(rows))
    errors = evaluation.evaluate_files(tmp_path / "estimate.tum", tmp_path / "reference.txt")
    assert (errors.covered, errors.total) == (39, 40)
    assert (errors.translation, errors.rotation_deg) == pytest.approx((0.03, 2.0), abs=1e-4)


def test_stamps_of_another_clock_are_named():
    with pytest.raises(PlaneslamError, match="one clock"):
        evaluation.trajectory_errors(wander(0), wander(0) + np.eye(8)[0] * 1000)


def test_rows_that_are_no_poses_are_refused(tmp_path):
    write_trajectory(tmp_path / "euler.txt", wander(0) * [1, 1, 1, 1, 3, 3, 3, 3])
    with pytest.raises(PlaneslamError, match=r"euler\.txt.*unit quaternion"):
        evaluation.read_trajectory(tmp_path / "euler.txt")


def test_damaged_files_give_a_finite_score_or_a_clear_error(tmp_path):
    good, damaged = tmp_path / "good.tum", tmp_path / "damaged.tum"
    write_trajectory(good, wander(0, 30))

    def score(content):
        damaged.write_bytes(content)
        assert np.isfinite(evaluation.evaluate_files(damaged, good).ate_rmse)

    assert 0 < count_refusals(score, good.read_bytes(), 25) < 15 * EFFORT


def test_euroc_and_kitti_files_score_as_in_evo(tmp_path):
    metrics = pytest.importorskip("evo.core.metrics")
    from evo.tools import file_interface

    euroc, kitti = tmp_path / "data.csv", tmp_path / "00.txt"
    euroc.write_text(pose_files.table(wander(0, 50), "{ns},{x},{y},{z},{qw},{qx},{qy},{qz}" + ",0" * 9, EUROC))
    write_trajectory(kitti, wander(0, 50, jitter=0.03))
    file_interface.write_kitti_poses_file(kitti, file_interface.read_tum_trajectory_file(kitti))
    truth, estimate = file_interface.read_euroc_csv_trajectory(euroc), file_interface.read_kitti_poses_file(kitti)
    estimate.align(truth)
    ate = metrics.APE(metrics.PoseRelation.translation_part)
    rpe = metrics.RPE(metrics.PoseRelation.rotation_angle_deg, RATE, metrics.Unit.frames, all_pairs=True)
    for metric in (ate, rpe):
        metric.process_data((truth, estimate))
    ours = evaluation.evaluate_files(kitti, euroc)
    assert [ours.ate_rmse, ours.rpe_rotation_deg] == pytest.approx([m.get_all_statistics()["rmse"] for m in (ate, rpe)])


def test_w_first_without_a_heading_is_warned_of_and_a_sound_pair_is_not(tmp_path):
    estimate, reference = tmp_path / "estimate.tum", tmp_path / "reference.txt"
    write_trajectory(estimate, wander(0, 60, jitter=0.003))
    reference.write_text(pose_files.table(wander(0, 60), W_FIRST))
    (warning,) = evaluation.evaluate(estimate, reference).warnings
    assert warning.startswith(f"{reference} is read as `qx qy qz qw`")
    write_trajectory(reference, wander(0, 60))
    assert evaluation.evaluate(estimate, reference).warnings == ()


def test_the_command_chooses_topics_by_its_flags_and_tells_what_it_skips(tmp_path, capsys):
    rows = walk()
    off = rows + np.outer(np.arange(30) % 2, np.eye(8)[3]) / 5  # every other pose is 0.2 m higher
    off[[4, 5], 1] = np.nan
    sent = sorted([*events("Odometry", off, "/odom"), *events("PoseStamped", rows, "/truth")], key=lambda each: each[0])
    command = ["eval", *[str(write_bag(tmp_path / "bag", sent))] * 2, "--estimate-topic", "/odom"]
    assert main(command) == 1
    assert "give --reference-topic with one of /odom, /truth" in capsys.readouterr().err
    assert main([*command, "--reference-topic", "truth"]) == 0
    said = capsys.readouterr()
    assert float(said.out.split()[1]) == pytest.approx(0.1, abs=0.001)
    assert "over 28 of 28 poses" in said.out
    assert said.err.startswith("warning: /odom in") and "skipped 2 of 30 poses; the first is pose 5" in said.err


def test_the_plot_shows_both_paths_in_one_frame_and_the_error_over_time(tmp_path, capsys):
    truth = wander(0)
    estimate = wander(0, jitter=0.01, frame=pose.planar(5.0, -2.0, 1.0))
    errors, comparison = scores.compare_trajectories(np.delete(estimate, np.s_[60:100], axis=0), truth)
    paths, over_time = error_plot.draw(comparison, "").axes
    true, found = (line.get_xydata() for line in paths.lines[:2])
    widest = np.sort(np.argsort(np.ptp(truth[:, 1:4], axis=0))[1:])
    np.testing.assert_allclose(true[:60], truth[:60, 1:4][:, widest])
    assert 0.01 < np.nanmax(np.abs(found - true)) < 0.05
    seconds, metres = over_time.lines[0].get_data()
    assert np.flatnonzero(np.isnan(metres)).tolist() == [60]
    assert (seconds[-1], np.sqrt(np.nanmean(metres**2))) == pytest.approx((199 / RATE, errors.ate_rmse))

    write_trajectory(tmp_path / "trajectory.tum", truth)
    np.savetxt(tmp_path / "a.relations", relations_of(truth, [(0, 9), (5, 30)]))
    command = ["eval", str(tmp_path), str(tmp_path / "a.relations"), "--plot"]
    assert main([*command, str(tmp_path / "plot.PNG")]) == 0
    assert Image.open(tmp_path / "plot.PNG").size == (1320, 550)
    assert main([*command, str(tmp_path / "trajectory.tum")]) == 1
    assert "end its name in .png" in capsys.readouterr().err
