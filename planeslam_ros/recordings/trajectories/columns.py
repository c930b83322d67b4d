"""Which column holds what: by the names in a heading, or by the layouts that come without one."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from planeslam_ros import text
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.trajectories.trajectory import RELATIONS_LAYOUT

POSITION = ("x", "y", "z")
QUATERNION = ("qx", "qy", "qz", "qw")
MATRIX = tuple(f"r{row}{column}" for row in "123" for column in "123")
RELATION = tuple(RELATIONS_LAYOUT.split())

_SECOND = {"s|secs?|seconds": 1.0, "ms|msecs?|milli(sec(ond)?)?s?": 1e3, "[uµμ]s|usecs?|micro(sec(ond)?)?s?": 1e6}
_SECOND |= {"ns|nsecs?|nano(sec(ond)?)?s?": 1e9}
_METRE = {"m|met(re|er)s?": 1.0, "cm": 100.0, "mm": 1000.0}
_RADIAN = {"rad(ians?)?": 1.0, "deg(rees?)?|°": math.degrees(1.0)}
"""Each unit's spellings, and how many of it make a second, a metre or a radian."""
_ANY_UNIT = "|".join((*_SECOND, *_METRE, *_RADIAN))
_ROLES = (
    (r"(?:(?:.*_)?(?:pos|position|pose|trans|translation|location)_?|[pt](?:_|_.+_)?)?([xyz])", "{}"),
    (r"(?:(?:.*_)?(?:quat|quaternion|ori|orientation|rot|rotation|q)_?|q_.+_|[or]_?)([xyzw])", "q{}"),
    (r"w", "qw"),
    (r"r_?([123][123])", "r{}"),
    (r"(?:t|time|(?:time_?)?stamp)_?([12])", "t{}"),
    (r"(roll|pitch|yaw)", "{}"),
    (r"(?:.*_)?child_frame_id", "child"),
    (r"(?:.*_)?frame_id", "parent"),
    (r"(?:.*_)?header_stamp", "header stamp"),
    (r"(?:.*_)?(?:time_?)?stamps?", "stamp"),
    (r"(?:.*_)?times?|ts?|", "time"),
)
"""Patterns of names in lower case, without their unit and with `_` between their words. A lone unit names a time."""
_CLOCKS = ("header stamp", "stamp", "time")
"""The first that is there serves: a message's own stamp goes before the time at which it was logged."""
_POSE_WORD = re.compile(r"[ptqr]?[xyzw]|q\d?|t\d?|r\d\d|(time|stamp|pos|quat|rot|ori|trans)\w*|roll|pitch|yaw")
_MIN_POSE_WORDS = 4  # in a heading; prose such as "x forward, y left, z up" has fewer
_FEWEST_NAMES = len(POSITION + QUATERNION)
_SCALAR_FIRST = re.compile(r"wxyz|(scalar|real|\bw)[ -]first|q?w\W+q?x\W+q?y\W+q?z")
_BRACKETS = re.compile(r" *[\[(]([^\[\]()]*)[\])]")


@dataclass(frozen=True)
class Layout:
    """Where a row's values are.

    Attributes:
        values: the columns of a position and then of a quaternion or a rotation matrix, or those of a relation.
        units: how many of each one's units make a metre, a radian or a second.
        stamp: no column, one, or two of seconds and nanoseconds.
        per_second: the units of the stamp's first column in a second, if that is told.
        frames: the columns that name frames.
        widths: the counts of fields that a row may have.
    """

    values: tuple[int, ...]
    units: tuple[float, ...]
    stamp: tuple[int, ...]
    per_second: float | None
    frames: tuple[int, ...]
    widths: range
    is_named: bool = True

    @property
    def is_relation(self) -> bool:
        """Rather than a pose."""
        return len(self.values) == len(RELATION)


class _Column(NamedTuple):
    place: int
    name: str
    role: str
    unit: str


def named(names: Sequence[str], width: int = 0) -> Layout:
    """The layout of a heading's names, above rows of `width` fields. The error says only what is wrong with them."""
    columns = [_column(place, name) for place, name in enumerate(names)]
    roles = {column.role for column in columns}
    wanted = RELATION if {"t1", "t2"} <= roles else POSITION + (MATRIX if set(MATRIX) <= roles else QUATERNION)
    if missing := [role for role in wanted if role not in roles]:
        raise PlaneslamError(f"it names no {', '.join(missing)}")
    values = [_only([column for column in columns if column.role == role]) for role in wanted]
    stamp = [] if wanted is RELATION else _stamp_columns(columns)
    if not stamp and wanted is not RELATION and not all(column.role for column in columns):
        raise PlaneslamError("it names no stamp")
    frames = tuple(column.place for role in ("parent", "child") for column in columns if column.role == role)
    last = max(column.place for column in (*values, *stamp))
    return Layout(
        tuple(column.place for column in values),
        tuple(map(_units_of, values)),
        tuple(column.place for column in stamp),
        _per_second(stamp[0]) if stamp else None,
        frames,
        range(last + 1, max(len(names), width) + 1),
    )


