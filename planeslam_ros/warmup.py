"""Runs each stage on a toy room, so that its kernels are compiled, or loaded, before real data waits for them.

`python -m planeslam_ros.warmup` fills the cache on disk for every stage.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.depth.frontend import DepthFrontend
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.frontend.lidar.frontend import LidarFrontend
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.motion import STANDARD_GRAVITY, Motion
from planeslam_ros.odometry.outputs import Keyframe
from planeslam_ros.sensors.measurements import Camera, DepthImage, Picture, Scan, Sweep
from planeslam_ros.settings import Settings

_SETTINGS = Settings()
_ROOM = np.array([[-2.5, -2.0, -0.6], [3.5, 3.0, 1.5]])  # its lowest and highest corner


@cache
def warm(stage: str) -> None:
    """Make one of `STAGES` ready, once."""
    STAGES[stage]()


def _ranges(rays: Floats, x: float = 0.0) -> Floats:
    """How far each ray goes from (x, 0, 0), in its own lengths."""
    walls = np.where(rays > 0, _ROOM[1], _ROOM[0]) - (x, 0.0, 0.0)
    return (np.abs(walls) / np.maximum(np.abs(rays), 1e-9)).min(-1).astype(np.float32)


def _rays(azimuths: Floats, elevations: Floats) -> Floats:
    return np.stack((np.cos(azimuths), np.sin(azimuths), np.tan(elevations)), axis=-1)


def _depth() -> Observation:
    v, u = np.mgrid[:120, :160]
    metres = _ranges(np.stack((np.ones(u.shape), (80 - u) / 120, (60 - v) / 120), axis=-1))
    frontend, camera = DepthFrontend(_SETTINGS.depth, Notices()), Camera(120.0, 120.0, 80.0, 60.0, (0.01,))
    millimetres = (metres * 1000).astype(np.uint16)
    frontend.process(DepthImage(0.0, metres, 1.0, camera, picture=Picture(0.0, millimetres.astype(np.uint8))))
    return frontend.process(DepthImage(0.1, millimetres, 1000.0, camera, picture=Picture(0.1, millimetres)))


def _lidar(stamp: float = 0.0) -> Observation:
    column, ring = np.mgrid[:300, :16].reshape(2, -1)
    rays = _rays(column * np.pi / 150, np.radians(2.0 * ring - 15))
    points, times = rays * _ranges(rays, stamp)[:, None], (column / 3e5).astype(np.float32)
    return LidarFrontend(_SETTINGS.lidar, Notices()).process(Sweep(stamp, points, times, ring.astype(np.int32)))


def _laser() -> None:
    ranges = _ranges(_rays(np.arange(200) * 0.03, np.zeros(200)))
    LaserFrontend(_SETTINGS.laser, Notices()).process(Scan(0.0, ranges, 0.0, 0.03, 0.1, 10.0))


def _odometry() -> list[Keyframe]:
    from planeslam_ros.odometry.odometry import Odometry

    odometry = Odometry(replace(_SETTINGS, odometry=replace(_SETTINGS.odometry, keyframe_distance=0.1)), Notices())
    stamps = np.arange(-0.1, 2.0, 0.05)
    imu = np.array([[stamp, 0, 0, 0, 0, 0, STANDARD_GRAVITY] for stamp in stamps[stamps > 0.3]])  # it starts late
    odometry.add_motion(Motion(imu, np.array([[stamp, stamp, 0, 0, 0, 0, 0, 1] for stamp in stamps])))
    return [e.keyframe for stamp in np.arange(8) / 8 for e in odometry.add(_lidar(float(stamp))) if e.keyframe]


def _texture() -> None:
    from planeslam_ros.odometry.matching import patch_sums
    from planeslam_ros.odometry.matching.patches import Photo

    texture = _depth().texture
    assert texture is not None
    photo = Photo(texture, np.eye(4))
    patches = photo.patches
    compared, jacobians = photo.compare(patches, np.eye(4)), patches.jacobians(photo.pinhole, np.zeros(3))
    flows = patch_sums.flows_of(jacobians, np.eye(6))
    signal = patches.signal(flows)
    patch_sums.flow_moment(jacobians, patch_sums.have_moved(flows, compared.shift, compared.correlation, signal))
    patch_sums.summed_vectors(jacobians, compared.gradient, signal)
    patch_sums.agreement(flows, patches.structure, compared.shared, signal)


def _mapping() -> None:
    from planeslam_ros.mapping.layers.maps import MapLayers
    from planeslam_ros.mapping.mapper import Mapper
    from planeslam_ros.mapping.snapshot import Snapshot

    mapper, layers, keyframes = Mapper(_SETTINGS, Notices()), MapLayers(_SETTINGS.map, Notices()), _odometry()
    mapper.hint(pose.planar(0.0, 0.0, 0.0))
    for session in (0, 1):  # the second has to be found in the first
        for keyframe in keyframes:
            mapper.add(replace(keyframe, session=session))
    layers.update(mapper.snapshot())
    for layer in (layers.cloud, layers.planes, layers.grid, layers.rooms, layers.walls):
        layer()
    scan = replace(keyframes[0], sensor="laser", clear=keyframes[0].points)
    layers.update(Snapshot((scan,), np.eye(4)[None], ()))
    layers.grid()


STAGES: dict[str, Callable[[], object]] = {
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
