"""A storey as seen from above: what map.png and report.html both draw, and the colours that they share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from planeslam_ros import heap
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.cloud import PointMap
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, Grid
from planeslam_ros.mapping.layers.maps import MapLayers
from planeslam_ros.mapping.layers.rooms import FloorPlan, dominant_heading
from planeslam_ros.mapping.layers.vertical import MAX_UPRIGHT_NORMAL_Z, up_direction
from planeslam_ros.mapping.snapshot import Snapshot

PAPER, FLOOR, FURNITURE, WALL, MUTED = "#e6eaf0", "#ffffff", "#98a2b3", "#1b2434", "#5d6879"
INKS = (PAPER, FLOOR, FURNITURE, WALL)
OBSTACLE_INKS = (INKS.index(FURNITURE), INKS.index(WALL))
LOOP, DOORWAY, EXIT = "#7a3fd1", "#0e9471", "#8a4b0f"
PATH_STYLES = (
    ("held in all directions", "#1769d6"),
    ("one direction free", "#f59300"),
    ("two or more free", "#dc2450"),
    ("filled by texture", "#4fb000"),
)
TEXTURED = 3  # the last of these styles; the others are by the number of free directions
ROOM_COLOURS = np.frombuffer(bytes.fromhex("f3dfae 2f8bff 10c981 f4609f 9470ff 0fc4dd ff8a45"), np.uint8).reshape(-1, 3)
STAIRWELL_COLOUR = np.frombuffer(bytes.fromhex(FURNITURE[1:]), np.uint8)
ROOM_TINT = 0.22
SURROUNDS = 2.0  # m; walls farther than this outside the rooms may be left out of the picture
CLOUD_PIXELS = 600  # across the picture of a map that has no grid
STRIP_ROWS = 256  # of a backdrop that are worked on at once, since a large map's has tens of megabytes
BATCH_POINTS = 100_000  # likewise
CLOCK_JUMP = 5.0  # s; a longer step between two stamps, either way, takes no room in the timeline
JUMP = 2.0  # m; a longer step between two frames is a gap in the path, and is not drawn


@dataclass(frozen=True, eq=False)
class Stretch:
    """(N, 2) places along the path, that share one of PATH_STYLES, by its index."""

    style: int
    places: Floats


@dataclass(frozen=True, eq=False)
class Exit:
    """The place from which stairs, a ramp or a lift lead to another storey."""

    kind: str
    storey: int
    place: Floats

    @property
    def label(self) -> str:
        """As it is written on the map."""
        return f"{self.kind} to {self.storey}"


@dataclass(frozen=True, eq=False)
class TopView:
    """Everything in metres, x to the right and y up.

    Attributes:
        backdrop: walls, floor and rooms as a palette image, with the greatest y in the top row.
        extent: (2, 2) the least and the greatest x and y of the backdrop.
        furniture, walls: (N, 2) one place for each such cell, where its points are: a slanted wall has no steps.
        shown: (N, 2) places that must be in the picture. Stray beams far outside are not among them.
        heading: the direction that most walls lie along or across.
        loops: (L, 2, 2) the ends of each closure.
        timeline: (N, 2) each frame's seconds from the start, and its style, on whichever storey.
        storey, floor: the storey's id, and the z of its floor.
    """

    backdrop: Image.Image
    extent: Floats
    furniture: Floats
    walls: Floats
    shown: Floats
    heading: float
    path: list[Stretch]
    loops: Floats
    plan: FloorPlan
    timeline: Floats
    storey: int
    floor: float
    exits: list[Exit]

    @classmethod
    def of(
        cls, snapshot: Snapshot, trajectory: Floats, frames: np.ndarray, layers: MapLayers, storey: int
    ) -> "TopView":
        """The view of one storey of a snapshot, given its trajectory, its frames and its layers."""
        turn = pose.shortest_arc(up_direction(snapshot), np.array([0.0, 0.0, 1.0]))
        places, keyframes = trajectory[:, 1:4] @ turn[:2].T, snapshot.poses[:, :3, 3] @ turn[:2].T
        storeys = layers.storeys()
        frames_here, keyframes_here = storeys.at(trajectory[:, 1:4]) == storey, storeys.at(storeys.bases) == storey
        cloud, grid, plan = layers.storey(storey).layers.cloud(), layers.grid(storey), layers.rooms().on(storey)
        upright = _upright_places(cloud, turn)
        heap.trim()
        backdrop, extent = _grid_backdrop(grid, plan) if grid else _cloud_backdrop(cloud.points @ turn[:2].T, upright)
        furniture, walls = _obstacles(backdrop, extent, upright)
        shown = np.vstack([places[frames_here], keyframes[keyframes_here], *(room.polygon for room in plan.rooms)])
        low, high = shown.min(0, initial=np.inf) - SURROUNDS, shown.max(0, initial=-np.inf) + SURROUNDS
        shown = np.vstack((shown, walls[((walls > low) & (walls < high)).all(1)] if plan.rooms else extent))
        normals = layers.planes().normals @ turn.T
        heading = dominant_heading(
            normals[:, :2], layers.planes().counts * (np.abs(normals[:, 2]) < MAX_UPRIGHT_NORMAL_Z)
        )

        styles = path_styles(frames)
        ticks = np.diff(frames["stamp"], prepend=frames["stamp"][:1])
        seconds = np.maximum.accumulate(np.cumsum(np.where(np.abs(ticks) < CLOCK_JUMP, ticks, 0.0)))
        loops = np.array([(edge.first, edge.second) for edge in snapshot.edges if edge.loop], int).reshape(-1, 2)
        path = _stretches(places, styles, frames_here, max(np.ptp(shown, axis=0).max(), 1.0) / 1500)
        exits = [
            Exit(link.kind, link.storeys[1 - end], link.ends[end, :2])
            for link in storeys.links
            for end in (0, 1)
            if link.storeys[end] == storey
        ]
        return cls(
            backdrop,
            extent,
            furniture,
            walls,
            shown,
            heading,
            path,
            keyframes[loops[keyframes_here[loops].all(1)]],
            plan,
            np.column_stack((seconds, styles)),
            storey,
            storeys.floor(storey),
            exits,
        )

    @property
    def title(self) -> str:
        """The storey's id and height."""
        return f"storey {self.storey}, at {round(self.floor, 1) + 0.0:.1f} m"  # adding zero turns -0.0 into 0.0

    @property
    def styles(self) -> tuple[tuple[str, str], ...]:
        """Those of PATH_STYLES that a legend must list."""
        return PATH_STYLES if (self.timeline[:, 1] == TEXTURED).any() else PATH_STYLES[:TEXTURED]

    @property
    def cell(self) -> float:
        """Metres a pixel of the backdrop."""
        return float(np.ptp(self.extent[:, 0])) / self.backdrop.width

    def bounds(self, turn: Floats) -> Floats:
        """(2, 2) the least and the greatest corner of what to show, after this 2x2 rotation, with a margin."""
        places = self.shown @ turn.T
        margin = 0.3 + 0.025 * np.ptp(places, axis=0).max()
        return np.array([places.min(0) - margin, places.max(0) + margin])