def _column(place: int, name: str) -> _Column:
    bracket = _BRACKETS.search(name)
    unit = bracket[1].strip().lower() if bracket else ""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", _BRACKETS.sub("", name))
    words = re.findall(r"[^\W_]+", spaced.lower())
    if not words:
        return _Column(place, name, "", unit)
    if not unit and re.fullmatch(_ANY_UNIT, words[-1]) and (len(words) > 1 or _count(words[0], _SECOND)):
        unit = words.pop()
    matches = ((re.fullmatch(pattern, "_".join(words)), role) for pattern, role in _ROLES)
    return _Column(place, name, next((role.format(*found.groups()) for found, role in matches if found), ""), unit)


def _only(columns: list[_Column]) -> _Column:
    if len(columns) > 1:
        raise PlaneslamError(f"both {columns[0].name[:50]!r} and {columns[1].name[:50]!r} could be {columns[0].role}")
    return columns[0]


def _stamp_columns(columns: list[_Column]) -> list[_Column]:
    for role in _CLOCKS:
        found = sorted((column for column in columns if column.role == role), key=lambda each: _per_second(each) or 0)
        if [_per_second(column) for column in found] == [1.0, 1e9] and "sec" in found[1].unit:
            return found
        if found:
            return [_only(found)]
    return []


def _per_second(column: _Column) -> float | None:
    if column.unit:
        return _known_count(column, _SECOND)
    is_rostopics = column.name.startswith(("%time", "field."))  # `rostopic echo -p` writes times in nanoseconds
    return 1e9 if is_rostopics else None


def _units_of(column: _Column) -> float:
    if not column.unit or column.role in (*QUATERNION, *MATRIX):
        return 1.0
    return _known_count(column, _METRE if column.role in POSITION else _SECOND if column.role[0] == "t" else _RADIAN)


def _count(unit: str, units: dict[str, float]) -> float:
    return next((count for spellings, count in units.items() if re.fullmatch(spellings, unit)), 0.0)


def _known_count(column: _Column, units: dict[str, float]) -> float:
    if not (count := _count(column.unit, units)):
        raise PlaneslamError(f"the unit of {column.name[:50]!r} is not known")
    return count


def heading_layout(line: str, width: int) -> Layout:
    """That of a line of names, which may be a comment, and may begin with words such as "Columns:"."""
    line = line.rstrip() if line.startswith("%time,field") else line.rstrip().lstrip("#%/ ")
    line = next((inside for inside in _BRACKETS.findall(line) if len(_words(inside)) >= width), line)
    line = _BRACKETS.sub(lambda bracket: "[" + "".join(_words(bracket[1])) + "]", line)
    ways = (text.split(line), line.split("\t"), _words(line))
    names = min(ways, key=lambda names: (len(names) != width, len(names) < _FEWEST_NAMES, len(names)))
    while len(names) > width and (names[0].endswith(":") or not _column(0, names[0]).role):
        names = names[1:]
    return named(names, width)


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;]+", line)


def looks_like_heading(line: str, width: int) -> bool:
    """Whether a line speaks of the columns, rather than being a title or a remark."""
    words = re.findall(r"[^\W_]+", line.lower())
    pose_words = sum(bool(_POSE_WORD.fullmatch(word)) for word in words)
    if (pose_words >= _MIN_POSE_WORDS and 3 * pose_words > len(words)) or _SCALAR_FIRST.search(line.lower()):
        return True
    return not line.startswith("%") and len(text.split(text.uncommented(line))) == width


_KITTI = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z"
_POSE = "x y z qx qy qz qw"
_BY_WIDTH = {8: f"stamp {_POSE}", 12: _KITTI, 13: f"stamp {_KITTI}", 16: _KITTI}
_EUROC_WIDTH = 17
_NANOSECOND_DIGITS = 19  # of a Unix time


def unnamed(fields: Sequence[str]) -> Layout | None:
    """The layout of a row without a heading: TUM's, KITTI's, EuRoC's, or that of `ros2 topic echo --csv`."""
    width, is_text = len(fields), [not text.is_number(field) for field in fields]
    if width >= 10 and fields[0].isdecimal() and fields[1].isdecimal() and is_text[2]:
        frames = "frame_id child_frame_id" if is_text[3] and width > 10 else "frame_id"
        names = f"sec nanosec {frames} {_POSE}"
    elif width == _EUROC_WIDTH and fields[0].isdecimal() and len(fields[0]) == _NANOSECOND_DIGITS:
        names = "stamp x y z qw qx qy qz"
    elif width in _BY_WIDTH:
        names = _BY_WIDTH[width]
    else:
        return None
    return replace(named(names.split()), widths=range(width, width + 1), is_named=names != _BY_WIDTH[8])
