"""Depth cameras: the Kinect v2, which times its light, and the Xtion, which triangulates a pattern."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.measurements import Camera, DepthImage, Picture
from planeslam_ros.simulation.pictures import Look
from planeslam_ros.simulation.route import Trajectory
from planeslam_ros.simulation.sensor import EPOCH, Mount, RangeSensor
from planeslam_ros.simulation.tracer import Tracer

BODY_FROM_OPTICAL = np.array([[0.0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
EDGE = 0.05
"""Neighbouring pixels of a full-size image whose depths differ by this share lie on different surfaces."""
_FAR = 100.0  # metres: stands for no return, so that the arithmetic stays finite


@dataclass(frozen=True, kw_only=True)
class DepthCamera(RangeSensor[DepthImage]):
    """A camera that looks along the x axis of its mount. `shrink` divides the image's width and height.

    With `picture`, it also takes a second image on the depth's pixels.
    """

    lens: Camera
    size: tuple[int, int]
    shrink: int = 1
    picture: Look | None = None
    rate: float = 15.0
    mount: Mount = (0.12, 0.0, 1.15, 0.0, 0.12, 0.0)

    @property
    def base_from_sensor(self) -> Pose:
        return super().base_from_sensor @ BODY_FROM_OPTICAL

    @cached_property
    def camera(self) -> Camera:
        """The intrinsics of the shrunk image."""
        lens, n = self.lens, self.shrink
        return Camera(lens.fx / n, lens.fy / n, (lens.cx + 0.5) / n - 0.5, (lens.cy + 0.5) / n - 0.5)

    @cached_property
    def _rays(self) -> Floats:
        """(H, W, 3) the unit direction of each pixel."""
        rows, columns = np.indices((self.size[1] // self.shrink, self.size[0] // self.shrink))
        camera = self.camera
        rays = np.dstack(((columns - camera.cx) / camera.fx, (rows - camera.cy) / camera.fy, np.ones(rows.shape)))
        return (rays / np.linalg.norm(rays, axis=2, keepdims=True)).astype(np.float32)

    def capture(self, tracer: Tracer, trajectory: Trajectory, time: float, rng: np.random.Generator) -> DepthImage:
        mount, shape = self.base_from_sensor, self._rays.shape[:2]
        map_from_camera = (trajectory.poses(np.array([time]))[0] @ mount).astype(np.float32)
        directions = self._rays.reshape(-1, 3) @ map_from_camera[:3, :3].T
        distances, cosines = tracer.cast(map_from_camera[:3, 3], directions, time)
        distances, cosines = self._behind_parts(self._rays.reshape(-1, 3), distances, cosines)
        depth = np.minimum(distances, _FAR).reshape(shape) * self._rays[:, :, 2]
        picture = None
        if self.picture is not None:
            points, facing = self._rays * (depth / self._rays[:, :, 2])[:, :, None], cosines.reshape(shape)
            own_rng = np.random.default_rng(round(time * 1e6))  # so that the depth's errors are the same without it
            picture = Picture(
                EPOCH + time, self.picture.render(self.camera, map_from_camera, points, facing, time, own_rng)
            )
        if self.noise:
            depth = self._spoilt(depth, cosines.reshape(shape), rng)
        millimetres = np.where((depth >= self.min_range) & (depth <= self.max_range), np.rint(1000 * depth), 0)
        return DepthImage(EPOCH + time, millimetres.astype(np.uint16), 1000.0, self.camera, mount, picture=picture)

    @abstractmethod
    def _spoilt(self, depth: Floats, cosines: Floats, rng: np.random.Generator) -> Floats:
        """The true depth with this camera's errors; zero in its holes."""

    def _edges(self, depth: Floats) -> tuple[np.ndarray, ...]:
        """The rows and columns of the pixels whose right-hand neighbour is on another surface."""
        return np.nonzero(np.abs(np.diff(depth)) > EDGE * self.shrink * depth[:, 1:])


@dataclass(frozen=True, kw_only=True)
class Kinect(DepthCamera):
    """A Kinect v2 behind kinect2_bridge.

    Its noise grows with range, with slant and towards the image's corners. Depth wiggles by 6 mm with range
    (Cho, 2.1), and pixels on an edge fly between the two surfaces.
    """

    topic: str = "/kinect2/sd/image_depth_rect"
    frame: str = "kinect2_ir_optical_frame"
    lens: Camera = Camera(367.1, 367.1, 254.6, 207.2)
    size: tuple[int, int] = (512, 424)
    min_range: float = 0.5
    max_range: float = 4.5

    def _spoilt(self, depth: Floats, cosines: Floats, rng: np.random.Generator) -> Floats:
        on_axis = self._rays[:, :, 2]
        sigma = (0.0015 - 0.0005 * depth + 0.0004 * depth * depth) / (on_axis * np.sqrt(cosines + 0.02))
        wiggle = 0.006 * np.sin(depth / on_axis * (math.tau / 1.25))
        measured = depth + self.noise * (wiggle + sigma * rng.standard_normal(depth.shape, np.float32))
        rows, columns = self._edges(depth)
        measured[rows, columns] += rng.random(len(rows)) ** 3 * (depth[rows, columns + 1] - depth[rows, columns])
        return np.where(cosines > 0.08 + 0.08 * rng.random(depth.shape, np.float32), measured, 0.0)


@dataclass(frozen=True, kw_only=True)
class Xtion(DepthCamera):
    """An Asus Xtion behind openni2_camera.

    It measures disparity in eighths of a pixel, so depth comes in steps that grow with its square. Errors are shared
    by the pixels of a matching window, the lens bends flat walls a little, and edges are lost.
    """

    topic: str = "/camera/depth/image_raw"
    frame: str = "camera_depth_optical_frame"
    lens: Camera = Camera(570.3, 570.3, 314.5, 235.5)
    size: tuple[int, int] = (640, 480)
    min_range: float = 0.5
    max_range: float = 6.0
    baseline: float = 0.075

    def _spoilt(self, depth: Floats, cosines: Floats, rng: np.random.Generator) -> Floats:
        window, (height, width) = max(4 // self.shrink, 1), depth.shape
        speckle = rng.standard_normal((height // window + 1, width // window + 1), np.float32)
        speckle = speckle.repeat(window, 0).repeat(window, 1)[:height, :width]
        bend = 0.5 * (1.0 - self._rays[:, :, 2])
        disparity = self.lens.fx * self.baseline / depth + self.noise * (0.06 * speckle + bend)
        measured = self.lens.fx * self.baseline * 8 / np.maximum(np.rint(8 * disparity), 1)
        rows, columns = self._edges(depth)
        measured[rows, columns] = measured[rows, columns + 1] = 0.0
        return np.where(cosines > 0.17, measured, 0.0)
