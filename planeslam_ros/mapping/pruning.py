"""Chooses the keyframes that leave the pose graph, so that its size follows the area mapped and not the hours.

A keyframe without points is worth only its edges. It stays while it is recent, or if it lies on a short cut between
keyframes that stay, as on the pass that first closed a loop. So what remains is a greedy spanner of the graph
(Althoefer et al. 1993), with the short cuts found between Voronoi cells (Mehlhorn 1988). No edge is made up, and none
counts twice.
"""

import heapq
from collections.abc import Collection
from dataclasses import dataclass

from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.graph import MAIN, PoseGraph

KEPT_WITHOUT_POINTS = 1000
"""The newest such keyframes all stay: some 500 m of revisits, whose closures still average the map's errors."""

_MAX_STRETCH = 3  # how many times longer than a short cut the way round may be, for the short cut to go
_MAX_FIRM_VARIANCE = 1.0  # m^2 of `Edge.lever_variance`; an edge with more leaves a direction free
_LOOSE_EDGE_LENGTH = 10  # in firm edges; firm short cuts win, yet a loop that only a loose one closes is kept


@dataclass(frozen=True)
class _Nearest:
    """A keyframe's nearest among those that must stay, and its neighbour on the way there."""

    length: int
    anchor: int
    onward: int


def choose(graph: PoseGraph, needed: Collection[int], may_prune_inherited: bool) -> dict[int, int | None]:
    """The keyframes to prune, each with the nearest that stays; None where no edge leads to one."""
    first = 0 if may_prune_inherited else graph.inherited
    without_points = [k for k in range(first, len(graph)) if not len(graph.keyframes[k].points)]
    # The first keyframe holds the map's frame, and the last inherited one tells which ids are this run's.
    candidates = set(without_points[:-KEPT_WITHOUT_POINTS]) - {MAIN, graph.inherited - 1, *needed}
    nearest = _voronoi_cells(graph, candidates)
    pruned = set(candidates)
    for length, ends in _short_cuts(graph, candidates, nearest):
        anchors = [nearest[end].anchor for end in ends]
        if not _are_within(graph, pruned, anchors[0], anchors[1], _MAX_STRETCH * length):
            for k in ends:
                while k in candidates:
                    pruned.discard(k)
                    k = nearest[k].onward
    return {k: nearest[k].anchor if k in nearest else None for k in sorted(pruned)}


def _length(edge: Edge) -> int:
    return 1 if edge.lever_variance < _MAX_FIRM_VARIANCE else _LOOSE_EDGE_LENGTH


def _voronoi_cells(graph: PoseGraph, candidates: set[int]) -> dict[int, _Nearest]:
    """Of the candidates and their neighbours, by Dijkstra's search from all those neighbours at once."""
    neighbours = {edge.other_end(k) for k in candidates for edge in graph.edges_at(k)} - candidates
    queue = [(0, k, k, k) for k in sorted(neighbours)]
    nearest: dict[int, _Nearest] = {}
    while queue:
        length, anchor, k, onward = heapq.heappop(queue)
        if k in nearest:
            continue
        nearest[k] = _Nearest(length, anchor, onward)
        for edge in graph.edges_at(k):
            if (other := edge.other_end(k)) in candidates and other not in nearest:
                heapq.heappush(queue, (length + _length(edge), anchor, other, k))
    return nearest


def _short_cuts(
    graph: PoseGraph, candidates: set[int], nearest: dict[int, _Nearest]
) -> list[tuple[int, tuple[int, int]]]:
    """The edges between two cells, with the length of the way across each from anchor to anchor; the shortest first."""
    edges = {edge for k in candidates & nearest.keys() for edge in graph.edges_at(k)}
    return sorted(
        (nearest[edge.first].length + _length(edge) + nearest[edge.second].length, (edge.first, edge.second))
        for edge in edges
        if nearest[edge.first].anchor != nearest[edge.second].anchor
    )


def _are_within(graph: PoseGraph, pruned: set[int], start: int, goal: int, limit: int) -> bool:
    """Whether a way no longer than the limit joins two keyframes, without the pruned ones."""
    queue, done = [(0, start)], set()
    while queue:
        length, k = heapq.heappop(queue)
        if k == goal:
            return True
        if k in done:
            continue
        done.add(k)
        for edge in graph.edges_at(k):
            if (other := edge.other_end(k)) not in pruned and (onward := length + _length(edge)) <= limit:
                heapq.heappush(queue, (onward, other))
    return False
