"""Where a laser's returns really end. Simulators and some drivers send no return as a range just under the maximum."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.sensors.measurements import Scan

BAND = 0.15  # m under range_max in which such readings lie: five sigmas of a noisy laser
MIN_PILE = 3  # readings in the band, from which they may be a pile; a corner at the limit leaves one or two
MIN_PILE_RATIO = 4.0  # to the readings in the band below; a wall that passes out of range fills both alike
MIN_MISSED_RATIO = 0.5  # to the beams at or past range_max: noise puts as many under it, and a real wall far fewer
NOTABLE_PILE = 500  # readings, by which a wall that just happens to stand at the limit has been driven past


class RangeLimit:
    """Counts the readings near range_max over all scans, and lowers the limit while they pile up under it."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._counts = [0, 0, 0]  # of the readings from the band below on, from the band on, and from range_max on
        self._told = False

    def of(self, scan: Scan) -> float:
        """The range from which this scan's readings are no returns."""
        limit = scan.range_max - BAND
        if not BAND < limit < math.inf:
            return scan.range_max
        for k, edge in enumerate((limit - BAND, limit, scan.range_max)):
            self._counts[k] += np.count_nonzero(scan.ranges >= edge)
        missed = self._counts[2]
        below, within = self._counts[0] - self._counts[1], self._counts[1] - missed
        if within < max(MIN_PILE, MIN_PILE_RATIO * below, MIN_MISSED_RATIO * missed):
            return scan.range_max
        if within > NOTABLE_PILE and not self._told:
            self._told = True
            self._notices.warn(
                "range limit",
                f"the laser's readings pile up just under its range_max of {scan.range_max:g} m, so they are taken as"
                f" no return; laser.max_range={limit:.2f} makes that permanent",
            )
        return limit
