"""Pose messages as `rostopic echo` and `ros2 topic echo` print them: YAML, with `---` after each."""

import itertools
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import yaml

from planeslam_ros import limits, text
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.trajectories import columns
from planeslam_ros.recordings.trajectories.tables import collect
from planeslam_ros.recordings.trajectories.trajectory import Collector, Trajectory

Fields = dict[str, str]
"""A message's values by their dotted names."""

_START = re.compile(r"\{?(header|transforms):(\s*$| \{)")
_LINES_SNIFFED = 20  # a prompt or warnings may come first
_LISTS = ("poses", "transforms")
_DEEPEST = 12  # levels of a message; a Path has six
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_REMEDY = "echo a whole topic of poses, odometry or transforms, or give the bag"
_layout_of = lru_cache(maxsize=4)(columns.named)


def is_echo(path: Path) -> bool:
    """Whether a text file begins as such messages do."""
    return any(_START.match(line) for _, line in itertools.islice(text.read_lines(path), _LINES_SNIFFED))


def read_echo(path: Path) -> Trajectory:
    """The pose of each message, or all those of the last Path."""
    collector, last_path = Collector(str(path), "message", _REMEDY), None
    for place, document in _documents(path):
        try:
            own, listed = _flattened(document)
        except (yaml.YAMLError, ValueError):
            collector.skip(f"line {place}", "the message is not valid YAML")
            continue
        if own.get("poses") == "...":
            raise PlaneslamError(f"{path}, line {place}: the path is cut short; echo it with --full-length")
        if listed and "header.frame_id" in own:
            last_path = place, listed
        else:
            for fields in listed or [own]:
                _take(collector, f"line {place}", fields)
    if last_path is not None:
        for number, fields in enumerate(last_path[1], 1):
            _take(collector, f"pose {number} from line {last_path[0]}", fields)
    return collector.trajectory(1.0)


def _take(collector: Collector, where: str, fields: Fields) -> None:
    try:
        layout = _layout_of(tuple(fields))
    except PlaneslamError as cause:
        collector.skip(where, str(cause))
    else:
        collect(collector, where, list(fields.values()), layout)


def _documents(path: Path) -> Iterator[tuple[int, str]]:
    """Each message with the number of its first line, without what the tool printed between them."""
    lines: list[str] = []
    first = size = 0
    for place, line in itertools.chain(text.read_whole_lines(path), [(0, "---")]):
        if line.startswith("---"):
            if lines:
                yield first, "".join(lines)
            lines, size = [], 0
        elif lines or _START.match(text.uncommented(line)):
            first = first if lines else place
            size += len(line)
            limits.BLOCK.check(size, f"{path}, the message at line {first},")
            lines.append(line.expandtabs(4))


def _flattened(document: str) -> tuple[Fields, list[Fields]]:
    """A message's own fields, and those of each item in its list of poses or transforms. Arrays are left out."""
    own: Fields = {}
    listed: list[Fields] = []
    keys: list[str | None] = []  # for each open mapping its present key, or None before it; "" for an open list
    for event in yaml.parse(document.encode(errors="replace"), _LOADER):
        in_list = len(keys) > 1 and keys[0] in _LISTS
        if isinstance(event, yaml.CollectionStartEvent):
            if len(keys) > _DEEPEST:
                raise ValueError
            if in_list and len(keys) == 2:
                listed.append({})
            keys.append(None if isinstance(event, yaml.MappingStartEvent) else "")
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            keys.pop()
        elif not (isinstance(event, yaml.ScalarEvent) and keys):
            continue
        elif keys[-1] is None:
            keys[-1] = event.value or "?"
            continue
        elif keys[-1] or in_list:
            (listed[-1] if in_list and len(keys) > 2 else own)[".".join(filter(None, keys))] = event.value
        if keys and keys[-1]:
            keys[-1] = None
    return own, listed
