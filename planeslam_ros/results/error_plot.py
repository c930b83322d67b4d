"""The picture of a score: both paths, and the error over time."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.results.files import atomic
from planeslam_ros.results.scores import LONGEST_GAP, Comparison

FORMATS = ("png", "svg", "pdf")
ESTIMATE, REFERENCE, GRID = "#1769aa", "#98a2b3", "#e6eaf0"
_GAP_STEPS = 10  # usual steps; the lines are broken where nothing was compared for longer


def write_plot(path: Path, comparison: Comparison, title: str) -> None:
    """In the format that the suffix names."""
    form = path.suffix[1:].lower()
    if form not in FORMATS:
        raise PlaneslamError(f"cannot tell the format of the plot {path}; end its name in .{' or .'.join(FORMATS)}")
    with atomic(path) as partial:
        draw(comparison, title).savefig(partial, format=form, dpi=110)


def draw(comparison: Comparison, title: str) -> Figure:
    """The paths on the left, the error on the right."""
    figure = Figure(figsize=(12, 5), layout="constrained")
    paths, errors = figure.subplots(1, 2)
    _draw_paths(paths, comparison)
    _draw_errors(errors, comparison)
    for axes in (paths, errors):
        axes.grid(color=GRID)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    figure.suptitle(title)
    return figure


def _draw_paths(axes: Axes, comparison: Comparison) -> None:
    """Seen along the axis on which they extend least: from above for a robot, and for KITTI's camera."""
    estimate, reference = comparison.estimate, comparison.reference
    extents = np.ptp(estimate if reference is None else reference, axis=0)
    shown = [axis for axis in range(3) if axis != 2 - np.argmin(extents[::-1])]
    if reference is not None:
        axes.plot(*_broken(reference, comparison)[:, shown].T, color=REFERENCE, linewidth=3, label="reference")
        estimate = _broken(estimate, comparison)
    label = "estimate" if reference is None else "estimate, aligned"
    axes.plot(*estimate[:, shown].T, color=ESTIMATE, linewidth=1.2, label=label)
    axes.plot(*estimate[0, shown], "o", color=ESTIMATE, label="start")
    axes.set(xlabel=f"{'xyz'[shown[0]]}, m", ylabel=f"{'xyz'[shown[1]]}, m")
    axes.set_aspect("equal", "datalim")


def _draw_errors(axes: Axes, comparison: Comparison) -> None:
    seconds, errors = comparison.stamps - comparison.stamps.min(), comparison.errors
    if comparison.reference is None:
        axes.plot(seconds, errors, ".", color=ESTIMATE, markersize=3, label="each relation, at its later stamp")
        axes.axhline(errors.mean(), color=REFERENCE, linestyle="--", label="mean")
    else:
        line = _broken(np.column_stack((seconds, errors)), comparison)
        axes.plot(*line.T, color=ESTIMATE, linewidth=1.2, label="distance from the reference")
        axes.axhline(np.sqrt(np.mean(errors**2)), color=REFERENCE, linestyle="--", label="RMSE")
    axes.set(xlabel=f"seconds after {comparison.stamps.min():.3f}", ylabel="error, m", ylim=(0, None))


def _broken(points: Floats, comparison: Comparison) -> Floats:
    """With NaN in each gap, across which no line is then drawn."""
    steps = np.diff(comparison.stamps)
    gaps = np.flatnonzero(steps > max(LONGEST_GAP, _GAP_STEPS * np.median(steps)))
    return np.insert(points, gaps + 1, np.nan, axis=0)
