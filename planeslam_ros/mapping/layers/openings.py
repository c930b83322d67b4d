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
from planeslam_ros.geometry.arrays import Bools, Floats
from planeslam_ros.mapping.layers.floor import FLOOR_THICKNESS, MAX_FLOOR_OFFSET, MAX_FLOOR_RANGE, MIN_STEP_HEIGHT
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, UNKNOWN, Grid
from planeslam_ros.mapping.layers.grid_window import GridWindow, nearest_cells
from planeslam_ros.mapping.layers.ledger import Ledger, Placed
from planeslam_ros.mapping.layers.levels import MIN_STOREY_HEIGHT, MIN_STOREY_RISE
from planeslam_ros.mapping.layers.plateaus import MIN_HEADROOM
from planeslam_ros.mapping.layers.storeys import BETWEEN, Storeys
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.mapping.snapshot import Snapshot

SPACING = 0.1  # m between the places that are kept of a view, or of a way up the stairs
STAIR_REACH = 1.0  # m to either side of the way up that are stairs, unless a wall is nearer
MAX_STAIRS_OFFSET = 2 * MIN_STOREY_HEIGHT  # m above or below a floor; stairs farther off have no bearing on it
SLAB_DEPTHS = (0.0, 0.1, 0.2)  # m under a floor; a ray that is this deep is within the slab, so there is none
MIN_CROSSING = 0.3  # m by which a ray must end beyond a floor to have gone through it: more than noise and drift
TILT_ALLOWANCE = 0.04  # m/m of range that are added to that, for an error of tilt of 2 degrees
HOLE_REACH = 3.0  # m round a ray through the floor in which there is none, unless floor was seen nearer
MIN_HOLE_RAYS, HOLE_RADIUS = 6, 0.5  # so many places within so many metres; fewer are strays, such as reflections
FLOOR_MARGIN = 0.15  # m round each point on the floor that is floor too: the points' spacing
FLOOR_REACH = 2 * MAX_FLOOR_RANGE  # m; a keyframe farther from an opening sees little of the floor round it
PATH_MARGIN = 0.3  # m to either side of the path that are floor: about a robot's radius
MAX_STRIDE = 2.0  # m; the path between two keyframes that are farther apart is not known


@dataclass(frozen=True, eq=False)
class _FloorView:
    """What one keyframe shows of a floor at the height `placed.floor`."""

    placed: Placed
    is_on_it: bool

    @cached_property
    def crossings(self) -> Floats:
        """(N, 3) the places on it where its rays went through."""
        keyframe = self.placed.keyframe
        if keyframe.sensor == "laser":
            return np.zeros((0, 3))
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
        places = (sensor + shares[..., None] * rays)[shares > 0]
        places[:, 2] = self.placed.floor
        return _thinned(places)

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
        self._holes: Floats = np.zeros((0, 2))
        self._stairs: Floats = np.zeros((0, 3))
        self._stair_ends: Floats = np.zeros((0, 2))
        self.state = object()

    def update(self, snapshot: Snapshot, storeys: Storeys, storey: int) -> None:
        """Take the whole map as it is now, and which of its storeys this is."""
        has_points = np.array([len(keyframe.points) > 0 for keyframe in snapshot.keyframes])
        flights = _flights(storeys, storey, has_points)
        stairs = traced(flights)
        stairs = stairs[(np.abs(stairs[:, 2]) > MIN_STEP_HEIGHT) & (np.abs(stairs[:, 2]) < MAX_STAIRS_OFFSET)]
        has_below = storey > 0 or stairs[:, 2].min(initial=0.0) < -MIN_STOREY_RISE
        self._follow_views(snapshot, storeys.without_ramps, storey, has_points & has_below)

        crossings = np.concatenate([np.zeros((0, 3)), *(view.crossings for view in self._views.values())])
        crossings = _thinned(crossings)
        # Where the floor has gone up or down a ramp, a ray may cross the height that it had.
        is_hole = np.abs(storeys.floors_at(storey, crossings[:, :2]) - crossings[:, 2]) < MAX_FLOOR_OFFSET
        holes = np.vstack((_without_strays(crossings[is_hole, :2]), _split_levels(storeys, storey, has_points)))
        if not (_are_same(stairs, self._stairs) and _are_same(holes, self._holes)):
            self._holes = holes
            self._stairs = stairs
            self._stair_ends = np.array([flight[[0, -1], :2] for flight in flights]).reshape(-1, 2)
            self.state = object()

    def cut_from(self, grid: Grid, path: Floats) -> Grid:
        """The grid with no free cell in an opening, and with occupied ones along its edge.

        `path` is (N, 2): places along the way that the robot went on the storey.
        """
        if not (len(self._holes) or len(self._stairs)):
            return grid
        is_free = grid.cells == FREE
        missing = np.zeros_like(is_free)
        window = GridWindow(grid, np.vstack((self._holes, self._stairs[:, :2])), HOLE_REACH + STAIR_REACH)
        missing[window.crop] = self._missing(window, path)
        # What lies beyond an opening and was never reached may be more of it, or another storey's floor.
        pieces, count = ndimage.label(is_free & ~missing)
        is_beyond = np.zeros(count + 1, bool)
        is_beyond[pieces[window.crop][window.grown(missing[window.crop], 0.0)]] = True
        is_beyond[pieces[nearest_cells(grid, path)]] = False
        missing = is_free & (missing | is_beyond[pieces])

        cells = grid.cells.copy()
        cells[missing] = UNKNOWN
        edge = missing[window.crop] & window.grown(cells[window.crop] == FREE, 0.0)
        cells[window.crop][edge] = OCCUPIED
        return replace(grid, cells=cells)

    def _follow_views(self, snapshot: Snapshot, storeys: Storeys, storey: int, may_see: Bools) -> None:
        """A floor is seen through from its own storey, from the one below, and from the stairs near it."""
        rows = np.flatnonzero(may_see & np.isin(storeys.labels, (storey, max(storey - 1, 0), BETWEEN)))
        floors = storeys.floors_at(storey, storeys.bases[rows, :2])
        is_near = (storeys.labels[rows] != BETWEEN) | (np.abs(storeys.floors[rows] - floors) < MAX_STAIRS_OFFSET)
        self._ledger.sync(snapshot.part(rows[is_near]), floors[is_near])
        own = set(snapshot.ids[storeys.members(storey)].tolist())
        earlier, self._views = self._views, {}
        for placed in self._ledger.entries:
            view = earlier.get(placed.id)
            if view is None or (view.placed, view.is_on_it) != (placed, placed.id in own):
                view = _FloorView(placed, placed.id in own)
            self._views[placed.id] = view

    def _missing(self, window: GridWindow, path: Floats) -> Bools:
        """The window's cells in which there is no floor."""
        near = (view for view in self._views.values() if window.is_near(view.placed.map_from_base[:2, 3], FLOOR_REACH))
        floor = np.vstack([path, *(view.floor for view in near)])
        off_stairs = np.vstack((path, self._stair_ends))
        # Stairs that are far enough below may run under the floor.
        is_deep = self._stairs[:, 2] < -MIN_STOREY_HEIGHT
        void = window.nearer_to(self._holes, floor, HOLE_REACH)
        void |= window.nearer_to(self._stairs[is_deep, :2], off_stairs, STAIR_REACH)
        void &= ~window.grown(window.marked(floor), FLOOR_MARGIN)
        stairs = window.nearer_to(self._stairs[~is_deep, :2], off_stairs, STAIR_REACH)
        return (void | stairs) & ~window.grown(window.marked(path), PATH_MARGIN)


