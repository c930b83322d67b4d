"""From a lidar's messages or files to Sweeps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros import limits
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.sensors.measurements import Sweep
from planeslam_ros.sensors.messages import seconds, stamp_of
from planeslam_ros.sensors.packets import PacketDecoder

_FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
_TIME_FIELDS = ("time", "t", "timestamp", "time_stamp", "offset_time", "time_offset", "timestamps", "stamps")
_RING_FIELDS = ("ring", "channel", "laser_id")
_MOST_RINGS = 256
_TIME_UNITS = (("seconds", 1.0), ("milliseconds", 1e-3), ("microseconds", 1e-6), ("nanoseconds", 1e-9))
_SWEEP_SECONDS = (0.002, 0.6)
"""How long a sweep can take. The range is under a factor of 1000, so the span of the times tells their unit."""
_NEAR = 1.0
"""Seconds. Times this near the stamp are absolute; this near zero, relative."""
_LIVOX_POINT = np.dtype([("x", "f4"), ("y", "f4"), ("z", "f4"), ("offset_time", "u4")])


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
        return np.zeros((0, 0), _LIVOX_POINT)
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


class CloudDecoder:
    """Decodes one lidar. `timing` says in words how the last sweep's point times were read."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._packets: PacketDecoder | None = None
        self.timing = ""

    def decode(self, message: Any, base_from_sensor: Pose) -> Sweep:
        """A PointCloud2, a VelodyneScan or Livox's CustomMsg."""
        if hasattr(message, "packets"):
            packets = [(seconds(packet.stamp), bytes(packet.data)) for packet in message.packets]
            return self.from_packets(packets, base_from_sensor)
        if hasattr(message, "timebase"):
            limits.CLOUD.check(len(message.points), "a cloud")
            table = np.array([(point.x, point.y, point.z, point.offset_time) for point in message.points], _LIVOX_POINT)
        else:
            table = records(message)
        return self.sweep(stamp_of(message), table, base_from_sensor)

    def from_packets(self, packets: list[tuple[float, bytes]], base_from_sensor: Pose) -> Sweep:
        """One turn of Velodyne packets, each with the time of its arrival."""
        self._packets = self._packets or PacketDecoder()
        return self.sweep(*self._packets.decode(packets), base_from_sensor)

    def sweep(self, stamp: float, table: NDArray[Any], base_from_sensor: Pose) -> Sweep:
        """Structured points, whose fields have a driver's names."""
        points = coordinates(table)
        times = self._times(stamp, table, points) if len(points) else None
        return Sweep(stamp, points, times, _rings(table), base_from_sensor)

    def _times(self, stamp: float, table: NDArray[Any], points: Floats) -> Floats | None:
        name = _first_field(table, _TIME_FIELDS)
        if not name:
            self.timing = "none, since the clouds have no time field"
            return None
        with np.errstate(invalid="ignore"):
            raw = table[name].astype(np.float64).reshape(-1)
        low, high = float(raw.min()), float(raw.max())
        if low == 0 or not np.isfinite(high - low):  # cells that were never written are all zero
            with np.errstate(invalid="ignore"):
                written = raw[np.isfinite(raw) & (np.abs(points[:, 0]) + np.abs(points[:, 1]) > 0)]
            if not len(written):
                return None
            low, high = float(written.min()), float(written.max())
            raw = np.clip(np.where(np.isfinite(raw), raw, low), low, high)
        units = [unit for unit in _TIME_UNITS if _SWEEP_SECONDS[0] < (high - low) * unit[1] < _SWEEP_SECONDS[1]]
        rounded = table.dtype[name].str[1:] == "f4" and max(-low, high) > 1e5 * (high - low)
        if not units or rounded:
            self.timing = f"none, since the field {name} does not span a sweep"
            return None
        unit, scale = units[0]
        origin, sense = self._origin(stamp, low * scale, high * scale)
        self.timing = f"field {name}, in {unit}, {sense}"
        return (raw * scale - origin).astype(np.float32)

    def _origin(self, stamp: float, low: float, high: float) -> tuple[float, str]:
        """What the point times count from. A simulator's stamps are so small that both readings may come near."""
        as_relative, as_absolute = max(low, -high), max(low - stamp, stamp - high)
        if min(as_relative, as_absolute) < _NEAR:
            return (0.0, "from the stamp") if as_relative <= max(as_absolute, 0.0) else (stamp, "absolute")
        self._notices.warn(
            "point-clock", "the points' times are on another clock than the stamps; the stamp is taken as the first's"
        )
        return low, "on another clock"


def _first_field(table: NDArray[Any], names: tuple[str, ...]) -> str:
    return next((name for name in names if name in (table.dtype.names or ())), "")


def _rings(table: NDArray[Any]) -> Ints | None:
    name = _first_field(table, _RING_FIELDS)
    if not name or not table.size:
        return None
    with np.errstate(invalid="ignore"):
        rings = table[name].astype(np.int32).reshape(-1)
    return rings if 0 <= rings.min() < rings.max() < _MOST_RINGS else None
