"""A 2D laser's scans on and near a ramp: levelled by the IMU, and without the floor, which would pass for a wall."""

import math
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.odometry.matching.cropping import cropped

MIN_TILT = math.radians(2.0)  # a base rocks by less on a level floor, and no ramp is built so flat
TILT_SIGMAS = 2.45  # the 95% quantile of a tilt about two axes
FLOOR_MARGIN = 0.05  # m over the base's own floor, within which a beam may have met it
MIN_DESCENT = 0.1  # m by which a beam may always descend: no laser sits lower, wherever its base's frame is

SAME_SEGMENT_COSINE = math.cos(math.radians(15.0))  # from scan to scan; a base that rolls turns the line on a ramp
MAX_SHIFT = 1.5  # m that a line on a ramp moves from scan to scan, as the base drives onto it
MIN_SHIFT = 0.03  # m; a wall seems to move less, by the noise of two scans and the error of the IMU's step
SLOPES = (1 / 40, 1 / 3)  # rise over run: those of ramps, and a factor of two to either side for the error in the tilt
SLOPING_SECONDS = 2.0  # for which a segment is taken to slope after it last showed so; a base rocks more often


@dataclass(frozen=True, eq=False)
class _Segments:
    """One scan's segments, and when each last showed that it slopes. `up` is in the filter's world."""

    stamp: float
    facets: Facets
    sloped_at: Floats
    world_from_base: Pose
    up: Floats


class ScanLeveller:
    """Follows each laser's segments from scan to scan."""

    def __init__(self) -> None:
        self._last: dict[str, _Segments] = {}

    def correct(self, stamp: float, world_from_base: Pose, up: Floats) -> None:
        """Take the updated estimate for the scan of this stamp, or the update would pass for a motion."""
        for frame, last in self._last.items():
            if last.stamp == stamp:
                self._last[frame] = replace(last, world_from_base=world_from_base, up=up)

    def levelled(self, scan: Observation, world_from_base: Pose, up: Floats, up_sigma: float) -> Observation:
        """The scan as a level laser would have seen the walls. `up` is in the world, and known to `up_sigma`."""
        keep = ~np.append(self._sloping(scan, world_from_base, up), False)[scan.labels]
        up = up @ world_from_base[:3, :3]
        normal = math.copysign(1.0, up[2]) * pose.UP
        if up @ normal > math.cos(max(MIN_TILT, TILT_SIGMAS * up_sigma)):
            return scan if keep.all() else cropped(scan, keep)
        laser = scan.base_from_sensor[:3, 3]
        keep &= (laser - scan.points) @ up < max(laser @ up - FLOOR_MARGIN, MIN_DESCENT)
        points = (scan.points @ pose.shortest_arc(up, normal).T).astype(np.float32)
        points[:, 2] = scan.points[:, 2]
        return cropped(replace(scan, points=points), keep)

    def _sloping(self, scan: Observation, world_from_base: Pose, up: Floats) -> Bools:
        """Which segments lie on a slope. As the base rocks and the beams rise, such a one recedes, and a wall stays."""
        sloped_at = np.full(len(scan.facets), -math.inf)
        last = self._last.get(scan.frame)
        if last is not None and len(scan.facets) and len(last.facets):
            same, shifts = _followed(
                scan.facets, last.facets.moved(pose.inverse(world_from_base) @ last.world_from_base)
            )
            rises = scan.facets.centres @ ((up - last.up) @ world_from_base[:3, :3])
            slopes = rises / np.where(np.abs(shifts) > MIN_SHIFT, shifts, math.inf)
            sloped_at = np.where((SLOPES[0] < slopes) & (slopes < SLOPES[1]), scan.stamp, last.sloped_at[same])
            sloped_at[np.abs(shifts) > MAX_SHIFT] = -math.inf
        self._last[scan.frame] = _Segments(scan.stamp, scan.facets, sloped_at, world_from_base, up)
        return scan.stamp - sloped_at < SLOPING_SECONDS


def _followed(segments: Facets, earlier: Facets) -> tuple[Ints, Floats]:
    """The nearest earlier segment before or behind each, and how far it has receded since: infinitely, for none."""
    gaps = earlier.centres - segments.centres[:, None]
    shifts = (gaps * segments.normals[:, None]).sum(2)  # a normal faces the laser
    half_lengths = np.sqrt(3 * (segments.spreads[:, 0, 0] + segments.spreads[:, 1, 1]))
    abreast = (gaps**2).sum(2) - shifts**2 < half_lengths[:, None] ** 2
    parallel = segments.normals @ earlier.normals.T > SAME_SEGMENT_COSINE
    shifts = np.where(abreast & parallel, shifts, math.inf)
    nearest = np.abs(shifts).argmin(1)
    return nearest, shifts[np.arange(len(segments)), nearest]
