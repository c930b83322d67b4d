"""Sweep in, Observation out."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.lidar import mesh
from planeslam_ros.frontend.lidar.corner_tracker import CornerTracker
from planeslam_ros.frontend.lidar.layout import Layout
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.frontend.surface import Surface, Thinning, observe
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.sensors.measurements import Sweep
from planeslam_ros.settings.ranging import LidarSettings

LEAST_RETURNS = 200
LEAST_FLAT = 0.1  # share of the cells that have a normal, if the layout is right
USUAL_PERIOD = 0.1  # s a turn, until the stamps tell
PERIODS = (0.04, 0.21)  # s; spinning lidars turn at 5 to 20 Hz


class LidarFrontend:
    """Lays a sweep out as a mesh, finds its facets and thins it."""

    def __init__(self, settings: LidarSettings, notices: Notices) -> None:
        self._settings, self._notices = settings, notices
        self._thinning = Thinning(
            least_cells=15, least_area=0.16, facet_voxel=1.5 * settings.voxel, voxel=settings.voxel
        )
        self.corners = CornerTracker(notices) if settings.corner_tracking else None
        self._layout: Layout | None = None
        self._layout_returns = 0
        self._stamp, self._period = -math.inf, math.inf

    def process(self, sweep: Sweep) -> Observation:
        """The observation of one sweep. It is stamped at the sweep's middle, where deskewing errs least."""
        surface, stamp = self.mesh(sweep)
        guess = None
        if self.corners is not None:
            surface, guess = self.corners.track(surface, stamp, sweep.base_from_sensor)
        return observe("lidar", stamp, sweep.base_from_sensor, surface, self._thinning, guess)

    def mesh(self, sweep: Sweep) -> tuple[Surface, float]:
        """The sweep as a grid of rising rings by azimuth, and the instant that the grid's times count from."""
        points = np.require(sweep.points, np.float32, ("C", "W"))
        near, far = float(self._settings.min_range), float(self._settings.max_range)
        shares = mesh.progress(points, near, far, self._layout.turn or 1 if self._layout else 1)
        returns = int(np.count_nonzero(shares >= 0))
        if returns >= max(LEAST_RETURNS, 1.3 * self._layout_returns):  # a fuller sweep may show more rings
            valid = shares >= 0
            self._layout = Layout.of(points[valid], None if sweep.rings is None else sweep.rings[valid])
            self._layout_returns = returns
            shares = mesh.progress(points, near, far, self._layout.turn or 1)
        if PERIODS[0] < sweep.stamp - self._stamp < PERIODS[1]:
            self._period = min(self._period, sweep.stamp - self._stamp)
        self._stamp = sweep.stamp
        if self._layout is None or returns < LEAST_RETURNS:
            text = f"a sweep has hardly any returns between {near:g} and {far:g} m; uncover the lidar or check its unit"
            self._notices.warn("empty sweep", text)
            return Surface(*(np.zeros((1, 1, *depth), np.float32) for depth in ((3,), (3,), (), ()))), sweep.stamp
        layout = self._layout
        times, middle = self._times(sweep, shares, layout)
        shape = np.array([len(layout.borders) + 1, layout.columns])
        cells, stamps, noise = mesh.gather(points, times, layout.rows(points, sweep.rings), shares, shape)
        normals = mesh.mesh_normals(cells, noise, layout.row_step)
        if np.count_nonzero(normals[:, ::8, 0]) < LEAST_FLAT * np.count_nonzero(noise[:, ::8]):
            self._layout_returns = 0  # the layout may be another cloud's: read it again from the next sweep
        return Surface(cells, normals, noise, stamps), sweep.stamp + middle

    def _times(self, sweep: Sweep, shares: Floats, layout: Layout) -> tuple[Floats, float]:
        """Each point's time from the sweep's middle, and that middle from the stamp."""
        if sweep.times is not None:
            first, last = float(sweep.times.min()), float(sweep.times.max())
            if 0 < last - first < 1:
                return (sweep.times - (first + last) / 2).astype(np.float32, copy=False), (first + last) / 2
        if not layout.turn:
            self._notices.warn("sweep times", "the clouds have no times and no firing order, so they are not deskewed")
            return np.zeros_like(shares), 0.0
        self._notices.warn(
            "sweep times",
            "the clouds have no times; they are inferred from the azimuth, with the stamp as the sweep's end",
        )
        period = self._period if math.isfinite(self._period) else USUAL_PERIOD
        return (shares - np.float32(0.5)) * np.float32(period), -period / 2
