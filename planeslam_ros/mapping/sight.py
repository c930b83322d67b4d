"""What one keyframe's rays say of a point: that they ended on it, that they went through it, or nothing.

Rays are thinned, so none need come very near the point. It is seen through if the nearest ray on every side of it ends
well behind it, and no ray ends on it. A thin thing can stand between two rays, so that counts only by the chance that
a ray would have met a thing of its size.
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.mapping.layers.bodies import on_bodies
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.odometry.outputs import Keyframe

MAX_SIGHT_RANGE = 12.0  # m; farther off, a small error of heading moves a point by more than a chair's width
_MIN_RANGE = 0.2  # m; a nearer point is on the robot
_LASER, _LIDAR, _DEPTH = range(3)  # the sensors, as the kernels know them
_COLUMNS, _ROWS = 120, 40  # bins of the rays, by azimuth and by the sine of elevation: about 3 degrees each
_OBJECT_BYTES = 8000  # of a Sight beside its tables, with a laser's copy of its rays
_HIDDEN_SHARE = 0.75  # of a point's range; if all rays of its bin end before that, it is hidden and no more is asked
_THICKNESS = 0.04  # m off a surface that is still on it: the noise of two views at close range
_THICKNESS_PER_METRE = 0.008  # m more for each metre of range, as half a degree between two poses gives
_DEPTH_THICKNESS = 0.004  # m more for each square metre of a depth camera's range, as its noise grows
_CLEARANCE = 0.03  # m beyond that thickness at which a ray is behind a surface; in between it says nothing
# By sensor, in m: how far to the side of a point rays are looked for, a little over their spacing after thinning.
_WINDOWS = (0.2, 0.3, 0.4)
# By sensor, in m and m for each metre of range: how far along a surface a return still shows it, half that spacing.
_SUPPORTS, _SUPPORTS_PER_METRE = (0.05, 0.17, 0.08), (0.01, 0.0, 0.04)
_LIDAR_STEP = 0.007  # rad between a coarse lidar's firings; thinning hides the true step
_DEPTH_STEP = 0.04  # rad that a thing must span in a depth image, or it may be cleaned away with the edges
_MIN_WIDTH = 0.01  # m, taken for a thing that only one ray met: thinner than a chair's leg
_MIN_HEIGHT = 0.02  # m, likewise for a thing that only one ring met: thinner than a table's top
_TOP_DEPTH = 0.2  # m of a level surface within which a ray would show a point on it; a slant foreshortens that
_MIN_NORMAL_COSINE = 0.7  # 45 degrees, which parts a surface from one at right angles to it
_MIN_INCIDENCE_COSINE = 0.15  # 81 degrees; rays that are more grazing may pass a panel on both sides
_GRAZING_WEIGHT = 0.05  # of such a view: a hint, of which no pass has enough to remove a thing


@dataclass(frozen=True, eq=False)
class Probes:
    """Points in `map` that are to be looked for, as their own keyframes saw them. All numbers are float32.

    Attributes:
        normals: (N, 3), zero where there is none.
        sizes: (N, 3) the least width and height of the thing that each is on, and the range that it was seen from.
        yielding: (N,) whether a laser's beam with no return may count against each: at first, if it may be on a person.
    """

    points: Floats
    normals: Floats
    sizes: Floats
    yielding: Bools

    @classmethod
    def join(cls, parts: "list[Probes]") -> "Probes":
        """Those of all parts, in order. There must be a part."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Ints | Bools) -> "Probes":
        return Probes(self.points[which], self.normals[which], self.sizes[which], self.yielding[which])


