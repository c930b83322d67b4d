"""The one way in which hot loops are compiled.

Kernels do not check bounds, so their callers check shapes. Numba compiles again for every new dtype, layout or
write flag: hand kernels C-contiguous, writable arrays of one dtype.

Numba is imported with the first kernel, since it takes a process time and memory.
"""

import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

from planeslam_ros import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])
Real = Any
"""A number inside a kernel, float32 or float64 as its caller has it."""

COMPILING = "compiling the kernels for this computer; that takes about a minute, once after each install or upgrade"
COMPILING_AGAIN = (
    "compiling the kernels, which takes about a minute at every start, since no folder can be written to keep them;"
    " set NUMBA_CACHE_DIR to one"
)
# Sums may be reordered, so that loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


class _CompilerWatch:
    """Hears numba's events. Its lock is held, perhaps several times over, while a kernel is compiled or loaded."""

    def __init__(self) -> None:
        self.cpu_seconds = 0.0
        self.tell: Callable[[str], None] | None = None
        self._depth = 0
        self._started = 0.0

    def on_lock(self) -> None:
        if not self._depth:
            self._started = time.process_time()
        self._depth += 1

    def on_unlock(self) -> None:
        self._depth -= 1
        if not self._depth:
            self.cpu_seconds += time.process_time() - self._started

    def on_compile(self) -> None:
        tell, self.tell = self.tell, None
        if tell is not None:
            tell(COMPILING_AGAIN if kernel_cache.folder() is None else COMPILING)


_WATCH = _CompilerWatch()


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep the machine code on disk."""
    numba, folder = _numba(), kernel_cache.folder()
    others = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")  # numba reads it as it wraps the function
    try:
        wrap = numba.njit(cache=folder is not None, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
        return cast(Function, wrap(function))
    finally:
        numba.config.CACHE_DIR = others


def on_first_compilation(tell: Callable[[str], None]) -> None:
    """Have a line said, once, if a kernel has to be compiled."""
    _WATCH.tell = tell


def process_time() -> float:
    """The process's CPU time, less what went into compiling and loading kernels."""
    return time.process_time() - _WATCH.cpu_seconds


@cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, happened: event.Event) -> None:
            (_WATCH.on_compile if happened.kind == "numba:compile" else _WATCH.on_lock)()

        def on_end(self, happened: event.Event) -> None:
            if happened.kind == "numba:compiler_lock":
                _WATCH.on_unlock()

    for kind in ("numba:compile", "numba:compiler_lock"):
        event.register(kind, Listener())
    return numba
