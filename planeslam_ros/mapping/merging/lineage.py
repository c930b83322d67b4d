"""Which keyframes of several maps are the same, and in what order they were all recorded.

A continued map, a localisation run and a merged map hold copies of other maps' keyframes. Sessions, numbers and stamps
do not tell a copy from another robot's keyframe, but the poses that odometry measured do.
"""

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.odometry.outputs import Keyframe

_MEASURED_FIELDS = ("stamp", "odom_from_base", "weakest_axis")  # of a frame; pruning rewrites its other pose
_MAX_GAP_SECONDS = 60.0  # between two keyframes of one recording; after a longer gap another may have come between


@dataclass(eq=False)
class Recorded:
    """One keyframe, however many maps hold it.

    Attributes:
        digest: of its frames.
        keyframe: its fullest copy; None if every map has pruned it.
        next_digest: that of the keyframe after it, where it was first met.
    """

    digest: bytes
    stamp: float
    frames: int
    keyframe: Keyframe | None
    next_digest: bytes | None = None

    def is_copy(self, other: "Recorded") -> bool:
        """Whether one with the same digest is the same. The first frames of two sessions may be alike by chance."""
        copies = [keyframe for keyframe in (self.keyframe, other.keyframe) if keyframe is not None]
        if len(copies) == 2 and all(len(keyframe.points) for keyframe in copies):
            return np.array_equal(copies[0].points, copies[1].points)
        is_past_start = self.frames > 1 or any(keyframe.number > 0 for keyframe in copies)
        return is_past_start or (self.next_digest is not None and self.next_digest == other.next_digest)

    def fill_from(self, copy: "Recorded") -> None:
        """Take what a copy has kept and this one has shed."""
        if copy.keyframe is not None and (self.keyframe is None or not len(self.keyframe.points)):
            self.keyframe = copy.keyframe


def trace(maps: Sequence[Snapshot]) -> tuple[list[Recorded], list[dict[int, Recorded]]]:
    """All keyframes, each once and the oldest first; and those of each map by its own ids.

    A map's own order holds whatever its stamps say. A recording goes before one of an earlier map only if it ended
    before that began.
    """
    stretches: list[list[Recorded]] = []
    known: dict[bytes, list[Recorded]] = {}
    by_map = []
    for snapshot in maps:
        own = _recorded_in(snapshot)
        found = _with_copies_resolved(own, known)
        stretch_of = {each: stretch for stretch in stretches for each in stretch}
        earliest = 0
        for stretch in _split(snapshot, found, stretch_of):
            if stretch[0] in stretch_of:
                earliest = max(earliest, stretches.index(stretch_of[stretch[0]]) + 1)
                continue
            place = len(stretches)
            while place > earliest and stretch[-1].stamp < stretches[place - 1][0].stamp:
                place -= 1
            stretches.insert(place, stretch)
            earliest = place + 1
            for each in stretch:
                known.setdefault(each.digest, []).append(each)
        by_map.append(found)
    ordered = list(itertools.chain.from_iterable(stretches))
    while ordered and ordered[-1].keyframe is None:  # a map's last id is always in its graph
        ordered.insert(0, ordered.pop())
    return ordered, by_map


def _recorded_in(snapshot: Snapshot) -> dict[int, Recorded]:
    """By rising id, with the pruned ones."""
    found = {
        number: _recorded(keyframe.frames, keyframe.stamp, keyframe)
        for number, keyframe in zip(snapshot.ids.tolist(), snapshot.keyframes, strict=True)
    }
    for batch in snapshot.pruned:
        pruned = batch.read()
        each_ones_frames = np.split(pruned.frames, np.cumsum(pruned.keyframes["frames"][:-1], dtype=int))
        for number, frames in zip(pruned.keyframes["id"].tolist(), each_ones_frames, strict=True):
            found[number] = _recorded(frames, float(frames["stamp"].max(initial=0.0)), None)
    found = dict(sorted(found.items()))
    for earlier, later in itertools.pairwise(found.values()):
        earlier.next_digest = later.digest
    return found


def _recorded(frames: np.ndarray, stamp: float, keyframe: Keyframe | None) -> Recorded:
    digest = hashlib.sha256(b"".join(frames[name].tobytes() for name in _MEASURED_FIELDS)).digest()
    return Recorded(digest, stamp, len(frames), keyframe)


def _with_copies_resolved(own: dict[int, Recorded], known: dict[bytes, list[Recorded]]) -> dict[int, Recorded]:
    """A map's keyframes, with an earlier map's in place of its copies. No two of them become one."""
    found, taken = {}, set()
    for number, each in own.items():
        originals = (other for other in known.get(each.digest, ()) if other not in taken and other.is_copy(each))
        found[number] = original = next(originals, each)
        original.fill_from(each)
        taken.add(original)
    return found


def _split(
    snapshot: Snapshot, found: dict[int, Recorded], stretch_of: dict[Recorded, list[Recorded]]
) -> list[list[Recorded]]:
    """A map's keyframes in stretches that keep together: of one recording, and all new or all of one known stretch."""
    linked = {int(snapshot.ids[edge.second]) for edge in snapshot.edges if not edge.loop}
    in_graph = set(snapshot.ids.tolist())
    stretches: list[list[Recorded]] = []
    for number, each in found.items():
        last = stretches[-1][-1] if stretches else None
        if last is None or stretch_of.get(last) is not stretch_of.get(each):
            goes_on = False
        elif number in in_graph and number - 1 in in_graph:
            goes_on = number in linked
        else:
            goes_on = 0 <= each.stamp - last.stamp < _MAX_GAP_SECONDS
        if not goes_on:
            stretches.append([])
        stretches[-1].append(each)
    return stretches
