"""CDR, the form that a message has on the wire, field by field.

rclpy makes a Python object of every field of a message, which costs far more than what the nodes then do with it. So
the messages that come or go at every frame are read and written as bytes.
"""

import math
import struct
from collections.abc import Sequence
from functools import lru_cache

from planeslam_ros.errors import PlaneslamError

_LITTLE_ENDIAN = b"\x00\x01\x00\x00"  # CDR's own header; alignment is counted from its end
_START = len(_LITTLE_ENDIAN)
AFTER_STAMP = slice(_START + 8, None)  # of a message that begins with a header
_CUT_SHORT = "a message is cut short; mend its publisher"


class Reader:
    """Takes a message's fields in their order."""

    def __init__(self, serialised: bytes) -> None:
        self._data = serialised
        self._order = "<" if serialised[1:2] == b"\x01" else ">"
        self._at = _START

    def header(self) -> tuple[float, str]:
        """The stamp and the frame."""
        return self.stamp(), self.frame()

    def stamp(self) -> float:
        """A Time, in seconds."""
        whole, nanoseconds = self.take("iI")
        return float(whole + nanoseconds * 1e-9)

    def frame(self) -> str:
        """A string, without the leading slash of ROS 1."""
        return self.string().lstrip("/")

    def string(self) -> str:
        """A string."""
        return str(self.octets()[:-1], "utf-8", "replace")

    def octets(self) -> memoryview:
        """A sequence of uint8."""
        (length,) = self.take("I")
        start = self._at
        self._at += length
        if self._at > len(self._data):
            raise PlaneslamError(_CUT_SHORT)
        return memoryview(self._data)[start : self._at]

    def count(self) -> int:
        """A uint32, such as the length of a sequence."""
        return int(self.take("I")[0])

    def floats(self, count: int) -> tuple[float, ...]:
        """So many float64."""
        return self.take(f"{count}d", alignment=8)

    def take(self, form: str, alignment: int = 4) -> tuple:
        """Fields in the notation of `struct`. The alignment is the first one's."""
        start = self._at + (_START - self._at) % alignment
        form = self._order + form
        self._at = start + struct.calcsize(form)
        if self._at > len(self._data):
            raise PlaneslamError(_CUT_SHORT)
        return struct.unpack_from(form, self._data, start)


class Writer:
    """Puts a message's fields in their order. Each method returns the writer."""

    def __init__(self) -> None:
        self._parts: list[bytes | memoryview] = [_LITTLE_ENDIAN]
        self._size = 0

    def header(self, stamp: float, frame: str) -> "Writer":
        """A Header."""
        return self.put(struct.pack("<iI", *split_stamp(stamp)) + _string(frame))

    def stamp(self, stamp: float) -> "Writer":
        """A Time."""
        return self.put(struct.pack("<iI", *split_stamp(stamp)))

    def string(self, text: str) -> "Writer":
        """A string."""
        return self.put(_string(text))

    def counts(self, *numbers: int) -> "Writer":
        """uint32, such as the length of a sequence."""
        return self.put(struct.pack(f"<{len(numbers)}I", *numbers))

    def flag(self, is_set: bool) -> "Writer":
        """A bool or a uint8."""
        return self.put(bytes([is_set]), alignment=1)

    def octets(self, content: bytes | memoryview) -> "Writer":
        """A sequence of uint8."""
        return self.counts(len(content)).put(content)

    def floats(self, values: Sequence[float]) -> "Writer":
        """float64, one after the other."""
        return self.put(struct.pack(f"<{len(values)}d", *values), alignment=8)

    def put(self, content: bytes | memoryview, alignment: int = 4) -> "Writer":
        """Fields that are packed already. The alignment is the first one's."""
        padding = -self._size % alignment
        self._parts += bytes(padding), content
        self._size += padding + len(content)
        return self

    def done(self) -> bytes:
        """The message, as a publisher takes it."""
        return b"".join((*self._parts, bytes(-self._size % 4)))


def split_stamp(stamp: float) -> tuple[int, int]:
    """Whole seconds and nanoseconds."""
    whole = math.floor(stamp)
    return whole, min(round((stamp - whole) * 1e9), 10**9 - 1)


def as_sent(stamp: float) -> float:
    """The stamp as it is read from a message, to the last bit."""
    whole, nanoseconds = split_stamp(stamp)
    return whole + nanoseconds * 1e-9


@lru_cache
def _string(text: str) -> bytes:
    content = text.encode() + b"\0"
    return struct.pack("<I", len(content)) + content
