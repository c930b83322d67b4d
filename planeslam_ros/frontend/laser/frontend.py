"""2D scan in, Observation out. Its facets are line segments (Nashed, III-A)."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.firing import Firing, Timing, TurnPeriod
from planeslam_ros.frontend.laser.range_limit import RangeLimit
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.frontend.surface import Surface, Thinning, observe
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats
from planeslam_ros.geometry.facets import SEGMENT_HEIGHT
from planeslam_ros.sensors.measurements import Scan
from planeslam_ros.settings.ranging import LaserSettings

RANGE_NOISE = 0.012  # m, one sigma; indoor scanners state about a centimetre
BEARING_NOISE = 0.002  # rad, one sigma; it makes far returns less exact than near ones
MIN_SEGMENT_LENGTH = 0.2  # m (Nashed, III-A)
MIN_SEGMENT_BEAMS = 5  # fewer lie in line by chance in clutter
VOXEL = 0.04  # m between the thinned points: several on a door jamb, and fewer than the beams close by
TANGENT_REACH = 0.12  # m to either side, ten times the noise; a longer tangent rounds corners
MAX_CHORD_OFFSET = 0.05  # m of a tangent's middle from its chord, four times the noise; more is a corner
MAX_STEP_SHARE = 0.75  # of the chord between a beam's neighbours; even steps have half, and a jump nearly all
MIN_RANGE_JUMP = 0.2  # m between neighbouring beams that parts two objects; less would break up slanting walls
MAX_FAILED_BEAMS = 4  # in a row, that a surface is followed across; a longer gap may be an opening
MAX_POST_WIDTH = 0.3  # m; a narrower object in front of its background is a post or a leg
MIN_LEVEL_COSINE = 0.95  # of the scan plane's tilt, 18 degrees: more than a base pitches, so the mount is wrong
MAX_SWEEP_SECONDS = 0.6  # no laser turns as slowly; such a claim says nothing, and would spoil the tracking
MIN_CLAIMED_SHARE = 0.4  # of the sweep's time by the stamps; a claim may be half of it, if every second scan is lost
MAX_CLAIMED_SHARE = 1.5  # likewise; scans cannot overlap, but their stamps jitter
# The ellipse with the moments of a rectangle has pi / 3 of its area.
THINNING = Thinning(
    min_cells=MIN_SEGMENT_BEAMS,
    min_area=MIN_SEGMENT_LENGTH * SEGMENT_HEIGHT * np.pi / 3,
    facet_voxel=VOXEL,
    voxel=VOXEL,
)


class LaserFrontend:
    """Finds a scan's line segments, and gives the clutter between them normals too."""

    def __init__(self, settings: LaserSettings, notices: Notices) -> None:
        self._settings = settings
        self._notices = notices
        self._period = TurnPeriod()
        self._limit = RangeLimit(notices)

    def process(self, scan: Scan) -> Observation:
        """The observation of one scan; an empty one if no beam is valid."""
        rays = _rays(len(scan.ranges), scan.angle_min, scan.angle_increment)
        near, far = max(scan.range_min, self._settings.min_range), self._far(scan)
        valid = (scan.ranges >= near) & (scan.ranges < far)
        points, ranges, noise, shares = _cells(np.array(scan.ranges, np.float32), valid, rays)
        surface = Surface(points[None], _normals(points, ranges)[None], noise[None], shares[None])
        observation = observe("laser", scan.stamp, scan.base_from_sensor, surface, THINNING, None)
        self._check(scan, any_valid=np.count_nonzero(valid) > 0)
        clear = pose.apply(scan.base_from_sensor, rays[scan.ranges >= far] * min(self._settings.clear_range, far))
        firing = self._firing(scan, shares=observation.times)
        return replace(
            observation,
            times=firing.shares * np.float32(firing.timing.direction * firing.seconds),
            clear=clear.astype(np.float32),
            recorded_stamp=scan.recorded_stamp,
            firing=firing,
        )

    def _far(self, scan: Scan) -> float:
        """The range from which a reading is no return. A setting that is not the default stands."""
        if self._settings.max_range != LaserSettings.max_range:
            return min(scan.range_max, self._settings.max_range)
        return min(self._limit.of(scan), self._settings.max_range)

    def _firing(self, scan: Scan, shares: Floats) -> Firing:
        """The sweep takes as long as the driver says, unless the stamps make that unlikely."""
        steps = max(len(scan.ranges) - 1, 1)
        claimed = steps * scan.time_increment
        if not abs(claimed) < MAX_SWEEP_SECONDS:
            claimed = 0.0
        by_stamps = self._period.measure(scan.stamp) * min(steps * abs(scan.angle_increment) / math.tau, 1.0)
        is_likely = MIN_CLAIMED_SHARE * by_stamps < abs(claimed) < MAX_CLAIMED_SHARE * by_stamps
        seconds = abs(claimed) if is_likely else by_stamps
        direction = claimed / seconds if seconds else 0.0
        return Firing(shares, seconds, scan.stamp, Timing(direction, direction / 2))

    def _check(self, scan: Scan, any_valid: bool) -> None:
        if not any_valid:
            self._notices.warn("empty scan", "a scan has no valid beam; uncover the laser, or check laser.max_range")
        if abs(scan.base_from_sensor[2, 2]) < MIN_LEVEL_COSINE:
            self._notices.warn("tilted laser", "the laser does not scan a level plane; check its TF or laser.mount")


