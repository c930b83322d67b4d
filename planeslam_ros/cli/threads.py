"""Keeping the numerical libraries to one thread."""

import os

_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def hold_blas() -> None:
    """Call before NumPy is imported. Our matrices are small: more threads only spin, and make sums unrepeatable."""
    for name in _VARIABLES:
        os.environ.setdefault(name, "1")
