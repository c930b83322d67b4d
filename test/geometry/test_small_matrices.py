"""The kernels' linear algebra, against NumPy's."""

import numpy as np
import pytest

from planeslam_ros.geometry import small_matrices


@pytest.mark.parametrize("size", [1, 3, 6])
def test_eigenvectors_are_orthonormal_and_give_the_matrix_back_whatever_its_rank_and_scale(size):
    rng = np.random.default_rng(size)
    for rank in rng.integers(0, size + 1, 100):
        root = rng.normal(size=(size, rank)) * 10.0 ** rng.integers(-4, 5, (size, 1)) * (rng.random((size, 1)) < 0.9)
        matrix = root @ root.T
        values, axes = small_matrices.eigh(matrix)
        rounding = 1e-13 * np.abs(matrix).max()
        assert values == pytest.approx(np.linalg.eigvalsh(matrix), abs=rounding)
        assert axes * values @ axes.T == pytest.approx(matrix, abs=rounding)
        assert axes.T @ axes == pytest.approx(np.eye(size), abs=1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_products_inverses_and_whitening_match_numpy(seed):
    rng = np.random.default_rng(seed)
    matrix, rows = rng.normal(size=(6, 6)) * (1 - np.eye(6)), rng.normal(size=(6, 11))
    assert small_matrices.product(matrix, rows) == pytest.approx(matrix @ rows)
    assert small_matrices.inverse(matrix) == pytest.approx(np.linalg.inv(matrix))
    assert small_matrices.solve(matrix, rows[:, 0].copy()) == pytest.approx(np.linalg.solve(matrix, rows[:, 0]))
    assert small_matrices.times(rows, rows[0]) == pytest.approx(rows @ rows[0])
    covariance = matrix @ matrix.T + np.eye(6)
    assert small_matrices.propagated(small_matrices.transposed(rows), covariance) == pytest.approx(
        rows.T @ covariance @ rows
    )
    expected = np.linalg.solve(np.linalg.cholesky(covariance), rows)
    small_matrices.whiten_in_place(covariance, rows)
    assert rows == pytest.approx(expected)


def test_blocks_are_read_and_added_as_by_slices():
    matrix, rows, columns = np.random.default_rng(0).normal(size=(7, 9)), slice(2, 5), slice(4, 7)
    assert (small_matrices.block(matrix, rows, columns) == matrix[rows, columns]).all()
    expected = matrix.copy()
    expected[rows, columns] -= 6 * np.eye(3)
    small_matrices.add_block(matrix, rows, columns, -2.0, small_matrices.diagonal(3, 3.0))
    assert (matrix == expected).all()


@pytest.mark.parametrize("size", [1, 3, 6])
def test_generalised_eigenvectors_whiten_the_metric_and_make_the_matrix_diagonal(size):
    rng = np.random.default_rng(size)
    for root, other in rng.normal(size=(20, 2, size, size + 2)):
        matrix, metric = other @ other.T - np.eye(size), root @ root.T
        values, rows = small_matrices.generalised_eigh(matrix, metric)
        assert rows @ metric @ rows.T == pytest.approx(np.eye(size), abs=1e-9)
        assert rows @ matrix @ rows.T == pytest.approx(np.diag(np.sort(values)), abs=1e-8)
