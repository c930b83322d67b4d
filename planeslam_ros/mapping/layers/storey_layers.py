"""The points, planes and grid of the keyframes of one storey, each brought up to date only when it is asked for."""

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers.cache import Cache
from planeslam_ros.mapping.layers.cloud import PointMap, VoxelSums
from planeslam_ros.mapping.layers.evidence import MAX_CELLS, Evidence
from planeslam_ros.mapping.layers.grid import Grid, OccupiedVoxels, scan_planes
from planeslam_ros.mapping.layers.ledger import Changes, Ledger
from planeslam_ros.mapping.layers.open_space import NoReturns
from planeslam_ros.mapping.layers.planes import PlaneMap
from planeslam_ros.mapping.layers.vertical import up_direction
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.settings.layers import MapSettings


class StoreyLayers:
    """A layer takes in only the keyframes that are new, moved or gone, and is the same object while there are none.

    Attributes:
        omission: why there is no grid, when `grid` has returned None.
    """

    def __init__(self, settings: MapSettings, notices: Notices) -> None:
        self._settings = settings
        self._notices = notices
        self._snapshot = Snapshot((), np.zeros((0, 4, 4)), ())
        self._floors: Floats = np.zeros(0)
        self._sums = VoxelSums(settings.voxel)
        self._planes = PlaneMap()
        self._evidence = Evidence(settings.resolution, settings.trust_no_return)
        self._no_returns = NoReturns()
        self._ledgers = {layer: self._new_ledger() for layer in ("evidence", "cloud", "planes")}
        self._cache = Cache()
        self._occupied: OccupiedVoxels | None = None
        self.omission = "the sensor saw nothing"

    def update(self, snapshot: Snapshot, floors: Floats) -> None:
        """Take the storey's keyframes as they are now, with the z of the floor beneath each."""
        self._snapshot = snapshot
        self._floors = floors

    def cloud(self) -> PointMap:
        """The point map, without the things that moved."""
        occupied = self._current_occupied()
        if changes := self._changes("cloud"):
            self._sums.update(changes)
            self._cache.drop("cloud")
        return self._cache.get("cloud", (occupied,), lambda: self._sums.points(occupied))

    def planes(self) -> Facets:
        """The long-term vector map, largest facet first."""
        if changes := self._ledgers["planes"].sync(self._snapshot):
            self._planes.update(changes)
            self._cache.drop("planes")
        return self._cache.get("planes", (), self._planes.facets)

    def grid(self) -> Grid | None:
        """The occupancy grid, or None for the reason in `omission`."""
        occupied = self._current_occupied()
        height = self._settings.obstacle_height
        if occupied is None:
            return None
        return self._cache.get("grid", (occupied,), lambda: occupied.grid(height, float(np.median(self._floors))))

    def _new_ledger(self) -> Ledger:
        return Ledger(scan_planes(self._settings.obstacle_height))

    def _changes(self, layer: str) -> Changes:
        return self._ledgers[layer].sync(self._snapshot, self._floors)

    def _current_occupied(self) -> OccupiedVoxels | None:
        if changes := self._changes("evidence"):
            try:
                self._occupied = self._cast_rays(changes)
                self.omission = "the sensor saw nothing"
            except PlaneslamError as error:
                self._occupied = None
                self.omission = str(error)
                self._evidence = Evidence(self._settings.resolution, self._settings.trust_no_return)
                self._ledgers["evidence"] = self._new_ledger()
        return self._occupied

    def _cast_rays(self, changes: Changes) -> OccupiedVoxels:
        if up_direction(self._snapshot)[2] < 1.0:
            raise PlaneslamError("up is not known, as there was no IMU and no floor in view; set depth.mount")
        self._evidence.update(changes, self._ledgers["evidence"].entries)
        if self._evidence.resolution > self._settings.resolution and "grid-cells" not in self._notices.texts:
            self._notices.warn(
                "grid-cells",
                f"the map needs more than {MAX_CELLS:,} cells of {self._settings.resolution:g} m, so the grid has "
                "larger ones; set map.resolution to choose their size",
            )
        occupied = OccupiedVoxels(self._evidence)
        if not self._settings.trust_no_return:
            self._clear_open_space(occupied)
        return occupied

    def _clear_open_space(self, occupied: OccupiedVoxels) -> None:
        obstacles = occupied.obstacles(self._settings.obstacle_height)
        space = self._no_returns.open_space(self._ledgers["evidence"].entries, self._evidence, obstacles)
        occupied.clear(space)
        if space.beams_fail and "failed-beams" not in self._notices.texts:
            self._notices.warn(
                "failed-beams",
                "the laser sends failed beams as if they had met nothing, so such beams clear the grid only up to what "
                "others hit; set laser.clear_range to 0 to ignore them, or map.trust_no_return to let them clear all",
            )
