"""Ray casting: where rays ended and where they passed, as evidence for the occupancy grid and of moving things.

Space is cut into columns on the grid's cells and into slices by height above the floor, so that a ray which passes
over a table does not clear the table. Each keyframe gives each voxel at most one vote. Votes are whole numbers, so a
keyframe that has moved can be taken out again exactly. A laser's beams with no return are left to `open_space`.
"""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.ledger import Changes, Placed
from planeslam_ros.mapping.layers.vertical import MAX_UPRIGHT_NORMAL_Z, MIN_LEVEL_NORMAL_Z

MAX_CELLS = 10_000_000  # bounds the votes to 220 MB: 158 by 158 m at 0.05 m; a larger map gets larger cells
MAX_RESOLUTION = 1.0  # m; larger cells would close every door, so a map that needs them has no grid
MIN_OBSTACLE_HEIGHT = 0.1  # m, where slice 0 ends; with a lower one, noise would make the floor an obstacle
SLICE_HEIGHT = 0.25  # m; thinner slices get too few rays each, and in thicker ones a ray over a table clears it
SLICES = 9  # up to 2.1 m, above anyone's head
# The votes have a channel for each slice, and two more.
SEEN_CHANNEL = SLICES  # that the column was in view, with no vote on any slice
TALL_CHANNEL = SLICES + 1  # how often the column was hit in CHEST_SLICE or above, whatever passed there at other times
CHANNELS = SLICES + 2  # in all
# All that a 2D laser meets counts in one slice. The first's is the lowest of an obstacle, and a laser at another height
# takes the next, so that its beams do not clear what they passed over or under.
LASER_SLICE = 1
CHEST_SLICE = 4  # the slice from 0.85 m, above most furniture
HIT_VOTES = 3  # against 1 for a ray that passes; fewer let rays erode thin things, and more keep walkers
FURNITURE_HIT_VOTES = 9  # rays graze a table's top more often than they hit it
MAX_FURNITURE_HEIGHT = 1.3  # m; no part of a walker below this faces up
MAX_RAMP_SLOPE = 0.1  # rise over run, a little steeper than a wheelchair's ramp; a level surface under it is floor
FLOOR_SLOPE = 0.01  # m/m: how fast the height of a far point without a normal grows uncertain, by an error of tilt
MIN_RAMP_NORMAL_Z = 0.7  # 45 degrees; a steeper surface above MIN_OBSTACLE_HEIGHT is an obstacle
SURFACE_MARGIN = 1.2  # cells; a ray has no vote this near to the surface that it ends on, or it would erode it
MIN_INCIDENCE_COSINE = 0.1  # caps that margin, along the ray, at ten times its depth
DEFAULT_INCIDENCE_COSINE = 0.7  # 45 degrees, for a point without a normal
GROWTH_CELLS = 64  # cells added to a side that the map outgrows, so that the array is seldom copied
PADDING_CELLS = 16  # kept round all rays, so that the grid's border and each cell's neighbours are inside the array


@dataclass(frozen=True, eq=False)
class _Rays:
    """One keyframe's rays in voxel units: x and y in cells of `map`, z in slices.

    Attributes:
        start: (3,) the sensor.
        ends: (N, 3).
        shares: (N,) how much of each ray votes against the voxels that it crosses.
        votes: (N,) what each gives to the voxel that it ends in.
    """

    start: Floats
    ends: Floats
    shares: Floats
    votes: Ints


def slice_of(heights: Floats) -> Floats:
    """Heights above the floor, in slices."""
    return (heights - MIN_OBSTACLE_HEIGHT) / SLICE_HEIGHT + 1.0


def heights_of(placed: Placed, z: Floats) -> Floats:
    """The heights above the floor at which a keyframe's points count.

    Whatever a 2D laser meets is an obstacle, however it is mounted and however the robot tilts.
    """
    if placed.keyframe.sensor == "laser":
        return np.full(len(z), MIN_OBSTACLE_HEIGHT + (LASER_SLICE + placed.scan_plane - 0.5) * SLICE_HEIGHT)
    return z - placed.floor


