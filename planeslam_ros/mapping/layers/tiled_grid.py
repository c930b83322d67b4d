"""The occupancy grid in tiles, so that its memory follows what was seen, and the cost of an update what has changed."""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.evidence import Evidence, rays_of
from planeslam_ros.mapping.layers.grid import UNKNOWN, Grid, OccupiedVoxels
from planeslam_ros.mapping.layers.ledger import Changes, Placed
from planeslam_ros.mapping.layers.open_space import NoReturns
from planeslam_ros.mapping.layers.tile import HALO_CELLS, SIDE, TILE_CELLS, Key, Tile, keys_reached, mosaic
from planeslam_ros.mapping.presence import Sights
from planeslam_ros.settings.layers import MapSettings

MAX_CELLS = 100_000_000  # of the one image that is handed out, a byte each: 500 by 500 m at 0.05 m
MAX_RESOLUTION = 1.0  # m; larger cells would close every door, so a map that needs them has no grid
BORDER_CELLS = 8  # of unknown space round the map, so that filters never reach its edge
ORIGIN_DECIMALS = 6  # micrometres, so that rounding noise does not show in map.yaml
MAX_LIVE_TILES = 36  # that keep their votes, 2 MB each: those within some 35 m of the robot
LIVE_KEYFRAMES = 50  # the latest, which are still moved and shed; only the tiles that they reach keep their votes
BLOCK_TILES = 4  # along the side of a block of tiles that take their votes together; it bounds a rebuild's memory


