"""The occupancy grid, and the test of which points are static: both are read from the evidence, a tile at a time."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.evidence import (
    CHEST_SLICE,
    HEAD_SLICE,
    HIT_VOTES,
    LASER_SLICE,
    LEVELS,
    MAX_FURNITURE_HEIGHT,
    SEEN_CHANNEL,
    SLICES,
    TALL_CHANNEL,
    Evidence,
    slice_of,
)
from planeslam_ros.mapping.layers.latest import Latest, dilated
from planeslam_ros.mapping.layers.vertical import MAX_UPRIGHT_NORMAL_Z, MIN_LEVEL_NORMAL_Z

UNKNOWN, FREE, OCCUPIED = -1, 0, 100  # as in nav_msgs/OccupancyGrid
# A voxel is cleared if the votes of its 3 by 3 cells, plus so many times its own, are not positive. A lower weight
# lets free space erode thin things; a higher one keeps walkers.
OWN_VOTE_WEIGHT = 6.0
MAX_WEAK_VOTES = 2 * HIT_VOTES  # a voxel that only two keyframes hit is weak: a walker can leave as much
MIN_FOOT_HEIGHT = 0.03  # m; a lower point cannot be told from the floor
MIN_NEIGHBOUR_SHARE = 0.2  # of its strongest neighbour's votes; a cell with less is noise beside a wall
NO_PERSON = np.iinfo(np.int16).max  # as a cell's `resistance`: no number of beams without a return clears it
_PASSED, _SEEN, _WALKED = 1, 2, 4  # a cell's flags: a ray crossed it; it was in view; someone has walked there
_COLUMN = np.dtype(
    [
        ("cell", "i4"),  # counted row by row
        ("filled", "u2"),  # a bit for each slice
        ("gone", "u4"),  # likewise
        ("vacated", "u2"),  # likewise, by beams with no return
        ("strength", "i4"),  # the votes for it, in the slices of obstacles
        ("overflown", "?"),  # whether a ray has passed over it, above the furniture
        ("resistance", "i2", CHEST_SLICE - LASER_SLICE),  # in each laser's slice, how many such beams clear it
    ]
)
_ROWS, _COLUMNS = (offsets.ravel() for offsets in np.mgrid[-1:2, -1:2])  # of the 3 by 3 cells round one


@dataclass(frozen=True, eq=False)
class Grid:
    """The map from above.

    Attributes:
        cells: (rows, columns) int8 UNKNOWN, FREE or OCCUPIED; y rises with the row, as in nav_msgs/OccupancyGrid.
        low: the occupied cells with nothing but furniture in them, which rays have passed over.
        origin: the x and y of the outer corner of row 0, column 0.
        resolution: metres a cell.
        floor: the usual z of the floor.
    """

    cells: Ints
    low: Bools
    origin: tuple[float, float]
    resolution: float
    floor: float


class OccupiedVoxels:
    """What is kept of a tile's evidence: flags for each cell, and a record for each column that was ever hit."""

    def __init__(self, evidence: Evidence, by_votes: Ints, latest: Latest, obstacle_height: float) -> None:
        self._top = _top_slice(obstacle_height)
        self._shape = by_votes.shape
        cells, slices = np.divmod(latest.hit.voxels, LEVELS)
        votes, filled = evidence.votes, by_votes
        gone = latest.gone & (slices < SLICES)
        if gone.any() or latest.come.any():
            votes = votes.copy()
            flat = votes.reshape(len(votes), -1)
            flat[slices[gone], cells[gone]] = flat[slices[gone], cells[gone]].clip(max=-1)
            flat[slices[latest.come], cells[latest.come]] = latest.hit.hits[latest.come].clip(max=NO_PERSON - 1)
            filled = filled_by(votes)
        filled, walked = _without_legs(filled, votes)
        np.bitwise_or.at(filled.ravel(), cells[latest.come], (1 << slices[latest.come]).astype(np.uint16))
        filled[[0, -1]] = filled[:, [0, -1]] = 0

        passed = votes[:SLICES] < 0
        self._flags = np.zeros(self._shape, np.uint8)
        for flag, where in ((_PASSED, passed.any(0)), (_SEEN, votes[SEEN_CHANNEL] < 0), (_WALKED, walked)):
            self._flags |= where * np.uint8(flag)

        hit_cells, places = np.unique(cells, return_inverse=True)
        rows, columns = np.divmod(hit_cells, self._shape[1])
        table: np.ndarray = np.zeros(len(hit_cells), _COLUMN)
        self._columns = table
        table["cell"] = hit_cells
        table["filled"] = filled[rows, columns]
        table["gone"] = np.bincount(places[latest.gone], 2.0 ** slices[latest.gone], len(table))
        table["strength"] = np.maximum(votes[1 : self._top, rows, columns], 0).sum(0)
        table["overflown"] = passed[HEAD_SLICE:, rows, columns].any(0)
        in_scan = np.flatnonzero((slices >= LASER_SLICE) & (slices < CHEST_SLICE))
        own = votes[slices[in_scan], rows[places[in_scan]], columns[places[in_scan]]].clip(0)
        resistance = np.where(latest.hit.body_hits[in_scan] >= own, own, NO_PERSON)
        resistance[latest.left[in_scan] & (own > 0)] = 1
        table["resistance"][places[in_scan], slices[in_scan] - LASER_SLICE] = resistance
        self.vacate({})

    def obstacles(self) -> Bools:
        """Which cells have something in the robot's way."""
        return self._filled() & self._obstacle_bits > 0

    def resistance(self, scan_plane: int) -> Ints:
        """How many keyframes' beams with no return must cross each cell to clear it; 0 if this laser hit nothing."""
        is_obstacle = self._columns["filled"] & self._obstacle_bits > 0
        return self._dense(self._columns["resistance"][:, scan_plane] * is_obstacle)

    def vacate(self, vacated: dict[int, Ints]) -> None:
        """Take the cells, by a laser's scan plane, from which such beams have cleared a passer-by."""
        self._columns["vacated"] = 0
        for plane, cells in vacated.items():
            self._columns["vacated"][np.isin(self._columns["cell"], cells)] |= 1 << (LASER_SLICE + plane)
        bits = self._columns["gone"] | self._columns["vacated"]
        self._gone_cells, self._gone_bits = self._columns["cell"][bits > 0], bits[bits > 0]

    def gone_voxels(self) -> bytes:
        """All that `have_gone` depends on, to compare."""
        return self._gone_cells.tobytes() + self._gone_bits.tobytes()

    def cells(self, cleared: Bools) -> tuple[Ints, Bools]:
        """The tile's part of `Grid.cells` and of `Grid.low`, given the cells that beams with no return have cleared."""
        filled = self._filled()
        blocked = filled & self._obstacle_bits > 0
        seen = (self._flags & (_PASSED | _SEEN) > 0) | cleared
        occupied = _without_fringe(blocked, self._dense(self._columns["strength"]))
        # Points are thinned, so a gap between two of them is wall unless a ray went through it. Likewise a gap between
        # two rays is free, unless it is the inside of a wall.
        passed = (self._flags & _PASSED > 0) & ~blocked
        occupied |= _closed(occupied) & ~passed
        free = seen | (_closed(seen | blocked) & dilated(passed | cleared))
        cells = np.full(free.shape, UNKNOWN, np.int8)
        cells[free] = FREE
        cells[occupied] = OCCUPIED
        return cells, occupied & (filled >> HEAD_SLICE == 0) & self._dense(self._columns["overflown"])

    def are_static(self, rows: Ints, columns: Ints, heights: Floats, normal_z: Floats) -> Bools:
        """Which points to keep: all but those of things that have gone, or that only passed.

        `heights` are above the floor, and `normal_z` are the z of the normals, NaN where there is none.
        """
        slices = np.clip(slice_of(heights), 0, SLICES).astype(np.uint16)
        # Rays pass over the top of a thing within its last slice, so a filled slice just below counts too.
        in_filled_voxel = (((dilated(self._filled())[rows, columns] << 1) >> slices) & 0b11) > 0
        foot = (np.abs(normal_z) < MAX_UPRIGHT_NORMAL_Z) | (
            np.isnan(normal_z) & (heights > MIN_FOOT_HEIGHT) & (self._flags[rows, columns] & _WALKED > 0)
        )
        on_floor = (slices == 0) & ~foot
        overhead = slices == SLICES
        on_furniture = (normal_z > MIN_LEVEL_NORMAL_Z) & (heights < MAX_FURNITURE_HEIGHT)
        return on_floor | ((in_filled_voxel | overhead | on_furniture) & ~self.have_gone(rows, columns, heights))

    def have_gone(self, rows: Ints, columns: Ints, heights: Floats) -> Bools:
        """Which points lie in voxels whose returns were from something that is no longer there."""
        if not len(self._gone_cells):
            return np.zeros(len(rows), bool)
        cells = rows * self._shape[1] + columns
        places = self._gone_cells.searchsorted(cells).clip(max=len(self._gone_cells) - 1)
        bits = np.where(self._gone_cells[places] == cells, self._gone_bits[places], 0)
        return (bits >> np.clip(slice_of(heights), 0, LEVELS).astype(np.int64)) & 1 > 0

    @property
    def _obstacle_bits(self) -> int:
        """The slices from 1 up to the top."""
        return (1 << self._top) - 2

    def _filled(self) -> Ints:
        return self._dense(self._columns["filled"] & ~self._columns["vacated"])

    def _dense(self, values: np.ndarray) -> np.ndarray:
        dense = np.zeros(self._shape, values.dtype)
        dense.ravel()[self._columns["cell"]] = values
        return dense