class Evidence:
    """Votes by voxel, in an array that grows with the map.

    Attributes:
        votes: (CHANNELS, rows, columns) int16; positive where rays ended, negative where they passed.
        corner: (2,) the x and y, in cells of `map`, of row 0 and column 0.
        resolution: metres a cell; more than was asked for if the map outgrew MAX_CELLS.
    """

    def __init__(self, resolution: float, trust_no_return: bool) -> None:
        self._finest = resolution
        self._trust_no_return = trust_no_return
        self._clear()

    def _clear(self) -> None:
        self.resolution = self._finest
        self.votes = np.zeros((CHANNELS, 0, 0), np.int16)
        self.corner = np.zeros(2, np.int64)
        self._voted = np.zeros((0, 0), np.uint16)

    def update(self, changes: Changes, everything: list[Placed]) -> None:
        """Apply the changes; `everything` is needed only if the cells must grow."""
        if changes.restart:
            self._clear()
        for placed in changes.stale:
            self._vote(placed, -1)
        fresh = changes.fresh
        if fresh and not self._cover(_bounds(fresh)):
            fresh = everything
            self._coarsen(_bounds(everything))
        for placed in fresh:
            self._vote(placed, 1)

    def _coarsen(self, bounds: Floats) -> None:
        self._clear()
        while not self._cover(bounds):
            if 2 * self.resolution > MAX_RESOLUTION:
                width, length = bounds[1] - bounds[0]
                raise PlaneslamError(
                    f"the map spans {width:.0f} by {length:.0f} m, more than a grid of {MAX_CELLS:,} cells of up to "
                    f"{MAX_RESOLUTION:g} m can hold; check the sensor's units, or map the area in parts"
                )
            self.resolution *= 2

    def _cover(self, bounds: Floats) -> bool:
        """Grow the array to hold these bounds, unless that takes too many cells."""
        low, high = np.floor(bounds / self.resolution) + np.array([[-PADDING_CELLS], [PADDING_CELLS]])
        size = np.array(self._voted.shape[::-1])
        if size.all():
            if (low >= self.corner).all() and (high <= self.corner + size).all():
                return True
            low = np.where(low < self.corner, low - GROWTH_CELLS, self.corner)
            high = np.where(high > self.corner + size, high + GROWTH_CELLS, self.corner + size)
        if not (high - low).prod() <= MAX_CELLS:
            return False
        columns, rows = (high - low).astype(int)
        grown = np.zeros((CHANNELS, rows, columns), np.int16)
        x, y = self.corner - low.astype(int)
        for new, old in zip(grown, self.votes, strict=True):
            if old.any():  # slices that a 2D laser never reaches stay unwritten, and take no memory
                new[y : y + size[1], x : x + size[0]] = old
        self.votes = grown
        self.corner = low.astype(np.int64)
        self._voted = np.zeros((rows, columns), np.uint16)
        return True

    def _vote(self, placed: Placed, sign: int) -> None:
        rays = _rays(placed, self.resolution, self._trust_no_return)
        _trace(self.votes, self._voted, self.corner, rays.start, rays.ends, rays.shares, rays.votes, sign)


def _bounds(batch: list[Placed]) -> Floats:
    """(2, 2) the least and the greatest x and y that the rays of these keyframes reach."""
    extremes = []
    for placed in batch:
        keyframe = placed.keyframe
        ends = np.concatenate((keyframe.points, keyframe.clear, keyframe.base_from_sensor[None, :3, 3]))
        reach = placed.map_from_base[:2, :3] @ ends.T + placed.map_from_base[:2, 3:]
        extremes += [reach.min(1), reach.max(1)]
    return np.array([np.min(extremes, axis=0), np.max(extremes, axis=0)])


