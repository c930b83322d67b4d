"""The occupancy grid, and the test of which points are static: both are read from the evidence."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.evidence import (
    CHEST_SLICE,
    HIT_VOTES,
    LASER_SLICE,
    MAX_FURNITURE_HEIGHT,
    SEEN_CHANNEL,
    SLICES,
    TALL_CHANNEL,
    Evidence,
    slice_of,
)
from planeslam_ros.mapping.layers.open_space import OpenSpace
from planeslam_ros.mapping.layers.vertical import MAX_UPRIGHT_NORMAL_Z, MIN_LEVEL_NORMAL_Z

UNKNOWN, FREE, OCCUPIED = -1, 0, 100  # as in nav_msgs/OccupancyGrid
BORDER_CELLS = 8  # of unknown space round the map, so that filters never reach its edge; under the evidence's padding
# A voxel is cleared if the votes of its 3 by 3 cells, plus so many times its own, are not positive. A lower weight
# lets free space erode thin things; a higher one keeps walkers.
OWN_VOTE_WEIGHT = 6.0
MAX_WEAK_VOTES = 2 * HIT_VOTES  # a voxel that only two keyframes hit is weak: a walker can leave as much
MIN_FOOT_HEIGHT = 0.03  # m; a lower point cannot be told from the floor
MIN_NEIGHBOUR_SHARE = 0.2  # of its strongest neighbour's votes; a cell with less is noise beside a wall
ORIGIN_DECIMALS = 6  # micrometres, so that rounding noise does not show in map.yaml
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
    """The voxels that the evidence holds to be filled."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._filled = np.zeros(evidence.votes.shape[1:], np.uint16)  # a bit for each slice
        self._passed = np.zeros_like(self._filled)
        self._cleared = np.zeros(self._filled.shape, bool)  # by beams with no return
        beneath = np.zeros(self._filled.shape, np.int32)  # the votes from the floor's clearance up to this slice
        for slice_number, votes in enumerate(evidence.votes[:SLICES]):
            if votes.any():
                self._filled[self._filled_in_slice(votes, beneath)] |= 1 << slice_number
                self._passed |= (votes < 0).astype(np.uint16) << slice_number
                if slice_number > 0:
                    beneath += votes

        # Few rays pass near the floor, so a walker's legs are not cleared with the rest. Weak voxels are therefore
        # dropped near columns that were hit at chest height and are empty there now.
        was_tall = _dilated(_dilated(evidence.votes[TALL_CHANNEL] > 0))
        is_tall = _dilated(_dilated(self._filled >> CHEST_SLICE > 0))
        self._walked = was_tall & ~is_tall
        rows, columns = np.nonzero(self._walked & (self._filled > 0))
        for slice_number in range(CHEST_SLICE):
            weak = evidence.votes[slice_number, rows, columns] <= MAX_WEAK_VOTES
            self._filled[rows[weak], columns[weak]] &= ~np.uint16(1 << slice_number)

    def _filled_in_slice(self, votes: Ints, beneath: Ints) -> tuple[Ints, Ints]:
        """The rows and columns of one slice's filled voxels."""
        rows, columns = np.divmod(np.flatnonzero(votes > 0), votes.shape[1])
        own = votes[rows, columns]
        around = (rows[:, None] + _ROWS, columns[:, None] + _COLUMNS)
        # Thinned rays can miss the very voxel that a walker once stood in, but not all those round it.
        outweighs = OWN_VOTE_WEIGHT * own + votes[around].sum(1) > 0
        # A weak voxel is kept only if something is beneath it, or free space there was hardly seen.
        supported = self._filled[around].any(1) | (own + beneath[around].sum(1) > 0)
        kept = outweighs & ((own > MAX_WEAK_VOTES) | supported)
        return rows[kept], columns[kept]

    def obstacles(self, obstacle_height: float) -> Bools:
        """Which of the evidence's cells have something in the way of a robot this tall."""
        obstacle_bits = (1 << _top_slice(obstacle_height)) - 2  # the slices from 1 up to the top
        return (self._filled & obstacle_bits) > 0

    def clear(self, space: OpenSpace) -> None:
        """Take in what the beams with no return have shown."""
        self._cleared = space.cleared
        for slice_number, vacated in space.vacated.items():
            self._filled[vacated] &= ~np.uint16(1 << slice_number)

    def grid(self, obstacle_height: float, floor: float) -> Grid | None:
        """The grid of what is in the way of a robot this tall; None if nothing at all was seen."""
        evidence = self._evidence
        top = _top_slice(obstacle_height)
        seen = (self._passed > 0) | (evidence.votes[SEEN_CHANNEL] < 0) | self._cleared
        blocked = self.obstacles(obstacle_height)
        known = seen | blocked
        if not known.any():
            return None
        rows, columns = (np.flatnonzero(known.any(axis)) for axis in (1, 0))
        crop = np.s_[
            rows[0] - BORDER_CELLS : rows[-1] + BORDER_CELLS + 1,
            columns[0] - BORDER_CELLS : columns[-1] + BORDER_CELLS + 1,
        ]
        occupied = _without_fringe(blocked[crop], evidence.votes[1:top, crop[0], crop[1]])
        # Points are thinned, so a gap between two of them is wall unless a ray went through it. Likewise a gap between
        # two rays is free, unless it is the inside of a wall.
        passed = (self._passed[crop] > 0) & ~blocked[crop]
        occupied |= _closed(occupied) & ~passed
        free = seen[crop] | (_closed(known[crop]) & _dilated(passed | self._cleared[crop]))
        cells = np.full(free.shape, UNKNOWN, np.int8)
        cells[free] = FREE
        cells[occupied] = OCCUPIED

        head = int(slice_of(np.array(MAX_FURNITURE_HEIGHT)))
        low = occupied & (self._filled[crop] >> head == 0) & (self._passed[crop] >> head > 0)
        x, y = (evidence.corner + np.array([crop[1].start, crop[0].start])) * evidence.resolution
        origin = (round(float(x), ORIGIN_DECIMALS), round(float(y), ORIGIN_DECIMALS))
        return Grid(cells, low, origin, evidence.resolution, floor)

    def are_static(self, points: Floats, heights: Floats, normal_z: Floats) -> Bools:
        """Which points to keep: all but those of things that were later, or earlier, seen not to be there.

        `heights` are above the floor, and `normal_z` are the z of the normals, NaN where there is none.
        """
        filled = _dilated(self._filled)
        cells = np.floor(points[:, :2] / self._evidence.resolution).astype(np.int64) - self._evidence.corner
        columns, rows = np.clip(cells, 0, np.array(filled.shape[::-1]) - 1).T
        slices = np.clip(slice_of(heights), 0, SLICES).astype(np.uint16)
        # Rays pass over the top of a thing within its last slice, so a filled slice just below counts too.
        in_filled_voxel = (((filled[rows, columns] << 1) >> slices) & 0b11) > 0
        foot = (np.abs(normal_z) < MAX_UPRIGHT_NORMAL_Z) | (
            np.isnan(normal_z) & (heights > MIN_FOOT_HEIGHT) & self._walked[rows, columns]
        )
        on_floor = (slices == 0) & ~foot
        overhead = slices == SLICES
        on_furniture = (normal_z > MIN_LEVEL_NORMAL_Z) & (heights < MAX_FURNITURE_HEIGHT)
        return in_filled_voxel | on_floor | overhead | on_furniture


