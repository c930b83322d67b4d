"""A sequential test between a few candidate values."""

import numpy as np

from planeslam_ros.geometry.arrays import Floats

MAX_GAIN = 0.3  # of the lead that wins, by one vote: a glitch may spoil three in a row
FINAL_LEADS = 3.2  # times the lead that wins, which ends the test: eleven clear votes, net
MAX_LEADS = 5.0  # times the lead that wins. None grows further, so that it can be lost again


class Votes:
    """Adds up by how much each candidate scores better than each other one.

    Differences within `noise` count for nothing, so that a slight bias never adds up to a win.
    """

    def __init__(self, candidates: tuple[float, ...], noise: float, lead: float) -> None:
        self._candidates = np.array(candidates)
        self._noise = noise
        self._lead = lead
        self._leads = np.zeros((len(candidates), len(candidates)))  # in units of `lead`

    def add(self, scores: Floats) -> None:
        """Take one score for each candidate; higher is better."""
        differences = scores[:, None] - scores
        gains = (differences - differences.clip(-self._noise, self._noise)) / self._lead
        self._leads = (self._leads + gains.clip(-MAX_GAIN, MAX_GAIN)).clip(-MAX_LEADS, MAX_LEADS)

    def confirm(self, held: float) -> bool:
        """Whether the candidate nearest to `held` leads all others by so much that the test is over."""
        holder = int(np.abs(self._candidates - held).argmin())
        return bool(np.count_nonzero(self._leads[holder] > FINAL_LEADS) == len(self._candidates) - 1)

    def winner(self, held: float) -> float | None:
        """The candidate that leads all others, and clearly leads the one nearest to `held`; None if there is none."""
        holder = int(np.abs(self._candidates - held).argmin())
        leads_all = (self._leads > 0).sum(1) == len(self._candidates) - 1
        winners = self._candidates[leads_all & (self._leads[:, holder] > 1)]
        return float(winners[0]) if len(winners) else None