class Sight:
    """A keyframe's rays, binned by direction about the sensor's own axis. It does not depend on the pose."""

    def __init__(self, keyframe: Keyframe) -> None:
        self._sensor = ("laser", "lidar", "depth").index(keyframe.sensor)
        self._returns = len(keyframe.points)
        self._ends = np.require(keyframe.points, np.float32, "CW")
        if len(keyframe.clear):
            self._ends = np.concatenate((self._ends, keyframe.clear), dtype=np.float32)
        self._normals = np.require(keyframe.normals, np.float32, "CW")
        self._bodies = on_bodies(keyframe)
        self._origin = keyframe.base_from_sensor[:3, 3].copy()
        axes = keyframe.base_from_sensor[:3, :3].T
        self._axes = np.ascontiguousarray(axes[[2, 0, 1]] if self._sensor == _DEPTH else axes)
        self._order, self._starts = _binned(self._ends, self._origin, self._axes, self._sensor)
        self.bytes = self._order.nbytes + self._starts.nbytes + self._bodies.nbytes + _OBJECT_BYTES

    def probes(self, map_from_base: Pose, rows: Ints, measured: bool = True) -> Probes:
        """Some of the keyframe's own points. Unless they are `measured`, each is taken to be on a large thing."""
        points = self._ends[rows]
        sizes = np.ones((len(points), 3), np.float32)
        sizes[:, 2] = np.linalg.norm(points - self._origin.astype(np.float32), axis=1)
        if measured:
            _measure(points, sizes, *self._rays())
        motion = map_from_base.astype(np.float32)
        turn = motion[:3, :3].T
        return Probes(points @ turn + motion[:3, 3], self._normals[rows] @ turn, sizes, self._bodies[rows])

    def verdicts(self, map_from_base: Pose, probes: Probes, rows: Ints) -> Floats:
        """For these probes: 1 if it saw them, down to -1 if it saw through them, and 0 if it cannot tell."""
        place = np.array(map_from_base, float, order="C")
        tables = probes.points, probes.normals, probes.sizes, probes.yielding
        return _verdicts(*tables, rows, place, self._normals, *self._rays())

    def _rays(self) -> tuple[Floats, int, Ints, Ints, Floats, Floats, int]:
        return self._ends, self._returns, self._order, self._starts, self._origin, self._axes, self._sensor


@kernel
def _bearing(x: float, y: float, z: float, axes: Floats, sensor: int) -> tuple[float, float]:
    """A direction's fractional column, and the sine of its elevation."""
    ahead = axes[0, 0] * x + axes[0, 1] * y + axes[0, 2] * z
    aside = axes[1, 0] * x + axes[1, 1] * y + axes[1, 2] * z
    sine = (axes[2, 0] * x + axes[2, 1] * y + axes[2, 2] * z) / math.sqrt(x * x + y * y + z * z)
    if not abs(sine) < 2:  # no direction, or not a number
        return 0.0, 0.0
    # The arctangent to a quarter of a degree, at a fifth of the cost.
    ratio = min(abs(ahead), abs(aside)) / (max(abs(ahead), abs(aside)) + 1e-12)
    angle = ratio * (math.pi / 4 + 0.273 * (1 - ratio))
    angle = math.pi / 2 - angle if abs(aside) > abs(ahead) else angle
    angle = math.copysign(math.pi - angle if ahead < 0 else angle, aside)
    return (angle / math.tau + 0.5) * _COLUMNS, 0.0 if sensor == _LASER else sine


@kernel
def _row(sine: float, sensor: int) -> int:
    return 0 if sensor == _LASER else min(max(int((sine + 1) * _ROWS / 2), 0), _ROWS - 1)


@kernel
def _binned(ends: Floats, origin: Floats, axes: Floats, sensor: int) -> tuple[Ints, Ints]:
    """The rays in the order of their bins, by a counting sort; and where each bin starts."""
    starts = np.zeros((1 if sensor == _LASER else _ROWS) * _COLUMNS + 2, np.int32)
    bins, order = np.empty(len(ends), np.int32), np.empty(len(ends), np.int32)
    for i in range(len(ends)):
        column, sine = _bearing(ends[i, 0] - origin[0], ends[i, 1] - origin[1], ends[i, 2] - origin[2], axes, sensor)
        bins[i] = _row(sine, sensor) * _COLUMNS + int(column) % _COLUMNS
        starts[bins[i] + 2] += 1
    for b in range(1, len(starts)):
        starts[b] += starts[b - 1]
    for i in range(len(ends)):
        order[starts[bins[i] + 1]] = i
        starts[bins[i] + 1] += 1
    return order, starts


@kernel
def _around(column: float, sine: float, distance: float, order: Ints, starts: Ints, sensor: int, found: Ints) -> int:
    """Put into `found` the rays that may pass within the window round a point, and return their number."""
    angle = _WINDOWS[sensor] / distance
    half = min(angle / math.sqrt(max(1 - sine * sine, 1e-6)) * _COLUMNS / math.tau, _COLUMNS / 4)
    first, end = math.floor(column - half), math.floor(column + half) + 1
    count = 0
    for row in range(_row(sine - angle, sensor), _row(sine + angle, sensor) + 1):
        for turn in (-_COLUMNS, 0, _COLUMNS):
            low, high = max(first + turn, 0), min(end + turn, _COLUMNS)
            if low < high:
                for place in range(starts[row * _COLUMNS + low], starts[row * _COLUMNS + high]):
                    found[count] = order[place]
                    count += 1
    return count


