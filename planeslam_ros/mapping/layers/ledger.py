"""What a layer has already taken in, so that an update costs only the keyframes that are new or have moved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.outputs import Keyframe

MAX_IGNORED_SHIFT = 0.005  # m; a tenth of the usual cell, which does not show in a layer
MAX_IGNORED_TURN = 5e-4  # rad; it moves a point 10 m away by as much
# In m; well under the lowest obstacle, and the floor's estimate changes with each keyframe.
MAX_IGNORED_FLOOR_CHANGE = 0.03
SAME_SCAN_HEIGHT = 0.1  # m; lasers that differ less meet the same things, but for the lowest


@dataclass(frozen=True, eq=False)
class Placed:
    """A keyframe, its index in the snapshot, its pose, and the z of the floor beneath it.

    `scan_plane` numbers a 2D laser's height on the base among the others', from 0 in the order that they first come.
    """

    index: int
    keyframe: Keyframe
    map_from_base: Pose
    floor: float
    scan_plane: int = 0


@dataclass(frozen=True, eq=False)
class Changes:
    """How to bring a layer up to date: start empty if `restart`, take out `stale`, then put in `fresh`."""

    restart: bool
    stale: list[Placed]
    fresh: list[Placed]

    def __bool__(self) -> bool:
        return self.restart or bool(self.fresh)


class Ledger:
    """Each keyframe as a layer last saw it. Lasers at more heights than `scan_planes` share the last number."""

    def __init__(self, scan_planes: int = 1) -> None:
        self._scan_planes = scan_planes
        self._scan_heights: list[float] = []
        self.entries: list[Placed] = []

    def sync(self, keyframes: Sequence[Keyframe], poses: Floats, floors: Floats | None = None) -> Changes:
        """What differs from the last call, which is then taken as done."""
        heights = np.zeros(len(keyframes)) if floors is None else floors
        known = len(self.entries)
        moved = self._moved(keyframes, poses, heights) if 0 < known <= len(keyframes) else list(range(known))
        restart = 2 * len(moved) > known  # taking out and putting in would then cost more than starting again
        if restart:
            self.entries = []
            self._scan_heights = []
            moved = []
            known = 0
        stale = [self.entries[index] for index in moved]
        fresh = [
            Placed(index, keyframes[index], poses[index], float(heights[index]), self._scan_plane(keyframes[index]))
            for index in (*moved, *range(known, len(keyframes)))
        ]
        for placed in fresh:
            self.entries[placed.index : placed.index + 1] = [placed]
        return Changes(restart, stale, fresh)

    def _scan_plane(self, keyframe: Keyframe) -> int:
        if keyframe.sensor != "laser":
            return 0
        height = float(keyframe.base_from_sensor[2, 3])
        for number, known in enumerate(self._scan_heights):
            if abs(height - known) < SAME_SCAN_HEIGHT:
                return number
        if len(self._scan_heights) < self._scan_planes:
            self._scan_heights.append(height)
        return len(self._scan_heights) - 1

    def _moved(self, keyframes: Sequence[Keyframe], poses: Floats, floors: Floats) -> list[int]:
        known = len(self.entries)
        change = np.abs(poses[:known] - np.array([placed.map_from_base for placed in self.entries]))
        moved = (change[:, :3, 3].max(1) > MAX_IGNORED_SHIFT) | (change[:, :3, :3].max((1, 2)) > MAX_IGNORED_TURN)
        moved |= np.abs(floors[:known] - [placed.floor for placed in self.entries]) > MAX_IGNORED_FLOOR_CHANGE
        moved |= [placed.keyframe is not keyframes[placed.index] for placed in self.entries]
        return np.flatnonzero(moved).tolist()
