"""Which storey each keyframe is on, and the stairs, ramps and lifts that were taken between them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.spatial import cKDTree

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.floor import MAX_FLOOR_OFFSET, MIN_STAIR_SLOPE, Footing, is_steep
from planeslam_ros.mapping.layers.levels import MIN_STOREY_RISE, PLACE_SIZE, storeys_of
from planeslam_ros.mapping.layers.plateaus import MAX_LIFT_LEAN, MIN_HEADROOM, lift_rides, plateaus, runs
from planeslam_ros.mapping.layers.vertical import up_direction
from planeslam_ros.mapping.snapshot import Snapshot, follows

BETWEEN = -1
"""In place of a storey's id, for a keyframe on stairs."""
UNDRAWN = -2
"""Likewise for one in a moving lift."""
UNLOCATED = -3
"""Likewise for one that has no place in the map."""

MAX_FEET_OFFSET = 0.1  # m between the feet and a storey's floor, for a keyframe to stand on it: less than one step
# In m. Two climbs whose ends are this near took one way: a stair may be wide, but two lifts stand side by side.
SAME_END_DISTANCES = {"stairs": 3.0, "ramp": 4.0, "lift": 1.5}
_HEIGHT_WEIGHTS = np.array([1.0, 1.0, 5.0])  # in the search for the nearest keyframe, a floor is in the way

Kind = Literal["stairs", "ramp", "lift"]


@dataclass(frozen=True, eq=False)
class Climb:
    """One walk or ride up or down.

    Attributes:
        storeys: where it began and where it ended; None for an end that is on no storey.
        rows: its keyframes, with those at its ends.
        feet: (N, 3) their feet.
    """

    storeys: tuple[int | None, int | None]
    kind: Kind
    rows: slice
    feet: Floats


@dataclass(frozen=True, eq=False)
class StoreyLink:
    """A way between two storeys, the lower first, with its (2, 3) end on the floor of each."""

    storeys: tuple[int, int]
    kind: Kind
    ends: Floats


@dataclass(frozen=True, eq=False)
class Storeys:
    """The storeys of a snapshot. Their ids count from 0, the lowest first, and there is always one.

    Attributes:
        labels: (K,) the id of the storey on which each keyframe is drawn, or BETWEEN, UNDRAWN or UNLOCATED.
        bases: (K, 3) where each keyframe is.
        floors: (K,) the z of the floor beneath each.
        climbs: every walk or ride from one storey towards another, in the order of the keyframes.
    """

    labels: Ints
    bases: Floats
    floors: Floats
    climbs: tuple[Climb, ...] = ()

    def __len__(self) -> int:
        return int(self.labels.max(initial=0)) + 1

    def members(self, label: int) -> Ints:
        """The keyframes with this label."""
        return np.flatnonzero(self.labels == label)

    def floor(self, storey: int) -> float:
        """The usual z of a storey's floor, without the ramps that lead off it."""
        floors = self.floors[self.without_ramps.members(storey)]
        return float(np.median(floors)) if len(floors) else 0.0

    def floors_at(self, storey: int, places: Floats) -> Floats:
        """The z of a storey's floor nearest to each of (N, 2) places, which follows its ramps and its drift."""
        return self.floors[self.members(storey)[self._from_above[storey].query(places)[1]]]

    def at(self, positions: Floats) -> Ints:
        """The storey that is nearest to a base at each of (N, 3) positions."""
        if len(self) == 1:
            return np.zeros(len(positions), int)
        return self.labels[self.labels >= 0][self._drawn.query(positions * _HEIGHT_WEIGHTS)[1]]

    def is_between(self, position: Floats) -> bool:
        """Whether a base at this position is on stairs or in a moving lift, or at a height that has no keyframe yet."""
        rows = np.flatnonzero(self.labels != UNLOCATED)
        if not len(rows):
            return False
        nearest = rows[np.linalg.norm((self.bases[rows] - position) * _HEIGHT_WEIGHTS, axis=1).argmin()]
        return bool(self.labels[nearest] < 0 or abs(self.bases[nearest, 2] - position[2]) > MIN_STOREY_RISE)

    @cached_property
    def links(self) -> list[StoreyLink]:
        """One for each way, however often it was taken."""
        links: list[StoreyLink] = []
        for climb in self.climbs:
            start, end = climb.storeys
            if start is None or end is None or start == end:
                continue
            ends = np.column_stack((climb.feet[:, :2], self.floors[climb.rows]))[[0, -1]]
            if climb.kind == "lift":  # the first keyframe after a ride may be well out of the car
                ends[1, :2] = ends[0, :2]
            link = StoreyLink((min(start, end), max(start, end)), climb.kind, ends if start < end else ends[::-1])
            if not any(_is_same_way(link, other) for other in links):
                links.append(link)
        return sorted(links, key=lambda link: link.storeys)

    @cached_property
    def without_ramps(self) -> "Storeys":
        """The same storeys, with the keyframes on the ramps between them UNDRAWN."""
        labels = self.labels.copy()
        for climb in self.climbs:
            if climb.kind == "ramp":
                first, last = (end is not None for end in climb.storeys)
                labels[climb.rows.start + first : climb.rows.stop - last] = UNDRAWN
        return Storeys(labels, self.bases, self.floors)

    @cached_property
    def _from_above(self) -> list[cKDTree]:
        return [cKDTree(self.bases[self.members(storey), :2]) for storey in range(len(self))]

    @cached_property
    def _drawn(self) -> cKDTree:
        return cKDTree(self.bases[self.labels >= 0] * _HEIGHT_WEIGHTS)


