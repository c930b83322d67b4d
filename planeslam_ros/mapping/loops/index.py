"""Finds the keyframes near a place without looking at the others."""

import itertools
import math

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.graph import PoseGraph

_CELL = 4.0  # m, about a search's radius, so that a search reads few cells; it affects speed only


class PlaceIndex:
    """A hash grid over the keyframes that have points. It follows the graph as that grows and moves."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._cells: dict[tuple[int, int], list[int]] = {}
        self._count = 0
        self._revision = graph.revision

    def near(self, position: Floats, radius: float, island: int, before: int) -> list[int]:
        """The island's keyframes below `before` that have points and lie within the radius horizontally, in order."""
        self._catch_up(before)
        graph = self._graph
        spans = (range(_cell(value - radius), _cell(value + radius) + 1) for value in position[:2])
        candidates = [
            k
            for cell in itertools.product(*spans)
            for k in self._cells.get((cell[0], cell[1]), ())
            if k < before and graph.islands[k] == island and len(graph.keyframes[k].points)
        ]
        distances = np.linalg.norm(graph.poses[candidates, :2, 3] - position[:2], axis=1)
        return sorted(itertools.compress(candidates, distances <= radius))

    def _catch_up(self, count: int) -> None:
        graph = self._graph
        if self._revision != graph.revision:
            self._cells = {}
            self._count = 0
            self._revision = graph.revision
        for k in range(self._count, count):
            if len(graph.keyframes[k].points):
                self._cells.setdefault((_cell(graph.poses[k, 0, 3]), _cell(graph.poses[k, 1, 3])), []).append(k)
        self._count = max(self._count, count)


def _cell(coordinate: float) -> int:
    return math.floor(coordinate / _CELL)
