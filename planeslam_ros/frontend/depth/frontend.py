"""Depth image in, Observation out."""

import math
from dataclasses import replace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.depth import cleaning, lens
from planeslam_ros.frontend.depth.range_flow import RangeFlow
from planeslam_ros.frontend.depth.texture import Textures
from planeslam_ros.frontend.observation import Guess, Observation
from planeslam_ros.frontend.surface import MIN_FACET_AREA, Surface, Thinning, observe_regions, regions_of
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bytes, Floats
from planeslam_ros.sensors.measurements import DepthImage
from planeslam_ros.settings.ranging import DepthSettings

MAX_GRID_WIDTH = 160  # cells at most; finer grids cost time and add little but noise
MAX_FLOW_SECONDS = 0.5  # between two images; after longer, the motion is too large for range flow to converge
MIN_REGION_CELLS = 20  # fewer give a normal that is mostly noise; more would lose door jambs
FACET_VOXELS = 3  # voxels between the points on a wide plane, which needs few
NEAR_RANGE = 1.5  # m at which the voxel doubles, since cells and their noise grow with depth


class DepthFrontend:
    """Cleans a depth image, finds its facets, thins it, and guesses the motion by range flow.

    Attributes:
        guesses: may be turned off while odometry has a better prediction.
    """

    def __init__(self, settings: DepthSettings, notices: Notices) -> None:
        self._settings = settings
        self._notices = notices
        self._thinning = Thinning(
            min_cells=MIN_REGION_CELLS,
            min_area=MIN_FACET_AREA,
            facet_voxel=FACET_VOXELS * settings.voxel,
            voxel=settings.voxel,
            near=NEAR_RANGE,
        )
        self.guesses = True
        self._flow = RangeFlow()
        self._textures = Textures(notices)
        self._stamp = -math.inf
        self._shape: tuple[int, ...] = ()

    def process(self, image: DepthImage) -> Observation:
        """The observation of one image; an empty one if no pixel is usable."""
        grid, pinhole = self._clean(image)
        scale = cleaning.noise_scale(grid)
        smooth = cleaning.smoothed(grid, scale)
        surface = Surface(*cleaning.unproject(grid, smooth, pinhole, scale), times=np.zeros_like(grid))
        guess = self._guess(image, smooth, pinhole)
        regions, mount = regions_of(surface, self._thinning), image.base_from_sensor
        observation = observe_regions("depth", image.stamp, mount, surface, regions, self._thinning, guess)
        if self._settings.texture and (texture := self._textures.take(image, smooth, regions, pinhole)) is not None:
            observation = replace(observation, texture=texture)
        if not len(observation.points):
            self._notices.warn(
                "empty depth",
                f"a depth image has no surface between {self._settings.min_range:g} and {self._settings.max_range:g} m;"
                " uncover the lens, or check depth.scale and depth.max_range",
            )
        if image.colour is None:
            return observation
        return replace(observation, colours=_colours(observation.points, image, image.colour))

    def _clean(self, image: DepthImage) -> tuple[Floats, Floats]:
        """The grid of inverse depths, and its fx fy cx cy."""
        camera = image.camera
        depth = np.ascontiguousarray(lens.rectified(image.depth, camera)).view()
        depth.flags.writeable = False  # one compiled kernel then serves every source
        block = max(1, math.ceil(depth.shape[1] / MAX_GRID_WIDTH))
        near, far = float(self._settings.min_range), float(self._settings.max_range)
        grid = cleaning.block_means(depth, float(image.units_per_metre), near, far, block, float(camera.fx))
        middle = (block - 1) / 2
        return grid, np.array([camera.fx, camera.fy, camera.cx - middle, camera.cy - middle]) / block

    def _guess(self, image: DepthImage, grid: Floats, pinhole: Floats) -> Guess | None:
        if not 0 < image.stamp - self._stamp <= MAX_FLOW_SECONDS or image.depth.shape != self._shape:
            self._flow.forget()
        self._shape = image.depth.shape
        self._stamp = image.stamp
        if not self.guesses:
            self._flow.skip(grid, pinhole)
            return None
        flow = self._flow.track(grid, pinhole)
        if flow is None:
            return None
        motion, covariance = flow
        mount = image.base_from_sensor
        to_base = pose.adjoint(mount)
        return Guess(mount @ motion @ pose.inverse(mount), to_base @ covariance @ to_base.T)


def _colours(points: Floats, image: DepthImage, colour: Bytes) -> Bytes:
    """The colour pixel that shows each point."""
    x, y, z = pose.apply(pose.inverse(image.base_from_sensor), points).T
    u, v = lens.project(image.camera, x / z, y / z)
    rows = (v + 0.5) * colour.shape[0] / image.depth.shape[0]
    columns = (u + 0.5) * colour.shape[1] / image.depth.shape[1]
    return colour[rows.astype(int).clip(0, colour.shape[0] - 1), columns.astype(int).clip(0, colour.shape[1] - 1)]
