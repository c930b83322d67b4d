"""Snapshots of simulated buildings, made by the real front ends at the true poses."""

import functools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.depth.frontend import DepthFrontend
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.frontend.lidar.frontend import LidarFrontend
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.layers.maps import MapLayers
from planeslam_ros.mapping.snapshot import Edge, Snapshot
from planeslam_ros.odometry.outputs import FRAME, Keyframe, Link
from planeslam_ros.settings import Settings
from planeslam_ros.settings.layers import MapSettings
from planeslam_ros.simulation import places
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.tracer import Tracer

SENSORS = {
    "depth": (Kinect(shrink=4), DepthFrontend),
    "lidar": (Vlp16(firings=900), LidarFrontend),
    "laser": (Laser(), LaserFrontend),
}


def along(*corners, step=0.5):
    """Poses every `step` metres on the line through the corners, each facing the way ahead."""
    poses = []
    for start, end in zip(np.array(corners[:-1], float), np.array(corners[1:], float), strict=True):
        count, heading = max(1, round(np.linalg.norm(end - start) / step)), np.arctan2(*(end - start)[::-1])
        poses += [pose.planar(*place, heading) for place in np.linspace(start, end, count, endpoint=False)]
    return np.array(poses)


def survey(building, poses, kind, sensor=None):
    """One keyframe at each pose, 0.7 s apart, each with one frame."""
    usual, make_frontend = SENSORS[kind]
    frontend, tracer = make_frontend(getattr(Settings(), kind), Notices()), Tracer(building)
    rng, keyframes, edges = np.random.default_rng(0), [], []
    for number, placed in enumerate(poses):
        standing = SimpleNamespace(poses=lambda times, placed=placed: np.tile(placed, (len(times), 1, 1)))
        seen = frontend.process((sensor or usual).capture(tracer, standing, 0.7 * number, rng))
        frames = np.zeros(1, FRAME)
        frames[0] = (seen.stamp, pose.to_row(placed), pose.to_row(np.eye(4)), 1.0, 0, 0, (1, 0, 0), 0)
        links = ()
        if number:
            links = (Link(number, pose.inverse(poses[number - 1]) @ placed, 1e4 * np.eye(6)),)
            edges.append(Edge(number - 1, number, links[0].previous_from_base, links[0].information, False))
        view = (seen.points, seen.normals, None, seen.clear, seen.facets)
        keyframes.append(
            Keyframe(0, number, seen.stamp, kind, placed, seen.base_from_sensor, placed[2, :3], *view, links, frames)
        )
    return Snapshot(tuple(keyframes), np.array(poses), tuple(edges))


@functools.cache
def office(kind):
    """The simulator's office: out of a room, round the ring of corridors, and through the lobby."""
    ring = (2.2, -3.6), (2.2, 0), (16, 0), (16, 9), (0, 9), (0, 5.7), (-5.4, 5.7), (-5.4, 2), (0, 2), (0, 0), (7, 0)
    return survey(places.office()[0], along(*ring, step=0.7), kind)


def layers_of(snapshot, notices=None, **settings):
    layers = MapLayers(MapSettings(**settings), notices or Notices())
    layers.update(snapshot)
    return layers


def moved(snapshot, new_from_old):
    """The same map in another frame."""
    return replace(snapshot, poses=new_from_old @ snapshot.poses)


def first(snapshot, count):
    """The map as it was after `count` keyframes."""
    edges = tuple(edge for edge in snapshot.edges if edge.second < count)
    return Snapshot(snapshot.keyframes[:count], snapshot.poses[:count], edges)


def cells_at(grid, places):
    columns, rows = ((np.array(places, float) - grid.origin) // grid.resolution).astype(int).T
    return grid.cells[rows, columns]


def places_of(grid, value):
    """The middles of the cells with this value."""
    return (np.argwhere(grid.cells == value)[:, ::-1] + 0.5) * grid.resolution + grid.origin


def with_free_directions(snapshot, numbers):
    """As if the frames of these keyframes had each left a translation free."""
    keyframes = list(snapshot.keyframes)
    for number in numbers:
        keyframes[number] = replace(keyframes[number], frames=keyframes[number].frames.copy())
        keyframes[number].frames["free_translations"] = 1
    return replace(snapshot, keyframes=tuple(keyframes))
