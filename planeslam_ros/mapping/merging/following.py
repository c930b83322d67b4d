"""Follows one guess of where an island lies along the whole of it, closing loops and counting what speaks against it.

One place may look like another, so no single match joins two maps. Neither map is rigid either: each closure corrects
the guess for the keyframes beyond it, and the gate widens with the travel since.
"""

import heapq
import itertools
from collections.abc import Collection
from dataclasses import dataclass

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.detectors import SAME_PLACE_RADIUS, middle_of, nearest_of_each_pass
from planeslam_ros.mapping.loops.visibility import Views
from planeslam_ros.mapping.merging.matching import MAX_BASE_HEIGHT, SHORT_HALF, Alignment, Matcher, is_small, sole_best
from planeslam_ros.mapping.merging.overlap import MIN_REFUTING_CONFLICT, Overlap
from planeslam_ros.mapping.uncertainty import SearchGate, gate_between

_STATION_SPACING = 4  # keyframes from one that is matched to the next: some 2 m, as between closures on known ground
_MAX_PASSES = 2  # earlier visits tried for each station; the second may have looked the way that the first did not
_MAX_DRIFT = 10.0  # m searched from the guess; a wider search costs more and meets more look-alikes
_MIN_TESTED_OVERLAP = 0.4  # share of a station's points on the map, for a failed fit to say that the place differs
_CHANGE_WEIGHT = 1 / 3  # of a station that differs by no more than furniture may, against 1 for one that refutes
_MAX_EXCESS_DISSENT = 6  # more stations against a guess than for it, some 12 m of them, and it is followed no farther


@dataclass(frozen=True, eq=False)
class _Lead:
    """What a station's pose is predicted from: that of a keyframe at the latest closure.

    Attributes:
        fixed: the latest closure that left no direction free. The gate widens from there.
        unconfirmed: a closure that asked for a large correction, and counts once the next agrees with it.
    """

    keyframe: int
    map_from_base: Pose
    fixed: Alignment
    unconfirmed: Alignment | None = None


def stations_of(graph: PoseGraph, members: Collection[int]) -> list[int]:
    """Every few of the keyframes that have points."""
    return [k for k in members if len(graph.keyframes[k].points)][::_STATION_SPACING]


def follow(matcher: Matcher, home: int, start: Alignment) -> Overlap:
    """Walk an island outwards from a fit on the island `home`, always on from the nearest closure."""
    graph, overlap = matcher.graph, Overlap(start)
    stations = {*stations_of(graph, graph.members(graph.islands[start.keyframe])), start.keyframe}
    leads = [_Lead(start.keyframe, start.map_from_base, start)]
    queue, done = [(0, start.keyframe, 0)], set()
    while queue and overlap.dissent - len(overlap.closures) - len(overlap.refurnished) < _MAX_EXCESS_DISSENT:
        hops, k, lead = heapq.heappop(queue)
        if k in done:
            continue
        done.add(k)
        if k in stations and (onward := _visit(matcher, home, k, leads[lead], overlap)) is not None:
            leads.append(onward)
            hops, lead = 0, len(leads) - 1
        for edge in graph.edges_at(k):
            heapq.heappush(queue, (hops + 1, edge.other_end(k), lead))
    return overlap


def contradictions(matcher: Matcher, home: int, island: int) -> list[int]:
    """The island's stations that contradict the map, where it lies now."""
    graph, found = matcher.graph, []
    for k in stations_of(graph, graph.members(island)):
        query = matcher.query(k, SHORT_HALF)
        if any(matcher.contradicts(query, anchor) for anchor in _anchors(matcher, home, query, 0.0)):
            found.append(k)
    return found


def closures_within(matcher: Matcher, members: Collection[int], others: Collection[int]) -> list[Alignment]:
    """The closures from some keyframes of an island to others of it. A large correction must be asked for twice."""
    graph, fits = matcher.graph, []
    for k in stations_of(graph, members):
        query = matcher.query(k, SHORT_HALF)
        for anchor in _anchors(matcher, graph.islands[k], query, SAME_PLACE_RADIUS, others):
            gate = _gate(graph, anchor, k)
            if best := sole_best(_admitted(matcher.within(query, anchor, gate), graph.poses[k], gate)):
                fits.append(best)
                break
    kept = {fit for fit in fits if is_small(fit.apart_from(graph.poses[fit.keyframe]))}
    for earlier, later in itertools.pairwise(fits):
        if is_small(later.apart_from(earlier.map_from_base @ graph.between(earlier.keyframe, later.keyframe))):
            kept |= {earlier, later}
    return [fit for fit in fits if fit in kept]


