"""The point map: the mean of the keyframes' points in each voxel."""

import itertools
from dataclasses import dataclass

import numpy as np

from planeslam_ros import heap
from planeslam_ros.geometry.arrays import Bools, Bytes, Floats, Ints
from planeslam_ros.mapping.layers.evidence import heights_of
from planeslam_ros.mapping.layers.ledger import Changes, Placed
from planeslam_ros.mapping.layers.tiled_grid import TiledGrid

BATCH = 100_000  # points taken in at once, which bounds the memory of a rebuild
AXIS_BITS = 21  # of a voxel's key for each axis: 10 km at the finest spacing, either way from the origin
SLAB_BITS = 6  # of a voxel's x that lie within one slab: 3.2 m at 0.05 m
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
    """Sums over the points in each voxel. Sums let a keyframe that has moved be taken out again.

    They lie in slabs along x, each sorted by key, so that no step copies more than a slab.
    """

    def __init__(self, voxel: float) -> None:
        self._voxel = voxel
        self._clear()

    def _clear(self) -> None:
        self._slabs: dict[int, tuple[Ints, Floats]] = {}  # the keys, and the table of sums
        self._rows = _COLOURED

    def update(self, changes: Changes) -> None:
        """Apply the changes."""
        if changes.restart:
            self._clear()
        if self._rows == _COLOURED and any(placed.keyframe.colours is not None for placed in changes.fresh):
            self._rows = _COLOUR.stop
            for number, (keys, sums) in self._slabs.items():
                self._slabs[number] = keys, np.pad(sums, ((0, self._rows - _COLOURED), (0, 0)))
        for sign, group in ((-1, changes.stale), (1, changes.fresh)):
            batches = np.cumsum([len(placed.keyframe.points) for placed in group]) // BATCH
            for batch in np.unique(batches):
                self._add([group[index] for index in np.flatnonzero(batches == batch)], sign)

    def _add(self, batch: list[Placed], sign: int) -> None:
        keys, terms = zip(*map(self._terms, batch), strict=True)
        unique, voxels = np.unique(np.concatenate(keys), return_inverse=True)
        sums = np.zeros((self._rows, len(unique)), np.float32)
        for row in range(self._rows):
            sums[row] = sign * np.bincount(voxels, np.concatenate([each[row] for each in terms]), len(unique))
        numbers, starts = np.unique(unique >> (2 * AXIS_BITS + SLAB_BITS), return_index=True)
        for number, (start, end) in zip(numbers.tolist(), itertools.pairwise([*starts, len(unique)]), strict=True):
            self._add_to_slab(number, unique[start:end], sums[:, start:end])

    def _add_to_slab(self, number: int, keys: Ints, terms: Floats) -> None:
        old_keys, old_sums = self._slabs.pop(number, (keys[:0], terms[:, :0]))
        merged = np.concatenate((old_keys, keys))
        merged.sort(kind="stable")  # two sorted runs: linear time
        merged = merged[np.diff(merged, prepend=-1) > 0]
        old, new = np.searchsorted(merged, old_keys), np.searchsorted(merged, keys)
        sums = np.zeros((self._rows, len(merged)), np.float32)
        for row, before, values in zip(sums, old_sums, terms, strict=True):
            row[old] = before
            row[new] += values
        used = sums[_COUNT] > 0.5
        if used.all():
            self._slabs[number] = merged, sums
        elif used.any():
            self._slabs[number] = merged[used], sums.compress(used, axis=1)

    def _terms(self, placed: Placed) -> tuple[Ints, Floats]:
        """The key of each of a keyframe's points, and what it adds to the sums."""
        keyframe = placed.keyframe
        rotation = placed.map_from_base[:3, :3]
        points = rotation @ keyframe.points.T + placed.map_from_base[:3, 3:]
        cells = np.floor(points / self._voxel)
        terms = np.zeros((self._rows, len(keyframe.points)), np.float32)
        terms[_COUNT] = 1.0
        terms[_HEIGHT] = heights_of(placed, points[2])
        terms[_OFFSET] = points - cells * self._voxel
        terms[_NORMAL] = rotation @ keyframe.normals.T
        if keyframe.colours is not None:
            terms[_COLOURED] = 1.0
            terms[_COLOUR] = keyframe.colours.T
        x, y, z = np.clip(cells + _AXIS_ORIGIN, 0, _AXIS_MASK).astype(np.int64)
        return (x << AXIS_BITS | y) << AXIS_BITS | z, terms

    def points(self, occupied: TiledGrid | None, consume: bool = False) -> PointMap:
        """The mean of each voxel; with `occupied`, only of those on static things. `consume` frees the sums."""
        size = sum(len(keys) for keys, _ in self._slabs.values())
        points, normals = np.empty((size, 3), np.float32), np.empty((size, 3), np.float32)
        counts = np.empty(size, np.float32)
        colours = np.empty((size, 3), np.uint8) if self._rows > _COLOURED else None
        end = 0
        for number in sorted(self._slabs):
            keys, sums = self._slabs.pop(number) if consume else self._slabs[number]
            means, directions = self._means(keys, sums)
            keep: Bools = np.ones(len(keys), bool)
            if occupied is not None:
                normal_z = np.where(directions.any(0), directions[2], np.nan)
                keep = occupied.are_static(means.T, sums[_HEIGHT] / sums[_COUNT], normal_z)
            rows = slice(end, end + int(keep.sum()))
            points[rows], normals[rows], counts[rows] = means.T[keep], directions.T[keep], sums[_COUNT, keep]
            if colours is not None:
                colours[rows] = _colours(sums).T[keep]
            end = rows.stop
            if consume:
                heap.trim()
        return PointMap(points[:end], normals[:end], counts[:end], None if colours is None else colours[:end])

    def _means(self, keys: Ints, sums: Floats) -> tuple[Floats, Floats]:
        """(3, N) each voxel's point, and its unit normal or zeros."""
        shifts = AXIS_BITS * np.array([[2], [1], [0]])
        cells = ((keys >> shifts) & _AXIS_MASK) - _AXIS_ORIGIN
        points = cells.astype(np.float32) * np.float32(self._voxel) + sums[_OFFSET] / sums[_COUNT]
        lengths = np.linalg.norm(sums[_NORMAL], axis=0)
        return points, sums[_NORMAL] / np.where(lengths > MIN_NORMAL_LENGTH, lengths, np.inf)


def _colours(sums: Floats) -> Bytes:
    means = np.where(sums[_COLOURED] > 0.5, sums[_COLOUR] / np.maximum(sums[_COLOURED], 1.0), UNCOLOURED)
    return np.clip(means + 0.5, 0, 255).astype(np.uint8)
