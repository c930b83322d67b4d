"""Runs each stage on a toy room, so that its kernels are compiled, or loaded, before real data waits for them.

A stage imports and runs nothing of the others, since each node pays for its own start.
`python -m planeslam_ros.warmup` fills the cache on disk for every stage.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation, Texture
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.inertial.motion import STANDARD_GRAVITY, Motion
from planeslam_ros.odometry.outputs import FRAME, FilterPose, Keyframe, Link
from planeslam_ros.sensors.measurements import Camera, DepthImage, Picture, Scan, Sweep
from planeslam_ros.settings import Settings

_SETTINGS = Settings()
_ROOM = np.array([[-2.5, -2.0, -0.6], [3.5, 3.0, 1.5]])  # its lowest and highest corner
_STAMPS = tuple(k / 8 for k in range(8))  # s; the base drives along x at 1 m/s


@cache
def warm(stage: str) -> None:
    """Make one of `STAGES` ready, once."""
    STAGES[stage]()


def _reaches(rays: Floats, x: float = 0.0) -> Floats:
    """How far each ray goes from (x, 0, 0) to the wall across each axis, in its own lengths."""
    walls = np.where(rays > 0, _ROOM[1], _ROOM[0]) - (x, 0.0, 0.0)
    return (np.abs(walls) / np.maximum(np.abs(rays), 1e-9)).astype(np.float32)


def _rays(azimuths: Floats, elevations: Floats) -> Floats:
    return np.stack((np.cos(azimuths), np.sin(azimuths), np.tan(elevations)), axis=-1)


def _view(stamp: float) -> Observation:
    """As a lidar's front end would give it."""
    column, ring = np.mgrid[:100, :12].reshape(2, -1)
    rays = _rays(column * np.pi / 50, np.radians(6.0 * ring - 33))
    reaches = _reaches(rays, stamp)
    axes = reaches.argmin(1)
    points = (rays * reaches.min(1)[:, None]).astype(np.float32)
    normals = (-np.sign(rays) * np.eye(3)[axes]).astype(np.float32)
    labels = (2 * axes + (normals.sum(1) > 0)).astype(np.int32)
    times, noise = (column / 1e5).astype(np.float32), np.full(len(rays), 0.01, np.float32)
    facets = Facets.fit(points, labels, noise, np.zeros(3))
    return Observation("lidar", stamp, np.eye(4), points, normals, times, noise, labels, facets)


def _keyframe(session: int, number: int) -> Keyframe:
    view, step = _view(_STAMPS[number]), pose.planar(_STAMPS[1], 0.0, 0.0)
    place = pose.planar(view.stamp, 0.0, 0.0)
    links = (Link(number, step, 1e4 * np.eye(6)),) if number else ()
    frames = np.array([(view.stamp, pose.to_row(place), pose.to_row(np.eye(4)), 1, 0, 0, pose.UP, 0)], FRAME)
    seen = view.points, view.normals, None, view.clear, view.facets
    return Keyframe(session, number, view.stamp, view.sensor, place, np.eye(4), pose.UP, *seen, links, frames)


def _depth() -> None:
    from planeslam_ros.frontend.depth.frontend import DepthFrontend

    v, u = np.mgrid[:120, :160]
    metres = _reaches(np.stack((np.ones(u.shape), (80 - u) / 120, (60 - v) / 120), axis=-1)).min(-1)
    frontend, camera = DepthFrontend(_SETTINGS.depth, Notices()), Camera(120.0, 120.0, 80.0, 60.0, (0.01,))
    millimetres = (metres * 1000).astype(np.uint16)
    frontend.process(DepthImage(0.0, metres, 1.0, camera, picture=Picture(0.0, millimetres.astype(np.uint8))))
    frontend.process(DepthImage(0.1, millimetres, 1000.0, camera, picture=Picture(0.1, millimetres)))


def _lidar() -> None:
    from planeslam_ros.frontend.lidar.frontend import LidarFrontend

    column, ring = np.mgrid[:300, :16].reshape(2, -1)
    rays = _rays(column * np.pi / 150, np.radians(2.0 * ring - 15))
    points, times = rays * _reaches(rays).min(1)[:, None], (column / 3e5).astype(np.float32)
    LidarFrontend(_SETTINGS.lidar, Notices()).process(Sweep(0.0, points, times, ring.astype(np.int32)))


def _laser() -> None:
    from planeslam_ros.frontend.laser.frontend import LaserFrontend

    ranges = _reaches(_rays(np.arange(200) * 0.03, np.zeros(200))).min(1)
    LaserFrontend(_SETTINGS.laser, Notices()).process(Scan(0.0, ranges, 0.0, 0.03, 0.1, 10.0))


def _odometry() -> None:
    from planeslam_ros.odometry.odometry import Odometry

    odometry = Odometry(replace(_SETTINGS, odometry=replace(_SETTINGS.odometry, keyframe_distance=0.1)), Notices())
    stamps = np.arange(-0.1, 2.0, 0.05)
    imu = np.array([[stamp, 0, 0, 0, 0, 0, STANDARD_GRAVITY] for stamp in stamps[stamps > 0.3]])  # it starts late
    odometry.add_motion(Motion(imu, np.array([[stamp, stamp, 0, 0, 0, 0, 0, 1] for stamp in stamps[stamps > 0.1]])))
    for stamp in _STAMPS:
        odometry.add(_view(stamp))


def _texture() -> None:
    from planeslam_ros.odometry.matching.patches import Photo
    from planeslam_ros.odometry.matching.photometric import Aligner

    v, u = np.mgrid[:60, :90]
    wall, pinhole = np.sin(0.7 * u + np.sin(0.5 * v)).astype(np.float32), np.array([60.0, 60.0, 40.0, 30.0])
    earlier, later = (
        Photo(Texture(0.0, 0.0, wall[:, left : left + 80].copy(), np.ones((60, 80), np.float32), pinhole), np.eye(4))
        for left in (0, 6)
    )
    covariance, along_wall = 1e-6 * np.eye(6), np.eye(6)[:1]
    Aligner(earlier.patches, later, pose.planar(0.1, 0.0, 0.0), covariance, along_wall, covariance).align(False)


def _mapping() -> None:
    from planeslam_ros.mapping.layers.maps import MapLayers
    from planeslam_ros.mapping.live_pose import LivePose, Placement
    from planeslam_ros.mapping.mapper import Mapper
    from planeslam_ros.mapping.snapshot import Snapshot

    mapper, layers, live = Mapper(_SETTINGS, Notices()), MapLayers(_SETTINGS.map, Notices()), LivePose()
    mapper.hint(pose.planar(0.0, 0.0, 0.0))
    for session in (0, 1):  # the second has to be found in the first
        for number in range(len(_STAMPS)):
            mapper.add(last := _keyframe(session, number))
    live.follow(FilterPose(last.session, last.stamp, last.odom_from_base, last.odom_from_base, np.eye(6)))
    live.place(Placement(last, np.eye(4), last, np.eye(6)))
    live.covariance(np.eye(6))
    layers.update(mapper.snapshot())
    for layer in (layers.cloud, layers.planes, layers.grid, layers.rooms, layers.walls):
        layer()
    scan = replace(last, sensor="laser", clear=last.points)
    layers.update(Snapshot((scan,), np.eye(4)[None], ()))
    layers.grid()


STAGES: dict[str, Callable[[], None]] = {
    "depth": _depth,
    "lidar": _lidar,
    "laser": _laser,
    "odometry": _odometry,
    "texture": _texture,
    "mapping": _mapping,
}

if __name__ == "__main__":
    for name in STAGES:
        warm(name)
