"""Where a storey has no floor: stairs, stairwells, and the void beside a gallery.

Rays that pass over such a place make it free in the grid, like any other. It is known by the stairs that were walked,
and by the rays that went through the storey's floor, from above or from below.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.floor import FLOOR_THICKNESS, MAX_FLOOR_RANGE, MIN_STEP_HEIGHT
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, UNKNOWN, Grid
from planeslam_ros.mapping.layers.ledger import Ledger, Placed
from planeslam_ros.mapping.layers.levels import MIN_STOREY_HEIGHT, MIN_STOREY_RISE
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.mapping.snapshot import Snapshot

SPACING = 0.1  # m between the places that are kept of a view, or of a way up the stairs
STAIR_REACH = 1.0  # m to either side of the way up that are stairs, unless a wall is nearer
MAX_STAIRS_OFFSET = 2 * MIN_STOREY_HEIGHT  # m above or below a floor; stairs farther off have no bearing on it
SLAB_DEPTHS = (0.0, 0.1, 0.2)  # m under a floor; a ray that is this deep is within the slab, so there is none
MIN_CROSSING = 0.3  # m by which a ray must end beyond a floor to have gone through it: more than noise and drift
TILT_ALLOWANCE = 0.04  # m/m of range that are added to that, for an error of tilt of 2 degrees
MAX_GAP = 0.6  # m; the floor between two places where it is missing is missing too, if they are nearer than this
MIN_OPENING = 0.3  # m across; a smaller one comes of stray returns, such as reflections in the floor
FLOOR_MARGIN = 0.15  # m round each point on the floor that is floor too: the points' spacing
PATH_MARGIN = 0.3  # m to either side of the path that are floor: about a robot's radius
MAX_STRIDE = 2.0  # m; the path between two keyframes that are farther apart is not known


@dataclass(frozen=True, eq=False)
class _FloorView:
    """What one keyframe shows of a floor at the height `placed.floor`."""

    placed: Placed
    is_on_it: bool

    @cached_property
    def holes(self) -> Floats:
        """(N, 2) where its rays went through."""
        keyframe = self.placed.keyframe
        sensor = pose.apply(self.placed.map_from_base, keyframe.base_from_sensor[:3, 3])
        rays = pose.apply(self.placed.map_from_base, keyframe.points) - sensor
        height = sensor[2] - self.placed.floor
        beyond = -np.sign(height) * (height + rays[:, 2])
        # From the storey itself, what lies a little lower is a sunken part of it.
        least = np.maximum(
            MIN_CROSSING + TILT_ALLOWANCE * np.linalg.norm(rays, axis=1), MIN_STOREY_RISE if self.is_on_it else 0
        )
        rays = rays[beyond > least]
        shares = -(height + np.array(SLAB_DEPTHS)[:, None]) / rays[:, 2]
        return _thinned((sensor[:2] + shares[..., None] * rays[:, :2])[shares > 0])

    @cached_property
    def floor(self) -> Floats:
        """(N, 2) its points on the floor."""
        keyframe = self.placed.keyframe
        points = pose.apply(self.placed.map_from_base, keyframe.points)
        is_level = keyframe.normals @ self.placed.map_from_base[2, :3] > MIN_LEVEL_NORMAL_Z
        return _thinned(points[is_level & (np.abs(points[:, 2] - self.placed.floor) < FLOOR_THICKNESS), :2])


class Openings:
    """Follows the openings in one storey's floor.

    Attributes:
        state: the same object while they are the same.
    """

    def __init__(self) -> None:
        self._ledger = Ledger()
        self._views: dict[int, _FloorView] = {}
        self._stairs: Floats = np.zeros((0, 3))
        self._stair_ends: Floats = np.zeros((0, 2))
        self.state = object()

    def update(self, snapshot: Snapshot, floors: Floats, are_on_it: Bools, flights: Sequence[Floats]) -> None:
        """Take the keyframes that may see the storey's floor, with the z of that floor at each.

        Each of `flights` is (N, 3): the feet on one way up or down stairs, with their heights above that floor.
        """
        stairs = traced(flights)
        stairs = stairs[(np.abs(stairs[:, 2]) > MIN_STEP_HEIGHT) & (np.abs(stairs[:, 2]) < MAX_STAIRS_OFFSET)]
        self._stair_ends = np.array([flight[[0, -1], :2] for flight in flights]).reshape(-1, 2)
        self._ledger.sync(snapshot, floors)
        is_on_it = dict(zip(snapshot.ids.tolist(), are_on_it.tolist(), strict=True))
        before = [view for view in self._views.values() if len(view.holes)]
        self._views = {placed.id: self._view_of(placed, is_on_it[placed.id]) for placed in self._ledger.entries}
        are_stairs_same = stairs.shape == self._stairs.shape and np.allclose(stairs, self._stairs, atol=SPACING / 2)
        if not are_stairs_same or before != [view for view in self._views.values() if len(view.holes)]:
            self._stairs = stairs
            self.state = object()

    def cut_from(self, grid: Grid, path: Floats) -> Grid:
        """The grid with no free cell in an opening, and with occupied ones along its edge.

        `path` is (N, 2): places along the way that the robot went on the storey.
        """
        holes = np.concatenate([np.zeros((0, 2)), *(view.holes for view in self._views.values())])
        if not (len(holes) or len(self._stairs)):
            return grid
        is_free = grid.cells == FREE
        missing = np.zeros_like(is_free)
        window = _Window(grid, np.vstack((holes, self._stairs[:, :2])))
        missing[window.crop] = self._missing(window, holes, path)
        # What lies beyond an opening and was never reached may be more of it, or another storey's floor.
        pieces = ndimage.label(is_free & ~missing)[0]
        beyond = np.isin(np.arange(pieces.max() + 1), pieces[window.crop][window.grown(missing[window.crop], 0.0)])
        beyond[pieces[_Window(grid, path, 0.0).cells_in_grid(path)]] = False
        beyond[0] = False
        missing = is_free & (missing | beyond[pieces])

        cells = grid.cells.copy()
        cells[missing] = UNKNOWN
        edge = missing[window.crop] & window.grown(cells[window.crop] == FREE, 0.0)
        cells[window.crop][edge] = OCCUPIED
        return replace(grid, cells=cells)

    def _view_of(self, placed: Placed, is_on_it: bool) -> _FloorView:
        """The one from before, if the keyframe is as it was."""
        view = self._views.get(placed.id)
        return view if view and (view.placed, view.is_on_it) == (placed, is_on_it) else _FloorView(placed, is_on_it)

    def _missing(self, window: "_Window", holes: Floats, path: Floats) -> Bools:
        """The window's cells in which there is no floor."""
        near = (view for view in self._views.values() if window.is_near(view.placed.map_from_base[:2, 3]))
        floor = window.grown(window.marked(np.vstack([path[:0], *(view.floor for view in near)])), FLOOR_MARGIN)
        void = ~window.grown(~window.grown(window.marked(holes), MAX_GAP / 2), MAX_GAP / 2 + MIN_OPENING / 2)
        void = window.grown(void, MIN_OPENING / 2)
        # Stairs that are far enough below may run under the floor.
        is_deep = self._stairs[:, 2] < -MIN_STOREY_HEIGHT
        off_stairs = np.vstack((path, self._stair_ends))
        void |= window.beside(self._stairs[is_deep, :2], off_stairs)
        missing = (void & ~floor) | window.beside(self._stairs[~is_deep, :2], off_stairs)
        return missing & ~window.grown(window.marked(path), PATH_MARGIN)


