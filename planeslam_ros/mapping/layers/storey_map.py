"""One storey of a map: its layers, its grid without the openings in its floor, and its rooms and their walls."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry.arrays import Ints
from planeslam_ros.mapping.layers.boxes import rooms_from_boxes
from planeslam_ros.mapping.layers.cache import Cache
from planeslam_ros.mapping.layers.free_space import rooms_from_free_space
from planeslam_ros.mapping.layers.grid import Grid
from planeslam_ros.mapping.layers.openings import Openings, traced
from planeslam_ros.mapping.layers.plateaus import runs
from planeslam_ros.mapping.layers.rooms import FloorPlan
from planeslam_ros.mapping.layers.storey_layers import StoreyLayers
from planeslam_ros.mapping.layers.storeys import Storeys
from planeslam_ros.mapping.layers.wall_mesh import WallMesh, wall_meshes
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.settings.layers import MapSettings

MAX_ROOM_RESOLUTION = 0.25  # m; in larger cells doorways close


class StoreyMap:
    """Each part is made only when it is asked for, and is the same object until the storey changes.

    Attributes:
        layers: the points, planes and plain grid of its keyframes.
    """

    def __init__(self, settings: MapSettings, notices: Notices, growing: bool) -> None:
        self.layers = StoreyLayers(settings, notices, growing)
        self._settings = settings
        self._openings = Openings()
        self._cache = Cache()

    def update(self, snapshot: Snapshot, storeys: Storeys, number: int) -> None:
        """Take the whole map as it is now, and which of its storeys this is."""
        self._snapshot = snapshot
        self._storeys = storeys
        self._number = number
        self._members = storeys.members(number)
        self._own = snapshot.part(self._members)
        self.layers.update(self._own, storeys.floors[self._members])

    @property
    def ids(self) -> Ints:
        """Those of its keyframes."""
        return self._own.ids

    def grid(self) -> Grid | None:
        """The occupancy grid, or None for the reason in `layers.omission`."""
        plain = self.layers.grid()
        if plain is None or (len(self._storeys) == 1 and not self._storeys.climbs):
            return plain
        self._cache.get(
            "openings", (self._storeys,), lambda: self._openings.update(self._snapshot, self._storeys, self._number)
        )
        sources = plain, self._openings.state
        return self._cache.get("grid", sources, lambda: self._without_openings(plain))

    def rooms(self) -> FloorPlan:
        """Its rooms and corridors, with ids from 0; none without a grid."""
        grid = self.grid()
        return self._cache.get("rooms", (grid,), lambda: self._cut_rooms(grid))

    def walls(self) -> Iterator[WallMesh]:
        """The wall mesh of each of those rooms, made anew."""
        return wall_meshes(self.layers.cloud(), self.rooms(), self._own.poses[:, :2, 3])

    def _without_openings(self, grid: Grid) -> Grid:
        storeys = self._storeys
        stretches = runs(storeys.labels == self._number, np.zeros_like(storeys.labels))
        path = traced([storeys.bases[start:stop] for start, stop in stretches])[:, :2]
        return replace(self._openings.cut_from(grid, path), floor=storeys.floor(self._number))

    def _cut_rooms(self, grid: Grid | None) -> FloorPlan:
        if grid is None or grid.resolution > MAX_ROOM_RESOLUTION:
            return FloorPlan()
        floors = self._storeys.floors[self._members]
        if self._settings.rooms == "boxes":
            return rooms_from_boxes(self._own.keyframes, self._own.poses, floors)
        return rooms_from_free_space(grid, np.column_stack((self._own.poses[:, :2, 3], floors)))
