"""Seeded properties of rigid transforms, with SciPy as the referee."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.rotation_kernels import nudge_in_place, skew

RNG = np.random.default_rng(0)
AXES = Rotation.random(60, random_state=0).apply([1.0, 0.0, 0.0])
TURNS = AXES * np.r_[0.0, 1e-12, 1e-6, 0.099, 0.101, np.pi - 1e-9, RNG.uniform(0, np.pi, 54)][:, None]
POSES = [pose.from_vector(np.r_[RNG.normal(0, 5, 3), turn]) for turn in TURNS]
PAIRS = list(zip(POSES, POSES[7:], strict=False))


def test_rotation_vectors_and_quaternions_agree_with_scipy():
    for turn in TURNS:
        rotation = Rotation.from_rotvec(turn)
        assert_allclose(pose.exp(turn), rotation.as_matrix(), atol=1e-12)
        assert_allclose(pose.log(rotation.as_matrix()), turn, atol=1e-8)
        assert_allclose(pose.rotation_from_quaternion(-3 * rotation.as_quat()), rotation.as_matrix(), atol=1e-12)


def test_poses_survive_rows_vectors_and_inversion():
    for placed in POSES:
        assert_allclose(pose.from_row(pose.to_row(placed)), placed, atol=1e-12)
        assert_allclose(pose.from_vector(pose.to_vector(placed)), placed, atol=1e-8)
        assert_allclose(pose.inverse(placed) @ placed, np.eye(4), atol=1e-12)


def test_nudging_undoes_the_difference_singly_and_in_bulk():
    steps = np.array([pose.difference(b, a) for a, b in PAIRS])
    bulk = np.array([a for a, _ in PAIRS])
    nudge_in_place(bulk, steps)
    for (a, b), step, moved in zip(PAIRS, steps, bulk, strict=True):
        assert_allclose(pose.nudged(a, step), b, atol=1e-8)
        assert_allclose(moved, b, atol=1e-8)


def test_differences_and_interpolation_agree_with_scipy_whatever_a_quaternions_sign():
    for a, b in PAIRS:
        turn = Rotation.from_matrix(b[:3, :3]) * Rotation.from_matrix(a[:3, :3]).inv()
        shift = b[:3, 3] - a[:3, 3]
        assert_allclose(pose.difference(b, a), np.r_[shift, turn.as_rotvec()], atol=1e-8)
        assert_allclose(a @ pose.between(a, b), b, atol=1e-11)
        rows = pose.to_row(a), pose.to_row(b) * np.r_[1, 1, 1, -1, -1, -1, -1]
        assert_allclose(pose.lengths_between_rows(*rows), (np.linalg.norm(shift), turn.magnitude()), atol=1e-8)
        expected = pose.make((turn**0.3).as_matrix() @ a[:3, :3], a[:3, 3] + 0.3 * shift)
        assert_allclose(pose.interpolate_rows(*rows, 0.3), expected, atol=1e-8)


def test_a_skew_matrix_gives_the_cross_product():
    for a, b in pairwise(AXES):
        assert_allclose([pose.skew(a) @ b, skew(a.copy()) @ b], [np.cross(a, b)] * 2, atol=1e-15)


def test_rows_compose_as_matrices_do():
    for a, b in PAIRS:
        assert_allclose(pose.from_row(pose.compose_rows(a, pose.to_row(b)[None])[0]), a @ b, atol=1e-11)


def test_the_adjoint_moves_a_small_step_between_frames():
    for placed in POSES:
        step = RNG.normal(0, 1e-6, 6)
        moved = pose.to_vector(placed @ pose.from_vector(step) @ pose.inverse(placed))
        assert_allclose(pose.adjoint(placed) @ step, moved, atol=1e-9)


@pytest.mark.parametrize("opposite", [False, True])
def test_the_shortest_arc_turns_one_direction_into_the_other(opposite):
    for start, other in pairwise(AXES):
        end = -start if opposite else other
        arc = pose.shortest_arc(2 * start, end)
        assert_allclose(arc @ start, end, atol=1e-9)
        assert np.linalg.norm(pose.log(arc)) == pytest.approx(np.arccos(np.clip(start @ end, -1, 1)), abs=1e-6)
