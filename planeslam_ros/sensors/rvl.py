"""Wilson's run-length, variable-length code for depth images (RVL), as compressedDepth frames it."""

import struct

import numpy as np
from numpy.typing import NDArray

from planeslam_ros import limits
from planeslam_ros.compiled import kernel
from planeslam_ros.errors import PlaneslamError

_SIZE = struct.Struct("<II")


def decode_rvl(payload: memoryview) -> NDArray[np.uint16]:
    """The image in a count of columns, a count of rows and then 32-bit words."""
    if len(payload) >= _SIZE.size:
        columns, rows = _SIZE.unpack_from(payload)
        limits.IMAGE.check(max(columns * rows, columns, rows), "an RVL image")
        words = np.frombuffer(payload, "<u4", (len(payload) - _SIZE.size) // 4, _SIZE.size).astype(np.uint32)
        pixels = np.zeros(rows * columns, np.uint16)
        if _expand(words, pixels):
            return pixels.reshape(rows, columns)
    raise PlaneslamError("an RVL depth image is damaged")


@kernel
def _expand(words: NDArray[np.uint32], pixels: NDArray[np.uint16]) -> bool:
    """Fill zeroed pixels from runs of: a count of holes, a count of values, and each value's zigzag difference.

    A number is made of nibbles, read from a word's top: three bits, lowest first, under a flag that more follow.
    Every index is checked here, since the data chooses it.
    """
    filled = previous = number = shift = 0
    values_left = -1  # -1 while the count of holes is due, 0 while the count of values is
    for place in range(8 * len(words)):
        if filled == len(pixels):
            break
        nibble = int(np.int64(words[place >> 3]) >> (28 - 4 * (place & 7))) & 15
        number |= (nibble & 7) << shift
        shift += 3
        if shift > 33:
            return False
        if nibble & 8:
            continue
        if values_left > 0:
            previous += (number >> 1) ^ -(number & 1)
            pixels[filled] = previous & 0xFFFF
            filled += 1
            values_left = values_left - 1 if values_left > 1 else -1
        elif number > len(pixels) - filled:
            return False
        elif values_left < 0:
            filled, values_left = filled + number, 0
        else:
            values_left = number if number else -1
        number = shift = 0
    return filled == len(pixels)