def find_storeys(snapshot: Snapshot, footing: Footing) -> Storeys:
    """The storeys of a map, given what its keyframes stand on."""
    keyframes, bases = snapshot.keyframes, snapshot.poses[:, :3, 3]
    located = ~np.isin(np.arange(len(keyframes)), list(snapshot.unlocated))
    single = Storeys(np.where(located, 0, UNLOCATED), bases, footing.floors)
    if not located.any() or np.ptp(footing.floors[located]) < MIN_STOREY_RISE or up_direction(snapshot)[2] < 1.0:
        return single

    is_chained = np.array([follows(*pair) for pair in pairwise(keyframes)]) & located[:-1] & located[1:]
    chains = np.cumsum(np.r_[False, ~is_chained])
    riding, lift_stops = lift_rides(footing.feet, chains)
    begins = np.array([k == 0 or keyframe.number == 0 for k, keyframe in enumerate(keyframes)])
    has_points = np.array([len(keyframe.points) > 0 for keyframe in keyframes])
    labels = _on_plateaus(
        footing, chains, ((begins & ~is_steep(footing.feet, chains)) | lift_stops) & located, has_points
    )
    if labels.max() < 0:
        return single

    level = Storeys(labels, bases, footing.floors)
    found = _with_edges(level, footing.feet, located & ~riding)
    return _with_climbs(found, footing.feet, chains, located)


def _on_plateaus(footing: Footing, chains: Ints, entrances: Bools, has_points: Bools) -> Ints:
    """Each keyframe's storey if it is on one of that storey's plateaus, else BETWEEN."""
    labels = np.full(len(chains), BETWEEN)
    if found := plateaus(footing, chains, entrances):
        places = np.column_stack((footing.feet[:, :2], footing.floors))
        for plateau, group in zip(found, storeys_of(found, places, has_points).tolist(), strict=True):
            labels[plateau.rows] = group if group >= 0 else BETWEEN
    groups = [labels == group for group in np.unique(labels[labels >= 0])]
    for storey, members in enumerate(sorted(groups, key=lambda members: np.median(footing.floors[members]))):
        labels[members] = storey
    return labels


def _with_edges(storeys: Storeys, feet: Floats, may_stand: Bools) -> Storeys:
    """Add the keyframes that stand at a storey's height for a short way only, as where stairs go on to the next."""
    labels, floors = storeys.labels.copy(), storeys.floors.copy()
    rows = np.flatnonzero((labels < 0) & may_stand)
    for storey in range(len(storeys)):
        heights = storeys.floors_at(storey, feet[rows, :2])
        stands = np.abs(feet[rows, 2] - heights) < MAX_FEET_OFFSET
        labels[rows[stands]] = storey
        lags = stands & (np.abs(floors[rows] - heights) > MAX_FLOOR_OFFSET)
        floors[rows[lags]] = heights[lags]
    return Storeys(labels, storeys.bases, floors)


