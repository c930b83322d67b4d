"""The point map: the mean of the keyframes' points in each voxel."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Bytes, Floats, Ints
from planeslam_ros.mapping.layers.evidence import heights_of
from planeslam_ros.mapping.layers.grid import OccupiedVoxels
from planeslam_ros.mapping.layers.ledger import Changes, Placed

BATCH = 200_000  # points taken in at once, which bounds the memory of a rebuild
AXIS_BITS = 21  # of a voxel's key for each axis: 10 km at the finest spacing, either way from the origin
UNCOLOURED = 160  # the grey of a point that no colour image saw

MIN_NORMAL_LENGTH = 0.1  # of a voxel's summed unit normals; a shorter sum is rounding, or two faces that cancel

# The rows of the table of sums. Positions are summed within their voxel, so float32 holds them in a map of any size.
_COUNT, _OFFSET, _NORMAL, _HEIGHT, _COLOURED, _COLOUR = 0, slice(1, 4), slice(4, 7), 7, 8, slice(9, 12)
_AXIS_MASK = (1 << AXIS_BITS) - 1  # of one axis in a key
_AXIS_ORIGIN = 1 << (AXIS_BITS - 1)  # the index of the voxel at zero, so that none is negative


@dataclass(frozen=True, eq=False)
class PointMap:
    """Points in `map`.

    Attributes:
        points: (N, 3) float32.
        normals: (N, 3) float32, on the side that was seen; zero where there is none.
        counts: (N,) how many of the keyframes' points each is the mean of.
        colours: (N, 3) RGB, if any keyframe has colours.
    """

    points: Floats
    normals: Floats
    counts: Floats
    colours: Bytes | None


class VoxelSums:
    """Sums over the points in each voxel, sorted by key. Sums let a keyframe that has moved be taken out again."""

    def __init__(self, voxel: float) -> None:
        self._voxel = voxel
        self._clear()

    def _clear(self) -> None:
        self._keys: Ints = np.zeros(0, np.int64)
        self._sums: Floats = np.zeros((_COLOURED, 0), np.float32)

    def update(self, changes: Changes) -> None:
        """Apply the changes."""
        if changes.restart:
            self._clear()
        if len(self._sums) == _COLOURED and any(placed.keyframe.colours is not None for placed in changes.fresh):
            self._sums = np.pad(self._sums, ((0, _COLOUR.stop - _COLOURED), (0, 0)))
        for sign, group in ((-1, changes.stale), (1, changes.fresh)):
            batches = np.cumsum([len(placed.keyframe.points) for placed in group]) // BATCH
            for batch in np.unique(batches):
                self._add([group[index] for index in np.flatnonzero(batches == batch)], sign)
        if changes.stale:
            used = self._sums[_COUNT] > 0.5
            self._keys = self._keys[used]
            self._sums = self._sums.compress(used, axis=1)

    def _add(self, batch: list[Placed], sign: int) -> None:
        keys, terms = zip(*map(self._terms, batch), strict=True)
        unique, voxels = np.unique(np.concatenate(keys), return_inverse=True)
        merged = np.concatenate((self._keys, unique))
        merged.sort(kind="stable")  # two sorted runs: linear time
        merged = merged[np.diff(merged, prepend=-1) > 0]
        old, new = np.searchsorted(merged, self._keys), np.searchsorted(merged, unique)
        sums = np.zeros((len(self._sums), len(merged)), np.float32)
        for row, before, values in zip(sums, self._sums, np.concatenate(terms, axis=1), strict=True):
            row[old] = before
            row[new] += sign * np.bincount(voxels, values, len(unique))
        self._keys = merged
        self._sums = sums

    def _terms(self, placed: Placed) -> tuple[Ints, Floats]:
        """The key of each of a keyframe's points, and what it adds to the sums."""
        keyframe = placed.keyframe
        rotation = placed.map_from_base[:3, :3]
        points = rotation @ keyframe.points.T + placed.map_from_base[:3, 3:]
        cells = np.floor(points / self._voxel)
        terms = np.zeros((len(self._sums), len(keyframe.points)), np.float32)
        terms[_COUNT] = 1.0
        terms[_HEIGHT] = heights_of(placed, points[2])
        terms[_OFFSET] = points - cells * self._voxel
        terms[_NORMAL] = rotation @ keyframe.normals.T
        if keyframe.colours is not None:
            terms[_COLOURED] = 1.0
            terms[_COLOUR] = keyframe.colours.T
        x, y, z = np.clip(cells + _AXIS_ORIGIN, 0, _AXIS_MASK).astype(np.int64)
        return (x << AXIS_BITS | y) << AXIS_BITS | z, terms

    def points(self, occupied: OccupiedVoxels | None) -> PointMap:
        """The mean of each voxel; with `occupied`, only of those on static things."""
        sums = self._sums
        counts = sums[_COUNT]
        shifts = AXIS_BITS * np.array([[2], [1], [0]])
        cells = ((self._keys >> shifts) & _AXIS_MASK) - _AXIS_ORIGIN
        points = cells.astype(np.float32) * np.float32(self._voxel) + sums[_OFFSET] / counts
        lengths = np.linalg.norm(sums[_NORMAL], axis=0)
        has_normal = lengths > MIN_NORMAL_LENGTH
        normals = sums[_NORMAL] / np.where(has_normal, lengths, np.inf)
        keep: Bools = np.ones(len(counts), bool)
        if occupied is not None and len(counts):
            keep = occupied.are_static(points.T, sums[_HEIGHT] / counts, np.where(has_normal, normals[2], np.nan))
        colours = None
        if len(sums) > _COLOURED:
            means = np.where(sums[_COLOURED] > 0.5, sums[_COLOUR] / np.maximum(sums[_COLOURED], 1.0), UNCOLOURED)
            colours = _rows(np.clip(means + 0.5, 0, 255).astype(np.uint8), keep)
        return PointMap(_rows(points, keep), _rows(normals, keep), counts[keep], colours)


def _rows(columns: np.ndarray, keep: Bools) -> np.ndarray:
    return np.ascontiguousarray(columns.compress(keep, axis=1).T)
