"""The space that is cleared by a laser's beams with no return.

Such a beam met nothing in range, or it failed: on a dark, shiny or slanting surface, or by chance. Drivers send +Inf
for both. So it clears its way only up to the first obstacle that other beams found. The one thing that it may erase is
a passer-by, whom no other beam could clear in a wide hall, and that only if the laser is not seen to fail.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.grid import NO_PERSON
from planeslam_ros.mapping.layers.latest import dilated
from planeslam_ros.mapping.layers.ledger import Placed
from planeslam_ros.mapping.layers.tile import CORE, SIDE, Key, Tile, keys_within, mosaic, window

# In m. Where most beams fail, a wall is a dotted line: glass gives one dot for each keyframe. A doorway is wider.
MAX_WALL_GAP = 0.5
MIN_FAILED_SHARE = 0.03  # of all beams; doors that close, and beams that graze a corner, make fewer seem to fail
REACH_QUANTILE = 0.95  # of a failing laser's returns; beyond their range, no return is more likely a failure than space
REACH_KEYFRAMES = 200  # at most, that the quantile is taken over, which bounds its cost
REACH_STEP = 0.25  # m that it is rounded to, since all tiles are drawn again when it changes
MIN_FAILED_BEAMS = 100  # so that one door in the first few scans is no fault of the laser's


class NoReturns:
    """Follows the beams with no return. A new obstacle may stop an old beam, so a tile depends on those round it."""

    def __init__(self, resolution: float) -> None:
        self._resolution = resolution
        self._margin = max(round(MAX_WALL_GAP / 2 / resolution), 1)
        self._sources: dict[Key, set[Key]] = {}  # for each tile that such beams reach, the tiles on their way to it
        self._failed: dict[Key, dict[int, int]] = {}  # by scan plane, how many of them an obstacle in it stops
        self._vacated: dict[Key, dict[int, Ints]] = {}  # by scan plane, the cells that they would clear of people
        self._fans: WeakKeyDictionary[Placed, tuple[Floats, list[float]]] = WeakKeyDictionary()
        self._reaches: dict[int, float] = {}  # in m, for the scan planes whose beams fail

    @property
    def beams_fail(self) -> bool:
        """Whether more of them run into obstacles than a sound laser's do."""
        return bool(self._reaches)

    def draw(self, tiles: Mapping[Key, Tile], changed: set[Key], keyframes: Sequence[Placed]) -> set[Key]:
        """Draw the tiles that have changed, and those to which beams come through them. Returns all that it drew."""
        for table in (self._sources, self._failed, self._vacated):
            for key in changed:
                table.pop(key, None)
        crossed = (changed | self._dependents(changed)) & tiles.keys()
        before = {key: self._vacated.get(key, {}) for key in crossed}
        for key in crossed:
            self._cross(tiles, key)
        differing = {
            key for key in crossed - changed if _as_lists(before[key]) != _as_lists(self._vacated.get(key, {}))
        }
        drawn = crossed | self._dependents(differing)
        if (reaches := self._reaches_of_failing(keyframes)) != self._reaches:
            self._reaches = reaches
            drawn |= self._sources.keys()
        for key in drawn:
            tiles[key].occupied.vacate(self._believed(key))
        for key in drawn:
            tiles[key].draw(self._cleared(tiles, key))
        return drawn

    def _dependents(self, keys: set[Key]) -> set[Key]:
        return {key for key, sources in self._sources.items() if not sources.isdisjoint(keys)}

    def _believed(self, key: Key) -> dict[int, Ints]:
        return {plane: cells for plane, cells in self._vacated.get(key, {}).items() if plane not in self._reaches}

    def _cross(self, tiles: Mapping[Key, Tile], key: Key) -> None:
        """Count the beams that fail in a tile, and find the people that they cross."""
        for plane, beams in self._beams(tiles[key]).items():
            self._sources.setdefault(key, set()).update(keys_within(beams.low, beams.high))
            resistance = beams.resistance(tiles, plane)
            counted = np.zeros(resistance.shape, bool)
            counted[beams.tile][CORE] = True
            crossings, failed = _crossings(beams.fans, resistance == NO_PERSON, self._margin, counted)
            own = resistance[beams.tile]
            self._failed.setdefault(key, {})[plane] = failed
            self._vacated.setdefault(key, {})[plane] = np.flatnonzero((own > 0) & (crossings[beams.tile] >= own))

    def _reaches_of_failing(self, keyframes: Sequence[Placed]) -> dict[int, float]:
        failed: Counter[int] = Counter()
        for counts in self._failed.values():
            failed.update(counts)
        reaches = {}
        for plane in (plane for plane, count in failed.items() if count >= MIN_FAILED_BEAMS):
            lasers = [placed for placed in keyframes if _is_scan(placed, plane)]
            beams = sum(len(placed.keyframe.points) + len(placed.keyframe.clear) for placed in lasers)
            if failed[plane] >= MIN_FAILED_SHARE * beams:
                reaches[plane] = REACH_STEP * round(_reach(lasers) / REACH_STEP)
        return reaches

    def _cleared(self, tiles: Mapping[Key, Tile], key: Key) -> Bools:
        """The cells of a tile and its halo that the beams crossed on their way."""
        cleared = np.zeros((SIDE, SIDE), bool)
        for plane, beams in self._beams(tiles[key]).items():
            fans = beams.fans
            if plane in self._reaches:
                fans = [_shortened(fan, self._reaches[plane] / self._resolution) for fan in fans]
            crossed = _crossings(beams.fans, beams.resistance(tiles, plane) == NO_PERSON, self._margin)[0] > 0
            obstacles = np.zeros(crossed.shape, bool)
            mosaic(tiles, beams.low, beams.high, lambda tile: tile.occupied.obstacles()[CORE], obstacles)
            # A beam is followed as a square too wide for the gaps in a wall, and clears what it crossed in there.
            followed = _crossings(fans, dilated(obstacles, self._margin), self._margin)[0] > 0
            cleared |= (crossed & dilated(followed, self._margin))[beams.tile]
        for cells in self._believed(key).values():
            cleared.ravel()[cells] = True
        return cleared

    def _beams(self, tile: Tile) -> dict[int, "_Beams"]:
        """By scan plane, those of the tile's keyframes."""
        fans: dict[int, list[Floats]] = {}
        left, bottom = tile.corner.tolist()
        for placed in tile.members.values():
            if placed.keyframe.sensor == "laser" and len(placed.keyframe.clear):
                fan, (west, south, east, north) = self._fan(placed)
                if west < left + SIDE and east >= left and south < bottom + SIDE and north >= bottom:
                    fans.setdefault(placed.scan_plane, []).append(fan)
        return {plane: _Beams(tile, own, self._margin) for plane, own in fans.items()}

    def _fan(self, placed: Placed) -> tuple[Floats, list[float]]:
        """The sensor, and after it the ends of its beams with no return, in cells of `map`; and their bounds."""
        if placed not in self._fans:
            ends = np.concatenate((placed.keyframe.base_from_sensor[None, :3, 3], placed.keyframe.clear))
            fan = pose.apply(placed.map_from_base, ends)[:, :2] / self._resolution
            self._fans[placed] = fan, [*fan.min(0).tolist(), *fan.max(0).tolist()]
        return self._fans[placed]


