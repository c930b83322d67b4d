"""Bringing two trajectories to one clock in seconds, where their stamps have no unit or are missing."""

import itertools
from dataclasses import replace

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.recordings.folder import TIMES
from planeslam_ros.recordings.trajectories.trajectory import Trajectory

UNITS = {1.0: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
"""By how many of them make a second."""
KITTI_RATE = 10.0  # Hz
_STEPS = (5e-4, 600.0)  # s between two poses: from the fastest motion capture to surveyed marks
_LONG_STEP = 5.0  # s; whole numbers this far apart are more likely of the next finer unit
_UNIX_TIMES = (6e8, 4e9)  # s; the years 1989 to 2096
_MIN_OVERLAP = 0.1  # share of their joint span that two trajectories must have in common, to tell a unit by that
_MOST = 0.75  # share of the steps; rounding a Unix time to a spreadsheet's digits merges more


def paired(estimate: Trajectory, reference: Trajectory) -> tuple[Trajectory, Trajectory]:
    """Both with stamps in seconds. Where the units are not told, those are taken in which the two overlap best."""
    both = (estimate, reference)
    for trajectory in both:
        if len(trajectory.rows) < 2:
            raise PlaneslamError(f"{trajectory.name} has only one pose, which cannot be scored")
    if not (estimate.is_stamped and reference.is_stamped):
        return _by_order(estimate, reference)
    choices = list(itertools.product(_likely_units(estimate), _likely_units(reference)))
    overlaps = [_overlap(estimate.rows[:, 0] / ours, reference.rows[:, 0] / theirs) for ours, theirs in choices]
    if max(overlaps) <= 0 and estimate.total == reference.total and any(each.has_listed_stamps for each in both):
        return _by_order(estimate, reference)
    ours, theirs = choices[int(np.argmax(np.round(overlaps, 3))) if max(overlaps) > _MIN_OVERLAP else 0]
    return in_seconds(estimate, ours), in_seconds(reference, theirs)


def in_seconds(trajectory: Trajectory, per_second: float = 0.0) -> Trajectory:
    """With its stamps in seconds, by default from their most likely unit."""
    if not trajectory.is_stamped and len(trajectory.rows) > 1:
        raise PlaneslamError(f"{trajectory.name} has no stamps; put a {TIMES} beside it, with one stamp for each pose")
    per_second = per_second or _likely_units(trajectory)[0]
    rows = trajectory.rows / [per_second, *[1.0] * 7]
    warnings = trajectory.warnings
    if trajectory.per_second is None and per_second != 1.0 and not _is_unix_time(rows[:, 0]):
        unit = UNITS[per_second]
        warnings += (
            f"the stamps of {trajectory.name} are taken as {unit}; a unit in a heading, as `t [s]`, sets that",
        )
    if _has_rounded_stamps(rows):
        distinct = len(np.unique(rows[:, 0]))
        raise PlaneslamError(
            f"{trajectory.name} has only {distinct} different stamps in {len(rows)} poses; "
            "write them with all their digits, which a spreadsheet rounds off"
        )
    return replace(trajectory, rows=rows, per_second=1.0, warnings=warnings)


def _has_rounded_stamps(rows: Floats) -> bool:
    """Whether most steps, and most of the way, take no time. Sensors that fire together share the pose too."""
    is_instant, lengths = np.diff(rows[:, 0]) == 0, np.linalg.norm(np.diff(rows[:, 1:4], axis=0), axis=1)
    return bool(is_instant.sum() > _MOST * len(rows) and lengths[is_instant].sum() > _MOST * lengths.sum())


def _likely_units(trajectory: Trajectory) -> list[float]:
    """Those in which the poses come at a possible rate, the most likely first."""
    stamps = np.unique(trajectory.rows[:, 0])
    if trajectory.per_second or len(stamps) < 2:
        return [trajectory.per_second or 1.0]
    step = float(np.median(np.diff(stamps)))
    possible = [units for units in UNITS if _STEPS[0] <= step / units <= _STEPS[1]] or [1.0]
    if unix := [units for units in possible if _is_unix_time(stamps / units)]:
        return unix
    are_whole = bool((stamps == stamps.round()).all())
    return sorted(possible, key=lambda units: are_whole and step / units >= _LONG_STEP)


def _is_unix_time(stamps: Floats) -> bool:
    return bool(_UNIX_TIMES[0] < np.median(stamps) < _UNIX_TIMES[1])


def _overlap(stamps: Floats, others: Floats) -> float:
    """The span that both cover, as a share of that which either does."""
    shared = min(stamps.max(), others.max()) - max(stamps.min(), others.min())
    return float(shared / (max(stamps.max(), others.max()) - min(stamps.min(), others.min())))


def _by_order(estimate: Trajectory, reference: Trajectory) -> tuple[Trajectory, Trajectory]:
    """The nth pose of one goes with the nth of the other, and takes its stamp if it has one."""
    giver, taker = sorted((estimate, reference), key=lambda each: (not each.is_stamped, each.has_listed_stamps))
    if giver.total != taker.total:
        raise PlaneslamError(
            f"{taker.name} has no stamps, and its {taker.total} poses cannot be paired with the {giver.total} of "
            f"{giver.name}; put a {TIMES} beside it, with one stamp for each of its poses"
        )
    note = f"the {giver.total} poses are paired by their order"
    if giver.is_stamped:
        timed = in_seconds(giver)
    else:
        timed = replace(giver, rows=np.column_stack((giver.indices / KITTI_RATE, giver.rows[:, 1:])))
        note += f", and taken at KITTI's {KITTI_RATE:g} Hz; a {TIMES} beside them sets that"
    _, given, taken = np.intersect1d(giver.indices, taker.indices, return_indices=True)
    rows = np.column_stack((timed.rows[given, 0], taker.rows[taken, 1:]))
    first, second = replace(timed, rows=timed.rows[given]), replace(taker, rows=rows, notes=(*taker.notes, note))
    return (first, second) if giver is estimate else (second, first)
