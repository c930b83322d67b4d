"""Evenly spaced values: the bearings of a laser's beams, or the slopes of a camera's rays, found again in a cloud."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Ints

SAME_ANGLE = 2e-5
"""Radians. Nearer directions are one: far more than float32 rounds away, and far less than any sensor's step."""
_MAX_RESIDUAL = 0.02
"""Steps, RMS, by which values may miss a lattice that they lie on. Values that lie on none miss it by 0.29."""
_MIN_VALUES = 10
"""Fewer may be evenly spaced by chance."""
_SINGLE_STEP_QUANTILE = 0.2
"""Of the gaps between values. It is one step even if most of the lattice is empty, and no stray gap decides it."""


@dataclass(frozen=True)
class Lattice:
    """The values `start + i * step`. `exact` says that those it was fitted to lie on it."""

    start: float
    step: float
    exact: bool

    def index(self, values: Floats) -> Ints:
        """The nearest `i` of each value."""
        return np.rint((values - self.start) / self.step).astype(np.intp)


def distinct(values: Floats) -> Floats:
    """The values in rising order, each once."""
    ordered = np.sort(values)
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_ANGLE]


def single_step(gaps: Floats) -> float:
    """The mean of those gaps between neighbouring values in which none is missing."""
    guess = np.quantile(gaps, _SINGLE_STEP_QUANTILE, method="lower")
    return float(gaps[np.rint(gaps / guess) == 1].mean())


def fit_lattice(values: Floats) -> Lattice | None:
    """The lattice from the least of some values, in any order, with repeats and gaps. None if they are too few."""
    ordered = distinct(values)
    if len(ordered) < _MIN_VALUES:
        return None
    gaps = np.diff(ordered)
    indices = np.cumsum(np.rint(np.r_[0.0, gaps] / single_step(gaps)))
    step, start = np.polyfit(indices, ordered, 1)
    if np.std(start + step * indices - ordered) < _MAX_RESIDUAL * step:
        return Lattice(float(start), float(step), exact=True)
    return Lattice(float(ordered[0]), float(np.median(gaps)), exact=False)
