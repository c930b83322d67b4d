"""The latest keyframes, kept whole for matching against the map."""

from __future__ import annotations

from planeslam_ros.mapping.graph import PoseGraph, Renumbering
from planeslam_ros.mapping.loops.heights import is_ride
from planeslam_ros.mapping.loops.submap import Submap
from planeslam_ros.odometry.outputs import Keyframe

MAX_TRAIL_KEYFRAMES = 24
"""The most in a query, some 12 m of travel. Fewer show too little to tell places apart; more are bent by drift."""


class Trail:
    """The latest keyframes of one unbroken stretch of travel. A query, the submap that is sought, is made of them."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._keyframes: dict[int, Keyframe] = {}
        self._start = len(graph)

    def __len__(self) -> int:
        oldest_held = min(self._keyframes, default=len(self._graph))
        return len(self._graph) - max(self._start, oldest_held)

    @property
    def start(self) -> int:
        """The stretch's first keyframe."""
        return self._start

    def restart(self, first: int) -> None:
        """Begin a new stretch at this keyframe: odometry does not tie it to those before."""
        self._start = first

    def extend(self, keyframe: Keyframe) -> None:
        """Hold the graph's newest keyframe, with its points whether or not the graph keeps them."""
        newest = len(self._graph) - 1
        self._keyframes[newest] = keyframe
        self._keyframes.pop(newest - MAX_TRAIL_KEYFRAMES, None)

    def renumber(self, place_of: Renumbering) -> None:
        """Follow a pruning of the graph."""
        self._keyframes = {place_of(k): keyframe for k, keyframe in self._keyframes.items()}
        self._start = place_of(self._start)

    def submap(self, count: int) -> Submap:
        """The last keyframes, at most `count` of them and none from before a ride, anchored at the newest."""
        end = len(self._graph)
        first = end - min(count, len(self))
        first = max((k for k in range(first, end) if is_ride(self._graph, k)), default=first)
        return Submap(self._keyframes, self._graph.poses, range(first, end), end - 1)
