"""The keys and values of a calibration file, whether it is YAML, JSON, XML or an echoed row."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import yaml

from planeslam_ros import limits, text
from planeslam_ros.errors import PlaneslamError

_ROW_TAIL = {"K": 9, "R": 9, "P": 12, "binning_x": 1, "binning_y": 1}
_ROW_TAIL |= dict.fromkeys(("roi.x_offset", "roi.y_offset", "roi.height", "roi.width", "roi.do_rectify"), 1)
"""A camera_info's fields after the distortion, whose length varies, with their own lengths."""
_ROW_HEAD = 6  # fields before the distortion: seconds, nanoseconds, frame, height, width and model
_LINES_SNIFFED = 20  # a prompt or warnings may stand above an echoed row
_CAMERA_PREFIX = re.compile(r"(depth|ir|rgb|colou?r|left|right)_(?=.)")
_MOST_VISITS = 100_000  # aliases can make a small file a vast tree
_DEEPEST = 20  # levels of keys and lists


@dataclass(frozen=True)
class Entry:
    """One key with its value.

    Attributes:
        name: the key as it is written.
        parents, key: the keys that lead to it, and its own, in lower case and without `_`.
        values: a single one, or all of a list or a matrix, row by row.
    """

    name: str
    parents: tuple[str, ...]
    key: str
    values: tuple[str, ...]


Pair = tuple[tuple[str, ...], list[str]]
"""The keys that lead to a value, and that value."""


def read_entries(path: Path) -> list[Entry]:
    """Those of the file; of an echoed topic, those of its first message."""
    content = text.retyped(text.read_head(path, limits.SETTINGS.most + 1))
    parse = _xml if content.lstrip().startswith("<") else _yaml
    return [_entry(names, values) for names, values in echoed_row(content) or parse(content, path) if names]


def _entry(names: tuple[str, ...], values: list[str]) -> Entry:
    """`Camera.fx` and `depth_fx` count as an `fx` under `Camera` and `depth`."""
    steps = [step for name in names for step in name.lower().split(".")]
    if prefix := _CAMERA_PREFIX.match(steps[-1]):
        steps[-1:] = prefix[1], steps[-1][prefix.end() :]
    *parents, key = (re.sub(r"[\W_]", "", step) for step in steps)
    return Entry(names[-1][:60], tuple(parents), key, tuple(value.strip() for value in values))


def _yaml(content: str, path: Path) -> list[Pair]:
    content = re.sub(r"^[ \t]*(%YAML|//).*", "", content, flags=re.MULTILINE)  # OpenCV writes these; they are no YAML
    content = re.sub(r"\A((?:[ \t]*(?:#.*)?\n)*)[ \t]*---", r"\1", content)
    document = re.split(r"^---", content, maxsplit=1, flags=re.MULTILINE)[0]
    limits.SETTINGS.check(len(document), str(path))
    if "python/object/apply:numpy" in document:
        raise PlaneslamError(f"{path} holds NumPy's own objects, which are not read; dump each array's .tolist()")
    root = text.compose_yaml(document, str(path))
    return [] if root is None else list(_YamlWalk(path).pairs(root, ()))


class _YamlWalk:
    def __init__(self, path: Path) -> None:
        self._path, self._visits = path, 0

    def pairs(self, node: yaml.Node, names: tuple[str, ...]) -> Iterator[Pair]:
        self._visit(len(names))
        if isinstance(node, yaml.MappingNode):
            children = [(name.value, child) for name, child in node.value if isinstance(name.value, str)]
            if {name for name, _ in children} - {"rows", "cols", "dt", "type_id"} == {"data"}:  # a matrix
                yield from self.pairs(dict(children)["data"], names)
                return
        elif isinstance(node, yaml.SequenceNode) and any(isinstance(item, yaml.MappingNode) for item in node.value):
            children = [(str(place), child) for place, child in enumerate(node.value)]
        else:
            yield names, list(self._scalars(node, len(names)))
            return
        for name, child in children:
            yield from self.pairs(child, (*names, name))

    def _scalars(self, node: yaml.Node, depth: int) -> Iterator[str]:
        self._visit(depth)
        if isinstance(node, yaml.SequenceNode):
            for item in node.value:
                yield from self._scalars(item, depth + 1)
        elif isinstance(node, yaml.MappingNode):
            yield "{...}"
        else:
            yield from _listed(node.value)

    def _visit(self, depth: int) -> None:
        self._visits += 1
        if self._visits > _MOST_VISITS or depth > _DEEPEST:
            raise PlaneslamError(f"{self._path} is nested or aliased past any sense; is it the right file?")


def _listed(value: str) -> list[str]:
    """The numbers of a list that was written as one text, or else the text."""
    words = re.findall(r"[^\s,;()\[\]]+", value)
    is_decimal_comma = re.fullmatch(r"[-+]?\d+,\d+", value)
    return words if words and all(map(text.is_number, words)) and not is_decimal_comma else [value]


def _xml(content: str, path: Path) -> list[Pair]:
    """As OpenCV's FileStorage writes it."""
    limits.SETTINGS.check(len(content), str(path))
    if "<!DOCTYPE" in content:
        raise PlaneslamError(f"{path} has a DOCTYPE, which OpenCV does not write; remove it")
    try:
        root = ElementTree.fromstring(content.strip().encode(errors="replace").decode())
    except ElementTree.ParseError as error:
        raise PlaneslamError(f"{path} is not valid XML ({error}); mend it, or give --intrinsics") from None
    return list(_elements(root, ()))


def _elements(element: ElementTree.Element, names: tuple[str, ...]) -> Iterator[Pair]:
    data = element.find("data")
    if data is not None or not len(element) or len(names) > _DEEPEST:
        yield names, _listed(((element if data is None else data).text or "").strip().strip('"'))
    else:
        for child in element:
            yield from _elements(child, (*names, child.tag))


def echoed_row(content: str) -> list[Pair]:
    """The first camera_info of `rostopic echo -p` or `ros2 topic echo --csv`; nothing if the text is neither."""
    rows = [text.split(line.strip()) for line in content.split("\n", _LINES_SNIFFED)[:_LINES_SNIFFED] if line.strip()]
    for fields, below in itertools.pairwise([*rows, []]):
        if "field.k0" in map(str.lower, fields):
            return _ros1_row(fields, below)
        is_long = len(fields) >= _ROW_HEAD + sum(_ROW_TAIL.values())
        if is_long and text.is_number(fields[0]) and fields[-1].lower() in ("true", "false"):
            return _ros2_row(fields)
    return []


def _ros1_row(heading: list[str], row: list[str]) -> list[Pair]:
    """The columns of an array are numbered, as in `field.K0`."""
    found: dict[tuple[str, ...], list[str]] = {}
    columns = itertools.zip_longest(heading, row[: len(heading)], fillvalue="")
    for name, value in sorted(columns, key=lambda column: (len(column[0]), column[0])):
        found.setdefault((re.sub(r"(?i)^field\.|\d+$", "", name),), []).append(value)
    return list(found.items())


def _ros2_row(fields: list[str]) -> list[Pair]:
    end = len(fields) - sum(_ROW_TAIL.values())
    found = {"height": fields[3:4], "width": fields[4:5], "distortion_model": fields[5:6], "D": fields[_ROW_HEAD:end]}
    for name, length in _ROW_TAIL.items():
        found[name] = fields[end : end + length]
        end += length
    return [((name,), values) for name, values in found.items()]
