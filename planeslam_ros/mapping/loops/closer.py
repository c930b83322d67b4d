"""Loop closure: ties the newest keyframe to the earlier places that it shows again."""

import itertools
from collections.abc import Iterator

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.detectors import MAX_PLACE_DISTANCE, QUERY_KEYFRAMES, Detector
from planeslam_ros.mapping.loops.heights import is_same_storey, ride_variance
from planeslam_ros.mapping.loops.history import LoopHistory, LoopOutcome
from planeslam_ros.mapping.loops.planes import match_planes
from planeslam_ros.mapping.loops.submap import submap_around
from planeslam_ros.mapping.loops.trail import Trail
from planeslam_ros.mapping.loops.verification import SUBMAP_SIGMAS, Match, Target, unrivalled
from planeslam_ros.mapping.loops.visibility import Views
from planeslam_ros.mapping.uncertainty import MAX_DRIFT_PER_METRE, SearchGate, gate_between

_MAX_PLACES = 2  # tried for one keyframe; each costs a submap and ICP, and the likeliest come first
# m and rad of a gate within which ICP converges from the graph's pose, so that no search is needed ("tracking").
_MAX_TRACKING_DISTANCE, _MAX_TRACKING_ANGLE = 0.5, 0.1
_TRACKING_INTERVAL = 5  # keyframes from a closure by tracking to the next try; odometry is good for those few metres
_MAX_DRIFT = 10.0  # m searched for places; a wider search costs more and meets more look-alikes
# m and rad that each contradiction adds to the gate, since odometry may have slipped without saying so.
_WIDENING_DISTANCE, _WIDENING_ANGLE = 0.6, 0.1
_MAX_WIDENINGS = 5  # contradictions that count: 3 m and 0.5 rad, beyond which the gate would admit the next room
# m and rad of a correction that optimises the whole graph; the latest keyframes alone would take it up as a kink.
_MIN_GLOBAL_DISTANCE, _MIN_GLOBAL_ANGLE = 0.15, 0.025
_LOCAL_KEYFRAMES = 30  # that a small correction moves: enough to spread it, at a cost that does not grow with the map
_MAX_DEGENERATE_CORRECTION = 1.0  # m that a match with a free direction may ask for; farther may be a parallel corridor
_MAX_START_HEIGHT = 0.1  # m over the target, from which ICP finds the floor, and free space is tested fairly
_MAX_CONFIRMATION_AGE = 8  # keyframes that a large correction waits: a few searches, and little drift between the two


