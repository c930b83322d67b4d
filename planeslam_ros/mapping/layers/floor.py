"""Which way is up in a map, and where the floor lies beneath each keyframe.

Heights are taken from the floor at each keyframe, not from one plane, so neither a ramp nor drift in z makes the
floor an obstacle.
"""

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.layers.ledger import Ledger, Placed
from planeslam_ros.mapping.snapshot import Snapshot

LEVEL = 0.9  # a surface whose normal has more z than this faces up
UPRIGHT = 0.3  # one whose normal has less z than this stands like a wall
MIN_FLOOR_POINTS = 20
FLOOR_SHARE = 0.05  # of the points of the best seen level: a desk may hide most of the floor
FLOOR_THICKNESS = 0.1  # m
FLOOR_SPREAD = 0.3  # m; a level surface farther than this from the usual floor is a table or a stairwell
NEARBY = 6.0  # m; the floor beneath a keyframe is judged from points this near


def up_direction(snapshot: Snapshot) -> Floats:
    """The best guess of up in `map`: z, unless the map is in the frame of a camera that never learnt where up is."""
    z = np.array([0.0, 0.0, 1.0])
    if not snapshot.keyframes or any(frame.up is not None or frame.sensor != "depth" for frame in snapshot.keyframes):
        return z
    image_ups = [
        -placed[:3, :3] @ frame.base_from_sensor[:3, 1]
        for frame, placed in zip(snapshot.keyframes, snapshot.poses, strict=True)
    ]
    mean = np.mean(image_ups, axis=0)
    length = float(np.linalg.norm(mean))
    return z if mean[2] >= 0.5 * length else mean / length


class Floor:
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
        # Tables lie above the floor and few things below it, so the floor is among the deeper levels.
        if np.isfinite(seen).any():
            usual = float(np.nanquantile(seen, 0.8))
        else:
            usual = float(np.nanquantile(lowest, 0.9)) if np.isfinite(lowest).any() else 0.0
        return snapshot.poses[:, 2, 3] - np.where(np.abs(seen - usual) < FLOOR_SPREAD, seen, usual)


def _depths_below_base(placed: Placed) -> tuple[float, float]:
    """How far below the base the lowest level surface lies, and the lowest points of any kind; NaN if unseen."""
    keyframe, up = placed.keyframe, placed.map_from_base[2, :3].astype(np.float32)
    if keyframe.sensor == "laser" or len(keyframe.points) < MIN_FLOOR_POINTS:
        return np.nan, np.nan
    depths = -(keyframe.points @ up)
    lowest = float(np.partition(depths, -MIN_FLOOR_POINTS)[-MIN_FLOOR_POINTS])
    level = keyframe.normals @ up > LEVEL
    depths, ranges = depths[level], np.linalg.norm(keyframe.points[level], axis=1)
    levels = np.sort(depths[ranges < NEARBY])
    support = np.arange(1, len(levels) + 1) - np.searchsorted(levels, levels - FLOOR_THICKNESS)
    solid = levels[support >= max(MIN_FLOOR_POINTS, FLOOR_SHARE * support.max(initial=0))]
    if not len(solid):
        return np.nan, lowest
    # The floor may slope away, so its nearest part counts.
    floor = np.flatnonzero(np.abs(depths - solid[-1]) < FLOOR_SPREAD)
    return float(np.median(depths[floor[np.argsort(ranges[floor])[:MIN_FLOOR_POINTS]]])), lowest
