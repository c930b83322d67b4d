"""Tables of floats as PointCloud2."""

import struct
from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Bytes, Floats
from planeslam_ros.nodes.base.cdr import Reader, Writer
from planeslam_ros.nodes.base.upstream import create_cloud, dtype_from_fields

_MAX_VALUE = 1e9  # in any unit; no measurement is larger, and squares of such still fit a float32


class Table:
    """One layout of records: the fields in order, each with its count of numbers."""

    def __init__(self, number: type[np.floating], **counts: int) -> None:
        self._number = np.dtype(number)
        self.fields = []
        self.width = 0
        kind = PointField.FLOAT32 if number is np.float32 else PointField.FLOAT64
        for name, count in counts.items():
            offset = self.width * self._number.itemsize
            self.width += count
            self.fields.append(PointField(name=name, offset=offset, datatype=kind, count=count))
        self._record = dtype_from_fields(self.fields)
        self._form, self._layout = _layout(self.fields, self._record.itemsize)
        self._packed_layout = struct.pack(f"<{self._form}", *self._layout)

    def cloud(self, header: Header, rows: Floats) -> PointCloud2:
        """(N, width) rows as a message."""
        return create_cloud(header, self.fields, np.ascontiguousarray(rows, self._number).ravel().view(self._record))

    def write(self, stamp: float, frame: str, rows: Floats) -> bytes:
        """The same message, serialised."""
        content = rows.astype(self._number, copy=False).tobytes()
        writer = Writer().header(stamp, frame).counts(1, len(rows)).put(self._packed_layout)
        return writer.counts(len(content)).octets(content).flag(False).done()

    def read(self, reader: Reader) -> Floats:
        """The rows of a message whose header has been taken, as a view that cannot be written to."""
        height, width, *layout, _ = reader.take(f"II{self._form}I")
        if layout != self._layout or len(content := reader.octets()) != height * width * self._record.itemsize:
            raise PlaneslamError("a table is not laid out as this version's; run the same planeslam in every node")
        return np.frombuffer(content, self._number).reshape(-1, self.width)


def _layout(fields: list[PointField], point_step: int) -> tuple[str, list[Any]]:
    """A PointCloud2's `fields`, `is_bigendian` and `point_step`: their form for `struct`, and their values."""
    form, values = "I", [len(fields)]
    for field in fields:
        name = field.name.encode() + b"\0"
        form += f"I{len(name)}s{-len(name) % 4}xIB3xI"
        values += len(name), name, field.offset, field.datatype, field.count
    return form + "B3xI", [*values, False, point_step]


def packed(colours: Bytes) -> Floats:
    """(N, 3) RGB as the float32 field `rgb` of PCL and RViz."""
    return (colours.astype(np.uint32) @ np.array([1 << 16, 1 << 8, 1], np.uint32)).view(np.float32)


def unpacked(rgb: Floats) -> Bytes:
    """The inverse of `packed`."""
    return np.ascontiguousarray(rgb).view(np.uint8).reshape(-1, 4)[:, 2::-1].copy()


def sane(*arrays: Floats) -> bool:
    """Whether all numbers are finite, and of a size that a measurement can have."""
    return all(np.abs(part).max(initial=0.0) < _MAX_VALUE for part in arrays)


def require(condition: Any, fault: str) -> None:
    """Refuse what has come from another node, unless the condition holds."""
    if not condition:
        raise PlaneslamError(f"{fault}; only planeslam's own nodes should publish here")
