"""What one keyframe's rays say of a point: that they ended on it, that they went through it, or nothing.

Rays are thinned, so none need come very near the point. It is seen through if the nearest ray on every side of it ends
well behind it, and no ray ends on it. A thin thing can stand between two rays, so that counts only by the chance that
a ray would have met a thing of its size.
"""

import math

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.mapping.ray_bins import (
    DEPTH,
    LASER,
    WINDOWS,
    Vector,
    axes_across,
    bearing,
    bin_at,
    dot,
    minus,
    rays_near,
    row_of,
)

MAX_SIGHT_RANGE = 12.0  # m; farther off, a small error of heading moves a point by more than a chair's width
_MIN_RANGE = 0.2  # m; a nearer point is on the robot
_HIDDEN_SHARE = 0.75  # of a point's range; if all rays of its bin end before that, it is hidden and no more is asked
_THICKNESS = 0.04  # m off a surface that is still on it: the noise of two views at close range
_THICKNESS_PER_METRE = 0.008  # m more for each metre of range, as half a degree between two poses gives
_DEPTH_THICKNESS = 0.004  # m more for each square metre of a depth camera's range, as its noise grows
_CLEARANCE = 0.03  # m beyond that thickness at which a ray is behind a surface; in between it says nothing
# By sensor, in m and m for each metre of range: how far along a surface a return still shows it, half that spacing.
_SUPPORTS, _SUPPORTS_PER_METRE = (0.05, 0.17, 0.08), (0.01, 0.0, 0.04)
_LIDAR_STEP = 0.007  # rad between a coarse lidar's firings; thinning hides the true step
_DEPTH_STEP = 0.04  # rad that a thing must span in a depth image, or it may be cleaned away with the edges
_MIN_WIDTH = 0.01  # m, taken for a thing that only one ray met: thinner than a chair's leg
_MIN_HEIGHT = 0.02  # m, likewise for a thing that only one ring met: thinner than a table's top
# By sensor, in m: the depth of a level surface in which a ray would show a point on it. A slant foreshortens that.
_TOP_DEPTHS = (0.0, 0.2, 1.0)
_MAX_FLOOR_OFFSET = 0.02  # m from a level surface within which a return on it shows a point; it shows no foot above it
_MIN_NORMAL_COSINE = 0.7  # 45 degrees, which parts a surface from one at right angles to it
_MIN_INCIDENCE_COSINE = 0.15  # 81 degrees; rays that are more grazing may pass a panel on both sides
_GRAZING_WEIGHT = 0.05  # of such a view: a hint, of which no pass has enough to remove a thing


@kernel
def measure_things(
    points: Floats, sizes: Floats, ends: Floats, end_normals: Floats, order: Ints, starts: Ints, origin: Floats,
    axes: Floats, sensor: int,
) -> None:  # fmt: skip
    """Fill in each point's width and height: how far the returns beside it and above it spread."""
    found = np.empty(len(ends), np.int32)
    for i in range(len(points)):
        distance = row_of(sizes, i)[2]
        width, height = _MIN_WIDTH, _MIN_HEIGHT
        if _MIN_RANGE < distance < math.inf:
            ray = minus(row_of(points, i), (origin[0], origin[1], origin[2]))
            side, top = axes_across((ray[0] / distance, ray[1] / distance, ray[2] / distance), row_of(axes, 2))
            column, sine = bearing(ray, axes)
            for j in found[: rays_near(column, sine, distance, order, starts, sensor, found)]:
                offset = minus(row_of(ends, j), row_of(points, i))
                if j < len(end_normals) and dot(offset, offset) < WINDOWS[sensor] ** 2:
                    aside, above = abs(dot(offset, side)), abs(dot(offset, top))
                    width, height = (max(width, aside), height) if aside > above else (width, max(height, above))
        sizes[i, 0], sizes[i, 1] = width, height


@kernel
def verdicts_on(
    points: Floats, normals: Floats, sizes: Floats, yielding: Bools, rows: Ints, place: Floats, ends: Floats,
    end_normals: Floats, order: Ints, starts: Ints, origin: Floats, axes: Floats, sensor: int,
) -> Floats:  # fmt: skip
    """See `Sight.verdicts`. `place` is `map_from_base` transposed, and each probe is moved into the base's frame."""
    verdicts = np.zeros(len(rows), np.float32)
    found, nearest = np.empty(len(ends), np.int32), np.empty((4, 4))
    x, y, z, base = row_of(place, 0), row_of(place, 1), row_of(place, 2), row_of(place, 3)
    start, up = (origin[0], origin[1], origin[2]), (x[2], y[2], z[2])
    for slot, i in enumerate(rows):
        offset = minus(row_of(points, i), base)
        if sensor == LASER:
            offset = offset[0], offset[1], dot(up, start)
        point = dot(x, offset), dot(y, offset), dot(z, offset)
        ray = minus(point, start)
        distance = math.sqrt(dot(ray, ray))
        if not _MIN_RANGE < distance < MAX_SIGHT_RANGE:
            continue
        column, sine = bearing(ray, axes)
        own_bin, farthest = bin_at(column, sine, sensor), 0.0
        for entry in range(starts[own_bin], starts[own_bin + 1]):
            farthest = max(farthest, dot(minus(row_of(ends, order[entry]), start), ray) / distance)
        if 0 < farthest < _HIDDEN_SHARE * distance:
            continue
        count = rays_near(column, sine, distance, order, starts, sensor, found)
        if count > 0:
            normal = dot(x, row_of(normals, i)), dot(y, row_of(normals, i)), dot(z, row_of(normals, i))
            probe = point, ray, normal, row_of(sizes, i), yielding[i]
            verdicts[slot] = _verdict(probe, found, count, ends, end_normals, row_of(axes, 2), up, sensor, nearest)
    return verdicts