@kernel
def _across(x: float, y: float, z: float, axes: Floats) -> tuple[float, float, float, float, float, float]:
    """Two unit vectors across a unit ray: round the sensor's axis, and towards it."""
    a, b, c = axes[2, 1] * z - axes[2, 2] * y, axes[2, 2] * x - axes[2, 0] * z, axes[2, 0] * y - axes[2, 1] * x
    scale = 1 / math.sqrt(a * a + b * b + c * c + 1e-12)
    a, b, c = a * scale, b * scale, c * scale
    return a, b, c, y * c - z * b, z * a - x * c, x * b - y * a


@kernel
def _measure(
    points: Floats, sizes: Floats, ends: Floats, returns: int, order: Ints, starts: Ints, origin: Floats, axes: Floats,
    sensor: int,
) -> None:  # fmt: skip
    """Fill in each point's width and height: how far the returns beside it and above it spread."""
    found = np.empty(len(ends), np.int32)
    for i in range(len(points)):
        x, y, z = points[i, 0] - origin[0], points[i, 1] - origin[1], points[i, 2] - origin[2]
        distance = sizes[i, 2]
        width, height = _MIN_WIDTH, _MIN_HEIGHT
        if _MIN_RANGE < distance < math.inf:
            ax, ay, az, bx, by, bz = _across(x / distance, y / distance, z / distance, axes)
            column, sine = _bearing(x, y, z, axes, sensor)
            for j in found[: _around(column, sine, distance, order, starts, sensor, found)]:
                u, v, w = ends[j, 0] - points[i, 0], ends[j, 1] - points[i, 1], ends[j, 2] - points[i, 2]
                if j < returns and u * u + v * v + w * w < _WINDOWS[sensor] ** 2:
                    aside, above = abs(u * ax + v * ay + w * az), abs(u * bx + v * by + w * bz)
                    if aside > above:
                        width = max(width, aside)
                    else:
                        height = max(height, above)
        sizes[i, 0], sizes[i, 1] = width, height


