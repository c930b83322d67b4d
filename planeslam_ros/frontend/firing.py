"""When each beam of a spinning sensor was measured: the order that its driver lists, and what the driver claims."""

import math
import statistics
from collections import deque
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats

DEFAULT_PERIOD_SECONDS = 0.1  # of a turn, until the stamps tell: most drivers' default
MIN_PERIOD_SECONDS, MAX_PERIOD_SECONDS = 0.01, 0.25  # lasers and lidars turn at 4 to 100 Hz
PERIOD_SAMPLES = 15  # their median outvotes a burst of late or lost frames


@dataclass(frozen=True)
class Timing:
    """How a sweep lies in time, in lengths of the sweep.

    Attributes:
        direction: 1 if the beams were measured in the order listed, -1 if in reverse, 0 if all at once.
        middle: from the driver's stamp to the sweep's middle.
    """

    direction: float
    middle: float


TIMINGS = {
    "none": Timing(0.0, 0.0),
    "forwards-from-stamp": Timing(1.0, 0.5),
    "forwards-to-stamp": Timing(1.0, -0.5),
    "backwards-from-stamp": Timing(-1.0, 0.5),
    "backwards-to-stamp": Timing(-1.0, -0.5),
}


@dataclass(frozen=True, eq=False)
class Firing:
    """All that it takes to give an observation's points other times.

    Attributes:
        shares: (N,) float32 place of each point in the listed order, from 0 to 1.
        seconds: how long the sweep takes, if it takes any time.
        stamp: the driver's.
        timing: the one that the observation's times follow; the driver's claim, when it leaves the front end.
    """

    shares: Floats
    seconds: float
    stamp: float
    timing: Timing

    @property
    def middle(self) -> float:
        """The instant of the sweep's middle."""
        return self.stamp + self.timing.middle * self.seconds

    def times(self, direction: float) -> Floats:
        """Each point's seconds after the sweep's middle."""
        return (self.shares - np.float32(0.5)) * np.float32(direction * self.seconds)


class TurnPeriod:
    """The time of one turn, by the stamps."""

    def __init__(self) -> None:
        self._stamp = -math.inf
        self._intervals: deque[float] = deque(maxlen=PERIOD_SAMPLES)

    def measure(self, stamp: float) -> float:
        """Take the next stamp. Returns the period in seconds."""
        if MIN_PERIOD_SECONDS < stamp - self._stamp < MAX_PERIOD_SECONDS:
            self._intervals.append(stamp - self._stamp)
        self._stamp = stamp
        return statistics.median_low(self._intervals) if self._intervals else DEFAULT_PERIOD_SECONDS
