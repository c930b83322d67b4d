"""The few messages that come or go hundreds of times a second, as CDR's bytes.

rclpy makes a Python object of every field of a message, which costs far more than what the nodes then do with it.
"""

import math
import struct
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.sensors.measurements import ImuSample

_LITTLE_ENDIAN = b"\x00\x01\x00\x00"  # CDR's own header; alignment is counted from its end
_START = len(_LITTLE_ENDIAN)
AFTER_STAMP = slice(_START + 8, None)  # of a message that begins with a header
_IMU_NUMBERS = 37  # the orientation, the rate and the force, each with its covariance


class TfLink(NamedTuple):
    """A TransformStamped. `row` is x y z qx qy qz qw."""

    stamp: float
    parent: str
    child: str
    row: tuple[float, ...]


class Reader:
    """Takes a message's fields in their order."""

    def __init__(self, serialised: bytes) -> None:
        self._data = serialised
        self._order = "<" if serialised[1:2] == b"\x01" else ">"
        self._at = _START

    def header(self) -> tuple[float, str]:
        """The stamp and the frame."""
        whole, nanoseconds = self._take("iI", 4, 8)
        return whole + nanoseconds * 1e-9, self.frame()

    def frame(self) -> str:
        """A string, without the leading slash of ROS 1."""
        length = self.count()
        return str(self._take(f"{length}s", 1, length)[0][:-1], "utf-8", "replace").lstrip("/")

    def count(self) -> int:
        """The length of a sequence."""
        return int(self._take("I", 4, 4)[0])

    def floats(self, count: int) -> tuple[float, ...]:
        """So many float64."""
        return self._take(f"{count}d", 8, 8 * count)

    def _take(self, form: str, alignment: int, size: int) -> tuple:
        start = self._at + (_START - self._at) % alignment
        self._at = start + size
        if self._at > len(self._data):
            raise PlaneslamError("a message is cut short; mend its publisher")
        return struct.unpack_from(self._order + form, self._data, start)


class Writer:
    """Puts a message's fields in their order. Each method returns the writer."""

    def __init__(self) -> None:
        self._parts: list[bytes | memoryview] = [_LITTLE_ENDIAN]
        self._size = 0

    def header(self, stamp: float, frame: str) -> "Writer":
        """A Header."""
        return self._put(struct.pack("<iI", *split_stamp(stamp)), 4).string(frame)

    def string(self, text: str) -> "Writer":
        """A string."""
        return self.octets(text.encode() + b"\0")

    def count(self, number: int) -> "Writer":
        """A uint32, such as the length of a sequence."""
        return self._put(struct.pack("<I", number), 4)

    def flag(self, is_set: bool) -> "Writer":
        """A bool or a uint8."""
        return self._put(bytes([is_set]), 1)

    def octets(self, content: bytes | memoryview) -> "Writer":
        """A sequence of uint8."""
        return self.count(len(content))._put(content, 1)

    def floats(self, values: Sequence[float]) -> "Writer":
        """float64, one after the other."""
        return self._put(struct.pack(f"<{len(values)}d", *values), 8)

    def done(self) -> bytes:
        """The message, as a publisher takes it."""
        return b"".join((*self._parts, bytes(-self._size % 4)))

    def _put(self, content: bytes | memoryview, alignment: int) -> "Writer":
        padding = -self._size % alignment
        self._parts += bytes(padding), content
        self._size += padding + len(content)
        return self


def split_stamp(stamp: float) -> tuple[int, int]:
    """Whole seconds and nanoseconds."""
    whole = math.floor(stamp)
    return whole, min(round((stamp - whole) * 1e9), 10**9 - 1)


def read_imu(serialised: bytes) -> tuple[float, str, tuple[float, ...]]:
    """An Imu's stamp, its frame, and the numbers that `imu_sample` takes."""
    reader = Reader(serialised)
    stamp, frame = reader.header()
    numbers = reader.floats(_IMU_NUMBERS)
    return stamp, frame, numbers[:5] + numbers[13:17] + numbers[25:29]


def write_imu(sample: ImuSample, frame: str) -> bytes:
    """An Imu. A sample without an orientation says so by its covariance."""
    numbers = [0.0] * _IMU_NUMBERS
    numbers[:5] = (0.0, 0.0, 0.0, 1.0, -1.0) if sample.orientation is None else (*sample.orientation.tolist(), 0.0)
    numbers[13:16] = sample.gyro.tolist()
    numbers[25:28] = sample.accel.tolist()
    return Writer().header(sample.stamp, frame).floats(numbers).done()


def write_image(stamp: float, frame: str, pixels: NDArray[Any], encoding: str) -> bytes:
    """An Image, with one copy of its pixels."""
    height, width = pixels.shape[:2]
    writer = Writer().header(stamp, frame).count(height).count(width).string(encoding)
    content = np.ascontiguousarray(pixels).reshape(-1).view(np.uint8).data
    return writer.flag(sys.byteorder == "big").count(pixels[0].nbytes).octets(content).done()


def read_links(serialised: bytes) -> list[TfLink]:
    """Those of a TFMessage."""
    reader = Reader(serialised)
    return [TfLink(*reader.header(), reader.frame(), reader.floats(7)) for _ in range(reader.count())]


def write_links(links: Sequence[TfLink]) -> bytes:
    """A TFMessage."""
    writer = Writer().count(len(links))
    for link in links:
        writer.header(link.stamp, link.parent).string(link.child).floats(link.row)
    return writer.done()
