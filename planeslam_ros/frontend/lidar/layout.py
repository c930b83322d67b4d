"""How a lidar's points are arranged: its rings, its azimuth step and its direction of turn, all read from the data."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats, Ints

FINEST_COLUMNS = 900  # a turn; finer steps are averaged
MOST_RINGS = 128
RING_GAP = np.radians(0.12)  # elevations that lie farther apart belong to different rings
LOOSE_ROW = np.radians(1.0)  # height of a row where the points form no rings
ORDERED = 0.9  # share of the steps that must go one way for points to count as being in firing order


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
        if rings is not None and rings.min() >= 0 and 3 <= rings.max() < MOST_RINGS:
            counts = np.bincount(rings)
            centres = _fill_in(np.bincount(rings, elevations) / np.maximum(counts, 1), counts > 0)
            rows_of_rings = np.argsort(np.argsort(centres)).astype(np.int32)
            centres = np.sort(centres)
        else:
            centres, rows_of_rings = _ring_elevations(elevations), np.zeros(0, np.int32)
        borders = (centres[1:] + centres[:-1]) / 2
        rows = np.searchsorted(borders, elevations) if rings is None or not len(rows_of_rings) else rows_of_rings[rings]
        azimuths = np.arctan2(points[:, 1], points[:, 0]).astype(float)
        fired = (np.diff(azimuths[np.argsort(rows, kind="stable")]) + np.pi) % (2 * np.pi) - np.pi
        lean = np.sign(fired[fired != 0]).mean() if fired.any() else 0.0
        steps = np.diff(np.sort(azimuths + 10.0 * rows))
        step = np.median(steps[steps > 1e-5]) if (steps > 1e-5).any() else 1.0
        columns = int(np.clip(2 * np.pi / (1.05 * step), 16, FINEST_COLUMNS))  # no cell falls between two firings
        row_step = max(float(np.median(np.diff(centres))), 1e-3)
        return cls(borders, rows_of_rings, row_step, columns, int(np.sign(lean)) if abs(lean) > ORDERED else 0)

    def rows(self, points: Floats, rings: Ints | None) -> Ints:
        """The row of every point; -1 for a ring number that this layout has not met."""
        if rings is None or not len(self.rows_of_rings):
            return np.searchsorted(self.borders, _elevations(points)).astype(np.int32)
        return np.concatenate(([-1], self.rows_of_rings, [-1]), dtype=np.int32).take(rings + 1, mode="clip")


def _elevations(points: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))


def _fill_in(centres: Floats, seen: Bools) -> Floats:
    """Rings that had no return take their place between their neighbours by number."""
    numbers = np.arange(len(centres))
    return np.interp(numbers, numbers[seen], centres[seen]) + np.linspace(0.0, 1e-7, len(centres))


def _ring_elevations(elevations: Floats) -> Floats:
    """The centres of the clusters of elevation; or even rows, if there are no clusters."""
    ordered = np.sort(elevations)
    clusters = np.split(ordered, np.flatnonzero(np.diff(ordered) > RING_GAP) + 1)
    rings = [cluster for cluster in clusters if len(cluster) >= 10]
    if 4 <= len(rings) <= MOST_RINGS and max(np.ptp(ring) for ring in rings) < 2 * LOOSE_ROW:
        return np.array([ring.mean() for ring in rings])
    return np.linspace(ordered[0], ordered[-1], int(np.clip(np.ptp(ordered) / LOOSE_ROW, 4, MOST_RINGS)))
