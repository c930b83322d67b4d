"""2D scan in, Observation out. Its facets are line segments (Nashed, III-A)."""

from dataclasses import replace

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.frontend.surface import Surface, Thinning, observe
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import SEGMENT_HEIGHT
from planeslam_ros.sensors.measurements import Scan
from planeslam_ros.settings.ranging import LaserSettings

RANGE_NOISE = 0.012  # m, one sigma
BEARING_NOISE = 0.002  # rad
SHORTEST_SEGMENT = 0.2  # m
TANGENT_REACH = 0.12  # m to either side
LEAP = 0.2  # m in range between neighbouring beams, which parts two objects
NARROW = 0.3  # m; a narrower object in front of its background is a post or a leg
STEEPEST_MOUNT = 0.95  # cosine of the scan plane's tilt
THINNING = Thinning(
    least_cells=5, least_area=SHORTEST_SEGMENT * SEGMENT_HEIGHT * np.pi / 3, facet_voxel=0.04, voxel=0.04
)


class LaserFrontend:
    """Finds a scan's line segments, and gives the clutter between them normals too."""

    def __init__(self, settings: LaserSettings, notices: Notices) -> None:
        self._settings, self._notices = settings, notices

    def process(self, scan: Scan) -> Observation:
        """The observation of one scan; an empty one if no beam is valid."""
        beams = np.arange(len(scan.ranges))
        angles = scan.angle_min + beams * scan.angle_increment
        rays = np.stack((np.cos(angles), np.sin(angles), np.zeros(len(beams))), axis=1).astype(np.float32)
        far = min(scan.range_max, self._settings.max_range)
        valid = (scan.ranges >= max(scan.range_min, 0.02)) & (scan.ranges <= far) & (scan.ranges < scan.range_max)
        ranges = np.where(valid, scan.ranges, 0).astype(np.float32)
        points = rays * ranges[:, None]
        noise = (np.hypot(RANGE_NOISE, BEARING_NOISE * ranges) * valid).astype(np.float32)
        times = (beams * scan.time_increment).astype(np.float32)
        surface = Surface(points[None], _normals(points, ranges)[None], noise[None], times[None])
        self._check(scan, bool(valid.any()))
        observation = observe("laser", scan.stamp, scan.base_from_sensor, surface, THINNING, None)
        clear = pose.apply(scan.base_from_sensor, rays[scan.ranges >= far] * min(self._settings.clear_range, far))
        return replace(observation, clear=clear.astype(np.float32), recorded_stamp=scan.recorded_stamp)

    def _check(self, scan: Scan, any_valid: bool) -> None:
        if not any_valid:
            self._notices.warn("empty scan", "a scan has no valid beam; uncover the laser, or check laser.max_range")
        if abs(scan.base_from_sensor[2, 2]) < STEEPEST_MOUNT:
            self._notices.warn("tilted laser", "the laser does not scan a level plane; check its TF or laser.mount")


@kernel
def _normals(points: Floats, ranges: Floats) -> Floats:
    """Normals from each beam's neighbours; zero where they show no line and no narrow object."""
    normals = np.zeros((len(ranges), 3), np.float32)
    for i in range(len(ranges)):
        if ranges[i] == 0:
            continue
        first, last = _reach(points, ranges, i, -1), _reach(points, ranges, i, 1)
        x, y = points[i, 0], points[i, 1]
        if _stands_out(ranges, first, -1) and _stands_out(ranges, last, 1) and _gap(points, first, last) < NARROW:
            normals[i, 0], normals[i, 1] = -x / ranges[i], -y / ranges[i]
            continue
        if last - first < 2:  # far along a wall the beams land wide apart, but in line
            first, last = i - 1, i + 1
            if first < 0 or last == len(ranges) or ranges[first] == 0 or ranges[last] == 0:
                continue
            if max(_gap(points, first, i), _gap(points, i, last)) > 0.75 * _gap(points, first, last):
                continue
        span = _gap(points, first, last)
        nx, ny = (points[first, 1] - points[last, 1]) / span, (points[last, 0] - points[first, 0]) / span
        middle = (first + last) // 2
        if abs(nx * (points[middle, 0] - points[first, 0]) + ny * (points[middle, 1] - points[first, 1])) < 0.05:
            side = -1 if nx * x + ny * y > 0 else 1
            normals[i, 0], normals[i, 1] = side * nx, side * ny
    return normals


@kernel
def _gap(points: Floats, a: int, b: int) -> float:
    return np.hypot(points[a, 0] - points[b, 0], points[a, 1] - points[b, 1])


@kernel
def _reach(points: Floats, ranges: Floats, beam: int, step: int) -> int:
    """The beam that ends the tangent on one side: TANGENT_REACH away, or the last on the same object."""
    end = beam
    while 0 <= end + step < len(ranges) and ranges[end + step] > 0 and _gap(points, beam, end) < TANGENT_REACH:
        if abs(ranges[end + step] - ranges[end]) > LEAP:
            break
        end += step
    return end


@kernel
def _stands_out(ranges: Floats, end: int, step: int) -> bool:
    return 0 <= end + step < len(ranges) and ranges[end + step] > ranges[end] + LEAP
