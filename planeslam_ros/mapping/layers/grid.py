"""The occupancy grid, and the verdict on what stands still: both are read from the evidence."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.evidence import CHEST, FURNITURE_HEIGHT, HIT, SEEN, SLICES, TALL, Evidence, slice_of
from planeslam_ros.mapping.layers.floor import LEVEL, UPRIGHT

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
BORDER = 8  # cells of unknown space round the map
CROWD = 6.0  # a voxel falls if those round it have this many times more votes against them than it has for it
GLIMPSE = 2 * HIT  # the votes of a voxel that was hit by two keyframes
SOLE = 0.03  # m; a lower point cannot be told from the floor
FRINGE = 0.2  # a cell with less than this share of its neighbour's votes is noise beside a wall
_ROWS, _COLUMNS = (offsets.ravel() for offsets in np.mgrid[-1:2, -1:2])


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


class Solids:
    """The voxels that the evidence holds to be filled."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._filled = np.zeros(evidence.votes.shape[1:], np.uint16)  # a bit for each slice
        self._passed = np.zeros_like(self._filled)
        beneath = np.zeros(self._filled.shape, np.int32)  # the votes from the floor's clearance up to this slice
        for layer, votes in enumerate(evidence.votes[:SLICES]):
            if votes.any():
                self._filled[self._standing(votes, beneath)] |= 1 << layer
                self._passed |= (votes < 0).astype(np.uint16) << layer
                beneath += votes if layer else 0

        # Few rays pass near the floor, so legs outlast the rest of a walker: they go where the chest has gone.
        self._walked = _spread(_spread(evidence.votes[TALL] > 0)) & ~_spread(_spread(self._filled >> CHEST > 0))
        rows, columns = np.nonzero(self._walked & (self._filled > 0))
        for layer in range(CHEST):
            glimpsed = evidence.votes[layer, rows, columns] <= GLIMPSE
            self._filled[rows[glimpsed], columns[glimpsed]] &= ~np.uint16(1 << layer)

    def _standing(self, votes: Ints, beneath: Ints) -> tuple[Ints, Ints]:
        """The rows and columns of one slice's filled voxels."""
        rows, columns = np.divmod(np.flatnonzero(votes > 0), votes.shape[1])
        own, around = votes[rows, columns], (rows[:, None] + _ROWS, columns[:, None] + _COLUMNS)
        # Thinned rays can miss the very voxel that a walker once stood in, but not all those round it.
        stands = CROWD * own + votes[around].sum(1) > 0
        # And what was only glimpsed needs something to stand on.
        stands &= (own > GLIMPSE) | self._filled[around].any(1) | (own + beneath[around].sum(1) > 0)
        return rows[stands], columns[stands]

    def grid(self, obstacle_height: float, floor: float) -> Grid | None:
        """The grid of what is in the way of a robot this tall; None if nothing at all was seen."""
        evidence = self._evidence
        top = int(np.clip(np.round(slice_of(np.array(obstacle_height))), 2, SLICES))
        seen = (self._passed > 0) | (evidence.votes[SEEN] < 0)
        blocked = self._filled & ((1 << top) - 2) > 0
        known = seen | blocked
        if not known.any():
            return None
        rows, columns = (np.flatnonzero(known.any(axis)) for axis in (1, 0))
        window = np.s_[rows[0] - BORDER : rows[-1] + BORDER + 1, columns[0] - BORDER : columns[-1] + BORDER + 1]
        occupied = _without_fringe(blocked[window], evidence.votes[1:top, window[0], window[1]])
        # Points are thinned, so a gap between two of them is wall unless a ray went through it. Likewise a gap between
        # two rays is free, unless it is the inside of a wall.
        passed = (self._passed[window] > 0) & ~blocked[window]
        occupied |= _closed(occupied) & ~passed
        free = seen[window] | (_closed(known[window]) & _spread(passed))
        cells = np.full(free.shape, UNKNOWN, np.int8)
        cells[free], cells[occupied] = FREE, OCCUPIED

        head = int(slice_of(np.array(FURNITURE_HEIGHT)))
        low = occupied & (self._filled[window] >> head == 0) & (self._passed[window] >> head > 0)
        x, y = (evidence.corner + np.array([window[1].start, window[0].start])) * evidence.resolution
        return Grid(cells, low, (round(float(x), 6), round(float(y), 6)), evidence.resolution, floor)

    def stand_still(self, points: Floats, heights: Floats, rises: Floats) -> Bools:
        """Which points to keep: all but those of things that were later, or earlier, seen not to be there.

        `heights` are above the floor, and `rises` are the z of the normals, NaN where there is none.
        """
        filled = _spread(self._filled)
        cells = np.floor(points[:, :2] / self._evidence.resolution).astype(np.int64) - self._evidence.corner
        columns, rows = np.clip(cells, 0, np.array(filled.shape[::-1]) - 1).T
        layers = np.clip(slice_of(heights), 0, SLICES).astype(np.uint16)
        # Rays pass over the top of a thing within its last slice, so the slice below vouches for it too.
        held = (filled[rows, columns] << 1 >> layers) & 3 > 0
        foot = (np.abs(rises) < UPRIGHT) | (np.isnan(rises) & (heights > SOLE) & self._walked[rows, columns])
        return held | ((layers == 0) & ~foot) | (layers == SLICES) | ((rises > LEVEL) & (heights < FURNITURE_HEIGHT))


def _closed(cells: Bools) -> Bools:
    """The cells, and the gaps of one or two between them."""
    return ~_spread(~_spread(cells))


def _spread(cells: np.ndarray) -> np.ndarray:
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
    occupied[rows, columns] = strength[rows, columns] >= FRINGE * strongest
    return occupied
