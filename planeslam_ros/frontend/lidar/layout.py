"""How a lidar's points are arranged: its rings, its azimuth step and its direction of turn, all read from the data."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints

MAX_COLUMNS = 900  # in a turn, 0.4 degrees each; finer steps cost time and are averaged
MIN_COLUMNS = 16  # so that even a degenerate cloud gives a grid
COLUMN_WIDTH = 1.05  # firing steps; a little over one, so that no cell falls between two firings
MIN_AZIMUTH_STEP = 1e-5  # rad; nearer returns in one row are echoes of one firing
ROW_OFFSET = 10.0  # rad added to the azimuth for each row: over a turn, so that one sort orders all rows
MIN_RINGS = 4  # fewer are no mesh, since a tangent across the rings needs three
MAX_RINGS = 128  # as many as common spinning lidars have; a larger ring number is not trusted
MIN_RING_POINTS = 10  # a smaller cluster of elevations is stray returns
MIN_RING_GAP = np.radians(0.12)  # between elevations of different rings; less splits a ring, and more joins dense ones
DEFAULT_ROW_STEP = np.radians(1.0)  # height of a row where the points form no rings; lower rows would be mostly holes
MAX_RING_SPREAD = 2 * DEFAULT_ROW_STEP  # a cluster of elevations that is higher is no single ring
MIN_ROW_STEP = 1e-3  # rad; it is divided by
TIE_BREAK = 1e-7  # rad, so that rings with equal elevations keep the order of their numbers
MIN_ORDER = 0.9  # the mean sign of the azimuth steps, for points in firing order; shuffled points give about 0


@dataclass(frozen=True, eq=False)
class Layout:
    """The grid that a lidar's sweeps fill.

    Attributes:
        borders: the elevations between rows, rising, in radians.
        rows_of_rings: the row of each ring number; empty if rows go by elevation.
        row_step: the typical angle from row to row.
        columns: cells in a turn.
        turn: 1 if the sensor turns anticlockwise, -1 if clockwise, 0 if the order of its points does not tell.
    """

    borders: Floats
    rows_of_rings: Ints
    row_step: float
    columns: int
    turn: int

    @classmethod
    def of(cls, points: Floats, rings: Ints | None) -> "Layout":
        """The layout of a sweep's valid points."""
        elevations = _elevations(points)
        if rings is not None and rings.min() >= 0 and MIN_RINGS - 1 <= rings.max() < MAX_RINGS:
            counts = np.bincount(rings)
            centres = _fill_in(np.bincount(rings, elevations) / np.maximum(counts, 1), counts > 0)
            rows_of_rings = np.argsort(np.argsort(centres)).astype(np.int32)
            centres = np.sort(centres)
        else:
            centres = _ring_elevations(elevations)
            rows_of_rings = np.zeros(0, np.int32)
        borders = (centres[1:] + centres[:-1]) / 2
        rows = np.searchsorted(borders, elevations) if rings is None or not len(rows_of_rings) else rows_of_rings[rings]
        azimuths = np.arctan2(points[:, 1], points[:, 0]).astype(float)
        row_step = max(float(np.median(np.diff(centres))), MIN_ROW_STEP)
        return cls(borders, rows_of_rings, row_step, _columns(azimuths, rows), _turn(azimuths, rows))

    def rows(self, points: Floats, rings: Ints | None) -> Ints:
        """The row of every point; -1 for a ring number that this layout has not met."""
        if rings is None or not len(self.rows_of_rings):
            return np.searchsorted(self.borders, _elevations(points)).astype(np.int32)
        return _looked_up(np.require(rings, np.int32, ("C", "W")), self.rows_of_rings)


@kernel
def _looked_up(rings: Ints, rows_of_rings: Ints) -> Ints:
    rows = np.empty(len(rings), np.int32)
    for i in range(len(rings)):
        ring = np.uint32(rings[i])  # a negative one is then past the last
        rows[i] = rows_of_rings[ring] if ring < len(rows_of_rings) else -1
    return rows


def _turn(azimuths: Floats, rows: Ints) -> int:
    """Which way the azimuth goes from point to point within the rows; 0 if it keeps to neither."""
    steps = (np.diff(azimuths[np.argsort(rows, kind="stable")]) + np.pi) % (2 * np.pi) - np.pi
    mean_sign = np.sign(steps[steps != 0]).mean() if steps.any() else 0.0
    return int(np.sign(mean_sign)) if abs(mean_sign) > MIN_ORDER else 0


def _columns(azimuths: Floats, rows: Ints) -> int:
    """How many cells a turn has, by the median step between neighbours in a row."""
    steps = np.diff(np.sort(azimuths + ROW_OFFSET * rows))
    steps = steps[steps > MIN_AZIMUTH_STEP]
    if not len(steps):
        return MIN_COLUMNS
    return int(np.clip(2 * np.pi / (COLUMN_WIDTH * np.median(steps)), MIN_COLUMNS, MAX_COLUMNS))


def _elevations(points: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))


def _fill_in(centres: Floats, seen: Bools) -> Floats:
    """Rings that had no return take their place between their neighbours by number."""
    numbers = np.arange(len(centres))
    return np.interp(numbers, numbers[seen], centres[seen]) + np.linspace(0.0, TIE_BREAK, len(centres))


def _ring_elevations(elevations: Floats) -> Floats:
    """The centres of the clusters of elevation; or even rows, if there are no clusters."""
    ordered = np.sort(elevations)
    clusters = np.split(ordered, np.flatnonzero(np.diff(ordered) > MIN_RING_GAP) + 1)
    rings = [cluster for cluster in clusters if len(cluster) >= MIN_RING_POINTS]
    if MIN_RINGS <= len(rings) <= MAX_RINGS and max(np.ptp(ring) for ring in rings) < MAX_RING_SPREAD:
        return np.array([ring.mean() for ring in rings])
    return np.linspace(ordered[0], ordered[-1], int(np.clip(np.ptp(ordered) / DEFAULT_ROW_STEP, MIN_RINGS, MAX_RINGS)))
