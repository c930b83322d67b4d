"""The space that is cleared by a laser's beams with no return.

Such a beam met nothing in range, or it failed: on a dark, shiny or slanting surface, or by chance. Drivers send +Inf
for both. So it clears its way only up to the first obstacle that other beams found. The one thing that it may erase is
a passer-by, whom no other beam could clear in a wide hall, and that only if the laser is not seen to fail.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.bodies import body_points
from planeslam_ros.mapping.layers.evidence import HIT_VOTES, LASER_SLICE, Evidence
from planeslam_ros.mapping.layers.ledger import Placed
from planeslam_ros.odometry.outputs import Keyframe

# In m. Where most beams fail, a wall is a dotted line: glass gives one dot for each keyframe. A doorway is wider.
MAX_WALL_GAP = 0.5
MIN_FAILED_SHARE = 0.03  # of all beams; doors that close, and beams that graze a corner, make fewer seem to fail
MIN_FAILED_BEAMS = 100  # so that one door in the first few scans is no fault of the laser's


@dataclass(frozen=True, eq=False)
class OpenSpace:
    """What the beams with no return have shown, in the evidence's cells.

    Attributes:
        cleared: the cells that they crossed on their way.
        vacated: those of them in which other beams had hit a passer-by.
        beams_fail: whether more of them ran into obstacles than a sound laser's do.
    """

    cleared: Bools
    vacated: Bools
    beams_fail: bool


class NoReturns:
    """Follows the beams with no return. A new obstacle may stop an old beam, so each call follows them all."""

    def __init__(self) -> None:
        self._bodies: WeakKeyDictionary[Keyframe, Floats] = WeakKeyDictionary()

    def open_space(self, keyframes: Sequence[Placed], evidence: Evidence, obstacles: Bools) -> OpenSpace:
        """What these keyframes' beams show, given the obstacles that the returns have left in the evidence."""
        lasers = [placed for placed in keyframes if placed.keyframe.sensor == "laser"]
        fans = [_fan(placed, evidence) for placed in lasers if len(placed.keyframe.clear)]
        nothing = np.zeros_like(obstacles)
        if not fans:
            return OpenSpace(nothing, nothing, False)
        reach = max(round(MAX_WALL_GAP / 2 / evidence.resolution), 1)

        votes = evidence.votes[LASER_SLICE]
        bodies = obstacles & (votes > 0) & (self._body_votes(lasers, evidence) >= votes)
        crossings, failed = _crossings(fans, obstacles & ~bodies, reach)
        beams = sum(len(placed.keyframe.points) + len(placed.keyframe.clear) for placed in lasers)
        beams_fail = failed >= max(MIN_FAILED_BEAMS, MIN_FAILED_SHARE * beams)
        vacated = nothing if beams_fail else bodies & (crossings >= votes)

        # A beam is followed as a square that is too wide for the gaps in a wall, and clears what it crossed in there.
        side = 2 * reach + 1
        followed = _crossings(fans, ndimage.maximum_filter(obstacles & ~vacated, side), reach)[0] > 0
        return OpenSpace((crossings > 0) & ndimage.maximum_filter(followed, side) | vacated, vacated, beams_fail)

    def _body_votes(self, lasers: Sequence[Placed], evidence: Evidence) -> Ints:
        """The votes that each cell has from points that may be on a person."""
        votes = np.zeros(evidence.votes.shape[1:], np.int16)
        for placed in lasers:
            if placed.keyframe not in self._bodies:
                self._bodies[placed.keyframe] = body_points(placed.keyframe)
            columns, rows = _in_cells(placed, self._bodies[placed.keyframe], evidence).astype(int).T
            votes[rows, columns] += HIT_VOTES
        return votes


def _in_cells(placed: Placed, points: Floats, evidence: Evidence) -> Floats:
    """A keyframe's points as fractional columns and rows of the evidence."""
    return pose.apply(placed.map_from_base, points)[:, :2] / evidence.resolution - evidence.corner


def _fan(placed: Placed, evidence: Evidence) -> Floats:
    """The sensor, and after it the ends of its beams with no return, in cells."""
    sensor = placed.keyframe.base_from_sensor[None, :3, 3]
    return np.ascontiguousarray(_in_cells(placed, np.concatenate((sensor, placed.keyframe.clear)), evidence))


def _crossings(fans: Sequence[Floats], stops: Bools, margin: int) -> tuple[Ints, int]:
    """How many fans reach each cell before any of `stops`; and how many beams stop over `margin` cells short."""
    counts = np.zeros(stops.shape, np.int32)
    last_fan = np.zeros_like(counts)
    stopped = sum(_follow(counts, last_fan, number, stops, fan, margin) for number, fan in enumerate(fans, 1))
    return counts, stopped


@kernel
def _follow(counts: Ints, last_fan: Ints, number: int, stops: Bools, fan: Floats, margin: int) -> int:
    """One fan's part of `_crossings`. `last_fan` has the number of the last that was counted in each cell."""
    rows, columns = stops.shape
    stopped = 0
    for i in range(1, len(fan)):
        dx, dy = fan[i, 0] - fan[0, 0], fan[i, 1] - fan[0, 1]
        steps = int(max(abs(dx), abs(dy))) + 1
        for step in range(steps + 1):
            row, column = math.floor(fan[0, 1] + step / steps * dy), math.floor(fan[0, 0] + step / steps * dx)
            if not (0 <= row < rows and 0 <= column < columns):
                break
            if stops[row, column]:
                if steps - step > margin:
                    stopped += 1
                break
            if last_fan[row, column] != number:
                last_fan[row, column] = number
                counts[row, column] += 1
    return stopped
