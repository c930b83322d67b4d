"""Rooms from the free space of the grid: the floor is cleared of clutter, partitioned, and outlined."""

from dataclasses import replace
from typing import Literal

import contourpy
import numpy as np
from scipy import ndimage

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, Grid
from planeslam_ros.mapping.layers.partition import (
    CELL,
    LEAST_AREA,
    LEAST_RADIUS,
    WIDEST_DOORWAY,
    WIDEST_RUN,
    borders,
    partition,
    windows,
)
from planeslam_ros.mapping.layers.rooms import CORRIDOR_ASPECT, FloorPlan, Passage, Room, signed_area

# Lengths are in cells of CELL metres.
CLUTTER = 14  # what stands free and is no longer than this is furniture or a pillar, and parts nothing
SHADOW_AREA = 600  # unseen floor of up to this area, with seen floor all round, is floor
SLIVER = 2.5  # free space that holds no disc of this radius is a stray beam
UNSEEN_ALLOWANCE = 4  # the edge of what was seen is no wall: one may stand this much farther off
DOOR_STEPS = (4.0, 7.0)  # how far before and behind a gap the way is measured
JAMBS = 6  # by how much it is wider there, if the gap is a doorway
WALLED = 0.7  # the least share of a corridor's rim that is wall: a strip of a half-seen room has less
DOUBT = 1.4  # a space that is less walled, or leads nowhere, must be this much more slender to be a corridor
OUTLINE_TOLERANCE = 1.3


