"""Rooms from the free space of the grid: the floor is cleared of clutter, partitioned, and outlined."""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import ndimage

from planeslam_ros import heap
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.aisles import MAX_RACK_DEPTH, Aisles, find_aisles
from planeslam_ros.mapping.layers.clutter import contents_of, decluttered, with_path
from planeslam_ros.mapping.layers.grid import Grid
from planeslam_ros.mapping.layers.outline import outline_of
from planeslam_ros.mapping.layers.partition import (
    CELL,
    MAX_DOORWAY_WIDTH,
    MAX_RUN_WIDTH,
    MIN_AREA,
    MIN_RADIUS,
    MIN_SEPARATE_AREA,
    MIN_WALKABLE_RADIUS,
    partition,
)
from planeslam_ros.mapping.layers.regions import (
    Border,
    areas_of,
    borders,
    connected,
    crops,
    depths,
    nearest_outside,
    renamed,
)
from planeslam_ros.mapping.layers.rooms import MIN_CORRIDOR_ASPECT, FloorPlan, Passage, Room, signed_area

# Lengths and areas are in cells of CELL metres.
MIN_FREE_RADIUS = 2.5  # free space that holds no disc of this radius is a stray beam
_FREE_DISC = np.hypot(*np.mgrid[-3:4, -3:4]) <= MIN_FREE_RADIUS + 0.5  # that disc, and half a cell for rounding
UNSEEN_ALLOWANCE = 4  # the edge of what was seen is no wall: one may stand this much farther off
DOOR_STEPS = (4.0, 7.0)  # how far before and behind a gap the way is measured: past a thin wall, and past a thick one
MIN_DOOR_WIDENING = 6  # by how much it is wider there, if the gap is a doorway; a wall's own roughness gives less
MAX_CORRIDOR_DOORWAY_WIDTH = MAX_DOORWAY_WIDTH / 2  # between two corridors; a wider gap there is a junction
RIM_DEPTH = 1.5  # takes the cells that touch the floor's edge, diagonally too
MIN_WALLED_SHARE = 0.7  # of a corridor's rim that is wall: a strip of a half-seen room has less
# A factor on the least aspect, for a space that is less walled or leads nowhere, and so may be a long room.
WEAK_CORRIDOR_FACTOR = 1.4
MIN_ENTERED_AREA = MIN_AREA / 2  # that the robot went there shows it to be a space, even if little of it was seen
MIN_INNER_DEPTH = 0.6  # of a space's greatest depth; it keeps the base frame of an L-shaped room off its walls


