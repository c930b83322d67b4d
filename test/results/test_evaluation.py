import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.results import evaluation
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


def test_damaged_files_give_a_score_or_a_clear_error(tmp_path):
    good, damaged, rng = tmp_path / "good.tum", tmp_path / "damaged.tum", np.random.default_rng(0)
    write_trajectory(good, wander(0, 30))
    outcomes = set()
    for _ in range(60):
        data = np.frombuffer(good.read_bytes(), np.uint8).copy()
        data[rng.integers(len(data), size=2)] = rng.choice(list(b"0123456789e-. \n"), 2)
        damaged.write_bytes(data.tobytes())
        try:
            outcomes.add(bool(np.isfinite(evaluation.evaluate_files(damaged, good).ate_rmse)))
        except PlaneslamError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