@lru_cache(maxsize=4)
def _rays(count: int, angle_min: float, angle_increment: float) -> Floats:
    angles = angle_min + np.arange(count) * angle_increment
    return np.stack((np.cos(angles), np.sin(angles), np.zeros(count)), axis=1).astype(np.float32)


@kernel
def _cells(readings: Floats, valid: Bools, rays: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The point, the range, the noise and the place in the order of each beam; the first three zero if not valid.

    Beams that failed a few at a time are left out, so that the returns to either side are neighbours.
    """
    points = np.zeros((len(valid), 3), np.float32)
    ranges, noise = np.zeros(len(valid), np.float32), np.zeros(len(valid), np.float32)
    shares = np.zeros(len(valid), np.float32)
    count = failed = 0
    for beam in range(len(valid)):
        if valid[beam]:
            count -= failed if failed <= MAX_FAILED_BEAMS else 0
            points[count, 0], points[count, 1] = rays[beam, 0] * readings[beam], rays[beam, 1] * readings[beam]
            ranges[count] = readings[beam]
            noise[count] = np.sqrt(RANGE_NOISE**2 + (BEARING_NOISE * readings[beam]) ** 2)
        failed = 0 if valid[beam] else failed + 1
        shares[count] = beam / max(len(valid) - 1, 1)
        count += 1
    count -= failed if failed <= MAX_FAILED_BEAMS and failed < count else 0
    return points[:count], ranges[:count], noise[:count], shares[:count]


@kernel
def _normals(points: Floats, ranges: Floats) -> Floats:
    """Normals from each beam's neighbours; zero where they show no line and no narrow object."""
    normals = np.zeros((len(ranges), 3), np.float32)
    for i in range(len(ranges)):
        if ranges[i] == 0:
            continue
        first, last = _tangent_end(points, ranges, i, -1), _tangent_end(points, ranges, i, 1)
        x, y = points[i, 0], points[i, 1]
        if (
            _is_in_front(ranges, first, -1)
            and _is_in_front(ranges, last, 1)
            and _distance(points, first, last) < MAX_POST_WIDTH
        ):
            normals[i, 0], normals[i, 1] = -x / ranges[i], -y / ranges[i]
            continue
        if last - first < 2:  # far along a wall the beams land wide apart, but in line
            first, last = i - 1, i + 1
            if first < 0 or last == len(ranges) or ranges[first] == 0 or ranges[last] == 0:
                continue
            if max(_distance(points, first, i), _distance(points, i, last)) > MAX_STEP_SHARE * _distance(
                points, first, last
            ):
                continue
        span = _distance(points, first, last)
        nx, ny = (points[first, 1] - points[last, 1]) / span, (points[last, 0] - points[first, 0]) / span
        middle = (first + last) // 2
        offset = nx * (points[middle, 0] - points[first, 0]) + ny * (points[middle, 1] - points[first, 1])
        if abs(offset) < MAX_CHORD_OFFSET:
            side = -1 if nx * x + ny * y > 0 else 1
            normals[i, 0], normals[i, 1] = side * nx, side * ny
    return normals


@kernel
def _distance(points: Floats, a: int, b: int) -> float:
    return np.sqrt((points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2)


@kernel
def _tangent_end(points: Floats, ranges: Floats, beam: int, step: int) -> int:
    """The beam that ends the tangent on one side: TANGENT_REACH away, or the last on the same object."""
    end = beam
    while 0 <= end + step < len(ranges) and ranges[end + step] > 0 and _distance(points, beam, end) < TANGENT_REACH:
        if abs(ranges[end + step] - ranges[end]) > MIN_RANGE_JUMP:
            break
        end += step
    return end


@kernel
def _is_in_front(ranges: Floats, end: int, step: int) -> bool:
    """Whether the next beam on this side passes the object and ends well behind it."""
    return 0 <= end + step < len(ranges) and ranges[end + step] > ranges[end] + MIN_RANGE_JUMP
