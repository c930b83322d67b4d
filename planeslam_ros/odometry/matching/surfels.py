"""Surfels, which are points with normals, in a spatial hash: for finding the nearest one that faces the same way."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import Real, kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose

AGREEING_COSINE = 0.8  # normals more than 37 degrees apart belong to different surfaces
MIN_BUCKETS = 16  # a power of two, as every size of the hash is


class Surfels:
    """A fixed set of surfels. Searches are quickest when they reach about as far as `cell` metres."""

    def __init__(self, points: Floats, normals: Floats, cell: float) -> None:
        self.points, self.normals = as_rows(points), as_rows(normals)
        self.cell = float(cell)
        self._starts, self._order, self._table = _index(self.points, self.normals, self.cell)

    def __len__(self) -> int:
        return len(self.points)

    def nearest(self, points: Floats, normals: Floats, map_from_points: Pose, radius: float) -> Ints:
        """For each point, the index of the nearest surfel within the radius whose normal agrees; else -1."""
        contiguous = np.ascontiguousarray(map_from_points, np.float64)
        table = self._starts, self._order, self._table
        return _nearest(*table, self.cell, as_rows(points), as_rows(normals), contiguous, float(radius))


@dataclass(frozen=True, eq=False)
class MovedSurfels:
    """Surfels whose owners have moved a little since the hash was built. The search ignores that; the residuals do not.

    Attributes:
        owners: (N,) each surfel's index into `motions`.
        motions: (K, 4, 4).
        unproven: (N,) which may be on something that moves, if that is asked.
    """

    surfels: Surfels
    owners: Ints
    motions: Floats
    unproven: Bools | None = None

    @classmethod
    def unmoved(cls, surfels: Surfels) -> "MovedSurfels":
        """Of one owner that stands still."""
        return cls(surfels, np.zeros(len(surfels), np.int32), np.eye(4)[None])


def as_rows(values: Floats) -> Floats:
    """The array as the kernels take it."""
    ready = values.dtype == np.float32 and values.flags.c_contiguous and values.flags.writeable
    return values if ready else np.array(values, np.float32, order="C")


@kernel
def _bucket(i: int, j: int, k: int, buckets: int) -> int:
    """The spatial hash of Teschner et al. 2003, with its three primes."""
    return (i * 73856093 ^ j * 19349663 ^ k * 83492791) & buckets - 1


@kernel
def _index(points: Floats, normals: Floats, cell: float) -> tuple[Ints, Ints, Floats]:
    """The surfels sorted by bucket. Cells may share a bucket, since every distance is checked."""
    buckets = MIN_BUCKETS
    while buckets < len(points):
        buckets *= 2
    homes, starts = np.empty(len(points), np.int32), np.zeros(buckets + 1, np.int32)
    for n in range(len(points)):
        x = np.floor(points[n, 0] / cell + 0.5)
        y = np.floor(points[n, 1] / cell + 0.5)
        z = np.floor(points[n, 2] / cell + 0.5)
        homes[n] = _bucket(int(x), int(y), int(z), buckets)
        starts[homes[n]] += 1
    for bucket in range(buckets):
        starts[bucket + 1] += starts[bucket]
    order, table = np.empty(len(points), np.int32), np.empty((len(points), 6), np.float32)
    for n in range(len(points)):
        starts[homes[n]] -= 1
        order[starts[homes[n]]] = n
        for axis in range(3):
            table[starts[homes[n]], axis] = points[n, axis]
            table[starts[homes[n]], 3 + axis] = normals[n, axis]
    return starts, order, table


@kernel
def _nearest(
    starts: Ints, order: Ints, table: Floats, cell: float, points: Floats, normals: Floats, pose: Pose, radius: float
) -> Ints:
    """See `Surfels.nearest`. Cells are visited from the nearest outwards, so that the search can stop early."""
    nearest = np.full(len(points), -1, np.int32)
    point, normal = np.empty(3, np.float32), np.empty(3, np.float32)
    home, inside = np.empty(3, np.int64), np.empty(3, np.float32)
    span = 2 * int(np.ceil(radius / cell)) + 1
    for n in range(len(points)):
        for a in range(3):
            point[a] = pose[a, 0] * points[n, 0] + pose[a, 1] * points[n, 1] + pose[a, 2] * points[n, 2] + pose[a, 3]
            normal[a] = pose[a, 0] * normals[n, 0] + pose[a, 1] * normals[n, 1] + pose[a, 2] * normals[n, 2]
            home[a] = int(np.floor(point[a] / cell + 0.5))
            inside[a] = point[a] / cell - home[a]
        x, y, z, nx, ny, nz = point[0], point[1], point[2], normal[0], normal[1], normal[2]
        if nx == 0 and ny == 0 and nz == 0:
            continue
        best_square, best_row = np.float32(radius * radius), np.int64(-1)
        for step_x in range(span):
            i, gap_x = _neighbour(step_x, inside[0], cell)
            if not gap_x < best_square:
                break
            for step_y in range(span):
                j, gap_y = _neighbour(step_y, inside[1], cell)
                if not gap_x + gap_y < best_square:
                    break
                for step_z in range(span):
                    k, gap_z = _neighbour(step_z, inside[2], cell)
                    if not gap_x + gap_y + gap_z < best_square:
                        break
                    at = _bucket(home[0] + i, home[1] + j, home[2] + k, len(starts) - 1)
                    for m in range(np.uint64(starts[at]), np.uint64(starts[at + 1])):  # without a branch
                        square = (table[m, 0] - x) ** 2 + (table[m, 1] - y) ** 2 + (table[m, 2] - z) ** 2
                        cosine = table[m, 3] * nx + table[m, 4] * ny + table[m, 5] * nz
                        square = square if cosine > np.float32(AGREEING_COSINE) else np.float32(np.inf)
                        best_row = np.int64(m) if square < best_square else best_row
                        best_square = square if square < best_square else best_square
        if best_row >= 0:
            nearest[n] = order[best_row]
    return nearest


@kernel
def _neighbour(step: int, inside: Real, cell: float) -> tuple[int, Real]:
    """Along one axis, the next nearest cell to a place so far from its own cell's middle; and the squared gap to it."""
    offset = (step + 1) >> 1 if step & 1 else -(step >> 1)
    gap = max(abs(np.float32(offset) - abs(inside)) - np.float32(0.5), np.float32(0)) * np.float32(cell)
    return offset if inside > 0 else -offset, gap * gap
