"""A square of the map, which is drawn from the keyframes whose rays reach it and from nothing else."""

import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.evidence import Evidence, part_within
from planeslam_ros.mapping.layers.grid import UNKNOWN, OccupiedVoxels, filled_by
from planeslam_ros.mapping.layers.hit_voxels import HitVoxels
from planeslam_ros.mapping.layers.latest import Latest
from planeslam_ros.mapping.layers.ledger import Placed
from planeslam_ros.mapping.presence import Sights
from planeslam_ros.settings.layers import MapSettings

TILE_CELLS = 256  # along a side, 12.8 m at 0.05 m; in smaller tiles each keyframe is handled more often
HALO_CELLS = 16  # round a tile that are drawn too: no filter reaches farther, so tiles meet without a seam
SIDE = TILE_CELLS + 2 * HALO_CELLS  # cells, with the halo
CORE = np.s_[HALO_CELLS:-HALO_CELLS, HALO_CELLS:-HALO_CELLS]
"""A tile's own cells, in an array that has its halo."""

Key = tuple[int, int]
"""A tile's x and y, in tiles."""


class Tile:
    """Its votes take much room, so they may be dropped. They are cast again when it next changes.

    Attributes:
        corner: (2,) the x and y, in cells of `map`, at which its halo starts.
        members: the keyframes whose rays reach it, by id.
        occupied: what the evidence showed when it was last read.
        cells: its part of the grid, without the halo.
        low: which of those, counted row by row, belong to `Grid.low`.
        known: (2, 2) the first x and y of its known cells, and those after the last, in cells of `map`; or None.
    """

    occupied: OccupiedVoxels

    def __init__(self, key: Key) -> None:
        self.corner = np.array(key) * TILE_CELLS - HALO_CELLS
        self.members: dict[int, Placed] = {}
        self.cells: Ints = np.zeros((0, 0), np.int8)
        self.low: Ints = np.zeros(0, int)
        self.known: Ints | None = None
        self._evidence: Evidence | None = None
        self._latest: Latest | None = None

    def pending_votes(self) -> tuple[list[Placed], list[Placed]]:
        """The keyframes whose votes must be taken out of its `evidence`, and those whose votes must then go in."""
        voted = {} if self._evidence is None else self._evidence.returns
        stale = [each.placed for number, each in voted.items() if self.members.get(number) is not each.placed]
        if 2 * len(stale) > len(voted):
            self._evidence = None
            voted, stale = {}, []
        return stale, [
            each for number, each in self.members.items() if number not in voted or voted[number].placed is not each
        ]

    @property
    def evidence(self) -> Evidence:
        """Its votes so far."""
        if self._evidence is None:
            self._evidence = Evidence(self.corner, SIDE)
        return self._evidence

    def read(self, sights: Sights, settings: MapSettings) -> None:
        """Find what is `occupied`, when no votes are pending. The settings have the size of its cells."""
        evidence = self.evidence
        filled = filled_by(evidence.votes)
        hit = HitVoxels(evidence, settings.resolution)
        self._latest = Latest(evidence, filled, hit, sights, settings.trust_no_return, self._latest)
        self.occupied = OccupiedVoxels(evidence, filled, self._latest, settings.obstacle_height)

    def drop_evidence(self) -> None:
        """Free the memory of its votes."""
        self._evidence = self._latest = None

    def draw(self, cleared: Bools) -> None:
        """Make its cells from `occupied`, and from those that beams with no return have cleared."""
        cells, low = self.occupied.cells(cleared)
        self.cells = cells[CORE].copy()
        self.low = np.flatnonzero(low[CORE])
        x, y = (np.flatnonzero((self.cells != UNKNOWN).any(axis)) for axis in (0, 1))
        self.known = np.array([[x[0], y[0]], [x[-1] + 1, y[-1] + 1]]) + self.corner + HALO_CELLS if len(x) else None


def keys_within(low: Ints, high: Ints) -> Iterator[Key]:
    """The tiles that own the cells from `low` up to, but without, `high`."""
    (left, bottom), (right, top) = (low // TILE_CELLS).tolist(), ((high - 1) // TILE_CELLS).tolist()
    return itertools.product(range(left, right + 1), range(bottom, top + 1))


def keys_reached(start: Floats, ends: Floats) -> list[Key]:
    """The tiles that these rays cross, or whose halo they cross. All are (x, y) in cells."""
    if not len(ends):
        return []
    low, high = np.floor([np.minimum(ends.min(0), start), np.maximum(ends.max(0), start)]).astype(int)
    ends = np.ascontiguousarray(ends)
    candidates = keys_within(low - HALO_CELLS, high + HALO_CELLS + 1)
    corners = ((key, key[0] * TILE_CELLS - HALO_CELLS, key[1] * TILE_CELLS - HALO_CELLS) for key in candidates)
    return [key for key, left, bottom in corners if _any_crosses(start, ends, left, bottom, SIDE)]


def mosaic(
    tiles: Mapping[Key, Tile], low: Ints, high: Ints, part: Callable[[Tile], np.ndarray], out: np.ndarray
) -> None:
    """Write into `out`, which spans the cells from `low` to `high`, each tile's `part`: an array without the halo."""
    for key in keys_within(low, high):
        if key in tiles:
            corner = np.array(key) * TILE_CELLS
            first, end = np.maximum(low, corner), np.minimum(high, corner + TILE_CELLS)
            out[window(first - low, end - low)] = part(tiles[key])[window(first - corner, end - corner)]


def window(first: Ints, end: Ints) -> tuple[slice, slice]:
    """The rows and columns from one x and y up to another."""
    return slice(first[1], end[1]), slice(first[0], end[0])


@kernel
def _any_crosses(start: Floats, ends: Floats, left: int, bottom: int, side: int) -> bool:
    for i in range(len(ends)):
        enters, leaves = part_within(start, ends[i, 0] - start[0], ends[i, 1] - start[1], left, bottom, side)
        if enters <= leaves:
            return True
    return False