def traced(lines: Sequence[Floats]) -> Floats:
    """(N, 3) places along lines of (K, 3) corners, at most SPACING apart but for the longest strides."""
    places = [np.zeros((0, 3)), *lines]
    shares = np.arange(0.0, 1.0, SPACING / MAX_STRIDE)[1:, None, None]
    for line in lines:
        steps = np.diff(line, axis=0)
        is_known = np.linalg.norm(steps, axis=1) < MAX_STRIDE
        places.append((line[:-1][is_known] + shares * steps[is_known]).reshape(-1, 3))
    return np.concatenate(places)


def _flights(storeys: Storeys, storey: int, has_points: Bools) -> list[Floats]:
    """The (N, 3) feet on each way up or down stairs, with their heights above this storey's floor."""
    flights = [climb.feet.copy() for climb in storeys.climbs if climb.kind == "stairs" and has_points[climb.rows].any()]
    for feet in flights:
        feet[:, 2] -= storeys.floors_at(storey, feet[:, :2])
    return flights


def _split_levels(storeys: Storeys, storey: int, has_points: Bools) -> Floats:
    """(N, 2) where the robot went on other storeys that are too near in height to lie over or under this one."""
    rows = np.flatnonzero(has_points & np.isin(storeys.labels, (max(storey - 1, 0), storey + 1)))
    offsets = np.abs(storeys.floors[rows] - storeys.floors_at(storey, storeys.bases[rows, :2]))
    is_beside = (storeys.labels[rows] != storey) & (offsets >= MIN_STOREY_RISE) & (offsets < MIN_HEADROOM)
    return storeys.bases[rows[is_beside], :2]


def _are_same(places: Floats, others: Floats) -> bool:
    return places.shape == others.shape and np.allclose(places, others, rtol=0.0, atol=SPACING / 2)


def _without_strays(holes: Floats) -> Floats:
    distances = cKDTree(holes).query(holes, [MIN_HOLE_RAYS], distance_upper_bound=HOLE_RADIUS)[0]
    return holes[np.isfinite(distances[:, 0])]


def _thinned(places: Floats) -> Floats:
    """One of these places in each square of SPACING, as seen from above."""
    x, y = (places[:, :2] // SPACING).astype(np.int64).T
    return places[np.unique((x << 32) + y, return_index=True)[1]].astype(np.float32)
