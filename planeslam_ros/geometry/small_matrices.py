"""Linear algebra on small matrices, for use inside kernels. At these sizes calling LAPACK costs more than its work."""

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Floats

XYZ = slice(0, 3)  # the rows and columns of a rotation, as in a pose
MAX_SWEEPS = 30  # of Jacobi's method, which converges quadratically and needs about five
NEGLIGIBLE = 1e-32  # the square of an entry off the diagonal, over the product of the two on it: rounding alone


@kernel
def product(left: Floats, right: Floats) -> Floats:
    """`left @ right`. Zeros in `left` cost nothing."""
    result = np.zeros((left.shape[0], right.shape[1]))
    for k in range(left.shape[1]):  # outermost, so that a large `right` is read once
        for i in range(left.shape[0]):
            if left[i, k] != 0:
                _add_scaled(result[i], left[i, k], right[k])
    return result


@kernel
def times(matrix: Floats, vector: Floats) -> Floats:
    """`matrix @ vector`."""
    result = np.zeros(len(matrix))
    for i in range(len(matrix)):
        for j in range(len(vector)):
            result[i] += matrix[i, j] * vector[j]
    return result


@kernel
def transposed(matrix: Floats) -> Floats:
    """A copy of `matrix.T`."""
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@kernel
def propagated(jacobian: Floats, covariance: Floats) -> Floats:
    """J P J', of a symmetric P."""
    return product(jacobian, transposed(product(jacobian, covariance)))


@kernel
def diagonal(size: int, value: float) -> Floats:
    """The identity times a number."""
    matrix = np.zeros((size, size))
    for i in range(size):
        matrix[i, i] = value
    return matrix


@kernel
def block(matrix: Floats, rows: slice, columns: slice) -> Floats:
    """A copy of `matrix[rows, columns]`. The slices name their start and their stop."""
    result = np.empty((rows.stop - rows.start, columns.stop - columns.start))
    for i in range(result.shape[0]):
        for j in range(result.shape[1]):
            result[i, j] = matrix[rows.start + i, columns.start + j]
    return result


@kernel
def add_block(matrix: Floats, rows: slice, columns: slice, factor: float, added: Floats) -> None:
    """`matrix[rows, columns] += factor * added`, which numba itself takes seconds to compile."""
    for i in range(added.shape[0]):
        for j in range(added.shape[1]):
            matrix[rows.start + i, columns.start + j] += factor * added[i, j]


@kernel
def eigh_in_place(matrix: Floats, values: Floats, axes: Floats) -> None:
    """A symmetric matrix's eigenvalues, rising, and eigenvectors as columns, by Jacobi's rotations. It is spoilt."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            axes[i, j] = 1.0 if i == j else 0.0
    for _ in range(MAX_SWEEPS):
        is_diagonal = True
        for p in range(size):
            for q in range(p + 1, size):
                off = matrix[p, q]
                if not off * off > NEGLIGIBLE * abs(matrix[p, p] * matrix[q, q]):
                    continue
                is_diagonal = False
                half_gap = (matrix[q, q] - matrix[p, p]) / 2
                root = np.sqrt(half_gap * half_gap + off * off)
                tangent = off / (half_gap + root if half_gap >= 0 else half_gap - root)
                cosine = 1 / np.sqrt(1 + tangent * tangent)
                sine = tangent * cosine
                matrix[p, p] -= tangent * off
                matrix[q, q] += tangent * off
                matrix[p, q] = matrix[q, p] = 0.0
                for k in range(size):
                    if k != p and k != q:
                        at_p, at_q = matrix[k, p], matrix[k, q]
                        matrix[k, p] = matrix[p, k] = cosine * at_p - sine * at_q
                        matrix[k, q] = matrix[q, k] = sine * at_p + cosine * at_q
                    at_p, at_q = axes[k, p], axes[k, q]
                    axes[k, p] = cosine * at_p - sine * at_q
                    axes[k, q] = sine * at_p + cosine * at_q
        if is_diagonal:
            break
    for i in range(size):
        values[i] = matrix[i, i]
        for j in range(i, 0, -1):
            if values[j] < values[j - 1]:
                values[j], values[j - 1] = values[j - 1], values[j]
                for k in range(size):
                    axes[k, j], axes[k, j - 1] = axes[k, j - 1], axes[k, j]


@kernel
def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """As NumPy's."""
    values, axes = np.empty(len(matrix)), np.empty(matrix.shape)
    eigh_in_place(matrix.copy(), values, axes)
    return values, axes


@kernel
def generalised_eigh(matrix: Floats, metric: Floats) -> tuple[Floats, Floats]:
    """As SciPy's `eigh` of two matrices, but with the vectors as rows. Each has a length of 1 in the metric."""
    whitening = diagonal(len(metric), 1.0)
    whiten_in_place(metric.copy(), whitening)
    values, axes = eigh(propagated(whitening, matrix))
    return values, product(transposed(axes), whitening)


@kernel
def inverse(matrix: Floats) -> Floats:
    """By Gauss and Jordan, with pivoting. That of a singular matrix is not finite."""
    size = len(matrix)
    rest, result = matrix.copy(), diagonal(size, 1.0)
    for i in range(size):
        pivot = i
        for row in range(i + 1, size):
            if abs(rest[row, i]) > abs(rest[pivot, i]):
                pivot = row
        scale = 1 / rest[pivot, i]
        for j in range(size):
            rest[pivot, j], rest[i, j] = rest[i, j], rest[pivot, j] * scale
            result[pivot, j], result[i, j] = result[i, j], result[pivot, j] * scale
        for row in range(size):
            if row != i:
                factor = rest[row, i]
                for j in range(size):
                    rest[row, j] -= factor * rest[i, j]
                    result[row, j] -= factor * result[i, j]
    return result


@kernel
def solve(matrix: Floats, vector: Floats) -> Floats:
    """As NumPy's, for a vector."""
    return times(inverse(matrix), vector)


@kernel
def whiten_in_place(covariance: Floats, rows: Floats) -> None:
    """Replace the rows by L^-1 times them, where L L' is the covariance. L takes the place of its lower half."""
    for i in range(len(covariance)):
        for j in range(i + 1):
            rest = covariance[i, j]
            for k in range(j):
                rest -= covariance[i, k] * covariance[j, k]
            covariance[i, j] = np.sqrt(rest) if i == j else rest / covariance[j, j]
        for j in range(i):
            _add_scaled(rows[i], -covariance[i, j], rows[j])
        scale = 1 / covariance[i, i]
        for k in range(rows.shape[1]):
            rows[i, k] *= scale


@kernel
def _add_scaled(row: Floats, factor: float, other: Floats) -> None:
    if factor != 0:
        for k in range(len(row)):
            row[k] += factor * other[k]
