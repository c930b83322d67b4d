"""The one way in which hot loops are compiled.

Kernels do not check bounds, so their callers check shapes. Numba compiles again for every new dtype, layout or
write flag: hand kernels C-contiguous, writable arrays of one dtype.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
Real = Any
"""A number inside a kernel, float32 or float64 as its caller has it."""

# Sums may be reordered, so that loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep the machine code on disk."""
    return cast(Function, numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function))
