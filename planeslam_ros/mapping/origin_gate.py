"""The uncertainty of the newest keyframe against the map's origin, at a cost that does not grow with the map."""

import heapq
import math

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.graph import MAIN, PoseGraph
from planeslam_ros.mapping.uncertainty import SearchGate, covariances_at_origin, edge_cost, gate_at

_CHANGING_KEYFRAMES = 50  # the newest, whose links and poses still change, so that their sums are not kept


class OriginGate:
    """Keeps the tree of least uncertain paths from the origin, or from the stored map, as the graph grows."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._clear()

    def _clear(self) -> None:
        self._revision = self._graph.revision
        roots = max(self._graph.inherited, MAIN + 1)
        self._costs = [0.0] * roots
        self._parents: dict[int, int] = {}
        self._sums: dict[int, Floats] = {}  # of `covariances_at_origin`, along the path to a keyframe

    def of_newest(self) -> SearchGate:
        """The gate of the graph's newest keyframe."""
        graph = self._graph
        if self._revision != graph.revision:
            self._clear()
        self._grow()
        newest = len(graph) - 1
        return gate_at(graph.poses[newest, :3, 3] if len(graph) else np.zeros(3), self._sum_to(newest))

    def _grow(self) -> None:
        """Dijkstra's search, from the new keyframes' neighbours as far as any path gets better."""
        graph, costs = self._graph, self._costs
        new = range(len(costs), len(graph))
        known = {edge.first for k in new for edge in graph.edges_at(k) if edge.first < new.start}
        queue = sorted((costs[k], k) for k in known)
        costs += [math.inf] * len(new)
        while queue:
            cost, k = heapq.heappop(queue)
            if cost > costs[k]:
                continue
            for edge in graph.edges_at(k):
                if (onward := cost + edge_cost(graph, edge)) < costs[other := edge.other_end(k)]:
                    costs[other] = onward
                    self._parents[other] = k
                    self._sums.pop(other, None)
                    heapq.heappush(queue, (onward, other))

    def _sum_to(self, k: int) -> Floats:
        path = []
        while k in self._parents and k not in self._sums:
            path.append(k)
            k = self._parents[k]
        known = self._sums.get(k, np.zeros((2, 6, 6)))
        if not path:
            return known
        path.reverse()
        sums = known + covariances_at_origin(self._graph, [self._edge_into(k) for k in path]).cumsum(0)
        is_final = np.maximum.accumulate(path) < len(self._graph) - _CHANGING_KEYFRAMES
        if count := int(is_final.sum()):
            self._sums.update({path[step]: sums[step].copy() for step in range(count - 1, -1, -_CHANGING_KEYFRAMES)})
        return sums[-1]

    def _edge_into(self, k: int) -> Edge:
        edges = (edge for edge in self._graph.edges_at(k) if edge.other_end(k) == self._parents[k])
        return min(edges, key=lambda edge: edge_cost(self._graph, edge))