def scan_planes(obstacle_height: float) -> int:
    """How many slices there are for 2D lasers: those of obstacles, under the chest."""
    return min(_top_slice(obstacle_height), CHEST_SLICE) - LASER_SLICE


def _top_slice(obstacle_height: float) -> int:
    """The lowest slice that a robot this tall passes under."""
    return int(np.clip(np.round(slice_of(np.array(obstacle_height))), 2, SLICES))


def _closed(cells: Bools) -> Bools:
    """The cells, and the gaps of one or two between them."""
    return ~_dilated(~_dilated(cells))


def _dilated(cells: np.ndarray) -> np.ndarray:
    """Each cell's bits, with those of its eight neighbours."""
    tall = cells.copy()
    tall[1:] |= cells[:-1]
    tall[:-1] |= cells[1:]
    wide = tall.copy()
    wide[:, 1:] |= tall[:, :-1]
    wide[:, :-1] |= tall[:, 1:]
    return wide


def _without_fringe(blocked: Bools, votes: Ints) -> Bools:
    """Thin the walls: no ray clears a stray hit behind a wall, or just in front of it."""
    rows, columns = np.nonzero(blocked)
    strength = np.zeros(blocked.shape, np.int32)
    strength[rows, columns] = np.maximum(votes[:, rows, columns], 0).sum(0)
    strongest = strength[rows[:, None] + _ROWS, columns[:, None] + _COLUMNS].max(1, initial=0)
    occupied = np.zeros_like(blocked)
    occupied[rows, columns] = strength[rows, columns] >= MIN_NEIGHBOUR_SHARE * strongest
    return occupied
