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
REACH_QUANTILE = 0.95  # of a failing laser's returns; beyond their range, no return is more likely a failure than space
REACH_KEYFRAMES = 200  # at most, that the quantile is taken over, which bounds its cost
MIN_FAILED_BEAMS = 100  # so that one door in the first few scans is no fault of the laser's


@dataclass(frozen=True, eq=False)
class OpenSpace:
    """What the beams with no return have shown, in the evidence's cells.

    Attributes:
        cleared: the cells that they crossed on their way.
        vacated: by a laser's slice, those of them in which its other beams had hit a passer-by.
        beams_fail: whether more of them ran into obstacles than a sound laser's do.
    """

    cleared: Bools
    vacated: dict[int, Bools]
    beams_fail: bool


class NoReturns:
    """Follows the beams with no return. A new obstacle may stop an old beam, so each call follows them all."""

    def __init__(self) -> None:
        self._bodies: WeakKeyDictionary[Keyframe, Floats] = WeakKeyDictionary()

    def open_space(self, keyframes: Sequence[Placed], evidence: Evidence, obstacles: Bools) -> OpenSpace:
        """What these keyframes' beams show, given the obstacles that the returns have left in the evidence."""
        lasers = [placed for placed in keyframes if placed.keyframe.sensor == "laser"]
        cleared = np.zeros_like(obstacles)
        vacated: dict[int, Bools] = {}
        beams_fail = False
        for plane in sorted({placed.scan_plane for placed in lasers if len(placed.keyframe.clear)}):
            own = [placed for placed in lasers if placed.scan_plane == plane]
            space = self._of_one_plane(own, LASER_SLICE + plane, evidence, obstacles)
            cleared |= space.cleared
            vacated |= space.vacated
            beams_fail |= space.beams_fail
        return OpenSpace(cleared, vacated, beams_fail)

    def _of_one_plane(self, lasers: list[Placed], slice_number: int, evidence: Evidence, obstacles: Bools) -> OpenSpace:
        fans = [_fan(placed, evidence) for placed in lasers if len(placed.keyframe.clear)]
        margin = max(round(MAX_WALL_GAP / 2 / evidence.resolution), 1)
        votes = evidence.votes[slice_number]
        own = obstacles & (votes > 0)
        bodies = own & (self._body_votes(lasers, evidence) >= votes)
        crossings, failed = _crossings(fans, own & ~bodies, margin)
        beams = sum(len(placed.keyframe.points) + len(placed.keyframe.clear) for placed in lasers)
        beams_fail = failed >= max(MIN_FAILED_BEAMS, MIN_FAILED_SHARE * beams)
        vacated = np.zeros_like(obstacles) if beams_fail else bodies & (crossings >= votes)
        if beams_fail:
            reach = _reach(lasers) / evidence.resolution
            fans = [_shortened(fan, reach) for fan in fans]

        # A beam is followed as a square that is too wide for the gaps in a wall, and clears what it crossed in there.
        side = 2 * margin + 1
        followed = _crossings(fans, ndimage.maximum_filter(obstacles & ~vacated, side), margin)[0] > 0
        cleared = (crossings > 0) & ndimage.maximum_filter(followed, side) | vacated
        return OpenSpace(cleared, {slice_number: vacated}, beams_fail)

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


def _reach(lasers: Sequence[Placed]) -> float:
    """How far these lasers have been seen to reach, in metres, by some hundred of their keyframes."""
    keyframes = [placed.keyframe for placed in lasers[:: len(lasers) // REACH_KEYFRAMES + 1]]
    rays = np.concatenate([keyframe.points - keyframe.base_from_sensor[:3, 3] for keyframe in keyframes])
    return float(np.quantile(np.linalg.norm(rays, axis=1), REACH_QUANTILE)) if len(rays) else 0.0


def _shortened(fan: Floats, length: float) -> Floats:
    """The fan with no beam longer than so many cells."""
    beams = fan - fan[0]
    return fan[0] + beams * length / np.maximum(np.linalg.norm(beams, axis=1, keepdims=True), max(length, 1.0))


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
