"""One cloud in a file: PCD, PLY, KITTI's .bin, or lines of text. Each gives (H, W) structured points."""

import re
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from planeslam_ros import limits, text
from planeslam_ros.compiled import kernel
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Bytes
from planeslam_ros.recordings.recording import read_bytes

Table = NDArray[Any]

_XYZ = [("x", "<f4"), ("y", "<f4"), ("z", "<f4")]
_KITTI = np.dtype([*_XYZ, ("intensity", "<f4")])
_NUSCENES = np.dtype([*_XYZ, ("intensity", "<f4"), ("ring", "<f4")])
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4"}
_PLY_ORDERS: dict[str, Literal["<", ">"]] = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}
_HEADER_END = re.compile(rb"^(DATA[ \t]+\w+|end_header)[ \t]*\r?\n", re.MULTILINE)
_LONGEST_HEADER = 2**16


def read_cloud(path: Path) -> Table:
    """The points of a file, with their fields' names in lower case."""
    if path.suffix.lower() in (".pts", ".xyz"):
        return text_cloud(text.read_rows(path), path)
    content = read_bytes(path)
    try:
        if path.suffix.lower() == ".bin":
            layout = _NUSCENES if path.name.lower().endswith(".pcd.bin") else _KITTI
            limits.CLOUD.check(len(content) // layout.itemsize, str(path))
            return np.frombuffer(content, layout)[None]
        end = _HEADER_END.search(content, 0, _LONGEST_HEADER)
        if end is None:
            raise ValueError("it has no PCD or PLY header")
        header = [line.split() for line in content[: end.end()].decode("utf-8-sig", "replace").lower().splitlines()]
        parse = _ply if end[1] == b"end_header" else _pcd
        table = parse([line for line in header if line], memoryview(content)[end.end() :], str(path))
    except (ValueError, TypeError, KeyError, IndexError, OverflowError, struct.error) as error:
        raise PlaneslamError(f"{path} is damaged or cut off ({str(error)[:80]}); write it again") from None
    if not {"x", "y", "z"} <= set(table.dtype.names or ()):
        raise PlaneslamError(f"{path} lacks the fields x, y and z")
    return table


def text_cloud(rows: Iterable[tuple[int, list[str]]], path: Path) -> Table:
    """The points of numbered rows that begin with x, y and z."""
    values = text.table(rows, path, range(3, 13), "x y z ...", finite=False)
    limits.CLOUD.check(len(values), str(path))
    return _from_columns(values[:, :3], np.dtype(_XYZ))[None]


def _pcd(lines: list[list[str]], body: memoryview, name: str) -> Table:
    header = {line[0]: line[1:] for line in lines}
    width, height = int(header.get("width", header.get("points", []))[0]), int(header.get("height", [1])[0])
    count = _count(width * height, name)
    repeats = map(int, header.get("count", [1] * len(header["fields"])))
    fields = zip(header["fields"], header["type"], header["size"], repeats, strict=True)
    columns: list[Any] = []
    for place, (field, kind, size, repeat) in enumerate(fields):
        scalar = _scalar(f"<{kind}{size}")
        columns.append((field, scalar) if repeat == 1 and field != "_" else (f"_{place}", scalar, (repeat,)))
    layout = np.dtype(columns)
    limits.BLOCK.check(count * layout.itemsize, name)
    readers = {"ascii": _ascii, "binary": _binary, "binary_compressed": _packed_columns}
    return readers[header["data"][0]](body, layout, count).reshape((height, width) if count else (1, 0))


def _ply(lines: list[list[str]], body: memoryview, name: str) -> Table:
    form = next((line[1] for line in lines if line[0] == "format"), "no format")
    elements = [at for at, line in enumerate(lines) if line[0] == "element"] + [len(lines)]
    if lines[elements[0]][1] != "vertex":
        raise ValueError("its first element is not vertex")
    count = _count(int(lines[elements[0]][2]), name)
    properties = [line for line in lines[elements[0] : elements[1]] if line[0] == "property"]
    fields = [(field.removeprefix("scalar_"), _scalar(_PLY_TYPES.get(kind, kind))) for _, kind, field in properties]
    layout = np.dtype(fields).newbyteorder(_PLY_ORDERS[form])
    return (_ascii if form == "ascii" else _binary)(body, layout, count)[None]


def _scalar(code: str) -> np.dtype[Any]:
    if not re.fullmatch(r"<?[iuf][1248]|u?int(8|16|32|64)|float(32|64)|double", code):
        raise ValueError(f"unknown type {code}")
    return np.dtype(code)


def _count(count: int, name: str) -> int:
    if count < 0:
        raise ValueError("a negative size")
    limits.CLOUD.check(count, name)
    return count


def _binary(body: memoryview, layout: np.dtype[Any], count: int) -> Table:
    return np.frombuffer(body, layout, count)


def _ascii(body: memoryview, layout: np.dtype[Any], count: int) -> Table:
    width = sum(int(np.prod(layout[name].shape)) for name in layout.names or ())
    words = bytes(body).split(maxsplit=count * width)[: count * width]
    return _from_columns(np.array(list(map(float, words))).reshape(count, width), layout)


def _from_columns(rows: NDArray[np.float64], layout: np.dtype[Any]) -> Table:
    table, column = np.zeros(len(rows), layout), 0
    with np.errstate(all="ignore"):
        for name in layout.names or ():
            if not layout[name].shape:
                table[name] = rows[:, column]
            column += int(np.prod(layout[name].shape))
    return table


def _packed_columns(body: memoryview, layout: np.dtype[Any], count: int) -> Table:
    """PCL's binary_compressed: two sizes, then LZF of one whole field after another."""
    packed, size = struct.unpack_from("<II", body)
    plain = np.zeros(count * layout.itemsize, np.uint8)
    if size != len(plain) or not unpack_lzf(np.frombuffer(body, np.uint8, packed, 8).copy(), plain):
        raise ValueError("its compressed data is not sound")
    table = np.zeros(count, layout)
    for name, (kind, offset, *_) in (layout.fields or {}).items():
        table[name] = np.frombuffer(plain, kind, count, offset * count)
    return table


@kernel
def unpack_lzf(packed: Bytes, plain: Bytes) -> bool:
    """Fill `plain` from runs of literal bytes and of copies from earlier on. False if the data points out of bounds."""
    read = written = 0
    while read < len(packed) - 1:
        control = np.int64(packed[read])
        read += 1
        if control < 32:
            source, start, length = packed, read, int(control + 1)
            read += length
        else:
            length = int(control >> 5) + 2
            if length == 9:
                length += int(np.int64(packed[read]))
                read += 1
            if read == len(packed):
                return False
            source, start = plain, written - int((control & 31) << 8) - int(np.int64(packed[read])) - 1
            read += 1
        if start < 0 or start + length > len(source) or written + length > len(plain):
            return False
        for step in range(length):  # one at a time: a copy may overlap what it writes
            plain[written + step] = source[start + step]
        written += length
    return written == len(plain)
