"""The height of the floor beneath each keyframe.

Heights are taken from the floor at each keyframe, not from one plane, so neither a ramp nor drift in z makes the
floor an obstacle. The lowest level surface in a view is the floor if it lies as far below the base as the floor usually
does, or if it goes on from the floor that was seen before or after: a hand may lower a camera, or raise it.
"""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.evidence import MAX_RAMP_SLOPE
from planeslam_ros.mapping.layers.ledger import Ledger, Placed
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.mapping.snapshot import Snapshot

MIN_FLOOR_POINTS = 20  # fewer at one height may be stray returns, such as reflections in the floor
MIN_FLOOR_SHARE = 0.05  # of the points of the best seen level: a desk may hide most of the floor
FLOOR_THICKNESS = 0.1  # m of height that count as one level: noise, and a slight tilt over some metres
MAX_FLOOR_OFFSET = 0.3  # m; a level surface farther than this from the expected floor is a table or a stairwell
MAX_FLOOR_RANGE = 6.0  # m; at a longer range a slope, or an error of tilt, changes the floor's height too much
# Of the keyframes' depths below the base. Tables lie above the floor and few things below it, so it is among the
# deepest. Where no level surface was seen the lowest points stand in, and fewer of those reach the floor.
LEVEL_QUANTILE, LOWEST_POINT_QUANTILE = 0.8, 0.9
MAX_DRIVEN_SLOPE = 1.5 * MAX_RAMP_SLOPE  # rise over run, with room for noise; a base that moves more steeply is lifted
MAX_LIFT = 1.5  # m that a hand moves a sensor from its usual height; a base that went farther took the stairs
MAX_RAISE = 1.0  # m; the same upwards, where an arm has less reach
MIN_STAIR_SLOPE = 0.25  # rise over run: between the steepest ramps, at 1 in 5, and the shallowest stairs
MIN_STEP_HEIGHT = 0.15  # m; a hand bobs by less
MIN_SESSION_VIEWS = 20  # of level surfaces, for a session to have its own usual depth; fewer may all be of a table


@dataclass(frozen=True, eq=False)
class Footing:
    """What each keyframe stands on.

    Attributes:
        floors: (K,) the z of the floor beneath it. On stairs that is a floor near by, not the tread.
        feet: (K, 3) the point that lies as far below its base as the floor usually does. It follows stairs and lifts,
            but also a hand that lowers the sensor.
    """

    floors: Floats
    feet: Floats


class FloorHeights:
    """Follows the floor beneath the keyframes of a growing map. A `base_height` that is not negative overrides it."""

    def __init__(self, base_height: float, notices: Notices) -> None:
        self._base_height = base_height
        self._notices = notices
        self._ledger = Ledger()
        self._depths: dict[int, tuple[float, float]] = {}

    def heights(self, snapshot: Snapshot) -> Floats:
        """(K,) the z of the floor beneath each keyframe."""
        return self.footing(snapshot).floors

    def footing(self, snapshot: Snapshot) -> Footing:
        """The floor and the feet of each keyframe."""
        fresh = self._ledger.sync(snapshot).fresh
        self._depths |= {placed.id: _depths_below_base(placed) for placed in fresh}
        self._depths = {number: self._depths[number] for number in snapshot.ids.tolist()}
        levels, lowest = np.array(list(self._depths.values())).reshape(-1, 2).T
        path = snapshot.poses[:, :3, 3]
        feet = path.copy()
        if not np.isfinite(levels).any():
            feet[:, 2] -= self._base_height if self._base_height >= 0 else _depth_of_unseen_floor(lowest)
            return Footing(feet[:, 2], feet)
        if self._base_height >= 0:
            self._question_base_height(_usual_depth(levels, is_steep(path)))
            feet[:, 2] -= self._base_height
            return Footing(feet[:, 2], feet)
        feet[:, 2] -= _usual_depths(snapshot, levels, is_steep(path))
        return Footing(_floors(path[:, 2] - levels, feet), feet)

    def _question_base_height(self, usual: float) -> None:
        if abs(usual - self._base_height) > MAX_FLOOR_OFFSET and "base-height" not in self._notices.texts:
            self._notices.warn(
                "base-height",
                f"map.base_height is {self._base_height:g} m, but the floor seems to lie {usual:.2f} m below the base; "
                "the setting is kept, so correct it or leave it out",
            )


def _depth_of_unseen_floor(lowest: Floats) -> float:
    """The floor is below all that was seen, and below the base: a lidar in a small room sees no wall's foot."""
    if not np.isfinite(lowest).any():
        return 0.0
    return max(float(np.nanquantile(lowest, LOWEST_POINT_QUANTILE)), 0.0)


def is_steep(path: Floats, chains: Ints | None = None) -> Bools:
    """Which places of a (K, 3) path are on stairs or in a moving lift, by their neighbours in the same chain."""
    rows = np.arange(len(path))
    before, after = np.maximum(rows - 1, 0), np.minimum(rows + 1, len(path) - 1)
    if chains is not None:
        before, after = (np.where(chains[beside] == chains, beside, rows) for beside in (before, after))
    steps = path[after] - path[before]
    return np.abs(steps[:, 2]) > np.maximum(MIN_STAIR_SLOPE * np.linalg.norm(steps[:, :2], axis=1), MIN_STEP_HEIGHT)


