"""The height of the floor beneath each keyframe.

Heights are taken from the floor at each keyframe, not from one plane, so neither a ramp nor drift in z makes the
floor an obstacle.
"""

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.layers.ledger import Ledger, Placed
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.mapping.snapshot import Snapshot

MIN_FLOOR_POINTS = 20  # fewer at one height may be stray returns, such as reflections in the floor
MIN_FLOOR_SHARE = 0.05  # of the points of the best seen level: a desk may hide most of the floor
FLOOR_THICKNESS = 0.1  # m of height that count as one level: noise, and a slight tilt over some metres
MAX_FLOOR_OFFSET = 0.3  # m; a level surface farther than this from the usual floor is a table or a stairwell
MAX_FLOOR_RANGE = 6.0  # m; at a longer range a slope, or an error of tilt, changes the floor's height too much
# Of the keyframes' depths below the base. Tables lie above the floor and few things below it, so it is among the
# deepest. Where no level surface was seen the lowest points stand in, and fewer of those reach the floor.
LEVEL_QUANTILE, LOWEST_POINT_QUANTILE = 0.8, 0.9


class FloorHeights:
    """Follows the floor beneath the keyframes of a growing map."""

    def __init__(self) -> None:
        self._ledger = Ledger()
        self._depths = np.zeros((0, 2))

    def heights(self, snapshot: Snapshot) -> Floats:
        """(K,) the z of the floor beneath each keyframe."""
        fresh = self._ledger.sync(snapshot.keyframes, snapshot.poses).fresh
        self._depths = np.resize(self._depths, (len(snapshot.keyframes), 2))
        for placed in fresh:
            self._depths[placed.index] = _depths_below_base(placed)
        seen, lowest = self._depths.T
        if np.isfinite(seen).any():
            usual = float(np.nanquantile(seen, LEVEL_QUANTILE))
        elif np.isfinite(lowest).any():
            usual = float(np.nanquantile(lowest, LOWEST_POINT_QUANTILE))
        else:
            usual = 0.0
        return snapshot.poses[:, 2, 3] - np.where(np.abs(seen - usual) < MAX_FLOOR_OFFSET, seen, usual)


def _depths_below_base(placed: Placed) -> tuple[float, float]:
    """How far below the base the lowest level surface lies, and the lowest points of any kind; NaN if unseen."""
    keyframe = placed.keyframe
    up = placed.map_from_base[2, :3].astype(np.float32)
    if keyframe.sensor == "laser" or len(keyframe.points) < MIN_FLOOR_POINTS:
        return np.nan, np.nan
    depths = -(keyframe.points @ up)
    lowest = float(np.partition(depths, -MIN_FLOOR_POINTS)[-MIN_FLOOR_POINTS])
    level = keyframe.normals @ up > MIN_LEVEL_NORMAL_Z
    depths = depths[level]
    ranges = np.linalg.norm(keyframe.points[level], axis=1)
    levels = np.sort(depths[ranges < MAX_FLOOR_RANGE])
    support = np.arange(1, len(levels) + 1) - np.searchsorted(levels, levels - FLOOR_THICKNESS)
    supported = levels[support >= max(MIN_FLOOR_POINTS, MIN_FLOOR_SHARE * support.max(initial=0))]
    if not len(supported):
        return np.nan, lowest
    # The floor may slope away, so its nearest part counts.
    floor = np.flatnonzero(np.abs(depths - supported[-1]) < MAX_FLOOR_OFFSET)
    nearest = floor[np.argsort(ranges[floor])[:MIN_FLOOR_POINTS]]
    return float(np.median(depths[nearest])), lowest
