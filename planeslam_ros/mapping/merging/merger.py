"""Joins stored maps into one, in the frame of the first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.hint import USUAL_SIGMAS
from planeslam_ros.mapping.merging.choice import Choice, choose, choose_near
from planeslam_ros.mapping.merging.following import closures_within, contradictions
from planeslam_ros.mapping.merging.matching import Matcher, for_matching
from planeslam_ros.mapping.merging.optimisation import (
    between,
    free_graph,
    laid_apart,
    warn_of_outliers,
    without_needless_guesses,
)
from planeslam_ros.mapping.merging.overlap import Overlap
from planeslam_ros.mapping.merging.parts import Part, check_level, check_sensors, refusal
from planeslam_ros.mapping.merging.search import IslandSearch, Window
from planeslam_ros.mapping.merging.union import unite
from planeslam_ros.mapping.snapshot import Snapshot

_MIN_CONTRADICTIONS = 3  # stations that mean a wrong pose; at one or two, a rough pose may have shifted a shared wall
_MIN_QUIET_LIKENESS = 0.7  # of an overlap, below which the user is told that the maps differ


@dataclass(frozen=True, eq=False)
class Merged:
    """One map of all parts.

    Attributes:
        origins: the pose of each part's frame in it.
        closures: how many new closures each part has to the others.
        shared: how many of each part's keyframes an earlier part holds too.
    """

    snapshot: Snapshot
    origins: list[Pose]
    closures: list[int]
    shared: list[int]


def merge(parts: Sequence[Part], notices: Notices, force: bool = False) -> Merged:
    """Join the parts, or say which cannot be placed. With `force`, a rough pose holds though the maps contradict it."""
    check_sensors(parts)
    return _Merger(parts, notices, force).run()


class _Merger:
    """Home is the island of the first part's first keyframe. Every other island goes by its own first keyframe."""

    def __init__(self, parts: Sequence[Part], notices: Notices, force: bool) -> None:
        self._parts = parts
        self._notices = notices
        self._force = force
        self._union = union = unite([part.snapshot for part in parts])
        self._graph = free_graph(replace(union.snapshot, keyframes=tuple(map(for_matching, union.snapshot.keyframes))))
        self._matcher = Matcher(self._graph)
        self._firsts = [int(places[0]) for places in union.places]
        self._frame = [k for k in union.places[0].tolist() if self._graph.islands[k] == self._home]

    @property
    def _home(self) -> int:
        return self._graph.islands[self._firsts[0]]

    def run(self) -> Merged:
        if not all(self._is_joined(n) for n in range(len(self._parts))):
            check_level(self._parts)
        self._close_between_relatives()
        self._warn_of_needless_poses()
        while choices := self._search():
            if not self._join_one(choices):
                self._refuse_unplaced(choices)
                break
        graph = self._graph
        tied = replace(self._union.snapshot, keyframes=tuple(graph.keyframes), poses=graph.poses, edges=graph.edges())
        verified = without_needless_guesses(tied)
        self._graph = free_graph(verified)
        self._optimise()
        return self._result(set(tied.edges) - set(verified.edges))

    def _close_between_relatives(self) -> None:
        """Maps that share keyframes are tied already, but what each has added may overlap what the others have."""
        earlier: set[int] = set()
        for places in self._union.places:
            own = set(places.tolist())
            if own & earlier and own - earlier and earlier - own:
                self._optimise()
                for fit in closures_within(self._matcher, sorted(own - earlier), earlier - own):
                    self._graph.add_closure(fit.edge)
            earlier |= own

    def _search(self) -> dict[int, Choice]:
        """How each island that shows something fits home."""
        graph = self._graph
        islands = sorted({graph.islands[k] for k in range(len(graph)) if graph.max_ranges[k]} - {self._home})
        if not islands:
            return {}
        self._optimise()
        search, choices = IslandSearch(self._matcher, self._home), {}
        for island in islands:
            n = self._posed_part(island)
            if n is None:
                choices[island] = choose(search.overlaps(island), self._island_pose)
            else:
                window = self._window(n)
                choices[island] = choose_near(search.overlaps(island, window), self._island_pose, window)
        return choices

    def _join_one(self, choices: dict[int, Choice]) -> bool:
        """Join the surest island, since each changes what the rest may be taken for. False if there is none."""
        posed = {island: n for island in choices if (n := self._posed_part(island)) is not None}
        joined = {island: choice.overlaps[0] for island, choice in choices.items() if choice.finding == "joined"}
        if joined:
            island = max(joined, key=lambda island: (island in posed, len(joined[island].closures)))
            self._join(joined[island], posed.get(island))
            return True
        for island, n in posed.items():
            choice = choices[island]
            if choice.finding == "differing" and self._force:
                self._join(choice.overlaps[0], n)
                return True
            if choice.finding == "apart" and self._join_by_pose(n):
                return True
        return False

    def _join(self, overlap: Overlap, posed: int | None) -> None:
        edges = [fit.edge for fit in overlap.forgiving().closures]
        if posed is not None and not any(fit.is_full for fit in overlap.closures):
            self._warn(
                posed, "overlaps only where a direction is free, as in a corridor; along it, the pose given holds"
            )
            edges.append(self._rough_edge(posed))
        if overlap.likeness < _MIN_QUIET_LIKENESS:
            n = next(n for n, places in enumerate(self._union.places) if overlap.start.keyframe in places)
            self._warn(
                n, "differs from the rest in part of their overlap: things were moved, or it is a look-alike place"
            )
        self._graph.join(edges[0])
        for edge in edges[1:]:
            self._graph.add_closure(edge)

    def _join_by_pose(self, n: int) -> bool:
        edge = self._rough_edge(n)
        against = contradictions(self._matcher, self._home, self._graph.islands[self._firsts[n]])
        if len(against) >= _MIN_CONTRADICTIONS and not self._force:
            return False
        unverified = "lies at the pose given, which no closure verifies"
        self._warn(n, unverified + (", and there it contradicts the rest" if against else ""))
        self._graph.join(edge)
        return True

    def _rough_edge(self, n: int) -> Edge:
        """Lay a part at its rough pose. Returns a closure that says no more than that pose does."""
        graph, first, part = self._graph, self._firsts[n], self._parts[n]
        assert part.rough_pose is not None
        self._matcher.lay(first, part.rough_pose.matrix @ part.snapshot.poses[0])
        nearest = min(graph.members(self._home), key=lambda k: math.dist(*graph.poses[[k, first], :3, 3]))
        return between(nearest, first, Edge(0, 1, graph.between(nearest, first), np.diag(USUAL_SIGMAS**-2), True))

    def _window(self, n: int) -> Window:
        graph, first, part = self._graph, self._firsts[n], self._parts[n]
        assert part.rough_pose is not None
        self._matcher.lay(first, part.rough_pose.matrix @ part.snapshot.poses[0])
        expected = {k: graph.poses[k].copy() for k in graph.members(graph.islands[first])}
        return Window(expected, part.rough_pose.matrix[:3, 3], part.rough_pose.z is not None)

    def _posed_part(self, island: int) -> int | None:
        """The first part that starts on this island and has a rough pose."""
        starting = (n for n, first in enumerate(self._firsts) if self._graph.islands[first] == island)
        return next((n for n in starting if self._parts[n].rough_pose is not None), None)

    def _island_pose(self, overlap: Overlap) -> Pose:
        start = overlap.start
        return start.map_from_base @ self._graph.between(start.keyframe, self._graph.islands[start.keyframe])

    def _is_joined(self, n: int) -> bool:
        return any(self._graph.islands[k] == self._home for k in self._union.places[n].tolist())

    def _optimise(self) -> None:
        """Optimise, and lay the first part as nearly where it was as its new shape allows."""
        graph = self._graph
        graph.optimise()
        graph.move(self._home, _level_fit(graph.poses[self._frame], self._union.snapshot.poses[self._frame]))
        self._matcher.forget()

    def _refuse_unplaced(self, choices: dict[int, Choice]) -> None:
        joined = [part.name for n, part in enumerate(self._parts) if self._is_joined(n)]
        names, lines = joined[0] if len(joined) == 1 else f"the merged {' and '.join(joined)}", []
        for n, (part, first) in enumerate(zip(self._parts, self._firsts, strict=True)):
            island = self._graph.islands[first]
            if not self._is_joined(n) or (island != self._home and part.rough_pose is not None):
                choice = choices.get(island, Choice("apart"))
                island_from_own = self._graph.between(island, first) @ pose.inverse(part.snapshot.poses[0])
                origins = [self._island_pose(overlap) @ island_from_own for overlap in choice.overlaps]
                lines.append(refusal(part, n + 1, names, choice.finding, origins))
        if lines:
            raise PlaneslamError(". ".join(lines))

    def _warn_of_needless_poses(self) -> None:
        for n, (part, first) in enumerate(zip(self._parts, self._firsts, strict=True)):
            island = self._graph.islands[first]
            if part.rough_pose is not None and (island == self._home or self._posed_part(island) != n):
                self._warn(n, "is placed by the keyframes that it shares with another map, so its pose was ignored")

    def _warn(self, n: int, text: str) -> None:
        line = f"{self._parts[n].name} {text}"
        self._notices.warn(line, line)

    def _result(self, overtaken: set[Edge]) -> Merged:
        union, edges = self._union, self._graph.edges()
        snapshot = replace(union.snapshot, poses=self._graph.poses.copy(), edges=edges)
        warn_of_outliers([edge for edge in union.snapshot.edges if edge not in overtaken], snapshot, self._notices)
        snapshot = laid_apart(snapshot, self._firsts[0], self._notices)
        known = {(edge.first, edge.second) for edge in union.snapshot.edges}
        new = np.array([(edge.first, edge.second) for edge in edges if (edge.first, edge.second) not in known], int)
        origins, closures, shared = [], [], []
        for n, (part, places) in enumerate(zip(self._parts, union.places, strict=True)):
            rows = [row for row, k in enumerate(places) if self._graph.islands[k] == self._home]
            origins.append(_level_fit(part.snapshot.poses[rows], snapshot.poses[places[rows]]))
            closures.append(int(np.isin(new.reshape(-1, 2), places).any(1).sum()))
            shared.append(int(np.isin(places, np.concatenate([places[:0], *union.places[:n]])).sum()))
        return Merged(snapshot, origins, closures, shared)


def _level_fit(poses: Floats, goals: Floats) -> Pose:
    """The shift and the turn about z that bring poses nearest to their goals, each taken as the tips of its axes."""
    tips, goal_tips = ((each[:, :3, :3] + each[:, :3, 3:]).transpose(0, 2, 1).reshape(-1, 3) for each in (poses, goals))
    moment = (tips - tips.mean(0)).T @ (goal_tips - goal_tips.mean(0))
    motion = pose.planar(0.0, 0.0, math.atan2(moment[0, 1] - moment[1, 0], moment[0, 0] + moment[1, 1]))
    motion[:3, 3] = goal_tips.mean(0) - motion[:3, :3] @ tips.mean(0)
    return motion