def rooms_from_free_space(grid: Grid, path: Floats) -> FloorPlan:
    """The rooms and corridors of a grid. `path` is (K, 3): where the robot went, and the z of the floor there."""
    walls, furniture, free = (
        _resampled(cells, grid) for cells in (grid.cells == OCCUPIED, grid.low, grid.cells == FREE)
    )
    corner = np.array(grid.origin) - CELL
    visited = np.clip((path[:, :2] - corner) // CELL, 0, np.array(free.shape[::-1]) - 1).astype(int)[:, ::-1]
    walls, floor = _decluttered(
        _resampled((grid.cells == OCCUPIED) & ~grid.low, grid), furniture, free & ~walls, visited
    )
    roomy = ndimage.distance_transform_edt(floor)
    if roomy.max() < LEAST_RADIUS - 1:
        return FloorPlan()
    floor &= ndimage.distance_transform_edt(roomy < SLIVER) <= SLIVER + 0.5
    to_wall = ndimage.distance_transform_edt(~walls) if walls.any() else np.full(walls.shape, np.inf)
    clearance = np.minimum(roomy + UNSEEN_ALLOWANCE, to_wall)
    labels = _in_order_of_entry(partition(floor, clearance, visited), roomy, visited)

    def in_map(cells: Floats) -> Floats:
        return corner + (cells[..., ::-1] + 0.5) * CELL

    rooms, ways = [], list(borders(labels, clearance))
    for label, window in windows(labels):
        space, start = labels[window] == label, np.array([window[0].start, window[1].start])
        inside = path[labels[tuple(visited.T)] == label, 2]
        level = float(np.median(inside)) if len(inside) else grid.floor
        outline = in_map(_outline(space) + start)
        outline = outline if signed_area(outline) > 0 else outline[::-1]
        rim = to_wall[window][space & (roomy[window] < 1.5)]
        walled = (rim < UNSEEN_ALLOWANCE).sum() > WALLED * len(rim)
        through = sum(label in way.labels for way in ways) > 1
        aspect = CORRIDOR_ASPECT * (1 if walled and through else DOUBT if walled or len(inside) else np.inf)
        rooms.append(Room.outlined(label - 1, outline, in_map(_middle(space) + start), level, aspect))
    # A short, narrow piece that leads from one corridor to another is corridor too.
    corridors = {room.id + 1 for room in rooms if room.kind == "corridor"}
    for label, window in windows(labels):
        beside = corridors.intersection(sum(way.labels) - label for way in ways if label in way.labels)
        if len(beside) > 1 and 2 * clearance[window][labels[window] == label].max() <= WIDEST_RUN:
            rooms[label - 1] = replace(rooms[label - 1], kind="corridor")
    passages = []
    for border in ways:
        (first, second), ends = border.labels, _ends(border.cells)
        widest = WIDEST_DOORWAY / (2 if rooms[first - 1].kind == rooms[second - 1].kind == "corridor" else 1)
        kind: Literal["doorway", "virtual"] = "doorway" if _is_doorway(ends, walls, widest) else "virtual"
        passages.append(Passage((first - 1, second - 1), kind, in_map(ends)))
    return FloorPlan(tuple(rooms), tuple(passages))


def _resampled(cells: Bools, grid: Grid) -> Bools:
    """In cells of CELL metres, with an empty rim."""
    for axis, length in enumerate(cells.shape):
        firsts = (np.arange(0, length * grid.resolution - 1e-6, CELL) / grid.resolution + 1e-6).astype(int)
        cells = np.logical_or.reduceat(cells, firsts, axis)
    return np.pad(cells, 1)


def _decluttered(walls: Bools, furniture: Bools, free: Bools, visited: Ints) -> tuple[Bools, Bools]:
    """The walls and the floor, once low furniture and the small things that stand in the open count as floor.

    What cannot be reached from the path is no floor: the view through a window or in a mirror lies behind a sill.
    """
    pieces = ndimage.label(free & ~ndimage.maximum_filter(furniture, 3))[0]  # a sill has gaps between its points
    beyond = ~np.isin(pieces, [0, *pieces[tuple(visited.T)]]) & (np.bincount(pieces.ravel()) > SHADOW_AREA)[pieces]
    floor = ((free & ~beyond) | furniture) & ~walls
    islands, count = ndimage.label(~floor, np.ones((3, 3)))
    areas, built = (np.bincount(islands[part], minlength=count + 1) for part in (~floor, walls))
    spans = np.array([0, *(max(side.stop - side.start for side in box) for box in ndimage.find_objects(islands))])
    small = (spans <= CLUTTER) | ((areas <= SHADOW_AREA) & (built <= 2 * CLUTTER))
    small[islands[0, 0]] = False
    floor = small[islands]
    return walls & ~floor, floor


def _is_doorway(ends: Floats, walls: Bools, widest: float) -> bool:
    """Whether a gap is in a wall: it is short, and a step to either side of it the way is wider."""
    middle, half = ends.mean(0), (ends[1] - ends[0]) / 2
    length = max(float(np.linalg.norm(half)), 0.5)
    along = np.outer(np.arange(-WIDEST_DOORWAY, WIDEST_DOORWAY, 0.5), half / length)

    def width(step: float) -> float:
        line = np.rint(middle + along + step * half[::-1] * (1, -1) / length).astype(int)
        blocked = np.flatnonzero(walls[tuple(np.clip(line, 0, np.array(walls.shape) - 1).T)]) / 2 - WIDEST_DOORWAY
        return float(
            blocked[blocked >= 0].min(initial=WIDEST_DOORWAY) - blocked[blocked < 0].max(initial=-WIDEST_DOORWAY)
        )

    gap = min(width(step) for step in (-1.0, 0.0, 1.0))
    return gap <= widest and all(max(width(side * step) for step in DOOR_STEPS) > gap + JAMBS for side in (-1, 1))


def _in_order_of_entry(labels: Ints, roomy: Floats, visited: Ints) -> Ints:
    """Number the spaces from 1 as the robot entered them, and drop those of which too little was seen."""
    entries = np.full(labels.max() + 1, len(visited))
    np.minimum.at(entries, labels[tuple(visited.T)], np.arange(len(visited)))
    areas = np.bincount(labels.ravel())
    wide = np.bincount(labels[roomy >= LEAST_RADIUS], minlength=len(areas)) > 0
    kept = np.where(entries < len(visited), areas >= LEAST_AREA / 2, wide & (areas >= 2 * LEAST_AREA))
    kept[0] = False
    order = np.flatnonzero(kept)[np.argsort(entries[kept], kind="stable")]
    numbers = np.zeros(len(areas), labels.dtype)
    numbers[order] = np.arange(1, len(order) + 1)
    return numbers[labels]


def _middle(space: Bools) -> Floats:
    """The cell nearest to the centroid, of those that are well inside."""
    depth = ndimage.distance_transform_edt(space)
    inner = np.argwhere(depth >= 0.6 * depth.max())
    return inner[np.linalg.norm(inner - np.argwhere(space).mean(0), axis=1).argmin()].astype(float)


def _ends(cells: Floats) -> Floats:
    """The two cells of a stretch that are farthest apart."""
    first = cells[np.linalg.norm(cells - cells.mean(0), axis=1).argmax()]
    return np.array([first, cells[np.linalg.norm(cells - first, axis=1).argmax()]])


def _outline(space: Bools) -> Floats:
    """The outer edge of a space, as rows and columns, in few corners."""
    lines = contourpy.contour_generator(z=space.astype(float), line_type="Separate").lines(0.5)
    ring = max((np.asarray(line)[:-1, ::-1] for line in lines), key=lambda line: abs(signed_area(line)))
    ring = np.roll(ring, -int(np.linalg.norm(ring - ring.mean(0), axis=1).argmax()), axis=0)
    return _simplified(np.vstack((ring, ring[:1])))[:-1]


def _simplified(line: Floats) -> Floats:
    """Douglas and Peucker's simplification of a line, which may be closed."""
    keep, pending = [0, len(line) - 1], [(0, len(line) - 1)]
    while pending:
        first, last = pending.pop()
        chord, offsets = line[last] - line[first], line[first : last + 1] - line[first]
        along = np.clip(offsets @ chord / max(chord @ chord, 1e-9), 0.0, 1.0)
        errors = np.hypot(*(offsets - along[:, None] * chord).T)
        if errors.max() > OUTLINE_TOLERANCE:
            worst = first + int(errors.argmax())
            keep.append(worst)
            pending += [(first, worst), (worst, last)]
    return line[sorted(keep)]
