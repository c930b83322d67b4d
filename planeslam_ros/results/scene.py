"""A storey as the 3D view shows it: thinned, so that the page's size is bounded however large the map is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bytes, Floats, Ints
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers.cloud import UNCOLOURED, PointMap
from planeslam_ros.mapping.layers.maps import MapLayers
from planeslam_ros.mapping.layers.storeys import Storeys
from planeslam_ros.mapping.layers.vertical import up_direction
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.results.top_view import JUMP, path_styles

# For all storeys together. They keep the view under 8 MB, of which coloured points take 5.6.
MAX_POINTS, MAX_PLANES, MAX_STEPS, MAX_FREE_DIRECTIONS, MAX_LOOPS = 300_000, 4_000, 20_000, 2_000, 4_000
MIN_STEP = 0.05  # m of path
MIN_FREE_SPACING = 1.5  # m of path between two arrows, which are up to 1 m long
MIN_LEVEL_NORMAL_Z = 0.9  # of a ceiling or a tread: within 26 degrees of level
MIN_CEILING_HEIGHT = 1.9  # m; lower surfaces that face down are furniture
LOW_CEILING_QUANTILE = 0.1  # of the ceiling's points: a corridor's ceiling may be lower than the rooms'
LOWEST_QUANTILE = 0.01  # of the points, which stands for the floor where up is unknown
FLOOR_CELLS = 64  # along each side of the table in which a storey's floor is looked up
GOLDEN_SHARE = (math.sqrt(5) - 1) / 2  # steps of this share of a list spread most evenly over it


@dataclass(frozen=True, eq=False)
class Points:
    """Points of the point map, in such an order that any first part of them covers the whole.

    Attributes:
        places, normals: (N, 3).
        heights: (N,) above the floor beneath each, for the cut. It is zero on the treads of stairs, which are not cut.
        colours: (N, 3) RGB, if the map has colours.
    """

    places: Floats
    normals: Floats
    heights: Floats
    colours: Bytes | None

    @property
    def ceiling(self) -> float | None:
        """The height of the ceiling's lower parts; else that of the walls' tops; None if all that was seen is low."""
        is_high = self.heights > MIN_CEILING_HEIGHT
        facing_down = self.heights[is_high & (self.normals[:, 2] < -MIN_LEVEL_NORMAL_Z)]
        if len(facing_down):
            return float(np.quantile(facing_down, LOW_CEILING_QUANTILE))
        return float(self.heights.max()) if is_high.any() else None


@dataclass(frozen=True, eq=False)
class StoreyScene:
    """In metres in `map`, turned as the top view is, so that z is up.

    Attributes:
        floor: the z of its floor.
        spacing: between neighbouring points, after the thinning.
        planes, plane_heights: the largest planes, and the (P,) heights of their centres above the floor.
        steps, styles: (S, 2, 3) the ends of each step of the path, and (S,) its index of PATH_STYLES.
        free: (F, 2, 3) places on the path, each with the unit axis of a translation that was free there.
        loops: (L, 2, 3) the ends of each closure.
        start: (0 or 1, 3) where the path starts, if on this storey.
    """

    floor: float
    points: Points
    spacing: float
    planes: Facets
    plane_heights: Floats
    steps: Floats
    styles: Ints
    free: Floats
    loops: Floats
    start: Floats


def storey_scenes(
    snapshot: Snapshot, trajectory: Floats, frames: np.ndarray, layers: MapLayers, voxel: float
) -> list[StoreyScene]:
    """One for each storey. What is on stairs goes with the storey below it."""
    turn = pose.shortest_arc(up_direction(snapshot), pose.UP)
    is_level = bool(turn[2, 2] == 1.0)
    storeys, path = layers.storeys(), trajectory[:, 1:4]
    share = min(1.0, MAX_POINTS / max(len(layers.cloud().points), 1))
    plane_share = min(1.0, MAX_PLANES / max(len(layers.planes()), 1))
    stair_points, stair_planes = _on_stairs(layers, share, plane_share)

    steps = _steps(path)
    free = _free_directions(trajectory, frames)
    loops = np.array([(edge.first, edge.second) for edge in snapshot.edges if edge.loop], int).reshape(-1, 2)
    loops = snapshot.poses[loops[spread(len(loops), MAX_LOOPS)], :3, 3]
    styles = path_styles(frames)[steps[:, 1]]
    step_storeys, free_storeys, loop_storeys = map(storeys.at, (path[steps[:, 1]], free[:, 0], loops[:, 1]))

    scenes = []
    for number in range(len(storeys)):
        own = layers.storey(number).layers
        places, normals, colours = _thinned(own.cloud(), share)
        if not is_level:
            places, normals = places @ turn.T, normals @ turn.T
        floor = _Floor(storeys, number, places, is_level)
        points = Points(places, normals, floor.heights(places), colours)
        planes = Facets.join([_largest(own.planes(), plane_share), *stair_planes[number : number + 1]])
        planes = planes.moved(pose.make(turn, np.zeros(3)))
        scenes.append(
            StoreyScene(
                floor.z,
                _joined([points, *stair_points[number : number + 1]]),
                voxel / math.sqrt(share),
                planes,
                floor.heights(planes.centres),
                path[steps[step_storeys == number]] @ turn.T,
                styles[step_storeys == number],
                free[free_storeys == number] @ turn.T,
                loops[loop_storeys == number] @ turn.T,
                path[:1][storeys.at(path[:1]) == number] @ turn.T,
            )
        )
    return scenes


def spread(total: int, count: int) -> Ints:
    """Up to `count` different indices below `total`. They lie evenly, and so does any first part of them."""
    stride = max(1, round(GOLDEN_SHARE * total))
    while total and math.gcd(stride, total) > 1:
        stride += 1
    return np.arange(min(count, total), dtype=np.int64) * stride % max(total, 1)


class _Floor:
    """A storey's floor, which follows its ramps and its drift. Where up is unknown, it lies at the lowest points."""

    def __init__(self, storeys: Storeys, number: int, points: Floats, is_level: bool) -> None:
        self.z = storeys.floor(number)
        if not is_level and len(points):
            self.z = float(np.quantile(points[:, 2], LOWEST_QUANTILE))
        self._table = np.full((FLOOR_CELLS, FLOOR_CELLS), self.z)
        self._low, self._cell = np.zeros(2), np.ones(2)
        if is_level and len(bases := storeys.bases[storeys.members(number), :2]):
            self._low, self._cell = bases.min(0), np.maximum(np.ptp(bases, axis=0), 1.0) / FLOOR_CELLS
            middles = self._low + self._cell * (np.indices(self._table.shape).reshape(2, -1).T + 0.5)
            self._table = storeys.floors_at(number, middles).reshape(self._table.shape)

    def heights(self, places: Floats) -> Floats:
        """Of (N, 3) places above it."""
        cells = (((places[:, axis] - self._low[axis]) / self._cell[axis]).clip(0, FLOOR_CELLS - 1) for axis in (0, 1))
        return places[:, 2] - self._table.astype(np.float32)[tuple(each.astype(np.uint8) for each in cells)]