def path_styles(frames: np.ndarray) -> Ints:
    """The index of PATH_STYLES for each of the FRAME records."""
    styles = np.minimum(frames["free_translations"].astype(int) + frames["free_rotations"], TEXTURED - 1)
    return np.where(frames["textured"], TEXTURED, styles)


def _upright_places(cloud: PointMap, turn: Floats) -> Floats:
    """(N, 2) the points on upright surfaces, from above."""
    single, count = turn.astype(np.float32), len(cloud.points) // BATCH_POINTS + 1
    batches = zip(np.array_split(cloud.points, count), np.array_split(cloud.normals, count), strict=True)
    return np.vstack([at[np.abs(normals @ single[2]) < MAX_UPRIGHT_NORMAL_Z] @ single[:2].T for at, normals in batches])


def _obstacles(backdrop: Image.Image, extent: Floats, points: Floats) -> list[Floats]:
    """For each obstacle ink, the mean of the points in each of its cells; the cell's middle where there are none."""
    cell, found = np.ptp(extent[:, 0]) / backdrop.width, []
    for cells in _cells_of(backdrop, OBSTACLE_INKS):
        counts, sums = np.zeros((len(cells), 1)), np.zeros((len(cells), 2))
        for part in np.array_split(points, len(points) // BATCH_POINTS + 1):
            columns, rows = np.clip((part - extent[0]) // cell, 0, np.array(backdrop.size) - 1).astype(int).T
            places = rows * backdrop.width + columns
            owners = np.searchsorted(cells, places)
            own = np.append(cells, -1)[owners] == places
            counts[:, 0] += np.bincount(owners[own], minlength=len(cells))
            sums += np.column_stack([np.bincount(owners[own], axis, len(cells)) for axis in part[own].T])
        middles = extent[0] + cell * (np.column_stack(np.divmod(cells, backdrop.width)[::-1]) + 0.5)
        found.append(np.where(counts > 0, sums / np.maximum(counts, 1), middles))
    return found


def _cells_of(image: Image.Image, inks: Sequence[int]) -> list[Ints]:
    """The pixels of each ink, counted row by row from the bottom."""
    found: list[list[Ints]] = [[] for _ in inks]
    for bottom in range(image.height, 0, -STRIP_ROWS):
        strip = np.asarray(image.crop((0, max(bottom - STRIP_ROWS, 0), image.width, bottom)))[::-1]
        for parts, ink in zip(found, inks, strict=True):
            parts.append(np.flatnonzero(strip == ink) + (image.height - bottom) * image.width)
    return [np.concatenate(parts) for parts in found]


def room_colours(plan: FloorPlan) -> list[int]:
    """For each room an index of ROOM_COLOURS. Corridors share the first; rooms differ from those near them."""
    colours = np.zeros(len(plan.rooms), int)
    middles = np.array([room.map_from_room[:2, 3] for room in plan.rooms])
    for row, room in enumerate(plan.rooms):
        if room.kind == "room":
            distances = np.linalg.norm(middles - middles[row], axis=1)
            nearest = [distances[colours == colour].min(initial=np.inf) for colour in range(1, len(ROOM_COLOURS))]
            colours[row] = 1 + int(np.argmax(nearest))
    return colours.tolist()


def _stretches(places: Floats, styles: np.ndarray, are_shown: Bools, spacing: float) -> list[Stretch]:
    """The path in pieces of one style, thinned to about `spacing`. Each piece starts where the last one ends."""
    steps = np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1)
    wanted = np.diff(np.cumsum(steps) // spacing, prepend=-1) > 0
    styles = np.where(are_shown, styles, len(PATH_STYLES))
    starts = np.flatnonzero((np.diff(styles, prepend=-1) != 0) | (steps > JUMP))
    stretches = []
    for start, stop in zip(starts, [*starts[1:], len(places)], strict=False):
        first = start - 1 if start and steps[start] <= JUMP else start
        inner = places[start : stop - 1][wanted[start : stop - 1]]
        stretches.append(Stretch(int(styles[start]), np.vstack((places[first], inner, places[stop - 1]))))
    return [stretch for stretch in stretches if stretch.style < len(PATH_STYLES)]


def _painted(inks: np.ndarray) -> Image.Image:
    """An image from indices of INKS; the tints of ROOM_COLOURS follow on."""
    tints = np.round(255 - ROOM_TINT * (255 - ROOM_COLOURS)).astype(np.uint8)
    image = Image.fromarray(np.ascontiguousarray(inks[::-1], np.uint8))
    image.putpalette(bytes.fromhex("".join(ink[1:] for ink in INKS)) + tints.tobytes())
    return image


def _grid_backdrop(grid: Grid, plan: FloorPlan) -> tuple[Image.Image, Floats]:
    image = _painted(np.zeros((1, 1))).resize((grid.cells.shape[1], len(grid.cells)), Image.Resampling.NEAREST)
    image.paste(INKS.index(FLOOR), (0, 0, *image.size))
    draw = ImageDraw.Draw(image)
    for room, colour in sorted(zip(plan.rooms, room_colours(plan), strict=True), key=lambda pair: -pair[0].area):
        corners = ((room.polygon - grid.origin) / grid.resolution * (1, -1) + (0, image.height)).ravel().tolist()
        ink = len(INKS) + colour
        draw.polygon(corners, fill=ink)
        draw.line(
            corners + corners[:2], fill=ink, width=round(0.2 / grid.resolution)
        )  # an outline stops short of its walls
    for top in range(0, image.height, STRIP_ROWS):
        cells, low = (each[::-1][top : top + STRIP_ROWS] for each in (grid.cells, grid.low))
        for paint, mask in ((PAPER, cells != FREE), (WALL, cells == OCCUPIED), (FURNITURE, low)):
            image.paste(INKS.index(paint), (0, top), Image.fromarray(np.ascontiguousarray(mask)))
    size = np.array(grid.cells.shape[::-1]) * grid.resolution
    return image, np.array([grid.origin, grid.origin + size])


def _cloud_backdrop(points: Floats, walls: Floats) -> tuple[Image.Image, Floats]:
    low, high = np.quantile(points, (0.001, 0.999), axis=0) if len(points) else (-np.ones(2), np.ones(2))
    cell = max(float((high - low).max()) / CLOUD_PIXELS, 0.05)
    edges = [np.arange(low[axis] - cell, high[axis] + 2 * cell, cell) for axis in (1, 0)]
    seen, upright = (np.histogram2d(part[:, 1], part[:, 0], edges)[0] for part in (points, walls))
    inks = (seen > 0).astype(np.uint8) + (upright > 0) + (upright > 3)
    return _painted(inks), np.array([[edges[1][end], edges[0][end]] for end in (0, -1)])
