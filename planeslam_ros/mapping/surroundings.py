"""What one keyframe adds to those within sight of it: the things whose `presence` would be otherwise without it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.presence import CONFIRMED, Sights, Witness, presence, see_alike
from planeslam_ros.mapping.sight import Probes
from planeslam_ros.mapping.verdicts import MAX_SIGHT_RANGE

MAX_STOREY_OFFSET = 1.5  # m of height between two keyframes of one storey: half the least from floor to floor
_RADIUS = 1.5 * MAX_SIGHT_RANGE  # m; of what a keyframe sees, little is near enough to a farther one to be seen well
_MAX_OLD_POINTS = 8_000  # of the others', that are looked for in a view; successive views take different ones
_NEAREST_KEYFRAMES, _MAX_OLD_KEYFRAMES = 8, 48  # that those come from: the nearest, and likewise a sample of the rest
_USUAL_STRIDE = 10  # of the points that the nearest keyframes saw too, every so many are tested against all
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
        sights.keep_only(graph.keyframes[other] for other in self._latest_first)
        self._known_witnesses: dict[int, Witness] = {}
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
        rows: Ints = np.flatnonzero((own.sizes[:, 2] < MAX_SIGHT_RANGE) & _is_not_level(own))
        rows = self._without_the_usual(k, own, rows, others)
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

    def _without_the_usual(self, k: int, own: Probes, rows: Ints, others: list[int]) -> Ints:
        """A short cut: what the nearest keyframes saw is taken to be held, where all the views hold a sample of it."""
        nearest = self._nearest_first(k, others)[:_NEAREST_KEYFRAMES]
        is_usual = presence(own[rows], self._witnesses(nearest)).present
        sample = rows[is_usual][self._graph.ids[k] % _USUAL_STRIDE :: _USUAL_STRIDE]
        unusual = own.points[sample[~presence(own[sample], self._witnesses(others)).present]]
        if len(unusual):
            is_usual &= KDTree(unusual).query(own.points[rows])[0] > 2 * _THING_RADIUS
        return rows[~is_usual]

    def _nearest_first(self, k: int, others: list[int]) -> list[int]:
        poses = self._graph.poses
        distances = np.linalg.norm(poses[others, :3, 3] - poses[k, :3, 3], axis=1)
        return [others[row] for row in np.argsort(distances, kind="stable").tolist()]

    def _clears_something(self, k: int, older: list[int], others: list[int], everyone: list[int]) -> bool:
        """Whether it sees through a thing of the older keyframes that has gone, though the others still hold it."""
        crossed = self._crossed(k, older)
        if crossed is None:
            return False
        crossed = crossed[presence(crossed, self._witnesses(others)).scores > 0]
        return _has_cluster(crossed.points[presence(crossed, self._witnesses(everyone)).absent], self._min_points)

    def _crossed(self, k: int, older: list[int]) -> Probes | None:
        """Of a sample of the older keyframes' points, those that this one sees through."""
        if not older:
            return None
        graph = self._graph
        sample = self._sample(k, older)
        poses = graph.poses[list(sample)].astype(np.float32)
        parts = [
            (graph.keyframes[other], rows, place) for (other, rows), place in zip(sample.items(), poses, strict=True)
        ]
        points = np.concatenate(
            [keyframe.points[rows] @ place[:3, :3].T + place[:3, 3] for keyframe, rows, place in parts]
        )
        normals = np.concatenate([keyframe.normals[rows] @ place[:3, :3].T for keyframe, rows, place in parts])
        # At first each is taken to be on a large thing, or a person. Only the few that are crossed are measured.
        rough = Probes(points, normals, np.ones_like(points), np.ones(len(points), bool))
        things = np.flatnonzero(_is_not_level(rough))
        crossed = things[self._witness(k)[1].verdicts(graph.poses[k], rough, things) < 0]
        ends = np.cumsum([len(range(len(keyframe.points))[rows]) for keyframe, rows, _ in parts])
        owners = ends.searchsorted(crossed, "right")
        starts, found = np.r_[0, ends], []
        for slot, (other, rows) in enumerate(sample.items()):
            if len(own := crossed[owners == slot]):
                found.append(
                    self._witness(other)[1].probes(graph.poses[other], rows.start + rows.step * (own - starts[slot]))
                )
        return Probes.join(found) if found else None

    def _sample(self, k: int, older: list[int]) -> dict[int, slice]:
        """Some of the older keyframes, and some points of each. The next keyframe takes others."""
        graph = self._graph
        number = int(graph.ids[k])
        nearest_first = self._nearest_first(k, older)
        step = len(older) // _MAX_OLD_KEYFRAMES + 1
        chosen = nearest_first[:_NEAREST_KEYFRAMES] + nearest_first[_NEAREST_KEYFRAMES + number % step :: step]
        stride = sum(len(graph.keyframes[other].points) for other in chosen) // _MAX_OLD_POINTS + 1
        return {other: slice((number + slot) % stride, None, stride) for slot, other in enumerate(chosen)}

    def _witnesses(self, latest_first: list[int]) -> Iterator[Witness]:
        return map(self._witness, latest_first)

    def _witness(self, k: int) -> Witness:
        if k not in self._known_witnesses:
            graph = self._graph
            self._known_witnesses[k] = int(graph.ids[k]), self._sights.of(graph.keyframes[k]), graph.poses[k]
        return self._known_witnesses[k]


def _is_not_level(probes: Probes) -> Bools:
    """Each pass lays its rings on other strips of a floor or a table. What comes or goes has sides too."""
    return np.abs(probes.normals[:, 2]) < MIN_LEVEL_NORMAL_Z


def _has_cluster(points: Floats, count: int) -> bool:
    """Whether so many of the points lie close to one of them."""
    if len(points) < count:
        return False
    return bool(KDTree(points).query_ball_point(points, _THING_RADIUS, return_length=True).max() >= count)
