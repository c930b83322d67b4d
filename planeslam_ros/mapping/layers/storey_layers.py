"""The points, planes and grid of the keyframes of one storey, each brought up to date only when it is asked for."""

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers.cache import Cache
from planeslam_ros.mapping.layers.cloud import PointMap, VoxelSums
from planeslam_ros.mapping.layers.grid import Grid, scan_planes
from planeslam_ros.mapping.layers.ledger import Changes, Ledger
from planeslam_ros.mapping.layers.planes import PlaneMap
from planeslam_ros.mapping.layers.standing import StandingFacets
from planeslam_ros.mapping.layers.tiled_grid import MAX_CELLS, TiledGrid
from planeslam_ros.mapping.layers.vertical import up_direction
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.settings.layers import MapSettings


class StoreyLayers:
    """A layer takes in only the keyframes that are new, moved or gone, and is the same object while there are none.

    Attributes:
        omission: why there is no grid, when `grid` has returned None.
    """

    def __init__(self, settings: MapSettings, notices: Notices, growing: bool = True) -> None:
        """Unless the map is `growing`, nothing is kept that only speeds up the next update."""
        self._growing = growing
        self._settings = settings
        self._notices = notices
        self._snapshot = Snapshot((), np.zeros((0, 4, 4)), ())
        self._floors: Floats = np.zeros(0)
        self._sums = VoxelSums(settings.voxel)
        self._planes = PlaneMap()
        self._standing = StandingFacets()
        self._ledgers = {layer: self._new_ledger() for layer in ("evidence", "cloud", "planes")}
        self._cache = Cache()
        self._tiles: TiledGrid | None = None
        self.omission = "the sensor saw nothing"

    def update(self, snapshot: Snapshot, floors: Floats) -> None:
        """Take the storey's keyframes as they are now, with the z of the floor beneath each."""
        self._snapshot = snapshot
        self._floors = floors

    def cloud(self) -> PointMap:
        """The point map, without the things that passed by or have gone."""
        tiles = self._current_tiles()
        if changes := self._changes("cloud"):
            self._cache.drop("cloud")
            if self._growing:
                self._sums.update(changes)
        return self._cache.get("cloud", (), lambda: self._points(tiles))

    def planes(self) -> Facets:
        """The long-term vector map, largest facet first."""
        tiles = self._current_tiles()
        moves = self._changes("planes")
        if changes := self._standing.update(moves, self._ledgers["planes"].entries, tiles):
            self._planes.update(changes, self._standing.of)
            self._cache.drop("planes")
        return self._cache.get("planes", (), self._planes.facets)

    def grid(self) -> Grid | None:
        """The occupancy grid, or None for the reason in `omission`."""
        tiles = self._current_tiles()
        if tiles is None or not len(self._floors):
            return None
        return self._cache.get("grid", (), lambda: tiles.grid(float(np.median(self._floors))))

    def _points(self, tiles: TiledGrid | None) -> PointMap:
        if self._growing:
            return self._sums.points(tiles)
        self._sums.update(Changes(True, [], self._ledgers["cloud"].entries))
        return self._sums.points(tiles, consume=True)

    def _new_ledger(self) -> Ledger:
        return Ledger(scan_planes(self._settings.obstacle_height))

    def _changes(self, layer: str) -> Changes:
        return self._ledgers[layer].sync(self._snapshot, self._floors)

    def _current_tiles(self) -> TiledGrid | None:
        if changes := self._changes("evidence"):
            had_tiles = self._tiles is not None
            try:
                self._tiles = self._cast_rays(changes)
                self.omission = "the sensor saw nothing"
            except PlaneslamError as error:
                self._tiles = None
                self.omission = str(error)
                self._ledgers["evidence"] = self._new_ledger()
            if had_tiles or self._tiles is not None:
                self._cache.drop("grid")
                self._cache.drop("cloud")
        return self._tiles

    def _cast_rays(self, changes: Changes) -> TiledGrid:
        if up_direction(self._snapshot)[2] < 1.0:
            raise PlaneslamError("up is not known, as there was no IMU and no floor in view; set depth.mount")
        tiles = self._tiles or TiledGrid(self._settings, self._growing)
        self._standing.question(tiles.update(changes, self._ledgers["evidence"].entries))
        if tiles.resolution > self._settings.resolution and "grid-cells" not in self._notices.texts:
            self._notices.warn(
                "grid-cells",
                f"the map needs more than {MAX_CELLS:,} cells of {self._settings.resolution:g} m, so the grid has "
                "larger ones; set map.resolution to choose their size",
            )
        if tiles.no_returns.beams_fail and "failed-beams" not in self._notices.texts:
            self._notices.warn(
                "failed-beams",
                "the laser sends failed beams as if they had met nothing, so such beams clear the grid only up to what "
                "others hit; set laser.clear_range to 0 to ignore them, or map.trust_no_return to let them clear all",
            )
        return tiles
