"""The occupancy grid, and the verdict on what stands still: both are read from the evidence."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.evidence import FURNITURE_HEIGHT, SEEN, SLICES, Evidence, slice_of
from planeslam_ros.mapping.layers.floor import LEVEL, UPRIGHT

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
BORDER = 8  # cells of unknown space round the map
CROWD = 6.0  # a voxel falls if those round it have this many times more votes against them than it has for it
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
        for layer, votes in enumerate(evidence.votes[:SLICES]):
            if votes.any():
                rows, columns = np.divmod(np.flatnonzero(votes > 0), votes.shape[1])
                # Thinned rays can miss the very voxel that a walker once stood in, but not all those round it.
                around = votes[rows[:, None] + _ROWS, columns[:, None] + _COLUMNS].sum(1)
                stands = CROWD * votes[rows, columns] + around > 0
                self._filled[rows[stands], columns[stands]] |= 1 << layer
                self._passed |= (votes < 0).astype(np.uint16) << layer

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
        # Cells between neighbouring rays are free as well, but not the inside of a wall.
        between = ndimage.minimum_filter(ndimage.maximum_filter(known[window], 3), 3)
        passed = (self._passed[window] > 0) & ~blocked[window]
        free = seen[window] | (between & ndimage.maximum_filter(passed, 3))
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
        filled = self._filled.copy()
        for axis in (0, 1):
            filled |= np.roll(filled, 1, axis) | np.roll(filled, -1, axis)
        cells = np.floor(points[:, :2] / self._evidence.resolution).astype(np.int64) - self._evidence.corner
        columns, rows = np.clip(cells, 0, np.array(filled.shape[::-1]) - 1).T
        layers = np.clip(slice_of(heights), 0, SLICES).astype(np.uint16)
        # Rays pass over the top of a thing within its last slice, so the slice below vouches for it too.
        held = (filled[rows, columns] << 1 >> layers) & 3 > 0
        ground = (layers == 0) & ~(np.abs(rises) < UPRIGHT)
        return held | ground | (layers == SLICES) | ((rises > LEVEL) & (heights < FURNITURE_HEIGHT))


def _without_fringe(blocked: Bools, votes: Ints) -> Bools:
    """Thin the walls: no ray clears a stray hit behind a wall, or just in front of it."""
    rows, columns = np.nonzero(blocked)
    strength = np.zeros(blocked.shape, np.int32)
    strength[rows, columns] = np.maximum(votes[:, rows, columns], 0).sum(0)
    strongest = strength[rows[:, None] + _ROWS, columns[:, None] + _COLUMNS].max(1, initial=0)
    occupied = np.zeros_like(blocked)
    occupied[rows, columns] = strength[rows, columns] >= FRINGE * strongest
    return occupied
