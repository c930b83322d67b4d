"""Gives freed memory back to the system. glibc keeps it otherwise, and one stage's leavings add to the next's peak."""

import ctypes


def trim() -> None:
    """It takes some milliseconds, and does nothing with another C library."""
    if (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is not None:
        malloc_trim(0)