@kernel
def _verdicts(
    points: Floats, normals: Floats, sizes: Floats, yielding: Bools, rows: Ints, place: Pose, end_normals: Floats,
    ends: Floats, returns: int, order: Ints, starts: Ints, origin: Floats, axes: Floats, sensor: int,
) -> Floats:  # fmt: skip
    """See `Sight.verdicts`. Each probe is moved into the base's frame, with the sensor as its origin."""
    verdicts = np.zeros(len(rows), np.float32)
    found = np.empty(len(ends), np.int32)
    nearest = np.empty((4, 4))  # the nearest ray of each quadrant: its squared offset, aside, above, and if it passed
    sensor_z = place[2, 0] * origin[0] + place[2, 1] * origin[1] + place[2, 2] * origin[2]
    for slot, i in enumerate(rows):
        u, v = points[i, 0] - place[0, 3], points[i, 1] - place[1, 3]
        w = sensor_z if sensor == _LASER else points[i, 2] - place[2, 3]
        x = place[0, 0] * u + place[1, 0] * v + place[2, 0] * w - origin[0]
        y = place[0, 1] * u + place[1, 1] * v + place[2, 1] * w - origin[1]
        z = place[0, 2] * u + place[1, 2] * v + place[2, 2] * w - origin[2]
        distance = math.sqrt(x * x + y * y + z * z)
        if not (_MIN_RANGE < distance < MAX_SIGHT_RANGE):
            continue
        column, sine = _bearing(x, y, z, axes, sensor)
        own_bin = _row(sine, sensor) * _COLUMNS + int(column) % _COLUMNS
        farthest_along = 0.0
        for entry in range(starts[own_bin], starts[own_bin + 1]):
            j = order[entry]
            along = (ends[j, 0] - origin[0]) * x + (ends[j, 1] - origin[1]) * y + (ends[j, 2] - origin[2]) * z
            farthest_along = max(farthest_along, along)
        if 0 < farthest_along < _HIDDEN_SHARE * distance * distance:
            continue
        count = _around(column, sine, distance, order, starts, sensor, found)
        if count == 0:
            continue
        nx = place[0, 0] * normals[i, 0] + place[1, 0] * normals[i, 1] + place[2, 0] * normals[i, 2]
        ny = place[0, 1] * normals[i, 0] + place[1, 1] * normals[i, 1] + place[2, 1] * normals[i, 2]
        nz = place[0, 2] * normals[i, 0] + place[1, 2] * normals[i, 1] + place[2, 2] * normals[i, 2]
        has_normal = nx * nx + ny * ny + nz * nz > 0.5
        dx, dy, dz = x / distance, y / distance, z / distance
        incidence = nx * dx + ny * dy + nz * dz
        ax, ay, az, bx, by, bz = _across(dx, dy, dz, axes)
        farthest = min(max(distance, sizes[i, 2]), MAX_SIGHT_RANGE)
        thickness = _THICKNESS + farthest * (
            _THICKNESS_PER_METRE + (_DEPTH_THICKNESS * farthest if sensor == _DEPTH else 0)
        )
        support = max(_SUPPORTS[sensor] + _SUPPORTS_PER_METRE[sensor] * distance, thickness)
        margin = thickness + _CLEARANCE
        nearest[:, 0] = _WINDOWS[sensor] ** 2
        nearest[:, 3] = 0.0
        is_hidden = False
        for j in found[:count]:
            u, v, w = ends[j, 0] - origin[0] - x, ends[j, 1] - origin[1] - y, ends[j, 2] - origin[2] - z
            beyond, aside = u * dx + v * dy + w * dz, u * ax + v * ay + w * az
            above = 0.0 if sensor == _LASER else u * bx + v * by + w * bz
            off_plane = u * nx + v * ny + w * nz
            passed = beyond > margin
            if j >= returns:
                passed = passed and yielding[i]
            else:
                mx, my, mz = end_normals[j, 0], end_normals[j, 1], end_normals[j, 2]
                end_has_normal = mx * mx + my * my + mz * mz > 0.5
                is_parallel = mx * nx + my * ny + mz * nz > _MIN_NORMAL_COSINE
                # A ray that ends farther along the point's own surface has not passed it.
                if has_normal and (is_parallel or not end_has_normal):
                    passed = passed and math.copysign(1.0, incidence) * off_plane > margin
                elif end_has_normal:
                    passed = passed and abs(u * mx + v * my + w * mz) > margin
                if beyond * beyond + aside * aside + above * above < support * support:
                    if is_parallel:
                        is_on = abs(off_plane) < thickness
                    elif place[2, 0] * mx + place[2, 1] * my + place[2, 2] * mz > MIN_LEVEL_NORMAL_Z:
                        is_on = abs(u * mx + v * my + w * mz) < _MIN_HEIGHT  # the floor does not show a foot on it
                    else:
                        is_on = beyond * beyond + aside * aside < thickness * thickness
                        is_on = is_on and (abs(above) < thickness or not (has_normal and end_has_normal))
                    if is_on:
                        verdicts[slot] = 1.0
                        break
            if distance + beyond <= 0:
                continue
            aside, above = aside * distance / (distance + beyond), above * distance / (distance + beyond)
            offset = aside * aside + above * above
            is_hidden = is_hidden or (not passed and offset < thickness * thickness)
            quadrant = (1 if aside > 0 else 0) + (2 if above > 0 else 0)
            if offset < nearest[quadrant, 0]:
                nearest[quadrant, 0], nearest[quadrant, 1] = offset, abs(aside)
                nearest[quadrant, 2], nearest[quadrant, 3] = abs(above), 1.0 if passed else 0.0
        if verdicts[slot] == 0 and not is_hidden:
            is_level = abs(normals[i, 2]) > MIN_LEVEL_NORMAL_Z
            height = (_TOP_DEPTH if sensor == _LIDAR else 1.0) * abs(incidence) if is_level else sizes[i, 1]
            chance = _chance_of_meeting(nearest, sizes[i, 0], height, sizes[i, 2], distance, sensor)
            is_grazing = has_normal and not is_level and abs(incidence) < _MIN_INCIDENCE_COSINE
            verdicts[slot] = -min(chance, _GRAZING_WEIGHT) if is_grazing else -chance
    return verdicts


@kernel
def _chance_of_meeting(
    nearest: Floats, width: float, height: float, seen_from: float, distance: float, sensor: int
) -> float:
    """That a thing of this size would have stopped a ray, if the nearest on all sides have passed; else 0."""
    for quadrant in range(2 if sensor == _LASER else 4):
        if nearest[quadrant, 3] == 0:
            return 0.0
    if sensor == _LASER:
        return min(width / (nearest[0, 1] + nearest[1, 1] + 1e-6), 1.0)
    if sensor == _DEPTH:  # it loses a thin thing from some range on, and not by chance
        return 1.0 if distance <= seen_from or min(width, height) >= _DEPTH_STEP * distance else 0.0
    ring_gap = min(nearest[0, 2], nearest[1, 2]) + min(nearest[2, 2], nearest[3, 2])
    # Squared, as the rings of a driven lidar miss a table's top alike in view after view.
    return min(width / (_LIDAR_STEP * distance), 1.0) * min(height / (ring_gap + 1e-6), 1.0) ** 2
