"""Each room's walls as a mesh of averaged ranges (Ismail, 3.1).

The paper keeps one range image at one base frame, so its quads grow with the distance from there. Here every room has
its own, and a long or large room has one for each stretch of the path through it: detail does not fade anywhere.
The point that a range image is taken from is called a station.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.cloud import PointMap
from planeslam_ros.mapping.layers.rooms import FloorPlan, Room
from planeslam_ros.mapping.layers.vertical import MAX_UPRIGHT_NORMAL_Z

RAY_STEP = math.radians(2.0)  # between rings and between azimuths: 7 cm at 2 m, near the point map's spacing
RINGS, AZIMUTHS = 60, 180  # steps: 60 degrees up and down, and all the way round
EYE_HEIGHT = 1.4  # m of a station above the floor: about half way up a wall
STATION_SPACING = 4.0  # m; wider gives coarse quads between stations, and narrower gives more seams
MIN_STATION_DISTANCE = 0.9 * STATION_SPACING  # m; a little less, so that rounding drops none of the evenly spaced
STAIR_STATION_SPACING = 2.0  # m; a stairwell is narrow, so its walls soon run out of a station's rings
MIN_FINENESS_SHARE = 0.65  # of the best station's, for another to take the point too; nearer 1 leaves gaps at seams
ROOM_PROBE_DISTANCE = 0.35  # m in front of a wall, where its room is looked up: past the error of the room's outline
MAX_SURFACE_DISTANCE = 0.12  # m; points farther from a ray's surface are on another one, and nearer ones are noise
# In m. An empty ray takes a neighbour's plane if it meets it this near; farther would grow over openings.
MAX_FILL_DISTANCE = 0.12
MAX_PAIRS = 200_000  # of a point and a station that are compared at once, which bounds the memory in a large hall
NO_ROOM = -1  # in place of a room's id, for the walls of stairwells


@dataclass(frozen=True, eq=False)
class WallMesh:
    """The walls of one room: (V, 3) vertices in `map`, and (T, 3) triangles that face into the room."""

    room: int
    vertices: Floats
    triangles: Ints


def wall_meshes(cloud: PointMap, plan: FloorPlan, path: Floats) -> Iterator[WallMesh]:
    """A mesh for each room that has walls. `path` is (K, 2): where the robot went."""
    upright = _upright(cloud)
    fronts = cloud.points[upright, :2]
    for axis in (0, 1):  # one at a time, which halves the memory
        fronts[:, axis] += ROOM_PROBE_DISTANCE * cloud.normals[upright, axis]
    by_x = np.argsort(fronts[:, 0]).astype(np.int32)
    xs = fronts[by_x, 0]
    for room in plan.rooms:
        (left, bottom), (right, top) = np.array([room.polygon.min(0), room.polygon.max(0)], xs.dtype)
        near = by_x[xs.searchsorted(left) : xs.searchsorted(right, "right")]
        near = np.sort(near[(fronts[near, 1] >= bottom) & (fronts[near, 1] <= top)])
        stations = _stations(room, path)
        own = upright[near[room.contains(fronts[near])]]
        if len((mesh := _mesh(room.id, cloud, stations, _shares(cloud, own, stations))).vertices):
            yield mesh


def stair_meshes(cloud: PointMap, flights: Sequence[Floats]) -> list[WallMesh]:
    """The walls and risers round these (N, 3) ways up or down stairs, as one mesh of NO_ROOM, if there are any."""
    if not flights:
        return []
    eyes = np.vstack(flights) + np.array([0.0, 0.0, EYE_HEIGHT])
    stations = eyes[:0]
    while len(eyes):
        stations = np.vstack((stations, eyes[:1]))
        eyes = eyes[np.linalg.norm(eyes - eyes[0], axis=1) > STAIR_STATION_SPACING]
    upright = _upright(cloud)
    distances = cKDTree(stations).query(cloud.points[upright], distance_upper_bound=STATION_SPACING)[0]
    near = upright[np.isfinite(distances)]
    points, normals, nearest = cloud.points[near], cloud.normals[near], distances[np.isfinite(distances)]
    shares = []
    for station in stations:
        is_nearest = MIN_FINENESS_SHARE * np.linalg.norm(station - points, axis=1) <= nearest
        shares.append(near[is_nearest & (np.einsum("ij,ij->i", station - points, normals) > 0)])
    mesh = _mesh(NO_ROOM, cloud, stations, shares)
    return [mesh] if len(mesh.vertices) else []


def _upright(cloud: PointMap) -> Ints:
    return np.flatnonzero((np.abs(cloud.normals[:, 2]) < MAX_UPRIGHT_NORMAL_Z) & cloud.normals.any(1)).astype(np.int32)


def _mesh(room: int, cloud: PointMap, stations: Floats, shares: Sequence[Ints]) -> WallMesh:
    """The range images of the stations, each of its own share of the cloud's points, as one mesh."""
    vertices = []
    triangles = []
    total = 0
    for station, own in zip(stations, shares, strict=True):
        places, facing, valid = _range_image(cloud.points[own] - station, cloud.normals[own], cloud.counts[own])
        used, corners = np.unique(_triangles(places, facing, valid), return_inverse=True)
        vertices.append(places[used] + station)
        triangles.append(corners.reshape(-1, 3) + total)
        total += len(used)
    return WallMesh(room, np.vstack(vertices).astype(np.float32), np.vstack(triangles).astype(np.int32))


