"""Poses or relations, one a line."""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros import text
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.folder import TIMES, read_times
from planeslam_ros.recordings.recording import any_case
from planeslam_ros.recordings.trajectories import columns
from planeslam_ros.recordings.trajectories.columns import Layout
from planeslam_ros.recordings.trajectories.trajectory import (
    TUM_LAYOUT,
    UNIT_TOLERANCE,
    Collector,
    Relations,
    Trajectory,
)

Line = tuple[int, str]

_REMEDY = f"name the columns in a line above the rows, such as `{TUM_LAYOUT}` in their own order"
_MAX_PREAMBLE = 1000  # lines of titles and comments
_SAMPLE = 200  # rows, by which the layout is told
_BLANKS = ("", "na", "n/a", "#n/a", "none", "null", "-", "-nan(ind)", "nan(ind)")
"""How spreadsheets, R, Python and Windows' C write that there is no value."""


def read_table(path: Path) -> Trajectory | Relations:
    """A table, by its heading if it has one."""
    lines = ((place, line) for place, line in text.read_whole_lines(path) if line.strip())
    preamble, first = _preamble(lines)
    sample = [*first, *itertools.islice(lines, _SAMPLE)]
    layout = _layout(path, preamble, [_fields(line) for _, line in sample if _is_row(line)])
    collector = Collector(str(path), "row", f"write plain numbers, and {_REMEDY}")
    for place, line in itertools.chain(sample, lines):
        fields = _fields(line)
        if _is_data(fields):
            collect(collector, f"line {place}", fields, layout)
        elif not _repeats_heading(path, (place, line), layout) and fields:
            if len(fields) in layout.widths:
                collect(collector, f"line {place}", fields, layout)
            else:
                collector.skip(f"line {place}", f"{line.strip()[:40]!r} is no pose", faulty=False, is_row=False)
    if layout.is_relation:
        return Relations(collector.rows(), collector.warnings())
    trajectory = collector.trajectory(layout.per_second, layout.is_named)
    if not layout.stamp:
        return _with_times(trajectory, path)
    if len(trajectory.rows) > 1 and not trajectory.is_stamped:
        raise PlaneslamError(
            f"{path}: every stamp is {trajectory.rows[0, 0]:g}; write the stamps, with all their digits"
        )
    return trajectory


def _fields(line: str) -> list[str]:
    return text.split(text.uncommented(line))


def _is_data(fields: list[str]) -> bool:
    return 2 * sum(map(text.is_number, fields)) > len(fields)


def _is_row(line: str) -> bool:
    """Rather than a title, a heading or the count of the rows."""
    fields = _fields(line)
    return _is_data(fields) and fields != [text.uncommented(line)]


def _preamble(lines: Iterator[Line]) -> tuple[list[Line], list[Line]]:
    """The lines above the first row, and that row."""
    above: list[Line] = []
    for line in itertools.islice(lines, _MAX_PREAMBLE):
        if _is_row(line[1]):
            return above, [line]
        above.append(line)
    return above, []


def _layout(path: Path, preamble: list[Line], sample: list[list[str]]) -> Layout:
    """That of the last heading that is understood. Only a table with nothing like a heading goes by its width."""
    if not sample:
        raise PlaneslamError(f"{path} has no rows of numbers; give a trajectory, such as lines of `{TUM_LAYOUT}`")
    width = statistics.mode([len(fields) for fields in sample if len(fields) > 1] or [1])
    refusal = ""
    for place, line in reversed(preamble):
        try:
            return columns.heading_layout(line, width)
        except PlaneslamError as cause:
            if not refusal and columns.looks_like_heading(line, width):
                refusal = f"{path}, line {place}: the heading is not understood, since {cause}; {_REMEDY}"
    if refusal:
        raise PlaneslamError(refusal)
    rows = [fields for fields in sample if len(fields) == width]
    if width == len(columns.RELATION) and _are_relations(rows):
        return replace(columns.named(columns.RELATION), is_named=False)
    if layout := columns.unnamed(rows[0]):
        return layout
    raise PlaneslamError(f"{path} has rows of {width} fields and no heading, which is no known format; {_REMEDY}")


