"""CARMEN logs of a 2D laser and its robot's odometry."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from planeslam_ros import limits, text
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.recordings.recording import Recording
from planeslam_ros.sensors.measurements import Measurement, Scan, WheelSample
from planeslam_ros.sensors.messages import marked_ranges
from planeslam_ros.settings import Settings

_SCAN_KINDS = ("ROBOTLASER1", "FLASER", "RAWLASER1")
"""Best first: a log may hold each scan in several forms."""
_SICK_FANS = {180: (180, 1.0), 360: (180, 0.5), 400: (100, 0.25), 401: (100, 0.25), 540: (270, 0.5), 541: (270, 0.5)}
"""Degrees of view and between beams by the count of beams, which is all that FLASER tells. Else the view is 180."""
_OFFSETS = ("robot_frontlaser_offset", "robot_frontlaser_side_offset", "robot_frontlaser_angular_offset")
_LEAST_REACH = 8.0
"""Metres: a SICK in millimetre mode marks no return as 8.19."""
_STEADYING = 15
"""Scans over which disordered stamps are averaged."""
_CLOCK_JUMP = 5.0
"""Seconds. A greater step between disordered stamps says nothing about the time that passed."""


@dataclass(frozen=True, eq=False)
class _Line:
    """One scan's line. `robot` and `laser` are x, y and heading in the odometry's frame, where the line has them."""

    stamp: float
    ranges: Floats
    start: float
    step: float
    reach: float = math.inf
    robot: tuple[float, ...] = ()
    laser: tuple[float, ...] = ()


class CarmenLog(Recording):
    """Scans in the order of the file, each after the odometry that held when it was taken."""

    kind = "CARMEN log"

    def __init__(self, path: Path, settings: Settings, notices: Notices) -> None:
        super().__init__(path, settings, notices)
        self._parameters: dict[str, float] = {}
        stamps: dict[str, list[float]] = defaultdict(list)
        farthest: list[float] = []
        first: dict[str, _Line] = {}
        fault, origin, moved = "", None, False
        for kind, line, odometry in self._scans(_SCAN_KINDS, notices):
            if isinstance(line, PlaneslamError):
                fault = fault or str(line)
                continue
            first.setdefault(kind, line)
            stamps[kind].append(line.stamp)
            farthest.append(float(np.fmax.reduce(line.ranges)))
            origin = origin or odometry
            moved |= odometry != origin
        self._kind = next((kind for kind in _SCAN_KINDS if kind in first), "")
        if not self._kind:
            raise PlaneslamError(fault or f"{path} has no FLASER, ROBOTLASER1 or RAWLASER1 line")
        self._times = steady_times(np.array(stamps[self._kind]))
        self._start, self._end = self._window(self._times[0], self._times[-1])
        self.frames = int(((self._times >= self._start) & (self._times < self._end)).sum())
        self._reach = _no_return(farthest)
        self._mount = self._lone_mount("laser") if settings.laser.mount else self._offset(first[self._kind])
        self.on_robot = True
        self.sensors = ("laser", "wheels") if moved and settings.wheels.enabled else ("laser",)
        if (np.diff(stamps[self._kind]) <= 0).any():
            self.notes.append("the stamps step back, so tracking uses a steadied clock; `run` writes the log's own")

    def _read(self) -> Iterator[Measurement]:
        times = iter(self._times.tolist())
        for _, line, odometry in self._scans((self._kind,), Notices()):
            if isinstance(line, PlaneslamError):
                self._drop(line)
                continue
            time = next(times, math.inf)  # a log may still be growing
            if time >= self._end:
                return
            if time >= self._start:
                if odometry and "wheels" in self.sensors:
                    yield WheelSample(time, pose.planar(*odometry))
                reach = min(line.reach, self._reach)
                ranges = marked_ranges(line.ranges, 0.0, reach)
                yield Scan(time, ranges, line.start, line.step, 0.0, reach, 0.0, self._mount, line.stamp)

    def _scans(
        self, kinds: tuple[str, ...], notices: Notices
    ) -> Iterator[tuple[str, _Line | PlaneslamError, tuple[float, ...]]]:
        """Each scan's kind, its line or what is wrong with it, and its odometry: its own, else the last ODOM's."""
        odometry: tuple[float, ...] = ()
        try:
            for place, fields in text.read_rows(self.path):
                kind = fields[0].upper()
                if kind in kinds:
                    try:
                        line = _flaser(fields) if kind == "FLASER" else _described_laser(fields, kind == "ROBOTLASER1")
                    except (ValueError, IndexError):
                        yield kind, PlaneslamError(f"{self.path}, line {place}: this {kind} is cut off or damaged"), ()
                    else:
                        yield kind, line, line.robot if any(line.robot) else odometry or line.robot
                elif kind == "ODOM" and len(fields) > 3 and all(map(_is_sane, fields[1:4])):
                    odometry = _numbers(fields[1:4])
                elif kind == "PARAM" and len(fields) > 2 and _is_sane(fields[2]):
                    self._parameters[fields[1].lower()] = float(fields[2])
        except text.CutOffError:
            notices.warn("cut-off", f"{self.path} is cut off or damaged; the part before that is used")

    def _offset(self, line: _Line) -> Pose:
        """FLASER's first pose is not used for this: SLAM systems write their corrected pose there."""
        if line.laser:
            return pose.inverse(pose.planar(*line.robot)) @ pose.planar(*line.laser)
        return pose.planar(*(self._parameters.get(name, 0.0) for name in _OFFSETS))


