"""A keyframe as bytes: the record that map.db stores and that `planeslam/keyframe` carries.

A fixed header with the counts, then little-endian arrays in the order of `_layout`, then a CRC-32 of all before it.
"""

import math
import struct
import zlib
from typing import Any, get_args

import numpy as np
from numpy.lib.recfunctions import require_fields

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.frontend.observation import Sensor
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.odometry.outputs import FRAME, Keyframe, Link

VERSION = 2  # of the record's layout
_MAGIC = b"PSKF"
# Magic, version, sensor, session, number, stamp; then the counts: ups, points, colours, clear, facets, links, frames.
_HEADER = struct.Struct("<4sHHQId7I")
_CHECKSUM = struct.Struct("<I")
_SENSORS: tuple[Sensor, ...] = get_args(Sensor)
_LINK = np.dtype([("number", "<u4"), ("previous_from_base", "<f8", (4, 4)), ("information", "<f8", (6, 6))])
_FACET = np.dtype(
    [("counts", "<f8"), ("centres", "<f8", 3), ("spreads", "<f8", (3, 3)), ("normals", "<f8", 3), ("noise", "<f8")]
)
_FRAME_1 = np.dtype(FRAME.descr[:-1])  # version 1 lacks `textured`
_MAX_RANGE = 1e4  # m from the base; no range sensor reaches as far
_MAX_DISTANCE = 1e8  # m from the origin; UTM coordinates stay ten times nearer
_MAX_INFORMATION = 1e30  # 1/m^2 or 1/rad^2; products of two such still fit a float
_ROTATION_TOLERANCE = 1e-3  # on each entry of R R' - I; float32 and a printed quaternion do far better
_UNIT_TOLERANCE = 1e-2  # on the length of a unit vector, likewise
_EIGENVALUE_TOLERANCE = 1e-5  # share of the largest, by which rounding may take the least below zero


def _layout(counts: tuple[int, ...], version: int = VERSION) -> list[tuple[Any, tuple[int, ...]]]:
    """The type and shape of each array."""
    ups, points, colours, clear, facets, links, frames = counts
    return [
        ("<f8", (2, 4, 4)),
        ("<f8", (ups, 3)),
        ("<f4", (points, 3)),
        ("<f4", (points, 3)),
        ("u1", (colours, 3)),
        ("<f4", (clear, 3)),
        (_FACET, (facets,)),
        (_LINK, (links,)),
        (FRAME if version > 1 else _FRAME_1, (frames,)),
    ]


def encode(keyframe: Keyframe) -> bytes:
    """The keyframe's record."""
    facets = np.zeros(len(keyframe.facets), _FACET)
    for name in _FACET.names or ():
        facets[name] = getattr(keyframe.facets, name)
    links = np.array([(link.number, link.previous_from_base, link.information) for link in keyframe.links], _LINK)
    ups = [] if keyframe.up is None else [keyframe.up]
    colours = np.zeros((0, 3)) if keyframe.colours is None else keyframe.colours
    counts = tuple(
        len(part) for part in (ups, keyframe.points, colours, keyframe.clear, facets, links, keyframe.frames)
    )
    poses = (keyframe.odom_from_base, keyframe.base_from_sensor)
    arrays = (poses, ups, keyframe.points, keyframe.normals, colours, keyframe.clear, facets, links, keyframe.frames)
    identity = (_SENSORS.index(keyframe.sensor), keyframe.session, keyframe.number, keyframe.stamp)
    body = _HEADER.pack(_MAGIC, VERSION, *identity, *counts) + b"".join(
        np.asarray(array, dtype).tobytes() for array, (dtype, _) in zip(arrays, _layout(counts), strict=True)
    )
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(record: bytes) -> Keyframe:
    """The keyframe of a record. Whatever it returns is safe to compute with."""
    _require(len(record) >= _HEADER.size + _CHECKSUM.size and record[:4] == _MAGIC, "it does not start as one")
    _, version, sensor, session, number, stamp, *counts = _HEADER.unpack_from(record)
    if version > VERSION:
        raise PlaneslamError(f"keyframe record of version {version}, but this planeslam reads {VERSION}; upgrade it")
    body = memoryview(record)[: -_CHECKSUM.size]
    _require(_CHECKSUM.unpack_from(record, len(body))[0] == zlib.crc32(body), "its checksum is wrong")
    poses, ups, points, normals, colours, clear, facets, links, frames = _arrays(body, tuple(counts), version)
    if frames.dtype != FRAME:
        frames = require_fields(frames, FRAME)

    _require(sensor < len(_SENSORS) and len(colours) in (0, len(points)), "its header contradicts itself")
    _require(all(_within(part, _MAX_RANGE) for part in (points, normals, clear)), "a point is out of range")
    _require(all(_within(facets[name], _MAX_DISTANCE) for name in _FACET.names or ()), "a facet is out of range")
    _require(math.isfinite(stamp) and are_sound_frames(frames), "a frame has no valid stamp or pose")
    _require(are_rigid(poses) and are_rigid(links["previous_from_base"]), "a pose is not a rigid motion")
    _require(are_information(links["information"]), "a link's information is not positive semidefinite")
    _require(len(ups) <= 1 and _are_unit(ups), "its up is not a direction")
    return Keyframe(
        session=session,
        number=number,
        stamp=stamp,
        sensor=_SENSORS[sensor],
        odom_from_base=poses[0],
        base_from_sensor=poses[1],
        up=ups[0] if len(ups) else None,
        points=points,
        normals=normals,
        colours=colours if len(colours) else None,
        clear=clear,
        facets=Facets(*(facets[name].copy() for name in _FACET.names or ())),
        links=tuple(Link(int(row[0]), row[1].copy(), row[2].copy()) for row in links),
        frames=frames,
    )


