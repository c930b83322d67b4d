"""The order in which a topic's messages are read: by log time, as rosbag2 plays them, wherever they lie in the files.

There is one exception. Where the recorder's clock jumped back, the same times were logged in several *laps*. Sorting
would shuffle the laps into each other, so they are read one after the other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Ints

_CLOCK_JUMP = 1.0
"""Seconds by which a log time must step back to be more than the jitter between a recorder's threads."""
_MIN_MESSAGES = 10
"""Of a topic that tells of the clock, and of those that a lap must lay between another's."""


class Stretch(NamedTuple):
    """Messages of a topic that follow each other both in a block and in the order of reading.

    Attributes:
        block: the place of the block among the topic's.
        messages: which of the topic's messages in that block.
        shift: seconds that put a stray log time right.
    """

    block: int
    messages: slice
    lap: int
    shift: float


def has_laps(topics: Sequence[Floats]) -> bool:
    """Whether the clock jumped back, given each topic's log times in the order of the files.

    Then most topics step back. Where messages were appended, such as wheel transforms to /tf, only theirs does.
    """
    telling = [_without_strays(times) for times in topics if len(times) >= _MIN_MESSAGES]
    stepping = [times for times in telling if _laps(times)[-1]]
    return 2 * len(stepping) > len(telling) and any(map(_interleaves, stepping))


def stretches(blocks: Sequence[Floats], in_laps: bool) -> list[Stretch]:
    """A topic's messages in the order of reading, given their log times in each of its blocks."""
    counts = [len(times) for times in blocks]
    logged = np.concatenate(blocks)
    times = _without_strays(logged, anywhere=in_laps)
    laps = _laps(times) if in_laps else np.zeros(len(times), int)
    order = np.lexsort((times, laps))
    block = np.repeat(np.arange(len(blocks)), counts)[order]
    place = order - (np.cumsum(counts) - counts)[block]
    laps, shifts = laps[order], (times - logged)[order]
    ends = (np.diff(order) != 1) | (np.diff(block) != 0) | (np.diff(laps) != 0) | (np.diff(shifts) != 0)
    firsts, lasts = np.flatnonzero(np.r_[True, ends]), np.flatnonzero(np.r_[ends, True])
    parts = map(slice, place[firsts].tolist(), (place[lasts] + 1).tolist())
    return list(map(Stretch, block[firsts].tolist(), parts, laps[firsts].tolist(), shifts[firsts].tolist()))


def _laps(times: Floats) -> Ints:
    """How often the time has stepped back before each message."""
    return np.cumsum(np.diff(times, prepend=times[0]) < -_CLOCK_JUMP)


def _interleaves(times: Floats) -> bool:
    """Whether sorting would alternate between the laps, and not just put pieces of one lap in order."""
    laps = _laps(times)
    alternations = np.count_nonzero(np.diff(laps[np.argsort(times, kind="stable")]))
    return bool(alternations >= _MIN_MESSAGES * laps[-1])


def _without_strays(times: Floats, anywhere: bool = False) -> Floats:
    """The times, with each stray put between its neighbours, which agree with each other but not with it.

    Unless `anywhere`, a stray also lies outside all the others: one among them may be right, and only out of place.
    """
    before, middle, after = times[:-2], times[1:-1], times[2:]
    lone = (before <= after) & ((middle < before - _CLOCK_JUMP) | (middle > after + _CLOCK_JUMP))
    if not lone.any():
        return times
    if not anywhere:
        others = np.delete(times, np.flatnonzero(lone) + 1)
        outside = (middle < others.min() - _CLOCK_JUMP) | (middle > others.max() + _CLOCK_JUMP)
        lone &= outside & (_MIN_MESSAGES * np.count_nonzero(lone) <= len(times))
    return np.r_[times[0], np.where(lone, (before + after) / 2, middle), times[-1]]