def _visit(matcher: Matcher, home: int, k: int, lead: _Lead, overlap: Overlap) -> _Lead | None:
    """Hold a station against the map, and note the outcome. Returns the lead that a closure there gives."""
    graph = matcher.graph
    matcher.lay(k, lead.map_from_base @ graph.between(lead.keyframe, k))
    predicted, query = graph.poses[k].copy(), matcher.query(k, SHORT_HALF)
    own_gate = _gate(graph, lead.fixed.keyframe, k)
    overlap.reached[k] = (predicted, own_gate)
    dissent, refurnished = 0.0, []
    for anchor in _anchors(matcher, home, query, min(own_gate.distance, _MAX_DRIFT)):
        gate = SearchGate(own_gate.covariance + _gate(graph, lead.fixed.anchor, anchor).covariance)
        overlap.reached[k] = (predicted, gate)
        fits = matcher.within(query, anchor, gate)
        admitted = _admitted(fits, predicted, gate)
        if (best := sole_best(admitted)) is not None:
            overlap.walls.append(matcher.shared_walls(query, best))
            return _closed(best, lead, overlap)
        if not admitted:
            dissent = max(dissent, _dissent(matcher, query, fits, gate))
            refurnished += [fit for fit in fits if fit.fits_but_for_furniture and is_small(fit.apart_from(predicted))]
    overlap.dissents[k] = dissent
    if (best := sole_best(refurnished)) is None:
        return None
    overlap.refurnished.append(best)
    return _Lead(k, pose.nudged(predicted, best.apart_from(predicted)), best if best.is_full else lead.fixed)


def _closed(fit: Alignment, lead: _Lead, overlap: Overlap) -> _Lead:
    predicted = overlap.reached[fit.keyframe][0]
    correction = fit.apart_from(predicted)
    map_from_base = pose.nudged(predicted, correction)
    if not is_small(correction):
        return _Lead(fit.keyframe, map_from_base, lead.fixed, unconfirmed=fit)
    if lead.unconfirmed is not None and lead.unconfirmed not in overlap.closures:
        overlap.add(lead.unconfirmed)
    overlap.add(fit)
    return _Lead(fit.keyframe, map_from_base, fit if fit.is_full else lead.fixed)


def _dissent(matcher: Matcher, query: Views, fits: list[Alignment], gate: SearchGate) -> float:
    """How much a station with no closure speaks against the guess, from 0 to 1."""
    predicted = query.submap.map_from_anchor
    in_gate = [fit.agreement for fit in fits if gate.admits(fit.apart_from(predicted), fit.information)]
    conflicts = [agreement.direction_conflict for agreement in in_gate if agreement.overlap > _MIN_TESTED_OVERLAP]
    if conflicts:
        return _CHANGE_WEIGHT if min(conflicts) < MIN_REFUTING_CONFLICT else 1.0
    return 1.0 if matcher.contradicts(query, fits[0].anchor) else 0.0


def _anchors(matcher: Matcher, home: int, query: Views, drift: float, among: Collection[int] = ()) -> list[int]:
    """The map's keyframes that may show the query's place, the likeliest first."""
    graph, position = matcher.graph, query.submap.origin
    near = matcher.index.near(position, SAME_PLACE_RADIUS + drift, home, len(graph))
    near = [k for k in near if abs(graph.poses[k, 2, 3] - position[2]) < MAX_BASE_HEIGHT and (not among or k in among)]
    return nearest_of_each_pass(graph, near, position, middle_of(query.submap))[:_MAX_PASSES] if near else []


def _gate(graph: PoseGraph, known: int, other: int) -> SearchGate:
    """The uncertainty of one keyframe as seen from another of its island."""
    gate = gate_between(graph, min(known, other), max(known, other))
    if other > known:
        return gate
    carry = pose.rigid_step(graph.poses[known, :3, 3], graph.poses[other, :3, 3])
    return SearchGate(carry @ gate.covariance @ carry.T)


def _admitted(fits: list[Alignment], predicted: Pose, gate: SearchGate) -> list[Alignment]:
    consistent = (fit for fit in fits if fit.is_consistent)
    return [fit for fit in consistent if gate.admits(fit.apart_from(predicted), fit.information)]