def filled_by(votes: Ints) -> Ints:
    """For each cell, a bit for each slice that these votes hold to be filled. The outermost cells have none."""
    filled = np.zeros(votes.shape[1:], np.uint16)
    for slice_number in range(SLICES):
        is_hit = votes[slice_number] > 0
        is_hit[[0, -1]] = is_hit[:, [0, -1]] = False
        rows, columns = np.divmod(np.flatnonzero(is_hit), is_hit.shape[1])
        own = votes[slice_number, rows, columns]
        around = (rows[:, None] + _ROWS, columns[:, None] + _COLUMNS)
        # Thinned rays can miss the very voxel that a walker once stood in, but not all those round it.
        kept = OWN_VOTE_WEIGHT * own + votes[slice_number][around].sum(1) > 0
        # A weak voxel is kept only if something is beneath it, or free space there was hardly seen.
        weak = np.flatnonzero(kept & (own <= MAX_WEAK_VOTES))
        around = (around[0][weak], around[1][weak])
        beneath = votes[1:slice_number, around[0], around[1]].sum((0, 2))
        kept[weak] = filled[around].any(1) | (own[weak] + beneath > 0)
        filled[rows[kept], columns[kept]] |= 1 << slice_number
    return filled


def _without_legs(filled: Ints, votes: Ints) -> tuple[Ints, Bools]:
    """Few rays pass near the floor, so a walker's legs are not cleared with the rest.

    Weak voxels are therefore dropped near columns that were hit at chest height and are empty there now. Returns what
    is left, and those cells.
    """
    was_tall = dilated(votes[TALL_CHANNEL] > 0, 2)
    is_tall = dilated(filled >> CHEST_SLICE > 0, 2)
    walked = was_tall & ~is_tall
    filled = filled.copy()
    rows, columns = np.nonzero(walked & (filled > 0))
    for slice_number in range(CHEST_SLICE):
        weak = votes[slice_number, rows, columns] <= MAX_WEAK_VOTES
        filled[rows[weak], columns[weak]] &= ~np.uint16(1 << slice_number)
    return filled, walked


def scan_planes(obstacle_height: float) -> int:
    """How many slices there are for 2D lasers: those of obstacles, under the chest."""
    return min(_top_slice(obstacle_height), CHEST_SLICE) - LASER_SLICE


def _top_slice(obstacle_height: float) -> int:
    """The lowest slice that a robot this tall passes under."""
    return int(np.clip(np.round(slice_of(np.array(obstacle_height))), 2, SLICES))


def _closed(cells: Bools) -> Bools:
    """The cells, and the gaps of one or two between them."""
    return ~dilated(~dilated(cells))


def _without_fringe(blocked: Bools, strengths: Ints) -> Bools:
    """Thin the walls: no ray clears a stray hit behind a wall, or just in front of it."""
    rows, columns = np.divmod(np.flatnonzero(blocked), blocked.shape[1])
    strength = np.where(blocked, strengths, 0)
    strongest = strength[rows[:, None] + _ROWS, columns[:, None] + _COLUMNS].max(1, initial=0)
    occupied = np.zeros_like(blocked)
    occupied[rows, columns] = strength[rows, columns] >= MIN_NEIGHBOUR_SHARE * strongest
    return occupied
