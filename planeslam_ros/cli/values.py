"""The values of the flags that name poses and closures. A wrong one ends the command before any map is read."""

import math
import re
from argparse import ArgumentTypeError

_MAX_DISTANCE = 1e4  # m; no two maps of one site lie farther apart
_ID = "([0-9]{1,18})"
_IDS = f"{_ID}(?:-{_ID})?"


def numbered_pose(text: str) -> tuple[int, dict[str, float]]:
    """`N=X,Y[,Z],YAW`."""
    if not (found := re.fullmatch(f"{_ID}=(.*)", text.strip())):
        raise ArgumentTypeError(f"{text} is not N=X,Y,YAW, where N counts the maps from 1")
    return int(found[1]), _pose(found[2])


def new_closure(text: str) -> tuple[int, int, dict[str, float] | None]:
    """`A:B[=X,Y[,Z],YAW]`."""
    if not (found := re.fullmatch(f"{_ID}:{_ID}(?:=(.*))?", text.strip())):
        raise ArgumentTypeError(f"{text} is not A:B or A:B=X,Y,YAW, where A and B are keyframe ids")
    return int(found[1]), int(found[2]), None if found[3] is None else _pose(found[3])


def closure_ranges(text: str) -> tuple[range, range]:
    """`A:B`, where each may be a range such as `10-20`."""
    if not (found := re.fullmatch(f"{_IDS}:{_IDS}", text.strip())):
        raise ArgumentTypeError(f"{text} is not A:B, where A and B are keyframe ids or ranges such as 10-20")
    return _range(found[1], found[2]), _range(found[3], found[4])


def _range(start: str, end: str | None) -> range:
    low, high = sorted((int(start), int(end or start)))
    return range(low, high + 1)


def _pose(text: str) -> dict[str, float]:
    fields = text.replace(",", " ").split()
    names = ("x", "y", "z", "yaw") if len(fields) == 4 else ("x", "y", "yaw")
    try:
        values = dict(zip(names, map(float, fields), strict=True))
    except ValueError:
        raise ArgumentTypeError(f"the pose {text} is not X,Y,YAW or X,Y,Z,YAW") from None
    if not all(abs(value) < _MAX_DISTANCE for value in values.values()):
        raise ArgumentTypeError(f"the pose {text} is not finite, or over {_MAX_DISTANCE:,.0f} m away")
    if abs(values["yaw"]) > math.tau:
        raise ArgumentTypeError(f"the yaw of {text} is over a whole turn; give it in radians")
    return values
