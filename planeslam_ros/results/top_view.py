"""The map as seen from above: what map.png and report.html both draw, and the colours that they share."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.layers.floor import UPRIGHT, up_direction
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, Grid
from planeslam_ros.mapping.layers.maps import MapLayers
from planeslam_ros.mapping.layers.rooms import FloorPlan
from planeslam_ros.mapping.snapshot import Snapshot

PAPER, FLOOR, FURNITURE, WALL, MUTED = "#eef0f3", "#ffffff", "#98a2b3", "#1b2434", "#5d6879"
LOOP, DOORWAY = "#7a3fd1", "#0e9471"
PATH_STYLES = (
    ("held in all directions", "#1769d6"),
    ("one direction free", "#f59300"),
    ("two or more free", "#dc2450"),
)
ROOM_COLOURS = np.array(
    [(96, 165, 250), (52, 211, 153), (250, 204, 21), (244, 114, 182), (167, 139, 250), (45, 212, 221), (251, 146, 90)],
    np.uint8,
)
ROOM_TINT = 0.2
CLOUD_PIXELS = 600  # across the picture of a map that has no grid
JUMP = 2.0  # m; a longer step between two frames is a gap in the path, and is not drawn


@dataclass(frozen=True, eq=False)
class Stretch:
    """(N, 2) places along the path, over which the same number of directions was free; an index of PATH_STYLES."""

    style: int
    places: Floats


@dataclass(frozen=True, eq=False)
class TopView:
    """Everything in metres, x to the right and y up.

    Attributes:
        backdrop: walls, floor and rooms, with the greatest y in the top row.
        extent: (2, 2) the least and the greatest x and y of the backdrop.
        focus: likewise, of what is worth showing: stray beams far outside do not shrink the picture.
        loops: (L, 2, 2) the ends of each closure.
        timeline: (N, 2) each frame's seconds from the start, and its style.
    """

    backdrop: Image.Image
    extent: Floats
    focus: Floats
    path: list[Stretch]
    loops: Floats
    plan: FloorPlan
    timeline: Floats

    @classmethod
    def of(cls, snapshot: Snapshot, trajectory: Floats, frames: np.ndarray, layers: MapLayers) -> "TopView":
        """The view of a snapshot, given its trajectory, its frames and its layers."""
        turn = pose.shortest_arc(up_direction(snapshot), np.array([0.0, 0.0, 1.0]))
        places, keyframes = trajectory[:, 1:4] @ turn[:2].T, snapshot.poses[:, :3, 3] @ turn[:2].T
        grid, plan = layers.grid(), layers.rooms()
        if grid is None:
            cloud = layers.cloud()
            walls = cloud.points[np.abs(cloud.normals @ turn[2]) < UPRIGHT] @ turn[:2].T
            backdrop, extent = _cloud_backdrop(cloud.points @ turn[:2].T, walls)
        else:
            backdrop, extent = _grid_backdrop(grid, plan)
            walls = (np.argwhere(grid.cells == OCCUPIED)[:, ::-1] + 0.5) * grid.resolution + grid.origin
        shown = [places, keyframes, *(room.polygon for room in plan.rooms)]
        shown = np.vstack([*shown, np.quantile(walls, (0.005, 0.995), axis=0) if len(walls) else extent])
        margin = 0.3 + 0.025 * np.ptp(shown, axis=0).max()
        focus = np.array([shown.min(0) - margin, shown.max(0) + margin])

        styles = np.minimum(frames["free_translations"].astype(int) + frames["free_rotations"], len(PATH_STYLES) - 1)
        seconds = np.cumsum(np.abs(np.diff(frames["stamp"], prepend=frames["stamp"][:1])).clip(0.0, None))
        loops = keyframes[np.array([(edge.first, edge.second) for edge in snapshot.edges if edge.loop], int)]
        path = _stretches(places, styles, np.ptp(focus, axis=0).max() / 1500)
        return cls(backdrop, extent, focus, path, loops.reshape(-1, 2, 2), plan, np.column_stack((seconds, styles)))


def _stretches(places: Floats, styles: np.ndarray, spacing: float) -> list[Stretch]:
    """The path in pieces of one style, thinned to about `spacing`. Each piece starts where the last one ends."""
    steps = np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1)
    wanted = np.diff(np.cumsum(steps) // spacing, prepend=-1) > 0
    starts = np.flatnonzero((np.diff(styles, prepend=-1) != 0) | (steps > JUMP))
    stretches = []
    for start, stop in zip(starts, [*starts[1:], len(places)], strict=False):
        first = start - 1 if start and steps[start] <= JUMP else start
        inner = places[start : stop - 1][wanted[start : stop - 1]]
        stretches.append(Stretch(int(styles[start]), np.vstack((places[first], inner, places[stop - 1]))))
    return stretches


def _painted(inks: np.ndarray) -> Image.Image:
    """An image from indices: paper, floor, furniture, wall, then the tint of each room colour."""
    tints = np.round(255 - ROOM_TINT * (255 - ROOM_COLOURS)).astype(np.uint8)
    image = Image.fromarray(np.ascontiguousarray(inks[::-1], np.uint8))
    image.putpalette(bytes.fromhex("".join(ink[1:] for ink in (PAPER, FLOOR, FURNITURE, WALL))) + tints.tobytes())
    return image


def _grid_backdrop(grid: Grid, plan: FloorPlan) -> tuple[Image.Image, Floats]:
    floor = Image.fromarray((grid.cells == FREE).astype(np.uint8))
    draw = ImageDraw.Draw(floor)
    for room in sorted(plan.rooms, key=lambda room: -room.area):
        corners = ((room.polygon - grid.origin) / grid.resolution).ravel().tolist()
        ink = 4 + room.id % len(ROOM_COLOURS)
        draw.polygon(corners, fill=ink)
        draw.line(
            corners + corners[:2], fill=ink, width=round(0.2 / grid.resolution)
        )  # an outline stops short of its walls
    inks = np.where(grid.cells == FREE, np.asarray(floor), 0)
    inks[grid.cells == OCCUPIED], inks[grid.low] = 3, 2
    size = np.array(grid.cells.shape[::-1]) * grid.resolution
    return _painted(inks), np.array([grid.origin, grid.origin + size])


def _cloud_backdrop(points: Floats, walls: Floats) -> tuple[Image.Image, Floats]:
    low, high = np.quantile(points, (0.001, 0.999), axis=0) if len(points) else (-np.ones(2), np.ones(2))
    cell = max(float((high - low).max()) / CLOUD_PIXELS, 0.05)
    edges = [np.arange(low[axis] - cell, high[axis] + 2 * cell, cell) for axis in (1, 0)]
    seen, upright = (np.histogram2d(part[:, 1], part[:, 0], edges)[0] for part in (points, walls))
    inks = (seen > 0).astype(np.uint8) + (upright > 0) + (upright > 3)
    return _painted(inks), np.array([[edges[1][end], edges[0][end]] for end in (0, -1)])
