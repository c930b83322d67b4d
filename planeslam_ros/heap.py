"""The process's memory: giving it back to the system, and collecting garbage without long pauses."""

import ctypes
import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager

MAX_COLLECTION_SECONDS = 0.015  # for which Python's garbage collector may stop every thread: half a frame at 30 Hz
MAX_REUSED_BYTES = 8 << 20  # of one buffer: a cloud of 128 rings
OBJECTS_A_RARE_COLLECTION = 200_000  # new ones between two; compiling makes garbage, so there is a limit
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's malloc.h


def trim() -> None:
    """It takes some milliseconds, and does nothing with another C library."""
    if (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is not None:
        malloc_trim(0)


def reuse_buffers() -> None:
    """Keep a frame's freed buffers for the next, or every page of each image is faulted in anew."""
    if (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)) is not None:
        mallopt(_M_MMAP_THRESHOLD, MAX_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * MAX_REUSED_BYTES)


@contextmanager
def rare_collections() -> Iterator[None]:
    """For importing and for loading kernels, which make many objects and keep nearly all."""
    thresholds = gc.get_threshold()
    gc.set_threshold(OBJECTS_A_RARE_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def short_collections(max_seconds: float = MAX_COLLECTION_SECONDS) -> Iterator[None]:
    """Keep the collector from walking long-lived objects again and again: numba's at first, and later a large map's.

    What survives a long collection is frozen. It is still freed with its last reference, unless it is part of a cycle.
    """
    started = 0.0

    def freeze_after_long_one(phase: str, _info: dict[str, int]) -> None:
        nonlocal started
        if phase == "start":
            started = time.thread_time()
        elif time.thread_time() - started > max_seconds:
            gc.freeze()

    gc.freeze()
    gc.callbacks.append(freeze_after_long_one)
    try:
        yield
    finally:
        gc.callbacks.remove(freeze_after_long_one)
        gc.unfreeze()