def _flaser(fields: list[str]) -> _Line:
    """FLASER count ranges... x y theta odom_x odom_y odom_theta ipc_timestamp host logger_timestamp"""
    ranges, rest = _counted(fields, 1)
    if len(rest) > 9:
        raise ValueError
    view, step = _SICK_FANS.get(len(ranges), (180, 180 / max(len(ranges) - 1, 1)))
    stamp = _numbers([rest[6]])[0]
    return _Line(stamp, ranges, math.radians(-view / 2), math.radians(step), robot=_numbers(rest[3:6]))


def _described_laser(fields: list[str], on_robot: bool) -> _Line:
    """KIND type start view step reach accuracy mode count ranges... count remissions... [poses, speeds] stamps"""
    start, _, step, reach = _numbers(fields[2:6])
    ranges, rest = _counted(fields, 8)
    rest = rest[1 + int(rest[0]) :]
    if len(rest) < (11 if on_robot else 3) or not 0 < abs(step) * len(ranges) < 4 * math.pi:
        raise ValueError
    laser, robot = (_numbers(rest[:3]), _numbers(rest[3:6])) if on_robot else ((), ())
    return _Line(_numbers([rest[-3]])[0], ranges, start, step, reach if reach > 0 else math.inf, robot, laser)


def _counted(fields: list[str], place: int) -> tuple[Floats, list[str]]:
    count = int(fields[place])
    if not 0 < count <= min(limits.SCAN.most, len(fields) - place - 1):
        raise ValueError
    return np.array(list(map(float, fields[place + 1 : place + 1 + count]))), fields[place + 1 + count :]


def _is_sane(field: str) -> bool:
    return text.is_number(field) and abs(float(field)) < 1e10


def _numbers(fields: list[str]) -> tuple[float, ...]:
    if not all(map(_is_sane, fields)):
        raise ValueError
    return tuple(map(float, fields))


def _no_return(farthest: list[float]) -> float:
    """The reading that stands for no return: the log's greatest, if it is the farthest of several scans."""
    readings, counts = np.unique(np.array(farthest), return_counts=True)
    recurring = readings[(counts > max(2, len(farthest) // 100)) & (readings >= _LEAST_REACH)]
    beyond = counts[readings > recurring[-1]].sum() if len(recurring) else len(farthest)
    return float(recurring[-1]) if beyond <= len(farthest) // 100 else math.inf


def steady_times(stamps: Floats) -> Floats:
    """Rising times for scans in their true order. Stamps that already rise are kept.

    A logger that stamps scans in bursts scrambles the times of a laser that turned evenly: average the steps.
    """
    steps = np.diff(stamps)
    if (steps > 0).all():
        return stamps
    believable = np.abs(steps) < _CLOCK_JUMP
    period = max(float(steps[believable].mean()) if believable.any() else 0.0, 0.01)
    padded = np.pad(np.where(believable, steps, period), _STEADYING // 2, constant_values=period)
    even = np.convolve(padded, np.full(_STEADYING, 1 / _STEADYING), "valid")
    return stamps[0] + np.concatenate(([0.0], np.cumsum(np.maximum(even, period / 4))))
