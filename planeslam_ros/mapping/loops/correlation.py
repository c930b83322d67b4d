"""Exhaustive matching of walls, seen from above, over x, y and heading.

Unlike a descriptor, the whole table of scores also shows every other place that fits as well.
"""

import math

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bytes, Floats, Ints, Pose
from planeslam_ros.mapping.loops.submap import Cloud

_SECTORS = 16  # of the direction that a wall faces
_MOST_CELLS = 2000  # along a side; a larger map gets larger cells
_MOST_POINTS = 320
_HEAVIEST = 8  # the weight of a wall point that faces a rare way; common ones have 1
_HEADINGS_A_TABLE = math.pi / 6  # one table holds the best of this range, so a symmetric room shows all its fits
_RUNNER_UP = 0.75  # the least score of a peak, as a share of the best
_PEAK_RADIUS = 0.5  # metres
_PEAK_ANGLE = 0.25  # radians


class WallImage:
    """For each way that a wall can face, an image that is 2 on such walls and 1 beside them."""

    def __init__(self, walls: Cloud, cell: float) -> None:
        self.cell = cell = max(
            cell, float(np.ptp(walls.points[:, :2], axis=0).max()) / _MOST_CELLS if len(walls) else 0
        )
        cells = np.rint(walls.points[:, :2] / cell).astype(np.int64)
        self.corner = cells.min(0) - 1 if len(cells) else np.zeros(2, np.int64)
        x, y = (cells - self.corner).T
        marks = np.zeros((_SECTORS, x.max(initial=0) + 2, y.max(initial=0) + 2), np.uint8)
        lower = np.floor(_facing(walls) * _SECTORS / math.tau).astype(np.int64)
        marks[lower % _SECTORS, x, y] = marks[(lower + 1) % _SECTORS, x, y] = 1
        beside = marks | np.roll(marks, 1, 1) | np.roll(marks, -1, 1)
        self.layers = marks + (beside | np.roll(beside, 1, 2) | np.roll(beside, -1, 2))

    def search(self, walls: Cloud, centre: Floats, distance: float, angle: float, most: int) -> list[Pose]:
        """The best distinct `image_from_walls` within a distance of `centre` and an angle of no turn, best first."""
        points, facing, weights = _outline(walls, self.cell)
        middle, reach = centre[:2] / self.cell - self.corner, distance / self.cell
        low = np.clip(np.floor(middle - reach), 0, self.layers.shape[1:]).astype(np.int64)
        high = np.clip(np.ceil(middle + reach) + 1, 0, self.layers.shape[1:]).astype(np.int64)
        if not len(points) or (high <= low).any():
            return []
        step = float(np.clip(1.5 / max(np.quantile(np.hypot(*points.T), 0.9), 1.0), 0.02, 0.08))
        count = math.ceil(min(angle, math.pi) / step)
        headings = np.arange(-count, count + 1) * step
        x, y = np.ogrid[low[0] : high[0], low[1] : high[1]]
        # Of equal scores, as along a bare corridor, the one nearest the centre wins.
        nearness = 1 / (2 + np.hypot(x - middle[0], y - middle[1]))
        peaks = []
        for part in np.array_split(headings, math.ceil(len(headings) * step / _HEADINGS_A_TABLE)):
            scores, best = _correlate(self.layers, points, facing, weights, part, low, high)
            peaks += [
                (score, *((low + place + self.corner) * self.cell), part[best[place]])
                for score, place in _peaks(scores + nearness, round(_PEAK_RADIUS / self.cell), most)
            ]
        return [
            pose.make(pose.exp(np.array([0, 0, t])), np.array([x, y, centre[2]])) for x, y, t in _distinct(peaks, most)
        ]


def _facing(walls: Cloud) -> Floats:
    return np.arctan2(walls.normals[:, 1], walls.normals[:, 0]).astype(float)


def _outline(walls: Cloud, cell: float) -> tuple[Floats, Floats, Ints]:
    """The walls flattened and thinned: positions in cells, the angles that they face, and weights."""
    flat = walls.outline(cell).sample(_MOST_POINTS)
    alike = (np.abs(flat.normals @ flat.normals.T) > 0.8).sum(1)
    weights = np.clip(np.rint(alike.max(initial=1) / np.maximum(alike, 1)), 1, _HEAVIEST).astype(np.uint16)
    return flat.points[:, :2].astype(float) / cell, _facing(flat), weights


def _peaks(scores: Floats, radius: int, most: int) -> list[tuple[float, tuple[int, int]]]:
    peaks: list[tuple[float, tuple[int, int]]] = []
    for _ in range(most):
        x, y = divmod(int(scores.argmax()), scores.shape[1])
        if scores[x, y] < (_RUNNER_UP * peaks[0][0] if peaks else 1):
            break
        peaks.append((float(scores[x, y]), (x, y)))
        scores[max(x - radius, 0) : x + radius + 1, max(y - radius, 0) : y + radius + 1] = 0
    return peaks


def _distinct(peaks: list[tuple[float, ...]], most: int) -> list[tuple[float, float, float]]:
    kept: list[tuple[float, float, float]] = []
    peaks.sort(reverse=True)
    for score, x, y, heading in peaks:
        if score >= _RUNNER_UP * peaks[0][0] and not any(
            math.hypot(x - a, y - b) < _PEAK_RADIUS and abs(math.remainder(heading - c, math.tau)) < _PEAK_ANGLE
            for a, b, c in kept
        ):
            kept.append((x, y, heading))
    return kept[:most]


@kernel
def _correlate(
    layers: Bytes, points: Floats, facing: Floats, weights: Ints, headings: Floats, low: Ints, high: Ints
) -> tuple[Ints, Ints]:
    """For each shift from `low` up to `high`, the best weighted sum of the layers under the points, and its heading."""
    rows, columns = high[0] - low[0], high[1] - low[1]
    best, best_heading = np.zeros((rows, columns), np.uint16), np.zeros((rows, columns), np.int32)
    for h in range(len(headings)):
        cosine, sine = math.cos(headings[h]), math.sin(headings[h])
        scores = np.zeros((rows, columns), np.uint16)
        for i in range(len(points)):
            layer = layers[math.floor((facing[i] + headings[h]) * _SECTORS / math.tau + 0.5) % _SECTORS]
            x = math.floor(cosine * points[i, 0] - sine * points[i, 1] + 0.5) + low[0]
            y = math.floor(sine * points[i, 0] + cosine * points[i, 1] + 0.5) + low[1]
            first, last, weight = max(0, -y), min(columns, layer.shape[1] - y), weights[i]
            if first < last:
                for row in range(max(0, -x), min(rows, layer.shape[0] - x)):
                    sums, marks = scores[row, first:last], layer[x + row, y + first : y + last]
                    for column in range(len(sums)):
                        sums[column] += weight * marks[column]
        for row in range(rows):
            for column in range(columns):
                if scores[row, column] > best[row, column]:
                    best[row, column], best_heading[row, column] = scores[row, column], h
    return best, best_heading