class _Beams:
    """Beams that reach a tile, in a window that holds it and the places that they come from.

    Attributes:
        low, high: the window's first x and y in cells of `map`, and those after its last.
        fans: for each keyframe the sensor, and after it the ends of its beams, in the window's cells.
        tile: the tile and its halo, in the window.
    """

    def __init__(self, tile: Tile, fans: list[Floats], margin: int) -> None:
        sensors = np.floor([fan[0] for fan in fans]).astype(int)
        self.low = np.minimum(sensors.min(0), tile.corner) - margin
        self.high = np.maximum(sensors.max(0) + 1, tile.corner + SIDE) + margin
        self.fans = [np.ascontiguousarray(fan - self.low) for fan in fans]
        self.tile = window(tile.corner - self.low, tile.corner + SIDE - self.low)

    def resistance(self, tiles: Mapping[Key, Tile], plane: int) -> Ints:
        """As `OccupiedVoxels.resistance`, all over the window."""
        resistance = np.zeros((self.high - self.low)[::-1], np.int16)
        mosaic(tiles, self.low, self.high, lambda tile: tile.occupied.resistance(plane)[CORE], resistance)
        return resistance


def _as_lists(cells: dict[int, Ints]) -> dict[int, list[int]]:
    return {plane: own.tolist() for plane, own in cells.items()}


def _is_scan(placed: Placed, plane: int) -> bool:
    keyframe = placed.keyframe
    return keyframe.sensor == "laser" and placed.scan_plane == plane and len(keyframe.points) + len(keyframe.clear) > 0


def _reach(lasers: Sequence[Placed]) -> float:
    """How far these lasers have been seen to reach, in metres, by some hundred of their keyframes."""
    keyframes = [placed.keyframe for placed in lasers[:: len(lasers) // REACH_KEYFRAMES + 1]]
    rays = np.concatenate([keyframe.points - keyframe.base_from_sensor[:3, 3] for keyframe in keyframes])
    return float(np.quantile(np.linalg.norm(rays, axis=1), REACH_QUANTILE)) if len(rays) else 0.0


def _shortened(fan: Floats, length: float) -> Floats:
    """The fan with no beam longer than so many cells."""
    beams = fan - fan[0]
    return fan[0] + beams * length / np.maximum(np.linalg.norm(beams, axis=1, keepdims=True), max(length, 1.0))


def _crossings(fans: Sequence[Floats], stops: Bools, margin: int, counted: Bools | None = None) -> tuple[Ints, int]:
    """How many fans reach each cell before any of `stops`; and how many beams stop over `margin` cells short.

    With `counted`, only the beams that stop in those cells count.
    """
    counted = stops if counted is None else counted
    counts = np.zeros(stops.shape, np.int32)
    last_fan = np.zeros_like(counts)
    stopped = sum(_follow(counts, last_fan, number, stops, counted, fan, margin) for number, fan in enumerate(fans, 1))
    return counts, stopped


@kernel
def _follow(counts: Ints, last_fan: Ints, number: int, stops: Bools, counted: Bools, fan: Floats, margin: int) -> int:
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
                if steps - step > margin and counted[row, column]:
                    stopped += 1
                break
            if last_fan[row, column] != number:
                last_fan[row, column] = number
                counts[row, column] += 1
    return stopped
