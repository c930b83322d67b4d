"""Mounts that move: a sensor on a joint whose angle comes on /tf."""

import bisect
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose

KNOT_SECONDS = 0.02
"""Between the knots of a path. Joints are seldom published more often."""
_TF_LAG = 0.1
"""Seconds by which a live joint may trail the sensor. A path reaches at least that far back, to be extrapolated."""
_KEPT = 2000
"""Transforms of one link: two seconds at the fastest usual rate."""
_OTHER_CLOCK = 1.0
"""Seconds. A stamp this far from a link's own is on another clock, or the clock has been set back."""
_STILL = 1e-6
"""Metres and radians; less is rounding."""


@dataclass(frozen=True, eq=False)
class JointPath:
    """A sensor's mount around the time of one measurement.

    Attributes:
        times: (K >= 2,) rising seconds after the measurement's stamp.
        mounts: (K, 4, 4) `base_from_sensor` at those times.
    """

    times: Floats
    mounts: Floats

    @classmethod
    def around(cls, stamp: float, seconds: float, mount_at: Callable[[float], Pose | None]) -> "JointPath | None":
        """The path for so long before and after a stamp, as far as it is known. None if the mount stands still."""
        steps = math.ceil(max(seconds, _TF_LAG) / KNOT_SECONDS) + 1
        times = (KNOT_SECONDS * np.arange(-steps, steps + 1)).tolist()
        known = {time: mount for time in times if (mount := mount_at(stamp + time)) is not None}
        mounts = np.array(list(known.values()))
        if len(known) < 2 or np.ptp(mounts, axis=0).max() < _STILL:
            return None
        return cls(np.array(list(known)), mounts)

    def at(self, time: float) -> Pose:
        """The mount at a time after the stamp. Beyond either end the joint goes on as it did there."""
        after = min(max(int(self.times.searchsorted(time)), 1), len(self.times) - 1)
        share = (time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return pose.interpolate(self.mounts[after - 1], self.mounts[after], float(share))


class LinkHistory:
    """The recent transforms of one link, by their stamps."""

    def __init__(self) -> None:
        self._past: deque[tuple[float, Pose]] = deque(maxlen=_KEPT)
        self._changed_at = -math.inf

    def add(self, stamp: float, parent_from_child: Pose) -> None:
        """Take the next transform. One that is out of order is left out, unless it shows that the clock went back."""
        if self._past:
            newest, place = self._past[-1]
            if newest - _OTHER_CLOCK < stamp <= newest:
                return
            if stamp < newest:
                self._past.clear()
            if np.abs(place - parent_from_child).max() > _STILL:
                self._changed_at = stamp
        self._past.append((stamp, parent_from_child))

    def moves_near(self, stamp: float) -> bool:
        """Whether the link has changed about then or since, by the same clock."""
        return self._changed_at > stamp - _OTHER_CLOCK and self._past[0][0] < stamp + _OTHER_CLOCK

    def at(self, stamp: float) -> Pose:
        """The transform at an instant, interpolated; outside the history, the nearest."""
        after = bisect.bisect_left(self._past, stamp, key=lambda entry: entry[0])
        if not 0 < after < len(self._past):
            return self._past[min(after, len(self._past) - 1)][1]
        (early, start), (late, end) = self._past[after - 1], self._past[after]
        return pose.interpolate(start, end, (stamp - early) / (late - early))
