"""The points of a PointCloud2 or a cloud file, whichever sensor they come from: their places, times and rings."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Bools, Floats, Ints

OTHER_CLOCK = "on another clock"
_FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
_TIME_FIELDS = ("time", "t", "timestamp", "time_stamp", "offset_time", "time_offset", "timestamps", "stamps")
_RING_FIELDS = ("ring", "channel", "laser_id")
_MOST_RINGS = 256
_TIME_UNITS = (("seconds", 1.0), ("milliseconds", 1e-3), ("microseconds", 1e-6), ("nanoseconds", 1e-9))
_SWEEP_SECONDS = (0.002, 0.6)
"""How long a sweep can take. The range is under a factor of 1000, so the span of the times tells their unit."""
_NEAR = 1.0
"""Seconds. Times this near the stamp are absolute; this near zero, relative."""
_RETURN_RANGES = (0.01, 1e4)
"""Metres. Drivers put a beam without a return at the origin, or at no finite place."""


def records(message: Any) -> NDArray[Any]:
    """The points of a PointCloud2 as an (H, W) structured view, built from the message's own list of fields."""
    height, width, step, size = message.height, message.width, message.point_step, len(message.data)
    limits.CLOUD.check(max(height * width, height, width), "a cloud")
    order = ("<", ">")[bool(message.is_bigendian)]
    fields = {
        field.name.lower(): (order + _FIELD_TYPES[field.datatype], field.offset)
        for field in message.fields
        if field.datatype in _FIELD_TYPES and field.name.lower() in ("x", "y", "z", *_TIME_FIELDS, *_RING_FIELDS)
    }
    if height * width == 0:
        return np.zeros((0, 0), [(name, "f4") for name in "xyz"])
    row_step = width * step if size == height * width * step else message.row_step
    fits = all(offset + np.dtype(kind).itemsize <= step for kind, offset in fields.values())
    if not fits or step == 0 or row_step < width * step or (height - 1) * row_step + width * step > size:
        raise PlaneslamError(f"{size} bytes do not make a cloud of {width} by {height} points with the fields it lists")
    kinds, offsets = [kind for kind, _ in fields.values()], [offset for _, offset in fields.values()]
    layout = np.dtype({"names": list(fields), "formats": kinds, "offsets": offsets, "itemsize": step})
    return np.ndarray((height, width), layout, message.data, 0, (row_step, step))


def coordinates(table: NDArray[Any]) -> Floats:
    """(N, 3) float32 from the x, y and z of structured points."""
    if not {"x", "y", "z"} <= set(table.dtype.names or ()):
        raise PlaneslamError("a cloud lacks the fields x, y and z")
    points = np.empty((*table.shape, 3), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for axis, name in enumerate("xyz"):
            points[..., axis] = table[name]
    return points.reshape(-1, 3)


def are_returns(points: Floats) -> Bools:
    """Which of (N, 3) points were measured."""
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = np.linalg.norm(points, axis=1)
        return (ranges > _RETURN_RANGES[0]) & (ranges < _RETURN_RANGES[1])


def point_times(stamp: float, table: NDArray[Any], points: Floats) -> tuple[Floats | None, str]:
    """Each point's seconds after the stamp, if the cloud tells them, and in words how they were read."""
    name = _first_field(table, _TIME_FIELDS)
    if not name or not len(points):
        return None, "none, since the clouds have no time field"
    useless = f"none, since the field {name} does not span a sweep"
    with np.errstate(invalid="ignore"):
        raw = table[name].astype(np.float64).reshape(-1)
    low, high = float(raw.min()), float(raw.max())
    if low == 0 or not np.isfinite(high - low):  # cells that were never written are all zero
        with np.errstate(invalid="ignore"):
            written = raw[np.isfinite(raw) & (np.abs(points[:, 0]) + np.abs(points[:, 1]) > 0)]
        if not len(written):
            return None, useless
        low, high = float(written.min()), float(written.max())
        raw = np.clip(np.where(np.isfinite(raw), raw, low), low, high)
    units = [unit for unit in _TIME_UNITS if _SWEEP_SECONDS[0] < (high - low) * unit[1] < _SWEEP_SECONDS[1]]
    rounded = table.dtype[name].str[1:] == "f4" and max(-low, high) > 1e5 * (high - low)
    if not units or rounded:
        return None, useless
    unit, scale = units[0]
    origin, sense = _origin(stamp, low * scale, high * scale)
    return (raw * scale - origin).astype(np.float32), f"field {name}, in {unit}, {sense}"


def _origin(stamp: float, low: float, high: float) -> tuple[float, str]:
    """What the point times count from. A simulator's stamps are so small that both readings may come near."""
    as_relative, as_absolute = max(low, -high), max(low - stamp, stamp - high)
    if min(as_relative, as_absolute) >= _NEAR:
        return low, OTHER_CLOCK
    return (0.0, "from the stamp") if as_relative <= max(as_absolute, 0.0) else (stamp, "absolute")


def point_rings(table: NDArray[Any]) -> Ints | None:
    """Each point's beam number, if the cloud has sensible ones."""
    name = _first_field(table, _RING_FIELDS)
    if not name or not table.size:
        return None
    with np.errstate(invalid="ignore"):
        rings = table[name].astype(np.int32).reshape(-1)
    return rings if 0 <= rings.min() < rings.max() < _MOST_RINGS else None


def _first_field(table: NDArray[Any], names: tuple[str, ...]) -> str:
    return next((name for name in names if name in (table.dtype.names or ())), "")
