"""A part of an occupancy grid, for work on its cells in metres."""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.grid import OCCUPIED, Grid

TOUCH = 0.1  # m; a place this near to open cells opens on to them, though its own cell may be a riser's


def nearest_cells(grid: Grid, places: Floats) -> tuple[Ints, Ints]:
    """The rows and the columns of the cells that are nearest to (N, 2) places."""
    columns, rows = np.clip((places - grid.origin) // grid.resolution, 0, np.array(grid.cells.shape[::-1]) - 1).T
    return rows.astype(int), columns.astype(int)


class GridWindow:
    """The cells within `margin` metres of the box round (N, 2) places.

    Attributes:
        crop: their rows and columns in the grid.
    """

    def __init__(self, grid: Grid, places: Floats, margin: float) -> None:
        self._resolution = grid.resolution
        self._bounds = np.array([places.min(0) - margin, places.max(0) + margin])
        (bottom, top), (left, right) = nearest_cells(grid, self._bounds)
        self.crop = np.s_[bottom : top + 1, left : right + 1]
        self._corner = np.array(grid.origin) + np.array([left, bottom]) * grid.resolution
        self._is_open = grid.cells[self.crop] != OCCUPIED

    def is_near(self, place: Floats, metres: float) -> bool:
        """Whether a place is no farther from it along either axis."""
        return bool((np.abs(place - np.clip(place, *self._bounds)) < metres).all())

    def marked(self, places: Floats) -> Bools:
        """The cells that hold any of (N, 2) places."""
        marks = np.zeros_like(self._is_open)
        cells = ((places - self._corner) // self._resolution).astype(int)[:, ::-1]
        marks[tuple(cells[((cells >= 0) & (cells < marks.shape)).all(1)].T)] = True
        return marks

    def grown(self, cells: Bools, metres: float) -> Bools:
        """The cells and those within so many metres of them along both axes, but at least their neighbours."""
        return ndimage.maximum_filter(cells, 2 * max(round(metres / self._resolution), 1) + 1)

    def nearer_to(self, places: Floats, others: Floats, reach: float) -> Bools:
        """The cells within reach of `places` that are nearer to them than to `others`, and not behind an obstacle."""
        marks = self.marked(places)
        if not marks.any():
            return marks
        cells = np.argwhere(self.grown(marks, reach) & self._is_open)
        middles = self._corner + (cells[:, ::-1] + 0.5) * self._resolution
        to_places, to_others = (
            cKDTree(each).query(middles, distance_upper_bound=reach)[0] for each in (places, others)
        )
        near = np.zeros_like(marks)
        near[tuple(cells[to_places < to_others].T)] = True
        pieces, count = ndimage.label(near)
        is_touched = np.bincount(pieces[self.grown(marks, TOUCH)], minlength=count + 1) > 0
        return near & is_touched[pieces]
