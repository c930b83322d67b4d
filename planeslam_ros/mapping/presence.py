"""Whether a thing is there now, by a sequential test over the views of its place, from the latest back.

A view that saw it counts 1, and one that saw through it up to -1. The test stops as soon as the sum is decisive, so
older views have no say, however many they are. The layers draw by this test, and the mapper keeps the keyframes that
it needs.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.mapping.sight import Probes, Sight
from planeslam_ros.odometry.outputs import Keyframe

DECISIVE = 2.0  # views; a walker is in one place in one view, and one view can be wrong
SAME_SCAN_HEIGHT = 0.1  # m; lasers that differ less meet the same things, but for the lowest
_CACHED_SIGHTS = 256  # keyframes, of some 30 kB each: those within sight of one place

Witness = tuple[int, Sight, Pose]
"""A keyframe's id, its rays and its `map_from_base`."""


@dataclass(frozen=True, eq=False)
class Presence:
    """What the views say of each probe.

    Attributes:
        scores: the sum at which the test stopped, or the views ran out.
        last_seen: the id of the latest view that saw it, among those that were asked; else -1.
        missed_since: the id of the first view after that one to see through it; else -1.
        was_empty: whether it is there, and older views decisively saw through it. Only found where it was asked for.
        confirmed: whether one more view saw it, as none does where two walkers crossed. Likewise.
    """

    scores: Floats
    last_seen: Ints
    missed_since: Ints
    was_empty: Bools
    confirmed: Bools

    @property
    def present(self) -> Bools:
        """Those that are there."""
        return self.scores >= DECISIVE

    @property
    def absent(self) -> Bools:
        """Those whose place is empty."""
        return self.scores <= -DECISIVE


class Sights:
    """The rays of the keyframes that were last asked for, as `of(keyframe)`."""

    def __init__(self) -> None:
        self.of = lru_cache(_CACHED_SIGHTS)(Sight)


def presence(probes: Probes, latest_first: Iterable[Witness], ask_if_new: Bools | None = None) -> Presence:
    """Test each probe. For those in `ask_if_new` that are there, go on to find whether the place was once empty."""
    count = len(probes)
    scores, older = np.zeros(count, np.float32), np.zeros(count, np.float32)
    last_seen, missed_since = np.full(count, -1), np.full(count, -1)
    confirmed = np.zeros(count, bool)
    goes_on = np.zeros(count, bool) if ask_if_new is None else ask_if_new
    rows = np.arange(count)
    for number, sight, map_from_base in latest_first:
        if not len(rows):
            break
        verdicts = sight.verdicts(map_from_base, probes, rows)
        if verdicts.any():
            rows = rows[: _tally(rows, verdicts, number, goes_on, scores, older, confirmed, last_seen, missed_since)]
    return Presence(scores, last_seen, missed_since, older <= -DECISIVE, confirmed)


def see_alike(one: Keyframe, other: Keyframe) -> bool:
    """Whether one's rays can speak of the other's points: both are 3D, or both are 2D lasers at one height."""
    if "laser" not in (one.sensor, other.sensor):
        return True
    heights_differ = abs(one.base_from_sensor[2, 3] - other.base_from_sensor[2, 3]) >= SAME_SCAN_HEIGHT
    return one.sensor == other.sensor and not heights_differ


@kernel
def _tally(
    rows: Ints, verdicts: Floats, number: int, goes_on: Bools, scores: Floats, older: Floats, confirmed: Bools,
    last_seen: Ints, missed_since: Ints,
) -> int:  # fmt: skip
    """Add one view's verdicts, move the rows that are still open to the front, and return how many they are."""
    still_open = 0
    for slot in range(len(rows)):
        i, verdict = rows[slot], verdicts[slot]
        if scores[i] >= DECISIVE:
            confirmed[i] |= verdict > 0 and older[i] > -1
            older[i] = min(older[i] + verdict, 0.0)
        else:
            scores[i] += verdict
            if last_seen[i] < 0 and verdict > 0:
                last_seen[i] = number
            elif last_seen[i] < 0 and verdict < 0:
                missed_since[i] = number
        if abs(scores[i]) < DECISIVE or (scores[i] > 0 and goes_on[i] and older[i] > -DECISIVE):
            rows[still_open] = i
            still_open += 1
    return still_open