def _usual_depth(levels: Floats, steep: Bools) -> float:
    """How far below the base the floor usually lies. What is seen down a stairwell or from a gallery is left out."""
    seen = np.isfinite(levels)
    depths = levels[seen & ~steep] if (seen & ~steep).any() else levels[seen]
    depths = depths[depths < np.quantile(depths, 1 - LEVEL_QUANTILE) + MAX_LIFT]
    return float(np.quantile(depths, LEVEL_QUANTILE, method="nearest"))


def _usual_depths(snapshot: Snapshot, levels: Floats, steep: Bools) -> Floats:
    """(K,) the same for each keyframe by its own session, since another robot's base may be at another height."""
    depths = np.full(len(levels), _usual_depth(levels, steep))
    sessions = np.array([keyframe.session for keyframe in snapshot.keyframes], np.uint64)
    names, counts = np.unique(sessions[np.isfinite(levels)], return_counts=True)
    for session in names[counts >= MIN_SESSION_VIEWS]:
        own = sessions == session
        depths[own] = _usual_depth(levels[own], steep[own])
    return depths


def _floors(levels: Floats, feet: Floats) -> Floats:
    """The z of each keyframe's floor, given that of the lowest level surface in its view."""
    underfoot = np.where(np.abs(levels - feet[:, 2]) < MAX_FLOOR_OFFSET, levels, np.nan)
    floors = _continued(underfoot, levels, feet)
    floors = _continued(floors[::-1], levels[::-1], feet[::-1])[::-1]
    carried = _carried(floors, feet)
    is_in_reach = (feet[:, 2] - carried < MAX_RAISE) & (carried - feet[:, 2] < MAX_LIFT)
    floors = np.where(np.isfinite(floors) | is_in_reach, carried, feet[:, 2])
    # After stairs, the floor that was left is still in view, or was the last seen. The one at the feet prevails.
    for beside in (_carried(underfoot, feet), _carried(underfoot[::-1], feet[::-1])[::-1]):
        has_climbed = np.minimum(np.abs(floors - feet[:, 2]), np.abs(floors - beside)) > MAX_FLOOR_OFFSET
        floors = np.where(has_climbed & (np.abs(beside - feet[:, 2]) < MAX_FLOOR_OFFSET), beside, floors)
    return floors


def _continued(floors: Floats, levels: Floats, path: Floats) -> Floats:
    """The z of the floors that are known, and of each level surface that goes on from the last floor before it."""
    floors = floors.copy()
    last = None
    for k in np.flatnonzero(np.isfinite(levels)):
        if last is not None and np.isnan(floors[k]):
            run = float(np.linalg.norm(path[k, :2] - path[last, :2]))
            if abs(levels[k] - floors[last]) < min(FLOOR_THICKNESS + MAX_RAMP_SLOPE * run, MAX_FLOOR_OFFSET):
                floors[k] = levels[k]
        if np.isfinite(floors[k]):
            last = k
    return floors


def _carried(floors: Floats, path: Floats) -> Floats:
    """Where the floor is out of view it stays as last seen, but for the ramps that the base has climbed since."""
    steps = np.diff(path, axis=0, prepend=path[:1])
    driven = np.abs(steps[:, 2]) <= MAX_DRIVEN_SLOPE * np.linalg.norm(steps[:, :2], axis=1)
    climbed = np.cumsum(np.where(driven, steps[:, 2], 0.0))
    known = np.isfinite(floors)
    last = np.maximum.accumulate(np.where(known, np.arange(len(floors)), known.argmax()))
    return floors[last] + climbed - climbed[last]


def _depths_below_base(placed: Placed) -> tuple[float, float]:
    """How far below the base the lowest level surface lies, and the lowest points of any kind; NaN if unseen.

    A level surface that the view itself shows to be furniture counts as unseen.
    """
    keyframe = placed.keyframe
    up = placed.map_from_base[2, :3].astype(np.float32)
    if keyframe.sensor == "laser" or len(keyframe.points) < MIN_FLOOR_POINTS:
        return np.nan, np.nan
    depths = -(keyframe.points @ up)
    ranges = np.linalg.norm(keyframe.points, axis=1)
    lowest = float(np.partition(depths, -MIN_FLOOR_POINTS)[-MIN_FLOOR_POINTS])
    level = keyframe.normals @ up > MIN_LEVEL_NORMAL_Z
    levels = np.sort(depths[level & (ranges < MAX_FLOOR_RANGE)])
    support = np.arange(1, len(levels) + 1) - np.searchsorted(levels, levels - FLOOR_THICKNESS)
    supported = levels[support >= max(MIN_FLOOR_POINTS, MIN_FLOOR_SHARE * support.max(initial=0))]
    if not len(supported):
        return np.nan, lowest
    surface = np.flatnonzero(level & (np.abs(depths - supported[-1]) < MAX_FLOOR_OFFSET))
    beneath = np.count_nonzero((depths > supported[-1] + FLOOR_THICKNESS) & (ranges < MAX_FLOOR_RANGE))
    # The floor may slope away, so its nearest part counts.
    nearest = surface[np.argsort(ranges[surface])[:MIN_FLOOR_POINTS]]
    depth = float(np.median(depths[nearest]))
    return (np.nan if _is_furniture(depth, len(surface), beneath) else depth), lowest


def _is_furniture(depth: float, points: int, beneath: int) -> bool:
    """Whether a level surface of so many points, with so many others beneath it, is no floor.

    Things show beneath a floor too, mirrored in it or down a stairwell. So the surface must also be well above the
    base; or, where the base is high up, as when it is the sensor itself, be outnumbered.
    """
    if depth < -MAX_FLOOR_OFFSET:
        return beneath >= MIN_FLOOR_POINTS
    return depth > MAX_FLOOR_OFFSET and beneath > points
