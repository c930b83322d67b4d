"""Whether a thing is there now, by a sequential test over the views of its place, from the latest back.

A view that saw it counts 1, and one that saw through it up to -1. The test stops as soon as the sum is decisive, so
older views have no say, however many they are. The layers draw by this test, and the mapper keeps the keyframes that
it needs.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.mapping.sight import Probes, Sight
from planeslam_ros.odometry.outputs import Keyframe

DECISIVE = 2.0  # views; a walker is in one place in one view, and one view can be wrong
CONFIRMED = 3.0  # views, for a thing where there was none; two may have seen two walkers, or one who turned round
EVER = np.inf  # views; see `presence`
SAME_SCAN_HEIGHT = 0.1  # m; lasers that differ less meet the same things, but for the lowest
_CACHED_BYTES = 24_000_000  # some 500 keyframes of a lidar: all within sight of one place

Witness = tuple[int, Sight, Pose]
"""A keyframe's id, its rays and its `map_from_base`."""


@dataclass(frozen=True, eq=False)
class Presence:
    """What the views say of each probe.

    Attributes:
        scores: the sum at which the test stopped, or the views ran out.
        last_seen: the id of the latest view that saw it, among those that were asked; else -1.
        missed_since: the id of the first view after that one to see through it; else -1.
    """

    scores: Floats
    last_seen: Ints
    missed_since: Ints

    @classmethod
    def unknown(cls, count: int) -> "Presence":
        """Of so many probes, before any view is asked."""
        return cls(np.zeros(count, np.float32), np.full(count, -1, np.int32), np.full(count, -1, np.int32))

    @property
    def present(self) -> Bools:
        """Those that are there."""
        return self.scores >= DECISIVE

    @property
    def absent(self) -> Bools:
        """Those whose place is empty."""
        return self.scores <= -DECISIVE


class Sights:
    """The rays of the keyframes that were last asked for."""

    def __init__(self) -> None:
        self._sights: dict[Keyframe, Sight] = {}  # the most recently used last
        self._bytes = 0

    def of(self, keyframe: Keyframe) -> Sight:
        """This keyframe's."""
        sight = self._sights.pop(keyframe, None)
        if sight is None:
            sight = Sight(keyframe)
            self._bytes += sight.bytes
            while self._bytes > _CACHED_BYTES and self._sights:
                self._bytes -= self._sights.pop(next(iter(self._sights))).bytes
        self._sights[keyframe] = sight
        return sight

    def keep_only(self, keyframes: Iterable[Keyframe]) -> None:
        """Let go of all others, and so of the points of those that have left the map."""
        for keyframe in self._sights.keys() - set(keyframes):
            self._bytes -= self._sights.pop(keyframe).bytes


def presence(probes: Probes, latest_first: Iterable[Witness], enough: Floats | float = DECISIVE) -> Presence:
    """Test each probe, until its score is decisively negative or has risen to `enough`.

    With EVER for that, hits only cancel misses, so a probe is `absent` if its place was empty at any time.
    """
    found = Presence.unknown(len(probes))
    limits = np.full(len(probes), enough, np.float32)
    rows = np.arange(len(probes))
    for number, sight, map_from_base in latest_first:
        if not len(rows):
            break
        verdicts = sight.verdicts(map_from_base, probes, rows)
        rows = rows[: _tally(rows, verdicts, number, limits, found.scores, found.last_seen, found.missed_since)]
    return found


def see_alike(one: Keyframe, other: Keyframe) -> bool:
    """Whether one's rays can speak of the other's points: both are 3D, or both are 2D lasers at one height."""
    if "laser" not in (one.sensor, other.sensor):
        return True
    heights_differ = abs(one.base_from_sensor[2, 3] - other.base_from_sensor[2, 3]) >= SAME_SCAN_HEIGHT
    return one.sensor == other.sensor and not heights_differ


@kernel
def _tally(
    rows: Ints, verdicts: Floats, number: int, enough: Floats, scores: Floats, last_seen: Ints, missed_since: Ints
) -> int:
    """Add one view's verdicts, move the rows that are still open to the front, and return how many they are."""
    still_open = 0
    for slot in range(len(rows)):
        i, verdict = rows[slot], verdicts[slot]
        scores[i] = min(scores[i] + verdict, 0.0) if enough[i] == EVER else scores[i] + verdict
        if last_seen[i] < 0 and verdict > 0:
            last_seen[i] = number
        elif last_seen[i] < 0 and verdict < 0:
            missed_since[i] = number
        if -DECISIVE < scores[i] < enough[i]:
            rows[still_open] = i
            still_open += 1
    return still_open