def are_rigid(poses: Floats) -> bool:
    """Whether all of (N, 4, 4) are finite rigid motions."""
    return all(map(_is_rigid, poses.tolist()))


def _is_rigid(rows: list[list[float]]) -> bool:
    (a, b, c, x), (d, e, f, y), (g, h, i, z), last = rows
    lengths = a * a + b * b + c * c - 1, d * d + e * e + f * f - 1, g * g + h * h + i * i - 1
    cosines = a * d + b * e + c * f, a * g + b * h + c * i, d * g + e * h + f * i
    is_orthonormal = all(abs(entry) <= _ROTATION_TOLERANCE for entry in lengths + cosines)
    determinant = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return is_orthonormal and determinant > 0 and math.hypot(x, y, z) <= _MAX_DISTANCE and last == [0, 0, 0, 1]


def are_information(matrices: Floats) -> bool:
    """Whether all of (N, D, D) are finite and positive semidefinite, but for rounding."""
    if not _within(matrices, _MAX_INFORMATION):
        return False
    values = np.linalg.eigvalsh(matrices)
    return bool((values[:, 0] >= -_EIGENVALUE_TOLERANCE * values[:, -1]).all())


def _arrays(body: memoryview, counts: tuple[int, ...], version: int) -> list[np.ndarray]:
    layout = _layout(counts, version)
    sizes = [np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in layout]
    _require(_HEADER.size + sum(sizes) == len(body), "its length is wrong")
    arrays, offset = [], _HEADER.size
    for (dtype, shape), size in zip(layout, sizes, strict=True):
        arrays.append(np.frombuffer(body[offset : offset + size], dtype).reshape(shape).copy())
        offset += size
    return arrays


def are_sound_frames(frames: np.ndarray) -> bool:
    """Whether all FRAME records have finite stamps and valid poses."""
    poses = np.concatenate((frames["odom_from_base"], frames["keyframe_from_base"]))
    finite = all(np.isfinite(frames[name]).all() for name in ("stamp", "share", "weakest_axis"))
    return finite and _within(poses, _MAX_DISTANCE) and _are_unit(poses[:, 3:])


def _are_unit(rows: Floats) -> bool:
    return _within(rows, 2.0) and _within(np.linalg.norm(rows, axis=1) - 1, _UNIT_TOLERANCE)


def _within(values: Floats, limit: float) -> bool:
    return bool((np.abs(values) <= limit).all())


def _require(condition: bool, cause: str) -> None:
    if not condition:
        raise PlaneslamError(f"damaged keyframe record: {cause}")