def _stations(room: Room, path: Floats) -> Floats:
    """(S, 3) the room's base frame, and places spaced along its length and along the path through it."""
    middle = room.map_from_room[:2, 3]
    along = room.map_from_room[:2, 0]
    reach = np.abs((room.polygon - middle) @ along).max() // STATION_SPACING
    candidates = np.vstack((middle + np.outer(np.arange(-reach, reach + 1) * STATION_SPACING, along), path))
    candidates = candidates[room.contains(candidates)]
    stations = [middle]
    while True:
        candidates = candidates[np.linalg.norm(candidates - stations[-1], axis=1) > MIN_STATION_DISTANCE]
        if not len(candidates):
            break
        stations.append(candidates[0])
    return np.column_stack((stations, np.full(len(stations), room.map_from_room[2, 3] + EYE_HEIGHT)))


def _shares(cloud: PointMap, rows: Ints, stations: Floats) -> list[Ints]:
    """For each station, those of these points of the cloud that it is to take."""
    batches = np.array_split(rows, len(rows) * len(stations) // MAX_PAIRS + 1)
    pairs = []
    for batch in batches:
        points, takers = np.nonzero(_best_station(cloud.points[batch], cloud.normals[batch], stations))
        pairs.append((batch[points], takers))
    points, takers = (np.concatenate(column) for column in zip(*pairs, strict=True))
    return np.split(
        points[np.argsort(takers, kind="stable")], np.cumsum(np.bincount(takers, minlength=len(stations)))[:-1]
    )


def _best_station(points: Floats, normals: Floats, stations: Floats) -> Bools:
    """(N, S) which stations sample each point most finely. Near a tie both do, so that their meshes meet."""
    squares = np.square(points[:, :1] - stations[:, 0]) + np.square(points[:, 1:2] - stations[:, 1])
    across = normals @ stations.T - np.einsum("ij,ij->i", normals, points)[:, None]
    fineness = across / (squares + 1e-6)
    return (fineness > 0) & (fineness >= MIN_FINENESS_SHARE * fineness.max(1, keepdims=True))


def _range_image(points: Floats, normals: Floats, counts: Floats) -> tuple[Floats, Floats, Bools]:
    """For each ray from the origin: its averaged point, its normal, and whether it has any."""
    ranges = np.linalg.norm(points, axis=1)
    # Eq. 38: the points are in the base frame; the inverse of the lidar's transformation gives each its ray.
    rings = np.floor(np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1])) / RAY_STEP).astype(int) + RINGS // 2
    azimuths = np.floor(np.arctan2(points[:, 1], points[:, 0]) / RAY_STEP).astype(int) % AZIMUTHS
    rays = np.clip(rings, 0, RINGS - 1) * AZIMUTHS + azimuths

    # Where a ray meets two surfaces, their mean would lie on neither: the best seen point says which one counts.
    leaders = np.zeros(RINGS * AZIMUTHS, int)
    order = np.argsort(counts, kind="stable")
    leaders[rays[order]] = order
    leader = leaders[rays]
    apart = np.abs(np.einsum("ij,ij->i", points - points[leader], normals[leader]))
    weights = np.where((apart < MAX_SURFACE_DISTANCE) & (rings >= 0) & (rings < RINGS), counts, 0)

    def total(values: Floats) -> Floats:
        return np.column_stack([np.bincount(rays, weights * column, len(leaders)) for column in values.T])

    number = np.bincount(rays, weights, len(leaders))
    mean_ranges = total(ranges[:, None]) / np.maximum(number, 1e-9)[:, None]  # eq. 39
    places = _unit(total(points)) * mean_ranges
    facing = _unit(total(normals))
    return _filled(places, facing, number > 0)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)


def _filled(places: Floats, facing: Floats, valid: Bools) -> tuple[Floats, Floats, Bools]:
    """Near a station, rays are denser than the points: an empty one takes the plane of a neighbour."""
    index = np.arange(RINGS * AZIMUTHS)
    rings, azimuths = np.divmod(index, AZIMUTHS)
    elevation, azimuth = (rings - RINGS // 2 + 0.5) * RAY_STEP, (azimuths + 0.5) * RAY_STEP
    directions = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    measured = valid.copy()
    for up, round_ in ((0, 1), (0, -1), (1, 0), (-1, 0), (0, 2), (0, -2), (2, 0), (-2, 0)):
        beside = np.clip(rings + up, 0, RINGS - 1) * AZIMUTHS + (azimuths + round_) % AZIMUTHS
        empty = np.flatnonzero(~valid & measured[beside])
        source = beside[empty]
        rays = directions.T[empty]
        slopes = np.minimum(np.einsum("ij,ij->i", rays, facing[source]), -1e-3)  # never divide by zero
        met = rays * (np.einsum("ij,ij->i", places[source], facing[source]) / slopes)[:, None]
        near = np.linalg.norm(met - places[source], axis=1) < MAX_FILL_DISTANCE
        places[empty[near]] = met[near]
        facing[empty[near]] = facing[source[near]]
        valid[empty[near]] = True
    return places, facing, valid


def _triangles(places: Floats, facing: Floats, valid: Bools) -> Ints:
    """Both halves of each quad of neighbouring rays, where its corners lie on one surface."""
    here = np.arange((RINGS - 1) * AZIMUTHS)
    left = here - here % AZIMUTHS + (here + 1) % AZIMUTHS
    halves = np.vstack([np.c_[here, here + AZIMUTHS, left], np.c_[left, here + AZIMUTHS, left + AZIMUTHS]])
    halves = halves[valid[halves].all(1)]
    edges = places[np.roll(halves, 1, axis=1)] - places[halves]
    return halves[np.abs(np.einsum("tij,tij->ti", edges, facing[halves])).max(1, initial=0.0) < MAX_SURFACE_DISTANCE]
