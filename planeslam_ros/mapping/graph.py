"""The keyframes, their poses and the edges between them."""

import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.mapping.drift import Drift
from planeslam_ros.mapping.snapshot import Edge, Snapshot
from planeslam_ros.mapping.solver import OUTLIER_CHI2, Prior, Solver, solve
from planeslam_ros.odometry.outputs import Keyframe

MAIN = 0
"""The island that defines `map`."""

Renumbering = Callable[[int], int]
"""From a keyframe's place before a pruning to its place after; for a pruned one, to that of the next that stayed."""

_UP_SIGMA = 0.03  # rad; wide, since the errors of successive keyframes' up are nearly the same error
_UP_STRIDE = 8  # keyframes that share one prior in a large graph, where a prior on each would double the cost
_GAUGE_INFORMATION = 1e6  # 1/m^2 and 1/rad^2: holds the map's origin and heading to a millimetre and a milliradian
_MAX_WHOLE_KEYFRAMES = 1000  # that a closure optimises all together; that takes about a quarter of a second
_MIN_LOOP_MARGIN = 50  # edges beyond a loop that also give way; with fewer the correction leaves a kink at the rim
_INITIAL_CAPACITY = 64  # poses; the array doubles when it is full


class PoseGraph:
    """A pose graph that grows at its end, and is pruned now and then.

    Keyframes that no edge ties to the map form an island, whose poses are consistent only among themselves.
    Inherited keyframes never move, so a stored map keeps its frame.

    Attributes:
        links: the odometry edge into each keyframe that has one.
        islands: each keyframe's island, named after its first keyframe.
        has_islands: whether there is any but MAIN.
        travel: the metres of odometry up to each keyframe.
        max_ranges: how far each keyframe saw, in metres.
        revision: rises whenever an island moves or an edge goes, so that paths through the graph are found anew.
        changed: the keyframes whose points, pose or edges into them have changed since its reader last emptied it.
    """

    def __init__(self, stored: Snapshot | None = None, inherited: int = 0, solver: Solver = solve) -> None:
        self.inherited = inherited
        self._solver = solver
        self.keyframes: list[Keyframe] = []
        self.links: dict[int, Edge] = {}
        self.islands: list[int] = []
        self.travel: list[float] = []
        self.max_ranges: list[float] = []
        self.has_islands = False
        self.revision = 0
        self.changed: set[int] = set()
        self._listed: list[Edge] = []  # what `edges` gave last time, as far as it still holds
        self._listed_keyframes = 0
        self._poses = np.zeros((_INITIAL_CAPACITY, 4, 4))
        self._ids: Ints = np.zeros(_INITIAL_CAPACITY, int)
        self._closures: list[list[Edge]] = []  # at both of their ends
        self._closure_is_inlier: dict[Edge, bool] = {}
        self._drift = Drift(self.keyframes, self.links)
        if stored is not None:
            links = {edge.second: edge for edge in stored.edges if not edge.loop}
            for k, keyframe in enumerate(stored.keyframes):
                self.append(keyframe, stored.poses[k], links.get(k))
            self._ids[: len(self)] = stored.ids
            for edge in stored.edges:
                if edge.loop:
                    self.add_closure(edge)
            self._find_islands()

    def __len__(self) -> int:
        return len(self.keyframes)

    @property
    def poses(self) -> Floats:
        """(K, 4, 4) `map_from_base` of each keyframe."""
        return self._poses[: len(self)]

    @property
    def ids(self) -> Ints:
        """(K,) as in a snapshot."""
        return self._ids[: len(self)]

    def edges(self) -> tuple[Edge, ...]:
        """The links and the closures that are inliers, by their second keyframe."""
        first = self._listed_keyframes
        del self._listed[bisect.bisect_left(self._listed, first, key=lambda edge: edge.second) :]
        self._listed += [edge for k in range(first, len(self)) for edge in self.edges_at(k) if edge.second == k]
        self._listed_keyframes = len(self)
        return tuple(self._listed)

    def edges_at(self, k: int) -> Iterator[Edge]:
        """The links and inlier closures that touch a keyframe."""
        if k in self.links:
            yield self.links[k]
        if k + 1 in self.links:
            yield self.links[k + 1]
        yield from filter(self.is_inlier, self._closures[k])

    def is_inlier(self, closure: Edge) -> bool:
        """Whether the optimisation has kept this closure."""
        return self._closure_is_inlier.get(closure, False)

    def between(self, first: int, second: int) -> Pose:
        """`first_from_second` by the present poses."""
        return pose.inverse(self._poses[first]) @ self._poses[second]

    def members(self, island: int) -> list[int]:
        """The keyframes of an island."""
        return [k for k in range(island, len(self)) if self.islands[k] == island]

    def append(self, keyframe: Keyframe, map_from_base: Pose, link: Edge | None) -> None:
        """Add a keyframe, linked to the one before or as a new island."""
        k = len(self)
        if k == len(self._poses):
            self._poses = np.concatenate((self._poses, self._poses))
            self._ids = np.concatenate((self._ids, self._ids))
        self._poses[k] = map_from_base
        self._ids[k] = self._ids[k - 1] + 1 if k else 0
        self.keyframes.append(keyframe)
        self.max_ranges.append(float(np.sqrt(np.einsum("ij,ij->i", keyframe.points, keyframe.points).max(initial=0.0))))
        self._closures.append([])
        self.islands.append(k if link is None else self.islands[-1])
        self.has_islands |= self.islands[-1] != MAIN
        step = 0.0 if link is None else float(np.linalg.norm(link.first_from_second[:3, 3]))
        self.travel.append(self.travel[-1] + step if k else 0.0)
        if link is not None:
            self.links[k] = link

    def replace_keyframe(self, k: int, keyframe: Keyframe) -> None:
        """Put in a keyframe's place what is left of it."""
        self.keyframes[k] = keyframe
        self.changed.add(k)

    def revise(self, links: Sequence[Edge]) -> None:
        """Replace links; the keyframes after each move by as much as it changed."""
        first = min((link.second for link in links), default=len(self))
        self._drift.forget_from(first)
        self._note_change(range(first, len(self)))
        steps = np.linalg.solve(self.poses[first - 1 : -1], self.poses[first:])
        for link in links:
            change = pose.inverse(self.links[link.second].first_from_second) @ link.first_from_second
            steps[link.second - first] = steps[link.second - first] @ change
            self.links[link.second] = link
        # Rounding compounds along a chain, so each step is made orthonormal again (one step of Newton's iteration).
        turns = steps[:, :3, :3]
        steps[:, :3, :3] = 1.5 * turns - 0.5 * turns @ turns.transpose(0, 2, 1) @ turns
        for k, step in enumerate(steps, first):
            self._poses[k] = self._poses[k - 1] @ step

    def cut(self, k: int) -> None:
        """Make an island of the keyframes from this one on."""
        self.links.pop(k, None)
        self._drift.forget_from(k)
        self._note_change(range(k, len(self)))
        for edge in [edge for edge in self._closure_is_inlier if edge.first < k <= edge.second]:
            del self._closure_is_inlier[edge]
            self._closures[edge.first].remove(edge)
            self._closures[edge.second].remove(edge)
        self._find_islands()

    def keep(self, kept: Sequence[int]) -> None:
        """Remove all other keyframes, with their edges. Those that stay close up."""
        places = {old: new for new, old in enumerate(kept)}

        def renumbered(edge: Edge) -> Edge:
            first, second = places[edge.first], places[edge.second]
            return edge if (first, second) == (edge.first, edge.second) else replace(edge, first=first, second=second)

        edges = {
            renumbered(edge): self.is_inlier(edge)
            for edge in (*self.links.values(), *self._closure_is_inlier)
            if edge.first in places and edge.second in places
        }
        self.inherited = sum(k < self.inherited for k in kept)
        self._poses[: len(kept)] = self._poses[list(kept)]
        self._ids[: len(kept)] = self._ids[list(kept)]
        self.keyframes[:] = [self.keyframes[k] for k in kept]
        self.travel = [self.travel[k] for k in kept]
        self.max_ranges = [self.max_ranges[k] for k in kept]
        self.links.clear()
        self._closures = [[] for _ in kept]
        self._closure_is_inlier = {}
        for edge, is_inlier in edges.items():
            if edge.loop:
                self.add_closure(edge)
                self._closure_is_inlier[edge] = is_inlier
            else:
                self.links[edge.second] = edge
        self._drift.forget_from(0)
        self.changed = set()
        self._note_change(range(len(self)))
        self._find_islands()

    def move(self, island: int, new_from_old: Pose) -> None:
        """Move an island rigidly."""
        members = self.members(island)
        self._poses[members] = new_from_old @ self._poses[members]
        self._note_change(members)
        self.revision += 1

    def add_closure(self, edge: Edge) -> None:
        """Add a closure. It moves nothing until the next optimisation."""
        self._closure_is_inlier[edge] = True
        self._closures[edge.first].append(edge)
        self._closures[edge.second].append(edge)
        self._note_change([edge.second])

    def join(self, edge: Edge) -> None:
        """Add a closure from the map to an island, and lay the island where it says."""
        place = self._poses[edge.first] @ edge.first_from_second
        self.move(self.islands[edge.second], place @ np.linalg.inv(self._poses[edge.second]))
        self.add_closure(edge)
        self._find_islands()

    def optimise(self, start: int = 0, new: Edge | None = None) -> None:
        """Optimise the keyframes from `start` on, and classify anew every closure that touches them.

        A `new` closure has its full weight at first, which may make inliers of earlier outliers that agree with it.
        If the graph ends with fewer inliers than it had, nothing moves and the new closure is an outlier. In a large
        graph it moves only the keyframes round the loop that it closes.
        """
        free: Sequence[int] = range(max(start, self.inherited), len(self))
        if new is not None and len(free) > _MAX_WHOLE_KEYFRAMES:
            free = sorted(k for k in self._around_loop(new) if k >= free[0])
        closures = sorted({edge: None for k in free for edge in self._closures[k]}, key=lambda edge: edge.second)
        weighed = {edge: self._drift.weighed(edge) for edge in closures}
        linked = sorted({*free, *(k + 1 for k in free)} & self.links.keys())
        edges = [*weighed.values(), *(self.links[k] for k in linked)]
        held = {end for edge in edges for end in (edge.first, edge.second)}.difference(free)
        fixed, priors = self._gauge(free, level=start <= self.inherited)
        poses = {k: self._poses[k] for k in sorted({*free, *held})}
        solution = self._solver(poses, edges, fixed | held, priors, [weighed[new]] if new else [])
        inliers = (solution.chi2[: len(closures)] < OUTLIER_CHI2).tolist()
        if new is not None and sum(inliers) < sum(map(self.is_inlier, closures)):
            self._closure_is_inlier[new] = False
            self._note_change([new.second])
            return
        if all(np.isfinite(place).all() for place in solution.poses.values()):
            if any(self.is_inlier(edge) != now for edge, now in zip(closures, inliers, strict=True) if edge is not new):
                self.revision += 1
            self._closure_is_inlier.update(zip(closures, inliers, strict=True))
            for k in free:
                self._poses[k] = solution.poses[k]
            self._note_change([*free, *(edge.second for edge in closures)])

    def _note_change(self, keyframes: Sequence[int]) -> None:
        self.changed.update(keyframes)
        self._listed_keyframes = min(self._listed_keyframes, min(keyframes, default=len(self)))

    def _around_loop(self, closure: Edge) -> set[int]:
        """The keyframes that are no farther from a closure's newer end than the way round its loop, and a margin."""
        reached = front = {closure.second}
        hops, limit = 0, len(self)
        while front and hops < limit:
            front = {edge.other_end(k) for k in front for edge in self.edges_at(k) if edge is not closure} - reached
            reached |= front
            hops += 1
            if closure.first in front:
                limit = hops + max(hops // 2, _MIN_LOOP_MARGIN)
        return reached

    def _gauge(self, free: Sequence[int], level: bool) -> tuple[set[int], list[Prior]]:
        """The fixed vertices and the priors that hold each island in place, and each keyframe level."""
        # The latest keyframes alone hang from older ones, which are level already.
        ups = [(k, up) for k in free if (up := self.keyframes[k].up) is not None] if level else []
        stride = _UP_STRIDE if len(ups) > _MAX_WHOLE_KEYFRAMES else 1
        priors = [_gravity_prior(k, self._poses[k], up, stride) for k, up in ups[::stride]]
        roots = {k for k in free if self.islands[k] == k}
        if MAIN in roots and any(self.islands[prior.vertex] == MAIN for prior in priors):
            # The first keyframe gives the map its origin and heading, but constrains its tilt no more than any other.
            roots.remove(MAIN)
            up = self._poses[MAIN][2, :3]
            information = np.eye(6)
            information[3:, 3:] = np.outer(up, up)
            priors.append(Prior(MAIN, self._poses[MAIN], _GAUGE_INFORMATION * information))
        return roots, priors

    def _find_islands(self) -> None:
        """Label the connected components, by union-find."""
        parents = list(range(len(self)))

        def root(k: int) -> int:
            while parents[k] != k:
                parents[k] = parents[parents[k]]
                k = parents[k]
            return k

        parents[: self.inherited] = [MAIN] * self.inherited
        for edge in self.edges():
            low, high = sorted((root(edge.first), root(edge.second)))
            parents[high] = low
        self.islands = [root(k) for k in range(len(self))]
        self.has_islands = any(self.islands)
        self.revision += 1


def levelled(map_from_base: Pose, up: Floats | None) -> Pose:
    """The pose tilted on the spot, as little as may be, so that the base's `up` is the map's z."""
    if up is None:
        return map_from_base
    rotation = map_from_base[:3, :3]
    return pose.make(pose.shortest_arc(rotation @ up, pose.UP) @ rotation, map_from_base[:3, 3])


def _gravity_prior(k: int, map_from_base: Pose, up: Floats, count: int) -> Prior:
    """It stands for so many keyframes."""
    if map_from_base[2, :3] @ up < 0:  # odometry took down for up at first, and the map has since been turned over
        up = -up
    information = np.zeros((6, 6))
    information[3:, 3:] = count * (np.eye(3) - np.outer(up, up)) / _UP_SIGMA**2
    return Prior(k, levelled(map_from_base, up), information)
