"""Groups the path's plateaus into storeys, and leaves out the landings.

Plateaus are joined by what was climbed from one to the next, or by their heights where they lie in one place. Heights
far apart are compared last, since z drifts. Two that lie over each other are never joined.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.floor import MAX_FLOOR_OFFSET
from planeslam_ros.mapping.layers.plateaus import MAX_LANDING_SPAN, MIN_HEADROOM, Plateau, span

MIN_STOREY_RISE = 1.2  # m; a split level is half a storey up, and a stage or a loading dock is lower than this
MIN_STOREY_HEIGHT = 2.3  # m from floor to floor; a level that is nearer to a storey is a split level or a landing
MIN_STOREY_SPAN = 3.5  # m across the path on a level; a walk round a landing spans less
PLACE_SIZE = 2.0  # m; keyframes in one such square are in one place


@dataclass(frozen=True)
class _Rise:
    """How much higher the second plateau is than the first, where they meet."""

    first: int
    second: int
    metres: float


@dataclass(frozen=True, eq=False)
class _Level:
    """Plateaus at one height that the path ties together. `span` is the distance across them, in metres."""

    members: Ints
    height: float
    span: float
    is_entrance: bool


class _Groups:
    """Disjoint sets of plateaus, each with its height among the others of its set, free of drift."""

    def __init__(self, count: int) -> None:
        self.labels = np.arange(count)
        self._heights = np.zeros(count)

    def join(self, rises: Iterable[_Rise], max_spread: float, apart: Sequence[_Rise]) -> None:
        """The least rise first, unless a set would spread over so many metres, or hold both ends of one of `apart`."""
        ends = np.array([(rise.first, rise.second) for rise in apart], int).reshape(-1, 2)
        for rise in sorted(rises, key=lambda rise: abs(rise.metres)):
            if abs(rise.metres) >= max_spread or self.labels[rise.first] == self.labels[rise.second]:
                continue
            first, second = (self.labels == self.labels[end] for end in (rise.first, rise.second))
            shifted = self._heights[second] - self._heights[rise.second] + self._heights[rise.first] + rise.metres
            are_apart = (first[ends].any(1) & second[ends].any(1)).any()
            if not are_apart and np.ptp(np.r_[self._heights[first], shifted]) < max_spread:
                self._heights[second] = shifted
                self.labels[second] = self.labels[rise.first]


def storeys_of(plateaus: Sequence[Plateau], places: Floats, has_points: Bools) -> Ints:
    """A label for each plateau, the same for those of one storey; -1 for a landing.

    `places` is (K, 3): each keyframe's x and y, and the z of its floor.
    """
    groups = _Groups(len(plateaus))
    in_place = _rises_in_place(plateaus, places)
    stacked = [rise for rise in in_place if rise.metres >= MIN_HEADROOM]
    groups.join([*_rises_on_the_way(plateaus, range(len(plateaus)), places), *in_place], MAX_FLOOR_OFFSET, stacked)

    levels = _without_landings(_levels(plateaus, groups.labels, places, has_points))
    kept = {member for level in levels for member in level.members.tolist()}
    rises = _rises_on_the_way(plateaus, sorted(kept), places)
    rises += [rise for rise in in_place if {rise.first, rise.second} <= kept]
    apart = [rise for rise in rises if abs(rise.metres) >= MIN_STOREY_RISE]
    groups.join(rises, MIN_STOREY_RISE, stacked)

    # Wings that no level way joins, as in two merged maps.
    by_height = pairwise(sorted(levels, key=lambda level: level.height))
    alike = [_Rise(lower.members[0], upper.members[0], upper.height - lower.height) for lower, upper in by_height]
    groups.join(alike, MIN_STOREY_RISE, [*stacked, *apart])
    return np.where(np.isin(np.arange(len(plateaus)), list(kept)), groups.labels, -1)


def _rises_on_the_way(plateaus: Sequence[Plateau], members: Iterable[int], places: Floats) -> list[_Rise]:
    """From each of these plateaus to the next in its chain."""
    return [
        _Rise(first, second, float(places[plateaus[second].start, 2] - places[plateaus[first].stop - 1, 2]))
        for first, second in pairwise(members)
        if plateaus[first].chain == plateaus[second].chain
    ]


def _rises_in_place(plateaus: Sequence[Plateau], places: Floats) -> list[_Rise]:
    """From each plateau to the next above it, wherever the two are in one place."""
    rows = np.concatenate([np.arange(plateau.start, plateau.stop) for plateau in plateaus])
    owners = np.repeat(np.arange(len(plateaus)), [plateau.stop - plateau.start for plateau in plateaus])
    squares, heights = places[rows, :2] // PLACE_SIZE, places[rows, 2]
    order = np.lexsort((heights, *squares.T))
    lower, upper = order[:-1], order[1:]
    meet = (squares[lower] == squares[upper]).all(1) & (owners[lower] != owners[upper])
    lower, upper = lower[meet], upper[meet]
    once = np.unique(owners[lower] * len(plateaus) + owners[upper], return_index=True)[1]
    columns = owners[lower], owners[upper], heights[upper] - heights[lower]
    return [_Rise(*row) for row in zip(*(column[once].tolist() for column in columns), strict=True)]


def _levels(plateaus: Sequence[Plateau], labels: Ints, places: Floats, has_points: Bools) -> list[_Level]:
    """Those of which something was seen."""
    levels = []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        rows = np.concatenate([np.arange(plateaus[k].start, plateaus[k].stop) for k in members])
        if has_points[rows].any():
            is_entrance = any(plateaus[k].is_entrance for k in members)
            levels.append(_Level(members, float(np.median(places[rows, 2])), span(places[rows, :2]), is_entrance))
    return levels


def _without_landings(levels: list[_Level]) -> list[_Level]:
    """A large level is a storey. So is a small one unless it is half way between two, and an entrance far from any."""
    heights = np.array([level.height for level in levels if level.span >= MIN_STOREY_SPAN or level.is_entrance])
    kept = []
    for level in levels:
        below = heights[heights < level.height - MIN_STOREY_RISE / 2]
        above = heights[heights > level.height + MIN_STOREY_RISE / 2]
        is_between = len(below) > 0 and len(above) > 0
        is_half_way = is_between and min(level.height - below.max(), above.min() - level.height) < MIN_STOREY_HEIGHT
        if level.span >= (MAX_LANDING_SPAN if is_half_way else MIN_STOREY_SPAN):
            kept.append(level)
    for level in sorted(levels, key=lambda level: -level.span):
        if level.is_entrance and all(abs(level.height - other.height) >= MIN_STOREY_HEIGHT for other in kept):
            kept.append(level)
    return kept
