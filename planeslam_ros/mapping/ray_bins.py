"""A keyframe's rays, binned by their direction about the sensor's own axis, to find those that pass near a point."""

import math
from typing import NamedTuple

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.odometry.outputs import Keyframe

LASER, LIDAR, DEPTH = range(3)  # the sensors, as the kernels know them
# By sensor, in m: how far to the side of a point rays are looked for, a little over their spacing after thinning.
WINDOWS = (0.2, 0.3, 0.4)
_COLUMNS, _ROWS = 120, 40  # bins by azimuth and by the sine of elevation: about 3 degrees each

Vector = tuple[float, float, float]
"""Three numbers inside a kernel, where an array would have to be allocated."""


class RayBins(NamedTuple):
    """All in the base's frame.

    Attributes:
        ends: (N, 3) float32 the returns, and after them the ends of the beams with none.
        normals: of the returns.
        order: the rays, bin by bin.
        starts: where each bin starts in that order.
        origin: (3,) the sensor.
        axes: (3, 3) its axes as rows. The last is the one that it spins about, or an image's vertical.
    """

    ends: Floats
    normals: Floats
    order: Ints
    starts: Ints
    origin: Floats
    axes: Floats
    sensor: int


def bins_of(keyframe: Keyframe) -> RayBins:
    """They share the keyframe's points where they can."""
    sensor = ("laser", "lidar", "depth").index(keyframe.sensor)
    ends, normals = (np.require(each, np.float32, ["C", "W"]) for each in (keyframe.points, keyframe.normals))
    if len(keyframe.clear):
        ends = np.concatenate((ends, keyframe.clear), dtype=np.float32)
    origin = keyframe.base_from_sensor[:3, 3].copy()
    axes = keyframe.base_from_sensor[:3, :3].T[[2, 0, 1] if sensor == DEPTH else [0, 1, 2]].copy()
    return RayBins(ends, normals, *_sorted(ends, origin, axes, sensor), origin, axes, sensor)


@kernel
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def row_of(table: Floats, row: int) -> Vector:
    """The first three numbers of a row."""
    return float(np.float64(table[row, 0])), float(np.float64(table[row, 1])), float(np.float64(table[row, 2]))


@kernel
def minus(a: Vector, b: Vector) -> Vector:
    """The difference."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def axes_across(ray: Vector, pole: Vector) -> tuple[Vector, Vector]:
    """Two unit vectors across a unit ray: round the pole, and towards it."""
    x, y, z = ray
    a, b, c = pole[1] * z - pole[2] * y, pole[2] * x - pole[0] * z, pole[0] * y - pole[1] * x
    scale = 1 / math.sqrt(a * a + b * b + c * c + 1e-12)
    a, b, c = a * scale, b * scale, c * scale
    return (a, b, c), (y * c - z * b, z * a - x * c, x * b - y * a)


@kernel
def bearing(ray: Vector, axes: Floats) -> tuple[float, float]:
    """A ray's fractional column, and the sine of its elevation."""
    ahead, aside = dot(row_of(axes, 0), ray), dot(row_of(axes, 1), ray)
    sine = dot(row_of(axes, 2), ray) / math.sqrt(dot(ray, ray))
    if not abs(sine) < 2:  # no direction, or not a number
        return 0.0, 0.0
    # The arctangent to a quarter of a degree, at a fraction of the cost.
    ratio = min(abs(ahead), abs(aside)) / (max(abs(ahead), abs(aside)) + 1e-12)
    angle = ratio * (math.pi / 4 + 0.273 * (1 - ratio))
    angle = math.pi / 2 - angle if abs(aside) > abs(ahead) else angle
    angle = math.copysign(math.pi - angle if ahead < 0 else angle, aside)
    return (angle / math.tau + 0.5) * _COLUMNS, sine


@kernel
def bin_at(column: float, sine: float, sensor: int) -> int:
    """The bin of a bearing."""
    return _row(sine, sensor) * _COLUMNS + int(column) % _COLUMNS


@kernel
def rays_near(column: float, sine: float, distance: float, order: Ints, starts: Ints, sensor: int, found: Ints) -> int:
    """Put into `found` the rays that may pass within the window round a point, and return their number."""
    angle = WINDOWS[sensor] / distance
    half = min(angle / math.sqrt(max(1 - sine * sine, 1e-6)) * _COLUMNS / math.tau, _COLUMNS / 4)
    first, end = math.floor(column - half), math.floor(column + half) + 1
    count = 0
    for row in range(_row(sine - angle, sensor), _row(sine + angle, sensor) + 1):
        for turn in (-_COLUMNS, 0, _COLUMNS):
            low, high = max(first + turn, 0), min(end + turn, _COLUMNS)
            if low < high:
                for entry in range(starts[row * _COLUMNS + low], starts[row * _COLUMNS + high]):
                    found[count] = order[entry]
                    count += 1
    return count


@kernel
def _row(sine: float, sensor: int) -> int:
    return 0 if sensor == LASER else min(max(int((sine + 1) * _ROWS / 2), 0), _ROWS - 1)


@kernel
def _sorted(ends: Floats, origin: Floats, axes: Floats, sensor: int) -> tuple[Ints, Ints]:
    """The rays in the order of their bins, by a counting sort; and where each bin starts."""
    starts = np.zeros((1 if sensor == LASER else _ROWS) * _COLUMNS + 2, np.int32)
    bins, order = np.empty(len(ends), np.int32), np.empty(len(ends), np.int32)
    for i in range(len(ends)):
        column, sine = bearing(minus(row_of(ends, i), (origin[0], origin[1], origin[2])), axes)
        bins[i] = bin_at(column, sine, sensor)
        starts[bins[i] + 2] += 1
    for number in range(1, len(starts)):
        starts[number] += starts[number - 1]
    for i in range(len(ends)):
        order[starts[bins[i] + 1]] = i
        starts[bins[i] + 1] += 1
    return order, starts
