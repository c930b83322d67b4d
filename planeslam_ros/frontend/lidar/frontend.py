"""Sweep in, Observation out."""

from dataclasses import replace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.firing import TIMINGS, Firing, Timing, TurnPeriod
from planeslam_ros.frontend.lidar import mesh
from planeslam_ros.frontend.lidar.corner_tracker import CornerTracker
from planeslam_ros.frontend.lidar.layout import Layout
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.frontend.surface import MIN_FACET_AREA, Surface, Thinning, observe
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.sensors.measurements import Sweep
from planeslam_ros.settings.ranging import LidarSettings

MIN_RETURNS = 200  # with fewer, a dozen to each of 16 rings, no layout can be read and no plane found
MIN_NORMAL_SHARE = 0.1  # of the filled cells that have a normal; indoors far more do, unless the layout is wrong
CHECK_STRIDE = 8  # every so many columns are enough to measure that share
LAYOUT_GROWTH = 1.3  # a sweep with so many times the returns may show more rings, so its layout is read anew
MAX_SWEEP_SECONDS = 1.0  # point times that span more are in another unit, or damaged
MIN_REGION_CELLS = 15  # fewer give a normal that is mostly noise; more would lose door jambs
FACET_VOXELS = 1.5  # voxels between the points on a wide plane; not more, since the rings are sparse already


class LidarFrontend:
    """Lays a sweep out as a mesh, finds its facets and thins it."""

    def __init__(self, settings: LidarSettings, notices: Notices) -> None:
        self._settings = settings
        self._notices = notices
        self._thinning = Thinning(
            min_cells=MIN_REGION_CELLS,
            min_area=MIN_FACET_AREA,
            facet_voxel=FACET_VOXELS * settings.voxel,
            voxel=settings.voxel,
        )
        self.corners = CornerTracker(notices) if settings.corner_tracking else None
        self._layout: Layout | None = None
        self._layout_returns = 0
        self._period = TurnPeriod()

    def process(self, sweep: Sweep) -> Observation:
        """The observation of one sweep. It is stamped at the sweep's middle, where deskewing errs least."""
        surface, stamp, seconds = self.mesh(sweep)
        guess = None
        if self.corners is not None:
            surface, guess = self.corners.track(surface, stamp, sweep.base_from_sensor)
        observation = observe("lidar", stamp, sweep.base_from_sensor, surface, self._thinning, guess)
        if not seconds:
            return observation
        shares = observation.times / np.float32(seconds) + np.float32(0.5)
        claim = Timing(1.0, (stamp - sweep.stamp) / seconds)
        return replace(observation, firing=Firing(shares, seconds, sweep.stamp, claim))

    def mesh(self, sweep: Sweep) -> tuple[Surface, float, float]:
        """The sweep as a grid of rising rings by azimuth, the instant that its times count from, and their span."""
        points = np.require(sweep.points, np.float32, ("C", "W"))
        near, far = float(self._settings.min_range), float(self._settings.max_range)
        shares = mesh.progress(points, near, far, _direction_of(self._layout))
        valid = shares >= 0
        returns = int(np.count_nonzero(valid))
        if returns >= max(MIN_RETURNS, LAYOUT_GROWTH * self._layout_returns):
            self._layout = Layout.of(points[valid], None if sweep.rings is None else sweep.rings[valid])
            self._layout_returns = returns
            shares = mesh.progress(points, near, far, _direction_of(self._layout))
        period = self._period.measure(sweep.stamp)
        layout = self._layout
        if layout is None or returns < MIN_RETURNS:
            text = f"a sweep has hardly any returns between {near:g} and {far:g} m; uncover the lidar or check its unit"
            self._notices.warn("empty sweep", text)
            return _empty_surface(), sweep.stamp, 0.0
        times, middle, seconds = self._times(sweep, shares, layout, period)
        shape = np.array([len(layout.borders) + 1, layout.columns])
        cells, stamps, noise = mesh.gather(points, times, layout.rows(points, sweep.rings), shares, shape)
        normals = mesh.mesh_normals(cells, noise, layout.row_step)
        if np.count_nonzero(normals[:, ::CHECK_STRIDE, 0]) < MIN_NORMAL_SHARE * np.count_nonzero(
            noise[:, ::CHECK_STRIDE]
        ):
            self._layout_returns = 0  # the layout may be another cloud's: read it again from the next sweep
        return Surface(cells, normals, noise, stamps), sweep.stamp + middle, seconds

    def _times(self, sweep: Sweep, shares: Floats, layout: Layout, period: float) -> tuple[Floats, float, float]:
        """Each point's time from the sweep's middle, that middle from the stamp, and the sweep's length.

        Without times of its own a sweep is first taken to be a Velodyne's: in firing order, and stamped at its end.
        """
        if sweep.times is not None:
            first, last = float(sweep.times.min()), float(sweep.times.max())
            if 0 < last - first < MAX_SWEEP_SECONDS:
                middle = (first + last) / 2
                return (sweep.times - middle).astype(np.float32, copy=False), middle, last - first
        if not layout.turn:
            self._notices.warn("sweep times", "the clouds have no times and no firing order, so they are not deskewed")
            return np.zeros_like(shares), 0.0, 0.0
        return (shares - np.float32(0.5)) * np.float32(period), TIMINGS["forwards-to-stamp"].middle * period, period


def _direction_of(layout: Layout | None) -> int:
    """The direction of turn; anticlockwise where it is not known."""
    return 1 if layout is None or layout.turn == 0 else layout.turn


def _empty_surface() -> Surface:
    vectors = np.zeros((1, 1, 3), np.float32)
    scalars = np.zeros((1, 1), np.float32)
    return Surface(points=vectors, normals=vectors.copy(), noise=scalars, times=scalars.copy())