class TiledGrid:
    """The tiles of one storey. They depend on its present keyframes alone, and not on the updates that led there.

    Attributes:
        resolution: metres a cell; more than was asked for if the map outgrew MAX_CELLS.
        no_returns: what a laser's beams with no return have shown.
    """

    def __init__(self, settings: MapSettings, growing: bool) -> None:
        """Unless the map is `growing`, nothing is kept that only speeds up the next update."""
        self._settings = settings
        self._growing = growing
        self._bounds: dict[int, Floats] = {}  # of each keyframe that has rays, by id
        self._clear(settings.resolution)

    def _clear(self, resolution: float) -> None:
        self.resolution = resolution
        self.no_returns = NoReturns(resolution)
        self._tiles: dict[Key, Tile] = {}
        self._reached: dict[int, list[Key]] = {}
        self._live: set[Key] = set()
        self._sights = Sights()

    def update(self, changes: Changes, everything: list[Placed]) -> set[int]:
        """Apply the changes. Returns the ids of the keyframes for which `have_gone` may now say something else."""
        resolution = self._resolution_after(changes)
        stale, fresh = changes.stale, changes.fresh
        if changes.restart or resolution != self.resolution:
            self._clear(resolution)
            stale, fresh = [], everything
        changed = self._enrol(stale, fresh)
        gone_before = {key: self._tiles[key].occupied.gone_voxels() for key in changed if self._tiles[key].cells.size}
        for key in [key for key in changed if not self._tiles[key].members]:
            del self._tiles[key]
        self._read(changed & self._tiles.keys())
        if self._settings.trust_no_return:
            drawn = changed & self._tiles.keys()
            for key in drawn:
                self._tiles[key].draw(np.zeros((SIDE, SIDE), bool))
        else:
            drawn = self.no_returns.draw(self._tiles, changed, everything)
        differing = (key for key in drawn if self._tiles[key].occupied.gone_voxels() != gone_before.get(key))
        return {number for key in differing for number in self._tiles[key].members}

    def grid(self, floor: float) -> Grid | None:
        """All tiles as one image; None if nothing at all was seen."""
        known = np.array([tile.known for tile in self._tiles.values() if tile.known is not None])
        if not len(known):
            return None
        first, end = known[:, 0].min(0) - BORDER_CELLS, known[:, 1].max(0) + BORDER_CELLS
        cells = np.full((end - first)[::-1], UNKNOWN, np.int8)
        mosaic(self._tiles, first, end, lambda tile: tile.cells, cells)
        low = np.zeros(cells.shape, bool)
        for tile in self._tiles.values():
            x, y = tile.corner + HALO_CELLS - first
            low[y + tile.low // TILE_CELLS, x + tile.low % TILE_CELLS] = True
        x, y = (round(float(metres), ORIGIN_DECIMALS) for metres in first * self.resolution)
        return Grid(cells, low, (x, y), self.resolution, floor)

    def are_static(self, points: Floats, heights: Floats, normal_z: Floats) -> Bools:
        """Which points in `map` to keep, as `OccupiedVoxels.are_static` tells."""
        static = np.ones(len(points), bool)
        for occupied, which, rows, columns in self._by_tile(points):
            static[which] = occupied.are_static(rows, columns, heights[which], normal_z[which])
        return static

    def have_gone(self, points: Floats, heights: Floats) -> Bools:
        """Which points in `map` were on something that is no longer there."""
        gone = np.zeros(len(points), bool)
        for occupied, which, rows, columns in self._by_tile(points):
            gone[which] = occupied.have_gone(rows, columns, heights[which])
        return gone

    def _by_tile(self, points: Floats) -> Iterator[tuple[OccupiedVoxels, Ints, Ints, Ints]]:
        """Each tile that has some of the points; which they are; and their rows and columns in it."""
        x, y = np.floor(points[:, :2] / self.resolution).astype(np.int64).T
        east, north = x // TILE_CELLS, y // TILE_CELLS
        for column in np.unique(east).tolist():
            in_column = np.flatnonzero(east == column)
            for row in np.unique(north[in_column]).tolist():
                if (tile := self._tiles.get((column, row))) is not None:
                    which = in_column[north[in_column] == row]
                    yield tile.occupied, which, y[which] - tile.corner[1], x[which] - tile.corner[0]

    def _resolution_after(self, changes: Changes) -> float:
        """The finest, by doubling the setting, at which the map fits into MAX_CELLS."""
        if changes.restart:
            self._bounds.clear()
        for placed in changes.stale:
            self._bounds.pop(placed.id, None)
        for placed in changes.fresh:
            start, ends = _from_above(placed)
            if len(ends):
                self._bounds[placed.id] = np.array([np.minimum(ends.min(0), start), np.maximum(ends.max(0), start)])
        resolution = self._settings.resolution
        width, length = np.ptp(np.concatenate(list(self._bounds.values())), axis=0) if self._bounds else (0.0, 0.0)
        while not (width / resolution + 2 * BORDER_CELLS) * (length / resolution + 2 * BORDER_CELLS) <= MAX_CELLS:
            if 2 * resolution > MAX_RESOLUTION:
                raise PlaneslamError(
                    f"the map spans {width:.0f} by {length:.0f} m, more than a grid of {MAX_CELLS:,} cells of up to "
                    f"{MAX_RESOLUTION:g} m can hold; check the sensor's units, or map the area in parts"
                )
            resolution *= 2
        return resolution

    def _enrol(self, stale: list[Placed], fresh: list[Placed]) -> set[Key]:
        """Take keyframes out of their tiles and put others in. Returns those tiles."""
        changed: set[Key] = set()
        for placed in stale:
            for key in self._reached.pop(placed.id, ()):
                del self._tiles[key].members[placed.id]
                changed.add(key)
        for placed in fresh:
            if placed.id in self._bounds:
                start, ends = _from_above(placed)
                self._reached[placed.id] = keys_reached(start / self.resolution, ends / self.resolution)
                for key in self._reached[placed.id]:
                    if key not in self._tiles:
                        self._tiles[key] = Tile(key)
                    self._tiles[key].members[placed.id] = placed
                    changed.add(key)
        return changed

    def _read(self, keys: set[Key]) -> None:
        """Bring these tiles' votes up to date, and find what is occupied."""
        latest_first = (
            key for number in heapq.nlargest(LIVE_KEYFRAMES, self._reached) for key in self._reached[number]
        )
        live = set(list(dict.fromkeys(latest_first))[:MAX_LIVE_TILES]) if self._growing else set()
        for key in (self._live - live - keys) & self._tiles.keys():
            self._tiles[key].drop_evidence()
        self._live = live
        settings = replace(self._settings, resolution=self.resolution)
        for _, group in itertools.groupby(sorted(keys, key=_block_of), _block_of):
            block = list(group)
            self._vote([self._tiles[key] for key in block])
            for key in block:
                self._tiles[key].read(self._sights, settings)
                if key not in live:
                    self._tiles[key].drop_evidence()
            self._sights.keep_only(placed.keyframe for key in live for placed in self._tiles[key].members.values())

    def _vote(self, tiles: list[Tile]) -> None:
        """Each keyframe's rays are made once for all these tiles."""
        leaving: dict[Placed, list[Tile]] = {}
        entering: dict[Placed, list[Tile]] = {}
        for tile in tiles:
            for table, keyframes in zip((leaving, entering), tile.pending_votes(), strict=True):
                for placed in keyframes:
                    table.setdefault(placed, []).append(tile)
        for table, change in ((leaving, Evidence.remove), (entering, Evidence.add)):
            for placed, reached in table.items():
                rays = rays_of(placed, self.resolution, self._settings.trust_no_return)
                for tile in reached:
                    change(tile.evidence, placed, rays)


def _block_of(key: Key) -> Key:
    return key[0] // BLOCK_TILES, key[1] // BLOCK_TILES


def _from_above(placed: Placed) -> tuple[Floats, Floats]:
    """The x and y in `map` of a keyframe's sensor, and of the ends of all its rays."""
    keyframe, motion = placed.keyframe, placed.map_from_base[:2]
    ends = motion[:, :3] @ np.concatenate((keyframe.points, keyframe.clear)).T + motion[:, 3:]
    return motion @ keyframe.base_from_sensor[:, 3], ends.T