def _rays(placed: Placed, resolution: float, trust_no_return: bool) -> _Rays:
    """The rays to a keyframe's points, and after them, if they are trusted, those with no return."""
    keyframe = placed.keyframe
    count = len(keyframe.points)
    sensor = keyframe.base_from_sensor[None, :3, 3]
    clear = keyframe.clear if trust_no_return else keyframe.clear[:0]
    places = pose.apply(placed.map_from_base, np.concatenate((sensor, keyframe.points, clear)))
    heights = heights_of(placed, places[:, 2])
    offsets: Floats = keyframe.points - sensor.astype(np.float32)
    ranges = np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) + 1e-6
    has_normal = np.einsum("ij,ij->i", keyframe.normals, keyframe.normals) > 0
    across = np.maximum(np.abs(np.einsum("ij,ij->i", offsets, keyframe.normals)), MIN_INCIDENCE_COSINE * ranges)

    shares = np.ones(len(places) - 1)
    shares[:count] -= SURFACE_MARGIN * resolution / np.where(has_normal, across, DEFAULT_INCIDENCE_COSINE * ranges)
    votes = np.zeros(len(places) - 1, np.int16)
    if keyframe.sensor == "laser":
        votes[:count] = HIT_VOTES
    else:
        normal_z = keyframe.normals @ placed.map_from_base[2, :3].astype(np.float32)
        height = heights[1 : count + 1]
        votes[:count] = np.where(
            (normal_z > MIN_LEVEL_NORMAL_Z) & (height < MAX_FURNITURE_HEIGHT), FURNITURE_HIT_VOTES, HIT_VOTES
        )
        floor = _may_be_floor(height, ranges, normal_z, has_normal)
        # Far off, a ramp cannot be told from a table's top: such a point votes neither way.
        votes[:count][floor] = 0
        shares[:count][floor & (height < MIN_OBSTACLE_HEIGHT + SLICE_HEIGHT)] = 1.0
    places[:, :2] /= resolution
    places[:, 2] = slice_of(heights)
    return _Rays(places[0], places[1:], shares, votes)


def _may_be_floor(heights: Floats, ranges: Floats, normal_z: Floats, has_normal: Bools) -> Bools:
    """Which points are low enough for their range to be on the floor or a ramp, and are not on a steep surface."""
    floor_top = MIN_OBSTACLE_HEIGHT + np.where(has_normal, MAX_RAMP_SLOPE, FLOOR_SLOPE) * ranges
    min_normal_z = np.where(heights < MIN_OBSTACLE_HEIGHT, MAX_UPRIGHT_NORMAL_Z, MIN_RAMP_NORMAL_Z)
    steep = has_normal & (np.abs(normal_z) < min_normal_z)
    return (heights < floor_top) & ~steep


@kernel
def _trace(
    votes: Ints, voted: Ints, corner: Ints, start: Floats, ends: Floats, shares: Floats, hits: Ints, sign: int
) -> None:
    """Add one keyframe's votes, times `sign`. `voted` has a bit for each voxel; it is zero before and after."""
    rows, columns = voted.shape
    low_row, high_row, low_column, high_column = rows, 0, columns, 0
    for hitting in (True, False):  # hits go first, so that they prevail
        for i in range(len(ends)):
            dx, dy, dz = ends[i, 0] - start[0], ends[i, 1] - start[1], ends[i, 2] - start[2]
            steps = int(max(abs(dx), abs(dy))) + 1
            if hitting and hits[i] == 0:
                continue
            for step in range(steps if hitting else 0, steps + 1):
                share = step / steps
                row = math.floor(start[1] + share * dy) - corner[1]
                column = math.floor(start[0] + share * dx) - corner[0]
                channel = max(int(start[2] + share * dz), 0)
                if not (0 <= row < rows and 0 <= column < columns) or (channel >= SLICES and dz >= 0):
                    break
                if channel >= SLICES:
                    continue
                if not hitting and share > shares[i]:
                    channel = SEEN_CHANNEL
                if not voted[row, column] & (1 << channel):
                    voted[row, column] |= 1 << channel
                    votes[channel, row, column] += sign * (hits[i] if hitting else -1)
                    if hitting and channel >= CHEST_SLICE:
                        votes[TALL_CHANNEL, row, column] += sign
                    low_row, high_row = min(low_row, row), max(high_row, row + 1)
                    low_column, high_column = min(low_column, column), max(high_column, column + 1)
    for row in range(low_row, high_row):
        for column in range(low_column, high_column):
            voted[row, column] = 0