@kernel
def _verdict(
    probe: tuple[Vector, Vector, Vector, Vector, bool], found: Ints, count: int, ends: Floats, end_normals: Floats,
    pole: Vector, up: Vector, sensor: int, nearest: Floats,
) -> float:  # fmt: skip
    """On one probe. `nearest` takes the nearest ray of each quadrant: its squared offset, aside, above, and passing."""
    point, ray, normal, size, yielding = probe
    distance = math.sqrt(dot(ray, ray))
    ray = ray[0] / distance, ray[1] / distance, ray[2] / distance
    side, top = axes_across(ray, pole)
    lever = min(max(distance, size[2]), MAX_SIGHT_RANGE)
    thickness = _THICKNESS + _THICKNESS_PER_METRE * lever + (_DEPTH_THICKNESS * lever**2 if sensor == DEPTH else 0.0)
    support = max(_SUPPORTS[sensor] + _SUPPORTS_PER_METRE[sensor] * distance, thickness)
    margin = thickness + _CLEARANCE
    for quadrant in range(4):
        nearest[quadrant, 0], nearest[quadrant, 3] = WINDOWS[sensor] ** 2, 0.0
    is_hidden = False
    for entry in range(count):
        j = found[entry]
        offset = minus(row_of(ends, j), point)
        beyond, aside = dot(offset, ray), dot(offset, side)
        above = 0.0 if sensor == LASER else dot(offset, top)
        if j >= len(end_normals):
            passed = yielding and beyond > margin
        else:
            end_normal = row_of(end_normals, j)
            is_near = beyond**2 + aside**2 + above**2 < support**2
            if is_near and _is_on(offset, math.hypot(beyond, aside), above, normal, end_normal, up, thickness):
                return 1.0
            passed = beyond > margin and _depth_behind(offset, ray, normal, end_normal) > margin
        if distance + beyond > 0:
            aside, above = aside * distance / (distance + beyond), above * distance / (distance + beyond)
            square = aside**2 + above**2
            is_hidden = is_hidden or (not passed and square < thickness**2)
            quadrant = (1 if aside > 0 else 0) + (2 if above > 0 else 0)
            if square < nearest[quadrant, 0]:
                nearest[quadrant, 0], nearest[quadrant, 1] = square, abs(aside)
                nearest[quadrant, 2], nearest[quadrant, 3] = abs(above), 1.0 if passed else 0.0
    for quadrant in range(2 if sensor == LASER else 4):
        is_hidden = is_hidden or nearest[quadrant, 3] == 0
    if is_hidden:
        return 0.0
    return -_chance_of_meeting(nearest, size, distance, ray, normal, up, sensor)


@kernel
def _is_on(
    offset: Vector, level_offset: float, above: float, normal: Vector, end_normal: Vector, up: Vector, thickness: float
) -> bool:
    """Whether a return, which lies at this offset from a point and near it, is on the same thing."""
    if dot(normal, end_normal) > _MIN_NORMAL_COSINE:
        return abs(dot(offset, normal)) < thickness
    if dot(end_normal, up) > MIN_LEVEL_NORMAL_Z:
        return abs(dot(offset, end_normal)) < _MAX_FLOOR_OFFSET
    may_be_post = dot(normal, normal) < 0.5 or dot(end_normal, end_normal) < 0.5
    return level_offset < thickness and (may_be_post or abs(above) < thickness)


@kernel
def _depth_behind(offset: Vector, ray: Vector, normal: Vector, end_normal: Vector) -> float:
    """How far a return is off the surface that it may share with a point: it may lie farther along the same wall."""
    has_normal, end_has_normal = dot(normal, normal) > 0.5, dot(end_normal, end_normal) > 0.5
    if has_normal and (dot(normal, end_normal) > _MIN_NORMAL_COSINE or not end_has_normal):
        return math.copysign(1.0, dot(normal, ray)) * dot(offset, normal)
    return abs(dot(offset, end_normal)) if end_has_normal else math.inf


@kernel
def _chance_of_meeting(
    nearest: Floats, size: Vector, distance: float, ray: Vector, normal: Vector, up: Vector, sensor: int
) -> float:
    """That a thing of this size would have stopped one of the rays."""
    width, height, seen_from = size
    incidence = abs(dot(normal, ray))
    limit = 1.0
    if abs(dot(normal, up)) > MIN_LEVEL_NORMAL_Z:
        height = _TOP_DEPTHS[sensor] * incidence
    elif dot(normal, normal) > 0.5 and incidence < _MIN_INCIDENCE_COSINE:
        limit = _GRAZING_WEIGHT
    if sensor == LASER:
        return min(width / (nearest[0, 1] + nearest[1, 1] + 1e-6), limit)
    if sensor == DEPTH:  # it loses a thin thing from some range on, and not by chance
        return limit if distance <= seen_from or min(width, height) >= _DEPTH_STEP * distance else 0.0
    ring_gap = min(nearest[0, 2], nearest[1, 2]) + min(nearest[2, 2], nearest[3, 2])
    # Squared, as the rings of a driven lidar miss a table's top alike in view after view.
    return min(width / (_LIDAR_STEP * distance), limit) * min(height / (ring_gap + 1e-6), 1.0) ** 2