def rooms_from_free_space(grid: Grid, path: Floats) -> FloorPlan:
    """The rooms and corridors of a grid. `path` is (K, 3): where the robot went, and the z of the floor there."""
    corner = np.array(grid.origin) - CELL
    contents = contents_of(grid)
    visited = np.clip((path[:, :2] - corner) // CELL, 0, np.array(contents.shape[::-1]) - 1).astype(int)[:, ::-1]
    walls, floor = decluttered(contents, visited)
    aisles = find_aisles(with_path(contents, visited))
    del contents
    walls |= aisles.racks
    floor &= ~aisles.racks
    heap.trim()
    to_edge = depths(floor)
    if to_edge.max() < MIN_WALKABLE_RADIUS:
        return FloorPlan()
    floor &= ndimage.binary_dilation(to_edge >= MIN_FREE_RADIUS, _FREE_DISC)
    is_wide, is_rim = to_edge >= MIN_RADIUS, to_edge < RIM_DEPTH
    clearance = np.add(to_edge, UNSEEN_ALLOWANCE, out=to_edge)
    is_by_wall = _limit_by_walls(clearance, walls)
    heap.trim()
    labels = _in_order_of_entry(_spaces(floor, aisles, clearance, visited), is_wide, visited)
    outlined = labels
    if aisles.racks.any():
        outlined = _spread(labels, floor | aisles.racks)
        labels = np.where(floor, outlined, 0)
    ways = list(borders(labels, clearance))
    exits = Counter(label for way in ways for label in way.labels)
    entries = labels[tuple(visited.T)]

    rooms = []
    for label, crop in crops(outlined):
        space = labels[crop] == label
        floors_inside = path[entries == label, 2]
        entered = len(floors_inside) > 0
        level = float(np.median(floors_inside)) if entered else grid.floor
        aspect = _corridor_aspect(is_by_wall[crop][space & is_rim[crop]], exits[label], entered)
        start = np.array([crop[0].start, crop[1].start])
        outline = _anticlockwise(_in_map(outline_of(outlined[crop] == label) + start, corner))
        room = Room.outlined(label - 1, outline, _in_map(_middle(space) + start, corner), level, aspect)
        is_aisle = 2 * np.count_nonzero(aisles.labels[crop][space]) > np.count_nonzero(space)
        rooms.append(replace(room, kind="corridor") if is_aisle else room)
    rooms = _with_linking_corridors(rooms, labels, clearance, ways)
    return FloorPlan(tuple(rooms), tuple(_passage(way, rooms, walls, corner) for way in ways))


def _limit_by_walls(clearance: Floats, walls: Bools) -> Bools:
    """Lower the clearance to the distance from a wall. Returns the cells that are by one."""
    if not walls.any():
        return walls
    to_wall = depths(~walls)
    np.minimum(clearance, to_wall, out=clearance)
    return to_wall < UNSEEN_ALLOWANCE


def _spaces(floor: Bools, aisles: Aisles, clearance: Floats, visited: Ints) -> Ints:
    """A label for each cell of the floor: each aisle is one space, and the rest is partitioned."""
    rest = floor & (aisles.labels == 0)
    labels = partition(rest, clearance, visited)
    in_aisles = floor & ~rest
    labels[in_aisles] = aisles.labels[in_aisles] + labels.max()
    return connected(labels) if in_aisles.any() else labels


def _spread(labels: Ints, cells: Bools) -> Ints:
    """Give those of the cells that have no label that of the nearest space, as far as the middle of a rack."""
    distances, nearest = nearest_outside(labels == 0)
    return np.where(cells & (distances <= MAX_RACK_DEPTH), labels[tuple(nearest)], 0)


def _in_map(cells: Floats, corner: Floats) -> Floats:
    """Rows and columns as x and y."""
    return corner + (cells[..., ::-1] + 0.5) * CELL


def _anticlockwise(polygon: Floats) -> Floats:
    return polygon if signed_area(polygon) > 0 else polygon[::-1]


def _corridor_aspect(rim_by_wall: Bools, exits: int, entered: bool) -> float:
    """How slender a space must be to be a corridor, given which cells of its rim are by a wall."""
    walled = rim_by_wall.sum() > MIN_WALLED_SHARE * len(rim_by_wall)
    if walled and exits > 1:
        return MIN_CORRIDOR_ASPECT
    if walled or entered:
        return MIN_CORRIDOR_ASPECT * WEAK_CORRIDOR_FACTOR
    return np.inf


def _with_linking_corridors(rooms: list[Room], labels: Ints, clearance: Floats, ways: list[Border]) -> list[Room]:
    """A short, narrow piece that leads from one corridor to another is corridor too."""
    rooms = list(rooms)
    corridors = {room.id + 1 for room in rooms if room.kind == "corridor"}
    neighbours = defaultdict(set)
    for first, second in (way.labels for way in ways):
        neighbours[first].add(second)
        neighbours[second].add(first)
    for label, crop in crops(labels):
        width = 2 * clearance[crop][labels[crop] == label].max()
        if len(neighbours[label] & corridors) > 1 and width <= MAX_RUN_WIDTH:
            rooms[label - 1] = replace(rooms[label - 1], kind="corridor")
    return rooms


def _passage(border: Border, rooms: list[Room], walls: Bools, corner: Floats) -> Passage:
    first, second = (label - 1 for label in border.labels)
    ends = _ends(border.cells)
    between_corridors = rooms[first].kind == rooms[second].kind == "corridor"
    widest = MAX_CORRIDOR_DOORWAY_WIDTH if between_corridors else MAX_DOORWAY_WIDTH
    kind: Literal["doorway", "virtual"] = "doorway" if _is_doorway(ends, walls, widest) else "virtual"
    return Passage((first, second), kind, _in_map(ends, corner))


def _is_doorway(ends: Floats, walls: Bools, widest: float) -> bool:
    """Whether a gap is in a wall: it is short, and a step to either side of it the way is wider."""
    middle = ends.mean(0)
    half = (ends[1] - ends[0]) / 2
    length = max(float(np.linalg.norm(half)), 0.5)
    along = np.outer(np.arange(-MAX_DOORWAY_WIDTH, MAX_DOORWAY_WIDTH, 0.5), half / length)

    def width(step: float) -> float:
        line = np.rint(middle + along + step * half[::-1] * (1, -1) / length).astype(int)
        on_wall = walls[tuple(np.clip(line, 0, np.array(walls.shape) - 1).T)]
        blocked = np.flatnonzero(on_wall) / 2 - MAX_DOORWAY_WIDTH  # from the middle; the line has steps of half a cell
        right = blocked[blocked >= 0].min(initial=MAX_DOORWAY_WIDTH)
        left = blocked[blocked < 0].max(initial=-MAX_DOORWAY_WIDTH)
        return float(right - left)

    gap = min(width(step) for step in (-1.0, 0.0, 1.0))
    return gap <= widest and all(
        max(width(side * step) for step in DOOR_STEPS) > gap + MIN_DOOR_WIDENING for side in (-1, 1)
    )


def _in_order_of_entry(labels: Ints, is_wide: Bools, visited: Ints) -> Ints:
    """Number the spaces from 1 as the robot entered them, and drop those of which too little was seen."""
    entries = np.full(labels.max() + 1, len(visited))
    np.minimum.at(entries, labels[tuple(visited.T)], np.arange(len(visited)))
    areas = areas_of(labels)
    wide = areas_of(labels, is_wide) > 0
    kept = np.where(entries < len(visited), areas >= MIN_ENTERED_AREA, wide & (areas >= MIN_SEPARATE_AREA))
    kept[0] = False
    order = np.flatnonzero(kept)[np.argsort(entries[kept], kind="stable")]
    numbers = np.zeros(len(areas), labels.dtype)
    numbers[order] = np.arange(1, len(order) + 1)
    return renamed(labels, numbers)


def _middle(space: Bools) -> Floats:
    """The cell nearest to the centroid, of those that are well inside."""
    depth = depths(space)
    inner = np.argwhere(depth >= MIN_INNER_DEPTH * depth.max())
    return inner[np.linalg.norm(inner - np.argwhere(space).mean(0), axis=1).argmin()].astype(float)


def _ends(cells: Floats) -> Floats:
    """The two cells of a stretch that are farthest apart."""
    first = cells[np.linalg.norm(cells - cells.mean(0), axis=1).argmax()]
    return np.array([first, cells[np.linalg.norm(cells - first, axis=1).argmax()]])
