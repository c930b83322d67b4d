"""Measures the closure that a user asks for, between two keyframes of a stored map."""

import math
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.loops.correlation import WallImage
from planeslam_ros.mapping.loops.detectors import SAME_PLACE_RADIUS
from planeslam_ros.mapping.loops.submap import submap_around
from planeslam_ros.mapping.loops.verification import SUBMAP_SIGMAS
from planeslam_ros.mapping.merging.matching import (
    LONG_HALF,
    SHORT_HALF,
    Alignment,
    Matcher,
    as_good_as_best,
    for_matching,
    sole_best,
)
from planeslam_ros.mapping.merging.optimisation import between, footprint
from planeslam_ros.mapping.merging.parts import RoughPose
from planeslam_ros.mapping.merging.search import MAX_HINT_ANGLE, MAX_HINT_DISTANCE
from planeslam_ros.mapping.snapshot import Snapshot

_CELL = 0.15  # m, of the correlation, as in loop closure
_MAX_PEAKS = 8  # each costs ICP, but a rival that is left out goes unnoticed


@dataclass(frozen=True)
class Wanted:
    """A closure to add, by keyframe ids.

    Attributes:
        rough_pose: of the second keyframe, ahead of, to the left of and above the first. With None it is near the
            first, and may face any way.
    """

    first: int
    second: int
    rough_pose: RoughPose | None = None


def measure(snapshot: Snapshot, wanted: Wanted, notices: Notices, force: bool) -> Edge:
    """The closure as ICP verifies it. With `force`, the rough pose stands in for whatever ICP cannot verify."""
    name = f"{wanted.first}:{wanted.second}"
    first, second = (place_of(snapshot, number) for number in (wanted.first, wanted.second))
    if first == second:
        raise PlaneslamError(f"closure {name} ties a keyframe to itself; name two")
    guess = _guess(snapshot.poses[first], snapshot.poses[second], wanted.rough_pose or RoughPose(0.0, 0.0, 0.0))
    insists = force and wanted.rough_pose is not None
    graph, anchor, k = _two_islands(snapshot, first, second)
    ends = {wanted.first: anchor, wanted.second: k}
    blind = [n for n, end in ends.items() if not len(submap_around(graph, end, len(graph), SHORT_HALF).cloud)]
    if blind and not insists:
        raise PlaneslamError(
            f"closure {name} is not verified: keyframe {blind[0]} and its neighbours have kept no points; "
            "choose one that has by `planeslam closures --keyframes`, or give a pose and --force"
        )
    fits = [] if blind else _fits(Matcher(graph), anchor, k, guess, wanted.rough_pose)
    if wanted.rough_pose is None:
        fit = sole_best(fits)
    else:
        fit = min(as_good_as_best(fits), key=lambda fit: _miss(fit, guess), default=None)
    if fit is not None and (fit.is_full or not insists):
        if not fit.is_full:
            notices.warn(
                name, f"closure {name} leaves a direction free, as in a corridor; --force holds the pose given"
            )
        return between(first, second, fit.edge)
    if not insists:
        cause = "the two places fit in several ways" if fits else "the two places do not fit each other"
        remedy = "check the ids and the pose, or add --force" if wanted.rough_pose else f"give a pose, {name}=X,Y,YAW"
        raise PlaneslamError(f"closure {name} is not verified: {cause}; {remedy}")
    notices.warn(name, f"closure {name} rests on the pose given, which the keyframes' views do not verify")
    map_from_second = guess if fit is None else pose.nudged(guess, fit.apart_from(guess))
    motion = pose.inverse(snapshot.poses[first]) @ map_from_second
    return between(first, second, Edge(0, 1, motion, np.diag(SUBMAP_SIGMAS**-2), True))


def place_of(snapshot: Snapshot, number: int) -> int:
    """Where the keyframe with this id is in the snapshot."""
    if number not in snapshot.ids.tolist():
        raise PlaneslamError(f"the map's graph has no keyframe {number}; `planeslam closures --keyframes` lists them")
    return int(snapshot.ids.searchsorted(number))


def _guess(first: Pose, second: Pose, rough_pose: RoughPose) -> Pose:
    """The second keyframe's pose in the map by the rough pose, tilted as it is now."""
    guess = footprint(first) @ rough_pose.matrix @ pose.inverse(footprint(second)) @ second
    guess[2, 3] = first[2, 3] + (rough_pose.z or 0.0)
    return guess


def _fits(matcher: Matcher, anchor: int, k: int, guess: Pose, rough_pose: RoughPose | None) -> list[Alignment]:
    """The verified fits of a keyframe near the guess. A pose is support enough for one among moved furniture."""
    matcher.lay(k, guess)
    query, target = matcher.query(k, SHORT_HALF), matcher.target(anchor).submap
    start = query.submap.seen_from(target)
    distance, angle = (SAME_PLACE_RADIUS, math.pi) if rough_pose is None else (MAX_HINT_DISTANCE, MAX_HINT_ANGLE)
    image = WallImage(target.cloud.walls(), _CELL)
    peaks = image.search(query.submap.cloud.walls(), start[:3, 3], distance, angle, _MAX_PEAKS)
    lay = matcher.at_any_height if rough_pose is None or rough_pose.z is None else matcher.fit
    fits = [lay(query, anchor, each) for each in (start, *peaks)]
    if rough_pose is None:
        return [fit for fit in fits if fit.is_consistent]
    return [fit for fit in fits if fit.fits_but_for_furniture and _miss(fit, guess) < 1]


def _miss(fit: Alignment, guess: Pose) -> float:
    """How far off a rough pose is by this fit, as a share of what it may be."""
    distance, angle = pose.lengths(fit.apart_from(guess))
    return max(distance / MAX_HINT_DISTANCE, angle / MAX_HINT_ANGLE)


def _two_islands(snapshot: Snapshot, first: int, second: int) -> tuple[PoseGraph, int, int]:
    """A graph with a copy of each keyframe's surroundings, so that one can move alone; and their places in it."""
    links = {edge.second: edge for edge in snapshot.edges if not edge.loop}
    graph, places = PoseGraph(), []
    for anchor in (first, second):
        start = max(anchor - LONG_HALF, 0)
        places.append(len(graph) + anchor - start)
        for k in range(start, min(anchor + LONG_HALF + 1, len(snapshot.keyframes))):
            link = replace(links[k], first=len(graph) - 1, second=len(graph)) if k > start and k in links else None
            graph.append(for_matching(snapshot.keyframes[k]), snapshot.poses[k], link)
    return graph, places[0], places[1]
