"""One storey of a map: its layers, its grid without the openings in its floor, and its rooms and their walls."""

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.mapping.layers.boxes import rooms_from_boxes
from planeslam_ros.mapping.layers.cache import Cache
from planeslam_ros.mapping.layers.free_space import rooms_from_free_space
from planeslam_ros.mapping.layers.grid import Grid
from planeslam_ros.mapping.layers.levels import MIN_STOREY_RISE
from planeslam_ros.mapping.layers.openings import MAX_STAIRS_OFFSET, Openings, traced
from planeslam_ros.mapping.layers.plateaus import runs
from planeslam_ros.mapping.layers.rooms import FloorPlan
from planeslam_ros.mapping.layers.storey_layers import StoreyLayers
from planeslam_ros.mapping.layers.storeys import BETWEEN, Storeys
from planeslam_ros.mapping.layers.wall_mesh import WallMesh, wall_meshes
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.settings.layers import MapSettings

MAX_ROOM_RESOLUTION = 0.25  # m; in larger cells doorways close


class StoreyMap:
    """Each part is made only when it is asked for, and is the same object until the storey changes.

    Attributes:
        layers: the points, planes and plain grid of its keyframes.
    """

    def __init__(self, settings: MapSettings, notices: Notices) -> None:
        self.layers = StoreyLayers(settings, notices)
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
        self._cache.get("openings", (self._storeys,), self._follow_openings)
        sources = plain, self._openings.state
        return self._cache.get("grid", sources, lambda: self._openings.cut_from(plain, self._path()))

    def rooms(self) -> FloorPlan:
        """Its rooms and corridors, with ids from 0; none without a grid."""
        grid = self.grid()
        return self._cache.get("rooms", (grid,), lambda: self._cut_rooms(grid))

    def walls(self) -> list[WallMesh]:
        """The wall mesh of each of those rooms."""
        cloud, plan = self.layers.cloud(), self.rooms()
        return self._cache.get("walls", (cloud, plan), lambda: wall_meshes(cloud, plan, self._own.poses[:, :2, 3]))

    def _follow_openings(self) -> None:
        """A floor is seen through from its own storey, from the one below, and from stairs. The lowest has no holes."""
        storeys, number, keyframes = self._storeys, self._number, self._snapshot.keyframes
        has_depth = np.array([keyframe.sensor != "laser" and len(keyframe.points) > 0 for keyframe in keyframes])
        walks = [climb for climb in storeys.climbs if climb.kind == "stairs" and has_depth[climb.rows].any()]
        flights = [climb.feet.copy() for climb in walks]
        for feet in flights:
            feet[:, 2] -= storeys.floors_at(number, feet[:, :2])

        has_below = number > 0 or any(feet[:, 2].min() < -MIN_STOREY_RISE for feet in flights)
        rows = np.flatnonzero(has_depth & has_below & np.isin(storeys.labels, (number, max(number - 1, 0), BETWEEN)))
        floors = storeys.floors_at(number, storeys.bases[rows, :2])
        is_near = (storeys.labels[rows] != BETWEEN) | (np.abs(storeys.floors[rows] - floors) < MAX_STAIRS_OFFSET)
        rows, floors = rows[is_near], floors[is_near]
        self._openings.update(self._snapshot.part(rows), floors, storeys.labels[rows] == number, flights)

    def _path(self) -> Floats:
        """(N, 2) places along the way that the robot went on it."""
        storeys = self._storeys
        stretches = runs(storeys.labels == self._number, np.zeros_like(storeys.labels))
        return traced([storeys.bases[start:stop] for start, stop in stretches])[:, :2]

    def _cut_rooms(self, grid: Grid | None) -> FloorPlan:
        if grid is None or grid.resolution > MAX_ROOM_RESOLUTION:
            return FloorPlan()
        floors = self._storeys.floors[self._members]
        if self._settings.rooms == "boxes":
            return rooms_from_boxes(self._own.keyframes, self._own.poses, floors)
        return rooms_from_free_space(grid, np.column_stack((self._own.poses[:, :2, 3], floors)))