class LoopCloser:
    """Finds, verifies and applies loop closures, keyframe by keyframe. It reads the history and never writes it."""

    def __init__(self, graph: PoseGraph, trail: Trail, detector: Detector, history: LoopHistory) -> None:
        self._graph = graph
        self._trail = trail
        self._detector = detector
        self._history = history
        self._last_search = 0

    def close(self, before: int) -> LoopOutcome | None:
        """Try to tie the newest keyframe to keyframes below `before`. None if no attempt was due."""
        newest = len(self._graph) - 1
        may_search = newest - self._last_search >= self._detector.search_interval
        if newest < self._history.next_attempt or not (may_search or self._detector.tracks):
            return None
        contradictions = len(self._history.contradictions_at(newest))
        unconfirmed = self._history.unconfirmed
        contradicted = False
        for anchor, gate in itertools.islice(self._places(before, contradictions), _MAX_PLACES):
            tracking = self._detector.tracks and _is_narrow(gate)
            if not tracking:
                if not may_search:
                    continue
                self._last_search = newest
            # In a stored map every keyframe is checked, to notice a kidnapped robot.
            interval = _TRACKING_INTERVAL if tracking and anchor >= self._graph.inherited else 1
            query = self._query(tracking, interval, contradictions)
            match, contradicts = self._verify(query, Target(submap_around(self._graph, anchor, before)), gate, tracking)
            contradicted |= contradicts
            if match is None:
                continue
            if not match.agrees_with(match.query.map_from_anchor):  # a large correction must be asked for twice
                earlier = unconfirmed
                unconfirmed = match
                if earlier is None or not self._confirms(match, earlier):
                    continue
            if _moves_whole_graph(match):
                unconfirmed = None
            if self._apply(match):
                return LoopOutcome(newest, closure=match, unconfirmed=unconfirmed, interval=interval)
        return LoopOutcome(newest, contradicted=contradicted, unconfirmed=unconfirmed)

    def _places(self, before: int, contradictions: int) -> Iterator[tuple[int, SearchGate]]:
        """The detector's places that odometry could have led back to, each with the gate to search."""
        graph = self._graph
        newest = len(graph) - 1
        widenings = min(contradictions, _MAX_WIDENINGS)
        extra_distance = widenings * _WIDENING_DISTANCE
        travel = graph.travel[newest] - graph.travel[self._history.last_full_closure]
        drift = MAX_DRIFT_PER_METRE * travel + extra_distance
        unconfirmed = self._history.unconfirmed
        if unconfirmed is not None and newest - unconfirmed.query.anchor <= _MAX_CONFIRMATION_AGE:
            drift += float(np.linalg.norm(unconfirmed.correction[:3]))
        for anchor in self._detector.places(self._trail, before, min(drift, _MAX_DRIFT)):
            gate = gate_between(graph, anchor, newest).widened(extra_distance, widenings * _WIDENING_ANGLE)
            if np.linalg.norm(graph.between(anchor, newest)[:3, 3]) < MAX_PLACE_DISTANCE + gate.distance:
                yield anchor, gate

    def _query(self, tracking: bool, interval: int, contradictions: int) -> Views:
        """The latest keyframes, as many as are to be matched."""
        if tracking:
            # All since the last try. The errors of one view alone, such as its skew, would pass to all later poses.
            count = interval
        elif contradictions:
            # Something has gone wrong since the last closure, and the keyframes up to it would only hide that.
            count = min(len(self._graph) - 1 - self._history.last_full_closure, QUERY_KEYFRAMES)
        else:
            count = QUERY_KEYFRAMES
        return Views(self._trail.submap(count))

    def _verify(self, query: Views, target: Target, gate: SearchGate, tracking: bool) -> tuple[Match | None, bool]:
        """The one match that the gate admits, if any; and whether the target contradicts the graph's pose."""
        predicted = query.submap.seen_from(target.submap)
        planar, variance = query.submap.planar, self._ride_variance(target.submap.anchor, gate)
        guesses = [predicted] if tracking else self._detector.align(query.submap, target.submap, gate)
        matches = [target.match(query, start) for guess in guesses for start in _starts(guess, variance, planar)]
        # A stored map may be months old, and tracking has odometry's support for the place.
        is_stored = target.submap.anchor < self._graph.inherited
        admitted = [match for match in matches if _passes(match, gate, variance, is_stored and tracking)]
        if not admitted:
            starts = _starts(predicted, variance, planar)
            contradicted = all(target.contradicts(query, start, is_stored) for start in starts)
            return None, contradicted and is_same_storey(predicted[2, 3], variance)
        best = unrivalled(admitted)
        if best is None and self._detector.tracks and not (planar and abs(predicted[2, 3]) > SUBMAP_SIGMAS[2]):
            by_planes = match_planes(query, target, gate)
            if by_planes is not None and _passes(by_planes, gate, variance):
                best = by_planes
        return best, False

    def _ride_variance(self, anchor: int, gate: SearchGate) -> float:
        """What rides add to the variance of the newest keyframe's height over the anchor's, or less after closures."""
        by_gate = float((gate.covariance - gate.allowance)[2, 2])
        return min(ride_variance(self._graph, 0 if anchor < self._graph.inherited else anchor), by_gate)

    def _confirms(self, match: Match, earlier: Match) -> bool:
        """Whether a match asks for the same correction as one shortly before it."""
        if not 0 < match.query.anchor - earlier.query.anchor <= _MAX_CONFIRMATION_AGE:
            return False
        if len(match.free) and np.linalg.norm(match.correction[:3]) > _MAX_DEGENERATE_CORRECTION:
            return False
        earlier_from_base = self._graph.between(earlier.query.anchor, match.query.anchor)
        if match.agrees_with(earlier.map_from_base @ earlier_from_base):
            return True
        return earlier.agrees_with(match.map_from_base @ pose.inverse(earlier_from_base))

    def _apply(self, match: Match) -> bool:
        """Add the closure and optimise; whether the optimiser kept it as an inlier."""
        graph = self._graph
        edge = match.edge()
        graph.add_closure(edge)
        if _moves_whole_graph(match):
            graph.optimise(0, edge)
        elif np.abs(match.correction / SUBMAP_SIGMAS).max() > 1:  # a smaller one is within the closure's own noise
            graph.optimise(max(len(graph) - _LOCAL_KEYFRAMES, 0), edge)
        return graph.is_inlier(edge)


def _is_narrow(gate: SearchGate) -> bool:
    return gate.distance < _MAX_TRACKING_DISTANCE and gate.angle < _MAX_TRACKING_ANGLE


def _starts(guess: Pose, ride_variance: float, planar: bool) -> list[Pose]:
    """Where ICP starts. After a ride the graph's height may be too far off, and a 2D laser cannot mend it at all."""
    if not ride_variance or (not planar and abs(guess[2, 3]) < _MAX_START_HEIGHT):
        return [guess]
    level = pose.make(guess[:3, :3], guess[:3, 3] * (1 - pose.UP))
    return [level] if planar else [guess, level]


def _passes(match: Match, gate: SearchGate, ride_variance: float, refurnished: bool = False) -> bool:
    """However wide the gate is, no closure moves the robot to another storey."""
    is_admitted = gate.admits(match.correction, match.information) and is_same_storey(match.height_error, ride_variance)
    return is_admitted and (match.is_consistent or (refurnished and match.fits_but_for_furniture))


def _moves_whole_graph(match: Match) -> bool:
    shift, turn = np.split(match.correction, 2)
    return bool(np.linalg.norm(shift) > _MIN_GLOBAL_DISTANCE or np.linalg.norm(turn) > _MIN_GLOBAL_ANGLE)