class _Window:
    """The part of a grid round some places."""

    def __init__(self, grid: Grid, places: Floats, margin: float = 2 * STAIR_REACH) -> None:
        self._grid = grid
        self._bounds = np.array([places.min(0) - margin, places.max(0) + margin])
        (top, bottom), (left, right) = self.cells_in_grid(self._bounds)
        self.crop = np.s_[top : bottom + 1, left : right + 1]
        self._corner = np.array(grid.origin) + np.array([left, top]) * grid.resolution
        self._shape = grid.cells[self.crop].shape

    def cells_in_grid(self, places: Floats) -> tuple[Ints, Ints]:
        """The rows and the columns of the grid's cells that are nearest to (N, 2) places."""
        grid = self._grid
        columns, rows = np.clip((places - grid.origin) // grid.resolution, 0, np.array(grid.cells.shape[::-1]) - 1).T
        return rows.astype(int), columns.astype(int)

    def is_near(self, place: Floats) -> bool:
        """Whether the floor in it can be seen well from there."""
        return bool((np.abs(place - np.clip(place, *self._bounds)) < 2 * MAX_FLOOR_RANGE).all())

    def marked(self, places: Floats) -> Bools:
        """The cells that hold any of (N, 2) places."""
        cells = ((places - self._corner) // self._grid.resolution).astype(int)[:, ::-1]
        marks = np.zeros(self._shape, bool)
        marks[tuple(cells[((cells >= 0) & (cells < self._shape)).all(1)].T)] = True
        return marks

    def grown(self, cells: Bools, metres: float) -> Bools:
        """The cells and those within so many metres of them, but at least their neighbours."""
        return ndimage.maximum_filter(cells, 2 * max(round(metres / self._grid.resolution), 1) + 1)

    def beside(self, stairs: Floats, path: Floats) -> Bools:
        """The cells by the way up the stairs that are nearer to it than to the path, and not behind a wall."""
        way = self.marked(stairs)
        if not way.any():
            return way
        cells = np.argwhere(self.grown(way, STAIR_REACH) & (self._grid.cells[self.crop] != OCCUPIED))
        places = self._corner + (cells[:, ::-1] + 0.5) * self._grid.resolution
        to_stairs, to_path = (cKDTree(line).query(places)[0] for line in (stairs, path))
        near = np.zeros_like(way)
        near[tuple(cells[to_stairs < np.minimum(to_path, STAIR_REACH)].T)] = True
        pieces = ndimage.label(near)[0]
        return near & np.isin(pieces, pieces[self.grown(way, SPACING)])


def traced(lines: Sequence[Floats]) -> Floats:
    """(N, 3) places along lines of (K, 3) corners, at most SPACING apart but for the longest strides."""
    places = [np.zeros((0, 3)), *lines]
    shares = np.arange(0.0, 1.0, SPACING / MAX_STRIDE)[1:, None, None]
    for line in lines:
        steps = np.diff(line, axis=0)
        is_known = np.linalg.norm(steps, axis=1) < MAX_STRIDE
        places.append((line[:-1][is_known] + shares * steps[is_known]).reshape(-1, 3))
    return np.concatenate(places)


def _thinned(places: Floats) -> Floats:
    """One of (N, 2) places in each square of SPACING."""
    squares = (places // SPACING).astype(np.int64)
    return places[np.unique(squares[:, 0] << 32 ^ squares[:, 1] & 0xFFFFFFFF, return_index=True)[1]].astype(np.float32)