def _are_relations(rows: list[list[str]]) -> bool:
    """Whether most rows lack a unit quaternion, and the second column runs over the same times as the first."""
    table = np.array([[_number(field) if text.is_number(field) else math.nan for field in row] for row in rows])
    table = table[(np.abs(table) < 1e100).all(axis=1)]
    lengths = np.linalg.norm(table[:, 4:], axis=1)
    if not len(table) or np.sum(np.abs(lengths - 1) < UNIT_TOLERANCE) > np.count_nonzero(lengths) / 2:
        return False
    return bool(table[:, 1].min() >= 0 and table[:, 1].any())


def _repeats_heading(path: Path, line: Line, layout: Layout) -> bool:
    """As in files that were joined, which must then agree."""
    try:
        other = columns.heading_layout(line[1], layout.widths[-1] if layout.widths else 0)
    except PlaneslamError:
        return False
    if (other.values, other.units, other.stamp) != (layout.values, layout.units, layout.stamp):
        raise PlaneslamError(f"{path}, line {line[0]}: this heading differs from the columns above it; split the file")
    return True


def collect(collector: Collector, where: str, fields: Sequence[str], layout: Layout) -> None:
    """Hand on a row's pose or relation, or why it has none."""
    if len(fields) not in layout.widths:
        is_blank = all(field.lower() in _BLANKS for field in fields[1:])
        collector.skip(where, f"it has {len(fields)} of {layout.widths.stop - 1} fields", faulty=not is_blank)
        return
    try:
        values = [_number(fields[place]) / units for place, units in zip(layout.values, layout.units, strict=True)]
        stamp = sum(_number(fields[place]) * unit for place, unit in zip(layout.stamp, (1.0, 1e-9), strict=False))
        if len(values) == len(columns.POSITION + columns.MATRIX):
            values[3:] = _quaternion(values[3:])
    except PlaneslamError as cause:
        collector.skip(where, str(cause))
        return
    collector.check_frames(where, [fields[place] for place in layout.frames if place < len(fields)])
    if layout.is_relation:
        collector.keep(where, values)
    else:
        collector.add(where, [stamp, *values])


def _number(field: str) -> float:
    try:
        return float(field)
    except ValueError:
        if field.lower() in _BLANKS:
            return math.nan
        raise PlaneslamError(f"{field[:40]!r} is not a number") from None


def _quaternion(entries: list[float]) -> list[float]:
    """Of a rotation matrix, row by row."""
    if not all(map(math.isfinite, entries)) or not any(entries):
        return [math.nan] * 4
    matrix = np.clip(entries, -2.0, 2.0).reshape(3, 3)
    if np.abs(matrix @ matrix.T - np.eye(3)).max() > UNIT_TOLERANCE or np.linalg.det(matrix) < 0:
        raise PlaneslamError("this is not a position and a rotation matrix")
    return list(Rotation.from_matrix(matrix).as_quat())


def _with_times(trajectory: Trajectory, path: Path) -> Trajectory:
    """With the stamps of a list beside it, or of that which KITTI keeps in sequences/00 for poses/00.txt."""
    warnings = trajectory.warnings
    for folder in (path.parent, path.absolute().parent.parent / "sequences" / path.stem):
        if not (listing := any_case(folder / TIMES)).is_file():
            continue
        stamps = np.array(read_times(listing))
        if len(stamps) == trajectory.total:
            rows = np.column_stack((stamps[trajectory.indices], trajectory.rows[:, 1:]))
            notes = (f"the stamps of {path} are taken from {listing}",)
            return replace(trajectory, rows=rows, has_listed_stamps=True, notes=notes)
        warnings += (f"{listing} is not used: it has {len(stamps)} stamps for {trajectory.total} poses",)
    return replace(trajectory, warnings=warnings)
