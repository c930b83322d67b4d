"""Depth image in, Observation out."""

import math
from dataclasses import replace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.depth import cleaning, lens
from planeslam_ros.frontend.depth.range_flow import RangeFlow
from planeslam_ros.frontend.observation import Guess, Observation
from planeslam_ros.frontend.surface import Surface, Thinning, observe
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bytes, Floats
from planeslam_ros.sensors.measurements import DepthImage
from planeslam_ros.settings.ranging import DepthSettings

GRID_WIDTH = 160  # cells at most; finer grids cost time and add little but noise
LONGEST_FLOW = 0.5  # s between two images that range flow still compares


class DepthFrontend:
    """Cleans a depth image, finds its facets, thins it, and guesses the motion by range flow."""

    def __init__(self, settings: DepthSettings, notices: Notices) -> None:
        self._settings, self._notices = settings, notices
        self._thinning = Thinning(
            least_cells=20, least_area=0.16, facet_voxel=3 * settings.voxel, voxel=settings.voxel, near=1.5
        )
        self._flow = RangeFlow()
        self._stamp = -math.inf

    def process(self, image: DepthImage) -> Observation:
        """The observation of one image; an empty one if no pixel is usable."""
        grid, pinhole = self._clean(image)
        rough = cleaning.roughness(grid)
        smooth = cleaning.smoothed(grid, rough)
        surface = Surface(*cleaning.unproject(grid, smooth, pinhole, rough), times=np.zeros_like(grid))
        guess = self._guess(image, smooth, pinhole)
        observation = observe("depth", image.stamp, image.base_from_sensor, surface, self._thinning, guess)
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
        camera, settings = image.camera, self._settings
        depth = np.ascontiguousarray(lens.rectified(image.depth, camera)).view()
        depth.flags.writeable = False  # one compiled kernel then serves every source
        block = max(1, math.ceil(depth.shape[1] / GRID_WIDTH))
        units, near, far = float(image.units_per_metre), float(settings.min_range), float(settings.max_range)
        grid = cleaning.block_means(depth, units, near, far, block, float(camera.fx))
        middle = (block - 1) / 2
        return grid, np.array([camera.fx, camera.fy, camera.cx - middle, camera.cy - middle]) / block

    def _guess(self, image: DepthImage, grid: Floats, pinhole: Floats) -> Guess | None:
        if not 0 < image.stamp - self._stamp <= LONGEST_FLOW:
            self._flow.forget()
        self._stamp = image.stamp
        found = self._flow.track(grid, pinhole)
        if found is None:
            return None
        mount, (motion, covariance) = image.base_from_sensor, found
        to_base = pose.adjoint(mount)
        return Guess(mount @ motion @ pose.inverse(mount), to_base @ covariance @ to_base.T)


def _colours(points: Floats, image: DepthImage, colour: Bytes) -> Bytes:
    """The colour pixel that shows each point."""
    x, y, z = pose.apply(pose.inverse(image.base_from_sensor), points).T
    u, v = lens.project(image.camera, x / z, y / z)
    rows = (v + 0.5) * colour.shape[0] / image.depth.shape[0]
    columns = (u + 0.5) * colour.shape[1] / image.depth.shape[1]
    return colour[rows.astype(int).clip(0, colour.shape[0] - 1), columns.astype(int).clip(0, colour.shape[1] - 1)]
