"""All the layers of one growing map, each brought up to date only when it is asked for."""

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers.boxes import rooms_from_boxes
from planeslam_ros.mapping.layers.cache import Cache
from planeslam_ros.mapping.layers.cloud import PointMap
from planeslam_ros.mapping.layers.floor import FloorHeights
from planeslam_ros.mapping.layers.free_space import rooms_from_free_space
from planeslam_ros.mapping.layers.grid import Grid
from planeslam_ros.mapping.layers.rooms import FloorPlan
from planeslam_ros.mapping.layers.storey_layers import StoreyLayers
from planeslam_ros.mapping.layers.wall_mesh import WallMesh, wall_meshes
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.settings.layers import MapSettings

MAX_ROOM_RESOLUTION = 0.25  # m; in larger cells doorways close


class MapLayers:
    """The point map, plane map, grid, rooms and wall meshes of the latest snapshot. For one thread at a time.

    A layer takes in only the keyframes that are new or have moved, and is the same object while there are none.
    """

    def __init__(self, settings: MapSettings, notices: Notices) -> None:
        self._settings = settings
        self._snapshot = Snapshot((), np.zeros((0, 4, 4)), ())
        self._floor_heights = FloorHeights(settings.base_height, notices)
        self._storey = StoreyLayers(settings, notices)
        self._cache = Cache()

    def update(self, snapshot: Snapshot) -> None:
        """Take a later snapshot. This costs nothing until a layer is asked for."""
        self._snapshot = snapshot

    @property
    def omission(self) -> str:
        """Why there is no grid, when `grid` has returned None."""
        return self._storey.omission

    def cloud(self) -> PointMap:
        """The point map, without the things that moved."""
        return self._current().cloud()

    def planes(self) -> Facets:
        """The long-term vector map, largest facet first."""
        return self._current().planes()

    def grid(self) -> Grid | None:
        """The occupancy grid, or None for the reason in `omission`."""
        return self._current().grid()

    def rooms(self) -> FloorPlan:
        """The rooms and corridors; none without a grid."""
        grid = self.grid()
        return self._cache.get("rooms", (grid,), lambda: self._cut_rooms(grid))

    def walls(self) -> list[WallMesh]:
        """Each room's wall mesh; none unless a spinning lidar saw it."""
        if all(keyframe.sensor != "lidar" for keyframe in self._snapshot.keyframes):
            return self._cache.get("walls", (None, None), list)
        cloud, plan = self.cloud(), self.rooms()
        return self._cache.get("walls", (cloud, plan), lambda: wall_meshes(cloud, plan, self._snapshot.poses[:, :2, 3]))

    def _current(self) -> StoreyLayers:
        self._storey.update(self._snapshot, self._floors())
        return self._storey

    def _floors(self) -> Floats:
        return self._cache.get("floors", (self._snapshot,), lambda: self._floor_heights.heights(self._snapshot))

    def _cut_rooms(self, grid: Grid | None) -> FloorPlan:
        if grid is None or grid.resolution > MAX_ROOM_RESOLUTION:
            return FloorPlan()
        poses = self._snapshot.poses
        floors = self._floors()
        if self._settings.rooms == "boxes":
            return rooms_from_boxes(self._snapshot.keyframes, poses, floors)
        return rooms_from_free_space(grid, np.column_stack((poses[:, :2, 3], floors)))
