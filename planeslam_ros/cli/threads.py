"""Keeping the numerical libraries to one thread, and to the memory that they use."""

import os

_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def hold_blas() -> None:
    """Call before NumPy is imported. Our matrices are small: more threads only spin, and make sums unrepeatable."""
    for name in _VARIABLES:
        os.environ.setdefault(name, "1")
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")  # else the unwritten parts of a large grid take memory too
