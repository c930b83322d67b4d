"""Ties the newest keyframe to the places that it shows again."""

import itertools
from collections.abc import Iterator

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.detectors import NEAR, QUERY_KEYFRAMES, Detector
from planeslam_ros.mapping.loops.planes import match_planes
from planeslam_ros.mapping.loops.submap import Trail, submap_around
from planeslam_ros.mapping.loops.verification import Match, Target, unrivalled
from planeslam_ros.mapping.loops.visibility import Views
from planeslam_ros.mapping.uncertainty import DRIFT_A_METRE, Window, window_between

_MOST_PLACES = 2  # tried for one keyframe
_SURE_DISTANCE, _SURE_ANGLE = 0.5, 0.1  # metres and radians of a window within which ICP needs no search
_REST = 5  # keyframes from a closure that needed no search to the next try
_FARTHEST_DRIFT = 10.0  # metres
_DOUBT_DISTANCE, _DOUBT_ANGLE = 0.6, 0.1  # metres and radians that each contradiction widens the window by
_MOST_DOUBT = 5
_LARGE_DISTANCE, _LARGE_ANGLE = 0.15, 0.025  # metres and radians of a correction that moves the whole graph
_BOLD_DISTANCE = 1.0  # metres of a correction that a match with a free direction may not ask for
_NEGLIGIBLE = np.repeat([0.01, 0.002], 3)  # metres and radians of a correction that waits for the next optimisation
_LATEST = 30  # keyframes that a small correction moves
_PATIENCE = 8  # keyframes for which a large correction waits to be seen again


class LoopCloser:
    """Finds, verifies and applies closures, keyframe by keyframe.

    Attributes:
        contradicted: the keyframes since the last closure whose surroundings cannot be what the map has there.
        closed_at: the last keyframe that a closure fixed in every direction.
        touched_at: the last that a closure fixed in any.
    """

    def __init__(self, graph: PoseGraph, trail: Trail, detector: Detector) -> None:
        self._graph, self._trail, self._detector = graph, trail, detector
        self.contradicted: list[int] = []
        self.closed_at = self.touched_at = max(len(graph) - 1, 0)
        self._searched_at = self._due_at = 0
        self._waiting: Match | None = None

    def reset(self) -> None:
        """Forget all doubts: the newest keyframe has been placed by other means."""
        self.contradicted, self._waiting = [], None
        self.closed_at = self.touched_at = len(self._graph) - 1
        self._due_at = len(self._graph)

    def close(self, before: int) -> None:
        """Tie the newest keyframe to keyframes below `before`, if it shows their places."""
        newest = len(self._graph) - 1
        may_search = newest - self._searched_at >= self._detector.spacing
        if newest < self._due_at or not (may_search or self._detector.tracks):
            return
        contradicted = False
        for anchor, window in itertools.islice(self._places(before), _MOST_PLACES):
            sure = self._detector.tracks and window.distance < _SURE_DISTANCE and window.angle < _SURE_ANGLE
            if not (sure or may_search):
                continue
            if not sure:
                self._searched_at = newest
            match, refuted = self._find(anchor, before, window, sure)
            contradicted |= refuted
            if match is not None and self._is_confirmed(match) and self._apply(match):
                self.contradicted, self.touched_at = [], newest
                # Odometry is good for a few metres. In a stored map every keyframe is checked, to notice a kidnapping.
                self._due_at = newest + (_REST if sure and anchor >= self._graph.inherited else 1)
                return
        if contradicted:
            self.contradicted.append(newest)

    def _places(self, before: int) -> Iterator[tuple[int, Window]]:
        """The detector's places that odometry could have led back to, each with the window to search."""
        graph, newest = self._graph, len(self._graph) - 1
        self.contradicted = [k for k in self.contradicted if k > newest - _LATEST]
        doubt = min(len(self.contradicted), _MOST_DOUBT)
        drift = DRIFT_A_METRE * (graph.travel[newest] - graph.travel[self.closed_at]) + doubt * _DOUBT_DISTANCE
        if self._waiting is not None and newest - self._waiting.query.anchor <= _PATIENCE:
            drift += float(np.linalg.norm(self._waiting.step[:3]))
        for anchor in self._detector.places(self._trail, before, min(drift, _FARTHEST_DRIFT)):
            window = window_between(graph, anchor, newest).widened(doubt * _DOUBT_DISTANCE, doubt * _DOUBT_ANGLE)
            if np.linalg.norm(graph.between(anchor, newest)[:3, 3]) < 2 * NEAR + window.distance:
                yield anchor, window

    def _find(self, anchor: int, before: int, window: Window, sure: bool) -> tuple[Match | None, bool]:
        """The one match that the window admits, if any; and whether the place contradicts the graph's pose."""
        # If something has gone wrong since the last closure, the keyframes up to it would only hide that.
        since = len(self._graph) - 1 - self.closed_at if self.contradicted else QUERY_KEYFRAMES
        query = Views(self._trail.submap(1 if sure else min(since, QUERY_KEYFRAMES)))
        target = Target(submap_around(self._graph, anchor, before))
        believed = query.submap.seen_from(target.submap)
        guesses = [believed] if sure else self._detector.align(query.submap, target.submap, window)
        matches = [target.match(query, guess) for guess in guesses]
        admitted = [match for match in matches if match.is_sound and window.admits(match.step, match.information)]
        best = unrivalled(admitted)
        if best is None and admitted and self._detector.tracks:
            best = match_planes(query, target, window)
            if best is not None and not (best.is_sound and window.admits(best.step, best.information)):
                best = None
        return best, not admitted and target.contradicts(query, believed)

    def _is_confirmed(self, match: Match) -> bool:
        """A large correction counts only when a later query asks for it too."""
        if match.agrees_with(match.query.map_from_anchor):
            return True
        earlier, self._waiting = self._waiting, match
        if earlier is None or not 0 < match.query.anchor - earlier.query.anchor <= _PATIENCE:
            return False
        if len(match.free) and np.linalg.norm(match.step[:3]) > _BOLD_DISTANCE:
            return False
        travel = self._graph.between(earlier.query.anchor, match.query.anchor)
        return match.agrees_with(earlier.map_from_base @ travel) or earlier.agrees_with(
            match.map_from_base @ pose.inverse(travel)
        )

    def _apply(self, match: Match) -> bool:
        """Add the closure and optimise; whether it stands."""
        graph, edge, step = self._graph, match.edge(), match.step
        large = np.linalg.norm(step[:3]) > _LARGE_DISTANCE or np.linalg.norm(step[3:]) > _LARGE_ANGLE
        graph.add_closure(edge)
        if large or np.abs(step / _NEGLIGIBLE).max() > 1:
            graph.optimise(0 if large else max(len(graph) - _LATEST, 0), edge)
        if large:
            self._waiting = None
        if graph.stands(edge) and not len(match.free):
            self.closed_at = edge.second
        return graph.stands(edge)