def _thinned(cloud: PointMap, share: float) -> tuple[Floats, Floats, Bytes | None]:
    """The places, normals and colours of this share of the points."""
    rows = spread(len(cloud.points), int(share * len(cloud.points)))
    return cloud.points[rows], cloud.normals[rows], None if cloud.colours is None else cloud.colours[rows]


def _largest(planes: Facets, share: float) -> Facets:
    return planes[: int(share * len(planes))]


def _on_stairs(layers: MapLayers, share: float, plane_share: float) -> tuple[list[Points], list[Facets]]:
    """For each storey, what was seen from stairs between its floor and the next. Both are empty without stairs."""
    stairs = layers.stairs()
    if stairs is None:
        return [], []
    floors = np.array([layers.storeys().floor(number) for number in range(len(layers.storeys()))])
    places, normals, colours = _thinned(stairs.cloud(), share)
    planes = _largest(stairs.planes(), plane_share)
    # The margin keeps the noisy points of a floor together.
    below, plane_below = (np.searchsorted(floors[1:] - 0.1, each[:, 2]) for each in (places, planes.centres))
    heights = np.where(normals[:, 2] > MIN_LEVEL_NORMAL_Z, 0.0, places[:, 2] - floors[below]).astype(np.float32)
    masks = [below == number for number in range(len(floors))]
    points = [
        Points(places[own], normals[own], heights[own], None if colours is None else colours[own]) for own in masks
    ]
    return points, [planes[plane_below == number] for number in range(len(floors))]


def _joined(parts: Sequence[Points]) -> Points:
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([np.linspace(0, 1, len(part.places)) for part in parts]), kind="stable")
    colours = [np.full(p.places.shape, UNCOLOURED, np.uint8) if p.colours is None else p.colours for p in parts]
    return Points(
        np.concatenate([part.places for part in parts])[order],
        np.concatenate([part.normals for part in parts])[order],
        np.concatenate([part.heights for part in parts])[order],
        np.concatenate(colours)[order] if any(part.colours is not None for part in parts) else None,
    )


def _travel(path: Floats) -> tuple[Floats, Ints]:
    """For each of (N, 3) places, the distance travelled up to it and the number of gaps before it."""
    lengths = np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]), axis=1)
    return np.cumsum(np.where(lengths > JUMP, 0.0, lengths)), np.cumsum(lengths > JUMP)


def _steps(path: Floats) -> Ints:
    """(S, 2) the frames at the ends of each step to draw. No step crosses a gap."""
    travelled, gaps = _travel(path)
    spacing = max(MIN_STEP, travelled.max(initial=0.0) / MAX_STEPS)
    is_end = (np.diff(gaps, prepend=-1) > 0) | (np.diff(gaps, append=-1) != 0)
    kept = np.flatnonzero(is_end | (np.diff(travelled // spacing, prepend=0) > 0))
    return np.column_stack((kept[:-1], kept[1:]))[np.diff(gaps[kept]) == 0]


def _free_directions(trajectory: Floats, frames: np.ndarray) -> Floats:
    """(F, 2, 3) places along the path where a translation was free, each with the least constrained axis in `map`."""
    rows = np.flatnonzero(frames["free_translations"])
    if not len(rows):
        return np.zeros((0, 2, 3))
    travelled = _travel(trajectory[:, 1:4])[0]
    spacing = max(MIN_FREE_SPACING, travelled[-1] / MAX_FREE_DIRECTIONS)
    _, firsts, counts = np.unique(travelled[rows] // spacing, return_index=True, return_counts=True)
    rows = rows[firsts + counts // 2]
    axes = Rotation.from_quat(trajectory[rows, 4:]).apply(frames["weakest_axis"][rows].astype(float))
    return np.stack((trajectory[rows, 1:4], axes), axis=1)
