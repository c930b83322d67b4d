"""From a 2D laser's cloud back to its scan."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.sensors.lattice import SAME_ANGLE, Lattice, fit_lattice
from planeslam_ros.sensors.measurements import Scan
from planeslam_ros.sensors.points import are_returns, coordinates, point_times
from planeslam_ros.sensors.scan_plane import after_widest_gap, bearings, find_origin, find_plane

_MIN_RETURNS = 30
"""Fewer do not show what kind of sensor they come from."""
_SAMPLE_POINTS = 100
"""Enough to see cheaply that a lidar's cloud is not flat."""
_MIN_ORDER = 0.8
"""The mean sign of the steps in bearing, for points in the order of their beams; shuffled points give about 0."""
_RANGE_JUMP = 0.1
"""Share of the range by which neighbouring beams on different surfaces differ."""
_MAX_JUMP_SHARE = 0.5
"""Of the neighbours. Even in clutter most beams hit the surface that the last one did; a radar's targets do not."""
_MAX_BRIDGED_STEPS = 1.8
"""Between unevenly spaced returns. In a wider gap a beam had no return."""
_MIN_AT_MAXIMUM = 15
"""Points at exactly the greatest range, where some drivers put beams without a return. Real walls gave up to six."""
_SAME_RANGE = 1e-6
"""Share of a range that float32 coordinates lose."""


def holds_a_scan(points: Floats) -> bool:
    """Whether (N, 3) points are plainly a 2D laser's."""
    sample = points[:: len(points) // _SAMPLE_POINTS + 1]
    if len(points) > limits.SCAN.most or find_plane(sample[are_returns(sample)].astype(float)) is None:
        return False
    returns = points[are_returns(points)].astype(float)
    if len(returns) < _MIN_RETURNS or (cloud_from_plane := find_plane(returns)) is None:
        return False
    return _is_one_view(pose.apply(pose.inverse(cloud_from_plane), returns)[:, :2])


def scan_from_cloud(stamp: float, table: NDArray[Any], base_from_cloud: Pose) -> Scan:
    """The scan in structured points. A beam without a point has failed: the cloud does not say that it met nothing."""
    limits.SCAN.check(table.size, "a 2D laser's cloud")
    points = coordinates(table)
    times, _ = point_times(stamp, table, points)
    seen = are_returns(points)
    returns, times = points[seen].astype(float), None if times is None else times[seen]
    cloud_from_plane = find_plane(returns, up=base_from_cloud[2, :3])
    if cloud_from_plane is None:
        raise PlaneslamError("a cloud is not planar, so it is no 2D laser's; give it as cloud_topic or depth_topic")
    flat = pose.apply(pose.inverse(cloud_from_plane), returns)[:, :2]
    origin = find_origin(flat)
    flat -= origin
    mount = base_from_cloud @ cloud_from_plane @ pose.planar(origin[0], origin[1], 0.0)

    first, direction = _first_beam(bearings(flat) if times is None else bearings(flat)[np.argsort(times)])
    turned = _turned(bearings(flat), first, direction)
    lattice = fit_lattice(turned)
    if lattice is None:  # a covered laser
        return Scan(stamp, np.full(1, np.nan, np.float32), 0.0, SAME_ANGLE, 0.0, math.inf, 0.0, mount)
    if not (lattice.exact or _is_one_view(flat)):
        raise PlaneslamError("a planar cloud is no view from near its frame's origin; send it in the laser's own frame")
    ranges, far = _marked(np.hypot(*flat.T))
    delay, beam_time = (0.0, 0.0) if times is None else _timing(lattice.index(turned), times)
    beams = _resampled(turned, ranges, lattice)
    start, step = first + direction * lattice.start, direction * lattice.step
    return Scan(stamp + delay, beams, start, step, 0.0, far, beam_time, mount)


def _is_one_view(points: Floats) -> bool:
    """Whether (N, 2) returns outline surfaces as the origin sees them, and do not lie scattered behind each other."""
    order = np.lexsort((np.hypot(*points.T), np.rint(bearings(points) / SAME_ANGLE)))
    ranges = np.hypot(*points[order].T)[np.diff(bearings(points[order]), prepend=-np.inf) > SAME_ANGLE]
    return len(ranges) > 1 and bool(_jumps(ranges).mean() < _MAX_JUMP_SHARE)


def _jumps(ranges: Floats) -> Bools:
    """Which beams end on another surface than the next."""
    return ~(np.maximum(ranges[:-1], ranges[1:]) < (1 + _RANGE_JUMP) * np.minimum(ranges[:-1], ranges[1:]))


def _first_beam(angles: Floats) -> tuple[float, int]:
    """The bearing at which the turn begins, and its direction, from bearings in the order of time or of the cloud.

    Shuffled ones are taken anticlockwise, from the rear as drivers list them, or else from the widest gap.
    """
    if len(angles) < 2:
        return 0.0, 1
    steps = (np.diff(angles) + math.pi) % math.tau - math.pi
    signs = np.sign(steps[np.abs(steps) > SAME_ANGLE])
    if abs(signs.sum()) > _MIN_ORDER * len(signs):
        return float(angles[0]), int(np.sign(signs.sum()))
    lattice = fit_lattice(angles)
    return float(angles.min() if lattice is not None and lattice.exact else after_widest_gap(angles)), 1


def _turned(angles: Floats, first: float, direction: int) -> Floats:
    """The angle through which the laser has turned at each bearing."""
    return (direction * (angles - first) + SAME_ANGLE) % math.tau - SAME_ANGLE


def _marked(ranges: Floats) -> tuple[Floats, float]:
    """The ranges by REP 117, and the greatest that the laser measures, if the cloud shows it."""
    at_maximum = ranges > (1 - _SAME_RANGE) * ranges.max()
    if not _MIN_AT_MAXIMUM <= at_maximum.sum() < len(ranges):
        return ranges, math.inf
    return np.where(at_maximum, np.inf, ranges), float(ranges.max())


def _timing(beams: Ints, times: Floats) -> tuple[float, float]:
    """The first beam's time after the stamp, and the seconds from beam to beam."""
    beam_time, delay = np.polyfit(beams, times.astype(float), 1)
    return float(delay), float(beam_time)


def _resampled(turned: Floats, ranges: Floats, lattice: Lattice) -> Floats:
    """The range of each beam of the lattice: its nearest echo, or, off the lattice, the surface between two returns."""
    beams = lattice.index(turned)
    limits.SCAN.check(int(beams.max()) + 1, "a 2D laser's cloud")
    result = np.full(beams.max() + 1, np.nan)
    np.fmin.at(result, beams, ranges)
    if not lattice.exact:
        order = np.argsort(turned)
        turned, ranges = turned[order], ranges[order]
        bridged = ~_jumps(ranges) & (np.diff(turned) < _MAX_BRIDGED_STEPS * lattice.step)
        wanted = lattice.start + lattice.step * np.arange(len(result))
        on_surface = bridged[np.clip(np.searchsorted(turned, wanted) - 1, 0, len(bridged) - 1)]
        result[on_surface] = 1 / np.interp(wanted[on_surface], turned, 1 / ranges)
    return result.astype(np.float32)