def _with_climbs(storeys: Storeys, feet: Floats, chains: Ints, located: Bools) -> Storeys:
    """Tell the climbs from the dips within a storey, and draw the dips and the ramps on the nearest storey."""
    standing, floors = storeys.labels, storeys.floors
    nearest, offsets = _nearest_storeys(storeys)
    labels = np.where(located, standing, UNLOCATED)
    # A lift may take a robot from one storey to the next with no keyframe between.
    both_stand = np.minimum(standing[:-1], standing[1:]) >= 0
    direct = np.flatnonzero(both_stand & (np.diff(standing) != 0) & (np.diff(chains) == 0))
    climbs = []
    for start, stop in sorted([*runs((standing < 0) & located, chains), *((k + 1, k + 1) for k in direct.tolist())]):
        chain = chains[min(start, stop - 1)]
        first = start - 1 if start > 0 and chains[start - 1] == chain else start
        last = stop if stop < len(chains) and chains[stop] == chain else stop - 1
        rows, inner = slice(first, last + 1), slice(start, stop)
        if np.ptp(nearest[rows]) == 0 and offsets[rows].max() < MIN_STOREY_RISE:
            labels[inner] = nearest[first]
            continue
        began, ended = (int(standing[k]) if standing[k] >= 0 else None for k in (first, last))
        climb = Climb((began, ended), _kind(feet[rows]), rows, feet[rows])
        climbs.append(climb)
        if climb.kind == "lift":
            labels[inner] = UNDRAWN
        elif climb.kind == "ramp":
            labels[inner] = nearest[inner]
    labels[_over_own_storey(labels, np.column_stack((feet[:, :2], floors)), offsets)] = BETWEEN
    return Storeys(labels, storeys.bases, floors, tuple(climbs))


def _nearest_storeys(storeys: Storeys) -> tuple[Ints, Floats]:
    """For each keyframe, the storey whose floor is nearest in height to its own, and by how much they differ."""
    nearest, offsets = storeys.labels.copy(), np.zeros(len(storeys.labels))
    rows = np.flatnonzero(nearest < 0)
    heights = np.array([storeys.floors_at(storey, storeys.bases[rows, :2]) for storey in range(len(storeys))])
    apart = np.abs(heights - storeys.floors[rows])
    nearest[rows], offsets[rows] = apart.argmin(0), apart.min(0)
    return nearest, offsets


def _over_own_storey(labels: Ints, places: Floats, offsets: Floats) -> list[int]:
    """The keyframes of a long ramp that lie over or under others of their storey which are nearer to its floor."""
    found = []
    for k in np.flatnonzero((labels >= 0) & (offsets >= MIN_HEADROOM / 2)).tolist():
        is_near = (np.abs(places[:, :2] - places[k, :2]) < PLACE_SIZE).all(1) & (labels == labels[k])
        if (is_near & (np.abs(places[:, 2] - places[k, 2]) >= MIN_HEADROOM) & (offsets < offsets[k])).any():
            found.append(k)
    return found


def _kind(feet: Floats) -> Kind:
    """By the slope at which most of the height was gained. Steps are taken two at a time, against a hand's bobbing."""
    stride = min(2, len(feet) - 1)
    steps = feet[stride:] - feet[: len(feet) - stride]
    rises, lengths = np.abs(steps[:, 2]), np.linalg.norm(steps[:, :2], axis=1)
    half = rises.sum() / 2
    if rises[lengths < MAX_LIFT_LEAN * rises].sum() > half:
        return "lift"
    return "stairs" if rises[rises > MIN_STAIR_SLOPE * lengths].sum() >= half else "ramp"


def _is_same_way(link: StoreyLink, other: StoreyLink) -> bool:
    is_alike = (link.storeys, link.kind) == (other.storeys, other.kind)
    return is_alike and bool(np.linalg.norm(link.ends - other.ends, axis=1).max() < SAME_END_DISTANCES[link.kind])
