"""Where rays ended and where they passed: the evidence behind the grid, and against things that moved.

Space is cut into columns on the grid's cells and into slices by height above the floor, so that a ray which passes
over a table does not clear the table. Each keyframe gives each voxel at most one vote. Votes are whole numbers, so a
keyframe that has moved can be taken out again exactly.
"""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.mapping.layers.floor import LEVEL, UPRIGHT
from planeslam_ros.mapping.layers.ledger import Changes, Placed

MAX_CELLS = 10_000_000  # 158 by 158 m at 0.05 m; a larger map gets larger cells
MAX_RESOLUTION = 1.0  # m; a map that needs larger cells has no grid
CLEARANCE = 0.1  # m; slice 0 ends here, and what is lower is no obstacle
SLICE = 0.25  # m
SLICES = 9  # up to 2.1 m, above anyone's head
SEEN = SLICES  # one more plane of votes: that the column was in view, with no word on any slice
TALL = SLICES + 1  # and another: how often the column was hit at CHEST or above, whatever passed there at other times
PLANES = SLICES + 2
CHEST = 4  # the slice from 0.85 m
HIT = 3  # a ray that ends in a voxel outweighs this many that pass
FURNITURE_HIT = 9  # rays graze a table's top more often than they hit it
FURNITURE_HEIGHT = 1.3  # m; no part of a walker below this faces up
RAMP_SLOPE = 0.1  # a level surface is floor if a ramp this steep could lead up to it
FLOOR_SLOPE = 0.01  # how fast the height of a far point without a normal grows uncertain
SURFACE_MARGIN = 1.2  # cells; a ray has no vote this near to the surface that it ends on
GRAZING = 0.1  # the least cosine of incidence that sets a margin
GROWTH = 64  # cells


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
    return (heights - CLEARANCE) / SLICE + 1.0


def heights_of(placed: Placed, z: Floats) -> Floats:
    """The heights above the floor at which a keyframe's points count.

    Whatever a 2D laser meets is an obstacle, however it is mounted and however the robot tilts.
    """
    if placed.keyframe.sensor == "laser":
        return np.full(len(z), CLEARANCE + SLICE / 2)
    return z - placed.floor


class Evidence:
    """Votes by voxel, in an array that grows with the map.

    Attributes:
        votes: (PLANES, rows, columns) int16; positive where rays ended, negative where they passed.
        corner: (2,) the x and y, in cells of `map`, of row 0 and column 0.
        resolution: metres a cell; more than was asked for if the map outgrew MAX_CELLS.
    """

    def __init__(self, resolution: float) -> None:
        self._finest = resolution
        self._clear()

    def _clear(self) -> None:
        self.resolution = self._finest
        self.votes = np.zeros((PLANES, 0, 0), np.int16)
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
        low, high = np.floor(bounds / self.resolution) + np.array([[-GROWTH // 4], [GROWTH // 4]])
        size = np.array(self._voted.shape[::-1])
        if size.all():
            if (low >= self.corner).all() and (high <= self.corner + size).all():
                return True
            low = np.where(low < self.corner, low - GROWTH, self.corner)
            high = np.where(high > self.corner + size, high + GROWTH, self.corner + size)
        if not (high - low).prod() <= MAX_CELLS:
            return False
        columns, rows = (high - low).astype(int)
        grown, (x, y) = np.zeros((PLANES, rows, columns), np.int16), self.corner - low.astype(int)
        for new, old in zip(grown, self.votes, strict=True):
            if old.any():  # slices that a 2D laser never reaches stay unwritten, and take no memory
                new[y : y + size[1], x : x + size[0]] = old
        self.votes, self.corner, self._voted = grown, low.astype(np.int64), np.zeros((rows, columns), np.uint16)
        return True

    def _vote(self, placed: Placed, sign: int) -> None:
        rays = _rays(placed, self.resolution)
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


def _rays(placed: Placed, resolution: float) -> _Rays:
    keyframe, count = placed.keyframe, len(placed.keyframe.points)
    sensor = keyframe.base_from_sensor[None, :3, 3]
    places = pose.apply(placed.map_from_base, np.concatenate((sensor, keyframe.points, keyframe.clear)))
    heights = heights_of(placed, places[:, 2])
    offsets: Floats = keyframe.points - sensor.astype(np.float32)
    ranges = np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) + 1e-6
    has_normal = np.einsum("ij,ij->i", keyframe.normals, keyframe.normals) > 0
    across = np.maximum(np.abs(np.einsum("ij,ij->i", offsets, keyframe.normals)), GRAZING * ranges)

    shares, votes = np.ones(len(places) - 1), np.zeros(len(places) - 1, np.int16)
    shares[:count] -= SURFACE_MARGIN * resolution / np.where(has_normal, across, 0.7 * ranges)
    if keyframe.sensor == "laser":
        votes[:count] = HIT
    else:
        rise, height = keyframe.normals @ placed.map_from_base[2, :3].astype(np.float32), heights[1 : count + 1]
        votes[:count] = np.where((rise > LEVEL) & (height < FURNITURE_HEIGHT), FURNITURE_HIT, HIT)
        floor_top = CLEARANCE + np.where(has_normal, RAMP_SLOPE, FLOOR_SLOPE) * ranges
        is_floor = (height < floor_top) & ~(has_normal & (np.abs(rise) < np.where(height < CLEARANCE, UPRIGHT, 0.7)))
        # Far off, a ramp cannot be told from a table's top: such a point votes neither way.
        votes[:count][is_floor], shares[:count][is_floor & (height < CLEARANCE + SLICE)] = 0, 1.0
    places[:, :2] /= resolution
    places[:, 2] = slice_of(heights)
    return _Rays(places[0], places[1:], shares, votes)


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
                layer = max(int(start[2] + share * dz), 0)
                if not (0 <= row < rows and 0 <= column < columns) or (layer >= SLICES and dz >= 0):
                    break
                if layer >= SLICES:
                    continue
                if not hitting and share > shares[i]:
                    layer = SEEN
                if not voted[row, column] & (1 << layer):
                    voted[row, column] |= 1 << layer
                    votes[layer, row, column] += sign * (hits[i] if hitting else -1)
                    if hitting and layer >= CHEST:
                        votes[TALL, row, column] += sign
                    low_row, high_row = min(low_row, row), max(high_row, row + 1)
                    low_column, high_column = min(low_column, column), max(high_column, column + 1)
    for row in range(low_row, high_row):
        for column in range(low_column, high_column):
            voted[row, column] = 0
