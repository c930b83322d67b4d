"""The level stretches of the path, and the lift rides between them.

A chain is a run of keyframes that follow each other. A plateau is a stretch of a chain over which the floor is level,
or sinks and rises no faster than z drifts.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.floor import MAX_FLOOR_OFFSET, MIN_STEP_HEIGHT, Footing, is_steep

WINDOW = 2.5  # m of path over which a slope is fitted; a hand's bobbing averages out
MAX_LEVEL_SLOPE = 0.03  # rise over run: more than z drifts, and less than the gentlest ramps, at 1 in 20
MAX_LEVEL_SIGMA = 0.15  # m of the feet about their mean in a window; they vary more on the way up a stair and back
MAX_PLATEAU_RISE = 0.5  # m; a plateau is cut at each such drift, so that one which winds over itself is found out
MAX_LANDING_SPAN = 7.0  # m across the path on the widest landings
MIN_HEADROOM = 2.0  # m; two floors can lie over each other only if they are this far apart
# A step is upright if it goes sideways by less than so many metres, for sway, plus this share of its rise. The step
# that holds a ride may also hold the way out of the car.
MAX_SWAY, MAX_LIFT_LEAN = 0.05, 0.6


@dataclass(frozen=True, eq=False)
class Plateau:
    """The keyframes from `start` to before `stop`.

    Attributes:
        is_entrance: a session begins on it or a lift stops at it, so it may be a storey however little was walked.
    """

    start: int
    stop: int
    chain: int
    is_entrance: bool

    @property
    def rows(self) -> slice:
        """Its keyframes."""
        return slice(self.start, self.stop)


def runs(marked: Bools, chains: Ints) -> Iterator[tuple[int, int]]:
    """The start and the stop of each run of marked keyframes within one chain."""
    joined = marked[:-1] & marked[1:] & (chains[:-1] == chains[1:])
    starts, lasts = np.flatnonzero(marked & ~np.r_[False, joined]), np.flatnonzero(marked & ~np.r_[joined, False])
    return zip(starts.tolist(), (lasts + 1).tolist(), strict=True)


def span(places: Floats) -> float:
    """The distance from the one of (N, 2) places that is farthest out to the one farthest from it."""
    outermost = places[np.linalg.norm(places - places.mean(0), axis=1).argmax()]
    return float(np.linalg.norm(places - outermost, axis=1).max())


def _is_upright(steps: Floats) -> Bools:
    """Which of (N, 3) steps go nowhere but up or down."""
    return np.linalg.norm(steps[:, :2], axis=1) < MAX_SWAY + MAX_LIFT_LEAN * np.abs(steps[:, 2])


def lift_rides(feet: Floats, chains: Ints) -> tuple[Bools, Bools]:
    """Which keyframes are in a moving lift; and which are the last before a ride or the first after it."""
    riding, stops = np.zeros((2, len(feet)), bool)
    upright = _is_upright(np.diff(feet, axis=0)) & (chains[:-1] == chains[1:])
    for first, last in runs(upright, chains[1:]):
        heights = feet[first : last + 1, 2]
        if np.ptp(heights) < MIN_HEADROOM:
            continue
        riding[first : last + 1] = np.abs(heights[:, None] - heights[[0, -1]]).min(1) > MIN_STEP_HEIGHT
        for end, beyond in ((first, first - 1), (last, last + 1)):
            # A keyframe seldom falls on the very end of a ride, so the next may be the first at the floor's height.
            goes_on = 0 <= beyond < len(feet) and chains[beyond] == chains[end]
            stops[beyond if goes_on else end] = True
    return riding, stops


def plateaus(footing: Footing, chains: Ints, entrances: Bools) -> list[Plateau]:
    """In the order of the keyframes. Each of `entrances` is on one."""
    level = _is_level(footing, chains)
    for start, stop in runs(level, chains):
        # A landing's own floor is seldom seen, so the one below stands in for it.
        feet = footing.feet[start:stop]
        is_off_floor = np.abs(feet[:, 2] - footing.floors[start:stop]).min() > MAX_FLOOR_OFFSET
        if is_off_floor and span(feet[:, :2]) < MAX_LANDING_SPAN:
            level[start:stop] = False
    level |= entrances
    floors = footing.floors.tolist()
    found = []
    for first, stop in runs(level, chains):
        starts = [first]
        for k in range(first + 1, stop):
            if abs(floors[k] - floors[starts[-1]]) > MAX_PLATEAU_RISE:
                starts.append(k)
        for start, end in zip(starts, [*starts[1:], stop], strict=True):
            found.append(Plateau(start, end, int(chains[start]), bool(entrances[start:end].any())))
    return found


def _is_level(footing: Footing, chains: Ints) -> Bools:
    """Which keyframes lie in some window of level path."""
    feet = footing.feet
    travelled = np.cumsum(np.linalg.norm(np.diff(feet, axis=0, prepend=feet[:1]), axis=1))
    lasts = np.searchsorted(travelled, travelled + WINDOW)
    firsts = np.flatnonzero(lasts < len(feet))
    firsts = firsts[chains[lasts[firsts]] == chains[firsts]]
    stops = lasts[firsts] + 1

    def mean(values: Floats) -> Floats:
        sums = np.r_[0.0, np.cumsum(values)]
        return (sums[stops] - sums[firsts]) / (stops - firsts)

    def covariance(first: Floats, second: Floats) -> Floats:
        return mean(first * second) - mean(first) * mean(second)

    slopes = covariance(travelled, footing.floors) / covariance(travelled, travelled)
    is_flat = (np.abs(slopes) < MAX_LEVEL_SLOPE) & (covariance(feet[:, 2], feet[:, 2]) < MAX_LEVEL_SIGMA**2)
    opened, closed = (np.bincount(ends[is_flat], minlength=len(feet) + 1) for ends in (firsts, stops))
    return (np.cumsum(opened - closed)[:-1] > 0) & ~is_steep(feet, chains)
