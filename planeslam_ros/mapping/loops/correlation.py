"""Correlative scan matching: an exhaustive search for the fit of walls, seen from above, over x, y and heading.

Unlike a descriptor, the whole table of scores also shows every other place that fits as well.
"""

import math

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bytes, Floats, Ints, Pose
from planeslam_ros.mapping.loops.oriented_points import OrientedPoints

_SECTORS = 16  # of the direction that a wall faces: 22.5 degrees each, wider than a normal's noise
_MAX_CELLS = 2000  # along a side, which bounds the image to 64 MB; a larger map gets larger cells
_MAX_POINTS = 320  # of a query; the search's cost is in proportion, and its scores must fit in 16 bits
_MAX_WEIGHT = 8  # of a point that faces a rare way, against 1: a door jamb counts, but a stray normal does not decide
_MIN_PARALLEL_COSINE = 0.8  # 37 degrees; normals nearer than this face the same way, for that weight
_TABLE_ANGLE = math.pi / 6  # rad; one table holds the best of this range, so a symmetric room shows all its fits
_MIN_PEAK_SHARE = 0.75  # of the best score; a lower peak is no likely rival, and not worth ICP
_PEAK_RADIUS, _PEAK_ANGLE = 0.5, 0.25  # m and rad; nearer peaks are slopes of one, and ICP would merge them
_HEADING_STEP_CELLS = 1.5  # that a far point moves from one heading to the next: half the width of a wall's mark
_FAR_QUANTILE = 0.9  # of the points' ranges, which counts as far; the very farthest would make the step needlessly fine
_MIN_HEADING_STEP, _MAX_HEADING_STEP = 0.02, 0.08  # rad; a finer step costs too much, a coarser one starts ICP askew


class WallImage:
    """For each way that a wall can face, an image that is 2 on such walls and 1 beside them."""

    def __init__(self, walls: OrientedPoints, cell: float) -> None:
        if len(walls):
            extent = float(np.ptp(walls.points[:, :2], axis=0).max())
            cell = max(cell, extent / _MAX_CELLS)
        self.cell = cell
        cells = np.rint(walls.points[:, :2] / cell).astype(np.int64)
        self.corner = cells.min(0) - 1 if len(cells) else np.zeros(2, np.int64)
        x, y = (cells - self.corner).T
        marks = np.zeros((_SECTORS, x.max(initial=0) + 2, y.max(initial=0) + 2), np.uint8)
        lower = np.floor(_facing(walls) * _SECTORS / math.tau).astype(np.int64)
        marks[lower % _SECTORS, x, y] = marks[(lower + 1) % _SECTORS, x, y] = 1
        beside = marks | np.roll(marks, 1, 1) | np.roll(marks, -1, 1)
        self.layers = marks + (beside | np.roll(beside, 1, 2) | np.roll(beside, -1, 2))

    def search(self, walls: OrientedPoints, centre: Floats, distance: float, angle: float, limit: int) -> list[Pose]:
        """The best distinct `image_from_walls` within a distance of `centre` and an angle of no turn, best first."""
        points, facing, weights = _outline(walls, self.cell)
        middle = centre[:2] / self.cell - self.corner
        reach = distance / self.cell
        low = np.clip(np.floor(middle - reach), 0, self.layers.shape[1:]).astype(np.int64)
        high = np.clip(np.ceil(middle + reach) + 1, 0, self.layers.shape[1:]).astype(np.int64)
        if not len(points) or (high <= low).any():
            return []
        far = max(np.quantile(np.hypot(*points.T), _FAR_QUANTILE), 1.0)
        step = float(np.clip(_HEADING_STEP_CELLS / far, _MIN_HEADING_STEP, _MAX_HEADING_STEP))
        count = math.ceil(min(angle, math.pi) / step)
        headings = np.arange(-count, count + 1) * step
        x, y = np.ogrid[low[0] : high[0], low[1] : high[1]]
        # Of equal scores, as along a bare corridor, the one nearest the centre wins.
        nearness = 1 / (2 + np.hypot(x - middle[0], y - middle[1]))
        peaks = []
        for part in np.array_split(headings, math.ceil(len(headings) * step / _TABLE_ANGLE)):
            scores, best = _correlate(self.layers, points, facing, weights, part, low, high)
            for score, place in _peaks(scores + nearness, round(_PEAK_RADIUS / self.cell), limit):
                position = (low + place + self.corner) * self.cell
                peaks.append((score, *position, part[best[place]]))
        return [
            pose.make(pose.exp(np.array([0, 0, t])), np.array([x, y, centre[2]])) for x, y, t in _distinct(peaks, limit)
        ]


