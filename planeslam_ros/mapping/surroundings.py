"""What one keyframe adds to those within sight of it: the things whose `presence` would be otherwise without it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from planeslam_ros.geometry.arrays import Bools, Floats
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.presence import CONFIRMED, Sights, Witness, presence, see_alike
from planeslam_ros.mapping.sight import Probes
from planeslam_ros.mapping.verdicts import MAX_SIGHT_RANGE

MAX_STOREY_OFFSET = 1.5  # m of height between two keyframes of one storey: half the least from floor to floor
_RADIUS = 1.5 * MAX_SIGHT_RANGE  # m; of what a keyframe sees, little is near enough to a farther one to be seen well
_MAX_OLD_POINTS = 20_000  # of the others', that are looked for in a view; successive views take different ones
_THING_RADIUS = 0.3  # m within which changed points are on one thing: twice a lidar's thinning
# By sensor, so many points on one thing are a change. A 2D laser has one on a post, and the others a row up it.
_MIN_CHANGED_POINTS = {"laser": 1, "lidar": 2, "depth": 3}
_UNSEEN_FACTOR = 3  # times as many where no view saw the place empty, as the edges of every view add a few


@dataclass(frozen=True, eq=False)
class Contribution:
    """What a keyframe adds.

    Attributes:
        lasting: which of its points are not on something that has since gone, or that only passed by.
        shows_change: whether it shows that something has come or gone, which the others do not.
        shows_more: whether it shows that, or a thing in a place that the others have not seen.
    """

    lasting: Bools
    shows_change: bool
    shows_more: bool


class Surroundings:
    """The keyframes with points round one, on its storey, whose sensors are like its own."""

    def __init__(self, graph: PoseGraph, index: PlaceIndex, sights: Sights, k: int) -> None:
        self._graph = graph
        self._sights = sights
        position = graph.poses[k, :3, 3]
        near = np.array(index.near(position, _RADIUS, graph.islands[k], len(graph)), int)
        on_storey = near[np.abs(graph.poses[near, 2, 3] - position[2]) < MAX_STOREY_OFFSET].tolist()
        self._latest_first = [
            other for other in on_storey[::-1] if see_alike(graph.keyframes[k], graph.keyframes[other])
        ]
        self._min_points = _MIN_CHANGED_POINTS[graph.keyframes[k].sensor]

    def can_test(self, k: int) -> bool:
        """Whether this keyframe is one of them."""
        return k in self._latest_first

    def compare(self, k: int, before: int) -> Contribution:
        """What a keyframe shows that those below `before` do not, and that the latest views bear out."""
        earlier = [other for other in self._others(k) if other < before]
        return self._contribution(k, earlier, earlier, yielding=True)

    def without(self, k: int) -> Contribution:
        """What would be lost with an old keyframe."""
        others = self._others(k)
        return self._contribution(k, others, [other for other in others if other < k], yielding=False)

    def _others(self, k: int) -> list[int]:
        return [other for other in self._latest_first if other != k and len(self._graph.keyframes[other].points)]

    def _contribution(self, k: int, others: list[int], older: list[int], yielding: bool) -> Contribution:
        everyone = sorted([k, *self._others(k)], reverse=True)
        keyframe = self._graph.keyframes[k]
        own = self._sights.of(keyframe).probes(self._graph.poses[k], np.arange(len(keyframe.points)))
        own.yielding[:] &= yielding
        rows = np.flatnonzero((own.sizes[:, 2] < MAX_SIGHT_RANGE) & _is_not_level(own))
        by_others = presence(own[rows], self._witnesses(others))
        # A point that the others hold adds nothing, whatever has become of it since.
        open_rows = rows[~by_others.present]
        was_empty, was_unseen = (each[~by_others.present] for each in (by_others.absent, by_others.scores <= 0))
        now = presence(own[open_rows], self._witnesses(everyone), CONFIRMED)
        lasting = np.ones(len(own), bool)
        lasting[open_rows[now.absent]] = False
        is_there = now.scores >= CONFIRMED if yielding else now.scores > 0
        has_come = _has_cluster(own.points[open_rows[is_there & was_empty]], self._min_points)
        shows_change = has_come or self._clears_something(k, older, others, everyone)
        shows_unseen = _has_cluster(own.points[open_rows[is_there & was_unseen]], _UNSEEN_FACTOR * self._min_points)
        return Contribution(lasting, shows_change, shows_change or shows_unseen)

    def _clears_something(self, k: int, older: list[int], others: list[int], everyone: list[int]) -> bool:
        """Whether it sees through a thing of the older keyframes that has gone, though the others still hold it."""
        crossed = self._crossed(k, older)
        if crossed is None:
            return False
        crossed = crossed[presence(crossed, self._witnesses(others)).scores > 0]
        return _has_cluster(crossed.points[presence(crossed, self._witnesses(everyone)).absent], self._min_points)

    def _crossed(self, k: int, older: list[int]) -> Probes | None:
        """A sample of the older keyframes' points that this one sees through."""
        graph = self._graph
        sight = self._sights.of(graph.keyframes[k])
        stride = sum(len(graph.keyframes[other].points) for other in older) // _MAX_OLD_POINTS + 1
        parts = []
        for other in older:
            keyframe = graph.keyframes[other]
            theirs = self._sights.of(keyframe)
            rows = np.arange((graph.ids[k] + graph.ids[other]) % stride, len(keyframe.points), stride)
            probes = theirs.probes(graph.poses[other], rows, measured=False)
            things = np.flatnonzero(_is_not_level(probes))
            crossed = things[sight.verdicts(graph.poses[k], probes, things) < 0]
            if len(crossed):
                parts.append(theirs.probes(graph.poses[other], rows[crossed]))
        return Probes.join(parts) if parts else None

    def _witnesses(self, latest_first: list[int]) -> Iterator[Witness]:
        graph = self._graph
        return ((int(graph.ids[k]), self._sights.of(graph.keyframes[k]), graph.poses[k]) for k in latest_first)


def _is_not_level(probes: Probes) -> Bools:
    """Each pass lays its rings on other strips of a floor or a table. What comes or goes has sides too."""
    return np.abs(probes.normals[:, 2]) < MIN_LEVEL_NORMAL_Z


def _has_cluster(points: Floats, count: int) -> bool:
    """Whether so many of the points lie close to one of them."""
    if len(points) < count:
        return False
    return bool(KDTree(points).query_ball_point(points, _THING_RADIUS, return_length=True).max() >= count)
