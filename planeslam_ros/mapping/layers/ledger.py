"""What a layer has already taken in, so that an update costs only the keyframes that are new, moved or gone."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.presence import SAME_SCAN_HEIGHT
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.odometry.outputs import Keyframe

MAX_IGNORED_SHIFT = 0.005  # m; a tenth of the usual cell, which does not show in a layer
MAX_IGNORED_TURN = 5e-4  # rad; it moves a point 10 m away by as much
# In m; well under the lowest obstacle, and the floor's estimate changes with each keyframe.
MAX_IGNORED_FLOOR_CHANGE = 0.03


@dataclass(frozen=True, eq=False)
class Placed:
    """A keyframe, its id, its pose, and the z of the floor beneath it.

    `scan_plane` numbers a 2D laser's height on the base among the others', from 0 in the order that they first come.
    """

    id: int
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
        return self.restart or bool(self.fresh or self.stale)


class Ledger:
    """Each keyframe as a layer last saw it. Lasers at more heights than `scan_planes` share the last number.

    Attributes:
        entries: by rising id.
    """

    def __init__(self, scan_planes: int = 1) -> None:
        self._scan_planes = scan_planes
        self._scan_heights: list[float] = []
        self.entries: list[Placed] = []

    def sync(self, snapshot: Snapshot, floors: Floats | None = None) -> Changes:
        """What differs from the last call, which is then taken as done."""
        heights = np.zeros(len(snapshot.keyframes)) if floors is None else floors
        unchanged = self._unchanged(snapshot, heights)
        # Taking out and putting in would then cost more than starting again.
        restart = 2 * len(unchanged) < len(self.entries)
        if restart:
            self.entries = []
            self._scan_heights = []
            unchanged = {}
        stale = [placed for placed in self.entries if placed.id not in unchanged]
        fresh = [
            Placed(number, keyframe, snapshot.poses[k].copy(), float(heights[k]), self._scan_plane(keyframe))
            for k, (number, keyframe) in enumerate(zip(snapshot.ids.tolist(), snapshot.keyframes, strict=True))
            if number not in unchanged
        ]
        self.entries = sorted([*unchanged.values(), *fresh], key=lambda placed: placed.id)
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

    def _unchanged(self, snapshot: Snapshot, floors: Floats) -> dict[int, Placed]:
        """The entries, by id, that the snapshot still has as they are."""
        if not (self.entries and snapshot.keyframes):
            return {}
        ids = np.array([placed.id for placed in self.entries])
        rows = snapshot.ids.searchsorted(ids).clip(max=len(snapshot.ids) - 1)
        change = np.abs(snapshot.poses[rows] - np.array([placed.map_from_base for placed in self.entries]))
        moved = (change[:, :3, 3].max(1) > MAX_IGNORED_SHIFT) | (change[:, :3, :3].max((1, 2)) > MAX_IGNORED_TURN)
        moved |= np.abs(floors[rows] - [placed.floor for placed in self.entries]) > MAX_IGNORED_FLOOR_CHANGE
        is_there = (snapshot.ids[rows] == ids) & ~moved
        return {
            placed.id: placed
            for placed, row, there in zip(self.entries, rows.tolist(), is_there.tolist(), strict=True)
            if there and placed.keyframe is snapshot.keyframes[row]
        }