def _facing(walls: OrientedPoints) -> Floats:
    return np.arctan2(walls.normals[:, 1], walls.normals[:, 0]).astype(float)


def _outline(walls: OrientedPoints, cell: float) -> tuple[Floats, Floats, Ints]:
    """The walls flattened and thinned: positions in cells, the angles that they face, and weights."""
    flat = walls.outline(cell).sample(_MAX_POINTS)
    alike = (np.abs(flat.normals @ flat.normals.T) > _MIN_PARALLEL_COSINE).sum(1)
    weights = np.clip(np.rint(alike.max(initial=1) / np.maximum(alike, 1)), 1, _MAX_WEIGHT).astype(np.uint16)
    return flat.points[:, :2].astype(float) / cell, _facing(flat), weights


def _peaks(scores: Floats, radius: int, limit: int) -> list[tuple[float, tuple[int, int]]]:
    peaks: list[tuple[float, tuple[int, int]]] = []
    for _ in range(limit):
        x, y = divmod(int(scores.argmax()), scores.shape[1])
        min_score = _MIN_PEAK_SHARE * peaks[0][0] if peaks else 1
        if scores[x, y] < min_score:
            break
        peaks.append((float(scores[x, y]), (x, y)))
        scores[max(x - radius, 0) : x + radius + 1, max(y - radius, 0) : y + radius + 1] = 0
    return peaks


def _distinct(peaks: list[tuple[float, ...]], limit: int) -> list[tuple[float, float, float]]:
    kept: list[tuple[float, float, float]] = []
    peaks.sort(reverse=True)
    for score, x, y, heading in peaks:
        repeats = any(
            math.hypot(x - a, y - b) < _PEAK_RADIUS and abs(math.remainder(heading - c, math.tau)) < _PEAK_ANGLE
            for a, b, c in kept
        )
        if score >= _MIN_PEAK_SHARE * peaks[0][0] and not repeats:
            kept.append((x, y, heading))
    return kept[:limit]


@kernel
def _correlate(
    layers: Bytes, points: Floats, facing: Floats, weights: Ints, headings: Floats, low: Ints, high: Ints
) -> tuple[Ints, Ints]:
    """For each shift from `low` up to `high`, the best weighted sum of the layers under the points, and its heading."""
    rows, columns = high[0] - low[0], high[1] - low[1]
    best = np.zeros((rows, columns), np.uint16)
    best_heading = np.zeros((rows, columns), np.int32)
    for h in range(len(headings)):
        cosine, sine = math.cos(headings[h]), math.sin(headings[h])
        scores = np.zeros((rows, columns), np.uint16)
        for i in range(len(points)):
            layer = layers[math.floor((facing[i] + headings[h]) * _SECTORS / math.tau + 0.5) % _SECTORS]
            x = math.floor(cosine * points[i, 0] - sine * points[i, 1] + 0.5) + low[0]
            y = math.floor(sine * points[i, 0] + cosine * points[i, 1] + 0.5) + low[1]
            first, last = max(0, -y), min(columns, layer.shape[1] - y)
            weight = weights[i]
            if first < last:
                for row in range(max(0, -x), min(rows, layer.shape[0] - x)):
                    sums = scores[row, first:last]
                    marks = layer[x + row, y + first : y + last]
                    for column in range(len(sums)):
                        sums[column] += weight * marks[column]
        for row in range(rows):
            for column in range(columns):
                if scores[row, column] > best[row, column]:
                    best[row, column] = scores[row, column]
                    best_heading[row, column] = h
    return best, best_heading
