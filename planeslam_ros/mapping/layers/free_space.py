"""Rooms from the free space of the grid: the floor is cleared of clutter, partitioned, and outlined."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import ndimage

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, Grid
from planeslam_ros.mapping.layers.outline import outline_of
from planeslam_ros.mapping.layers.partition import (
    CELL,
    MAX_DOORWAY_WIDTH,
    MAX_RUN_WIDTH,
    MIN_AREA,
    MIN_RADIUS,
    MIN_SEPARATE_AREA,
    MIN_WALKABLE_RADIUS,
    Border,
    borders,
    crops,
    partition,
)
from planeslam_ros.mapping.layers.rooms import MIN_CORRIDOR_ASPECT, FloorPlan, Passage, Room, signed_area

# Lengths and areas are in cells of CELL metres.
MAX_CLUTTER_LENGTH = 14  # 1.4 m; what stands free and is no longer is furniture or a pillar, and parts nothing
MAX_SHADOW_AREA = 600  # 6 m^2; unseen floor up to this, with seen floor all round, is the shadow of furniture
MAX_SHADOW_WALL = 2 * MAX_CLUTTER_LENGTH  # cells of wall in such a shadow: two sides of one piece of furniture
MIN_FREE_RADIUS = 2.5  # free space that holds no disc of this radius is a stray beam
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
    occupied = grid.cells == OCCUPIED
    free = _resampled(grid.cells == FREE, grid) & ~_resampled(occupied, grid)
    visited = np.clip((path[:, :2] - corner) // CELL, 0, np.array(free.shape[::-1]) - 1).astype(int)[:, ::-1]
    walls, floor = _decluttered(_resampled(occupied & ~grid.low, grid), _resampled(grid.low, grid), free, visited)
    to_edge = ndimage.distance_transform_edt(floor)
    if to_edge.max() < MIN_WALKABLE_RADIUS:
        return FloorPlan()
    floor &= ndimage.distance_transform_edt(to_edge < MIN_FREE_RADIUS) <= MIN_FREE_RADIUS + 0.5
    to_wall = ndimage.distance_transform_edt(~walls) if walls.any() else np.full(walls.shape, np.inf)
    clearance = np.minimum(to_edge + UNSEEN_ALLOWANCE, to_wall)
    labels = _in_order_of_entry(partition(floor, clearance, visited), to_edge, visited)
    ways = list(borders(labels, clearance))

    rooms = []
    for label, crop in crops(labels):
        space = labels[crop] == label
        floors_inside = path[labels[tuple(visited.T)] == label, 2]
        entered = len(floors_inside) > 0
        level = float(np.median(floors_inside)) if entered else grid.floor
        exits = sum(label in way.labels for way in ways)
        aspect = _corridor_aspect(to_wall[crop][space & (to_edge[crop] < RIM_DEPTH)], exits, entered)
        start = np.array([crop[0].start, crop[1].start])
        outline = _anticlockwise(_in_map(outline_of(space) + start, corner))
        rooms.append(Room.outlined(label - 1, outline, _in_map(_middle(space) + start, corner), level, aspect))
    rooms = _with_linking_corridors(rooms, labels, clearance, ways)
    return FloorPlan(tuple(rooms), tuple(_passage(way, rooms, walls, corner) for way in ways))


def _in_map(cells: Floats, corner: Floats) -> Floats:
    """Rows and columns as x and y."""
    return corner + (cells[..., ::-1] + 0.5) * CELL


def _anticlockwise(polygon: Floats) -> Floats:
    return polygon if signed_area(polygon) > 0 else polygon[::-1]


def _corridor_aspect(rim_to_wall: Floats, exits: int, entered: bool) -> float:
    """How slender a space must be to be a corridor, given the distance from each cell of its rim to a wall."""
    walled = (rim_to_wall < UNSEEN_ALLOWANCE).sum() > MIN_WALLED_SHARE * len(rim_to_wall)
    if walled and exits > 1:
        return MIN_CORRIDOR_ASPECT
    if walled or entered:
        return MIN_CORRIDOR_ASPECT * WEAK_CORRIDOR_FACTOR
    return np.inf


def _with_linking_corridors(rooms: list[Room], labels: Ints, clearance: Floats, ways: list[Border]) -> list[Room]:
    """A short, narrow piece that leads from one corridor to another is corridor too."""
    rooms = list(rooms)
    corridors = {room.id + 1 for room in rooms if room.kind == "corridor"}
    for label, crop in crops(labels):
        neighbours = {sum(way.labels) - label for way in ways if label in way.labels}
        width = 2 * clearance[crop][labels[crop] == label].max()
        if len(neighbours & corridors) > 1 and width <= MAX_RUN_WIDTH:
            rooms[label - 1] = replace(rooms[label - 1], kind="corridor")
    return rooms


def _passage(border: Border, rooms: list[Room], walls: Bools, corner: Floats) -> Passage:
    first, second = (label - 1 for label in border.labels)
    ends = _ends(border.cells)
    between_corridors = rooms[first].kind == rooms[second].kind == "corridor"
    widest = MAX_CORRIDOR_DOORWAY_WIDTH if between_corridors else MAX_DOORWAY_WIDTH
    kind: Literal["doorway", "virtual"] = "doorway" if _is_doorway(ends, walls, widest) else "virtual"
    return Passage((first, second), kind, _in_map(ends, corner))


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
    unreached = ~np.isin(pieces, [0, *pieces[tuple(visited.T)]])
    beyond = unreached & (np.bincount(pieces.ravel()) > MAX_SHADOW_AREA)[pieces]
    floor = ((free & ~beyond) | furniture) & ~walls
    blobs, count = ndimage.label(~floor, np.ones((3, 3)))
    areas, built = (np.bincount(blobs[part], minlength=count + 1) for part in (~floor, walls))
    spans = np.array([0, *(max(side.stop - side.start for side in box) for box in ndimage.find_objects(blobs))])
    small = (spans <= MAX_CLUTTER_LENGTH) | ((areas <= MAX_SHADOW_AREA) & (built <= MAX_SHADOW_WALL))
    small[blobs[0, 0]] = False
    floor = small[blobs]
    return walls & ~floor, floor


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


def _in_order_of_entry(labels: Ints, to_edge: Floats, visited: Ints) -> Ints:
    """Number the spaces from 1 as the robot entered them, and drop those of which too little was seen."""
    entries = np.full(labels.max() + 1, len(visited))
    np.minimum.at(entries, labels[tuple(visited.T)], np.arange(len(visited)))
    areas = np.bincount(labels.ravel())
    wide = np.bincount(labels[to_edge >= MIN_RADIUS], minlength=len(areas)) > 0
    kept = np.where(entries < len(visited), areas >= MIN_ENTERED_AREA, wide & (areas >= MIN_SEPARATE_AREA))
    kept[0] = False
    order = np.flatnonzero(kept)[np.argsort(entries[kept], kind="stable")]
    numbers = np.zeros(len(areas), labels.dtype)
    numbers[order] = np.arange(1, len(order) + 1)
    return numbers[labels]


def _middle(space: Bools) -> Floats:
    """The cell nearest to the centroid, of those that are well inside."""
    depth = ndimage.distance_transform_edt(space)
    inner = np.argwhere(depth >= MIN_INNER_DEPTH * depth.max())
    return inner[np.linalg.norm(inner - np.argwhere(space).mean(0), axis=1).argmin()].astype(float)


def _ends(cells: Floats) -> Floats:
    """The two cells of a stretch that are farthest apart."""
    first = cells[np.linalg.norm(cells - cells.mean(0), axis=1).argmax()]
    return np.array([first, cells[np.linalg.norm(cells - first, axis=1).argmax()]])
