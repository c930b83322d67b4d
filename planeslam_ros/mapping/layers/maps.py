"""All the layers of one growing map, storey by storey, each brought up to date only when it is asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers.cache import Cache
from planeslam_ros.mapping.layers.cloud import UNCOLOURED, PointMap
from planeslam_ros.mapping.layers.floor import FloorHeights
from planeslam_ros.mapping.layers.grid import Grid
from planeslam_ros.mapping.layers.rooms import FloorPlan
from planeslam_ros.mapping.layers.storey_layers import StoreyLayers
from planeslam_ros.mapping.layers.storey_map import StoreyMap
from planeslam_ros.mapping.layers.storeys import BETWEEN, Storeys, find_storeys
from planeslam_ros.mapping.layers.wall_mesh import WallMesh, stair_meshes
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.settings.layers import MapSettings

# In m below a keyframe on stairs. Its floor is put there, so that all it sees is overhead and no flight clears another.
STAIRS_FLOOR_DEPTH = 100.0


class MapLayers:
    """The storeys, point map, plane map, grids, rooms and wall meshes of the latest snapshot. For one thread at a time.

    A layer takes in only the keyframes that are new or have moved, and is the same object while there are none.

    Attributes:
        omission: why there is no grid, when `grid` has returned None.
    """

    def __init__(self, settings: MapSettings, notices: Notices, growing: bool = True) -> None:
        """Unless the map is `growing`, nothing is kept that only speeds up the next update."""
        self._growing = growing
        self._settings = settings
        self._notices = notices
        self._snapshot = Snapshot((), np.zeros((0, 4, 4)), ())
        self._floor_heights = FloorHeights(settings.base_height, notices)
        self._maps: list[StoreyMap] = []
        self._stairs = StoreyLayers(settings, notices, growing)
        self._cache = Cache()
        self.omission = self._stairs.omission

    def update(self, snapshot: Snapshot) -> None:
        """Take a later snapshot. This costs nothing until a layer is asked for."""
        self._snapshot = snapshot

    def storeys(self) -> Storeys:
        """The storeys and the ways between them."""
        return self._cache.get("storeys", (self._snapshot,), self._share_out)

    def storey(self, number: int) -> StoreyMap:
        """The layers of one storey alone."""
        self.storeys()
        return self._maps[number]

    def stairs(self) -> StoreyLayers | None:
        """The layers of the keyframes on stairs, if there are any."""
        return self._stairs if len(self.storeys().members(BETWEEN)) else None

    def cloud(self) -> PointMap:
        """The point map of all storeys and stairs, without the things that moved."""
        clouds = tuple(part.cloud() for part in self._parts())
        return self._cache.get("cloud", clouds, lambda: _joined_clouds(clouds))

    def planes(self) -> Facets:
        """The long-term vector map of all storeys and stairs, largest facet first."""
        parts = tuple(part.planes() for part in self._parts())
        return self._cache.get("planes", parts, lambda: _joined_planes(parts))

    def grid(self, storey: int = 0) -> Grid | None:
        """A storey's occupancy grid, or None for the reason in `omission`."""
        grid = self.storey(storey).grid()
        self.omission = self.storey(storey).layers.omission
        return grid

    def rooms(self) -> FloorPlan:
        """The rooms and corridors of all storeys; none on one without a grid."""
        plans = tuple(self.storey(number).rooms() for number in range(len(self.storeys())))
        return self._cache.get("rooms", plans, lambda: FloorPlan.stacked(plans))

    def walls(self) -> list[WallMesh]:
        """Each room's wall mesh, and that of the stairwells; none unless a spinning lidar saw it."""
        sources = (self.cloud(), self.rooms()) if self._has_lidar() else ()
        return self._cache.get("walls", sources, lambda: list(self.each_wall()))

    def each_wall(self) -> Iterator[WallMesh]:
        """The same, made one at a time and not kept."""
        if not self._has_lidar():
            return
        first_id = 0
        for number in range(len(self.storeys())):
            yield from (replace(mesh, room=first_id + mesh.room) for mesh in self.storey(number).walls())
            first_id += len(self.storey(number).rooms().rooms)
        if len(self.storeys().members(BETWEEN)):
            flights = [climb.feet for climb in self.storeys().climbs if climb.kind == "stairs"]
            yield from stair_meshes(self._stairs.cloud(), flights)

    def _has_lidar(self) -> bool:
        return any(keyframe.sensor == "lidar" for keyframe in self._snapshot.keyframes)

    def _parts(self) -> list[StoreyLayers]:
        stairs = self.stairs()
        return [each.layers for each in self._maps] + ([] if stairs is None else [stairs])

    def _share_out(self) -> Storeys:
        """Find the storeys, and give each its keyframes. A storey keeps its layers when its id changes."""
        snapshot = self._snapshot
        storeys = find_storeys(snapshot, self._floor_heights.footing(snapshot))
        earlier, self._maps = self._maps, []
        for number in range(len(storeys)):
            storey = _take_likest(earlier, snapshot.ids[storeys.members(number)])
            self._maps.append(storey or StoreyMap(self._settings, self._notices, self._growing))
            self._maps[-1].update(snapshot, storeys, number)
        on_stairs = storeys.members(BETWEEN)
        self._stairs.update(snapshot.part(on_stairs), storeys.bases[on_stairs, 2] - STAIRS_FLOOR_DEPTH)
        return storeys


def _take_likest(maps: list[StoreyMap], ids: Ints) -> StoreyMap | None:
    """Remove and return the one that has the most of these keyframes, if they are most of its own."""
    for storey in maps:
        if 2 * np.isin(storey.ids, ids).sum() >= len(storey.ids):
            maps.remove(storey)
            return storey
    return None


def _joined_clouds(clouds: Sequence[PointMap]) -> PointMap:
    if len(clouds) == 1:
        return clouds[0]

    def colours_of(cloud: PointMap) -> Floats:
        return np.full(cloud.points.shape, UNCOLOURED, np.uint8) if cloud.colours is None else cloud.colours

    is_coloured = any(cloud.colours is not None for cloud in clouds)
    return PointMap(
        np.concatenate([cloud.points for cloud in clouds]),
        np.concatenate([cloud.normals for cloud in clouds]),
        np.concatenate([cloud.counts for cloud in clouds]),
        np.concatenate([colours_of(cloud) for cloud in clouds]) if is_coloured else None,
    )


def _joined_planes(parts: Sequence[Facets]) -> Facets:
    if len(parts) == 1:
        return parts[0]
    facets = Facets.join(parts)
    return facets[np.argsort(-facets.areas, kind="stable")]
