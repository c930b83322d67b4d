"""Reading, checking and writing the settings."""

import dataclasses
import difflib
import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from planeslam_ros import text
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.settings import RANGE_SECTIONS, Settings, section_name
from planeslam_ros.settings.declaration import Declaration, names_in

PRESETS = Path(__file__).parent / "methods"
_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_MOST_NODES = 10_000
_DEEPEST = 6
"""Levels of a settings file: namespace, node, `ros__parameters`, section, frame and name."""


@cache
def declarations() -> dict[str, Declaration]:
    """Every setting by its dotted name, in the order declared."""
    return {key: field.metadata["declaration"] for key, field, _ in _walk(Settings())}


def declaration_of(key: str) -> Declaration | None:
    """That of a setting, which may go by a range sensor's frame."""
    section, frame, name = _parts(key)
    return declarations().get(f"{section}.{name}" if frame and section in RANGE_SECTIONS else key)


def _parts(key: str) -> tuple[str, str, str]:
    """The section, frame and name in SECTION.FRAME.NAME. The frame is empty if the key has none."""
    section, _, rest = key.partition(".")
    frame, _, name = rest.rpartition(".")
    return section, frame.lstrip("/"), name


def values(settings: Settings) -> dict[str, Any]:
    """The value of every setting by its dotted name."""
    by_frame = {f"{section}.{frame}.{name}": value for section, frame, name, value in settings.by_frame}
    return {key: value for key, _, value in _walk(settings)} | by_frame


def _walk(section: Any, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field[Any], Any]]:
    for field in dataclasses.fields(section):
        value = getattr(section, field.name)
        if dataclasses.is_dataclass(value):
            yield from _walk(value, f"{prefix}{field.name}.")
        elif field.metadata:
            yield prefix + field.name, field, value


def load_settings(file: Path | str | None = None, overrides: Mapping[str, object] | None = None) -> Settings:
    """The defaults, under the method's preset, under the file, under the overrides. Values may be given as text."""
    written = read_file(Path(file)) if file else {}
    given = {key: checked(key, value) for key, value in (overrides or {}).items()}
    written_method = written.get("method", Settings.method)
    method = given.get("method", written_method)
    if method != written_method and "method" in written:
        # A run's config.yaml spells out its own method's choices, which must not undo the method asked for now.
        implied = values(Settings()) | preset(written_method)
        written = {key: value for key, value in written.items() if value != implied.get(key)}
    return _build(preset(method) | written | given)


def preset(method: str) -> dict[str, Any]:
    """The settings that a method changes."""
    return read_file(PRESETS / f"{method}.yaml")


def changed(settings: Settings, overrides: Mapping[str, object]) -> Settings:
    """These settings with some others."""
    return _build(values(settings) | {key: checked(key, value) for key, value in overrides.items()})


def _build(chosen: dict[str, Any]) -> Settings:
    by_frame = {_parts(key): value for key, value in chosen.items() if key not in declarations()}
    tree, defaults = _nested({key: value for key, value in chosen.items() if key in declarations()}), Settings()
    for name, content in tree.items():
        if isinstance(content, dict):
            tree[name] = dataclasses.replace(getattr(defaults, name), **content)
    settings = Settings(**tree, by_frame=tuple((*parts, by_frame[parts]) for parts in sorted(by_frame)))
    for sensor, frame in (*((sensor, "") for sensor in RANGE_SECTIONS), *(parts[:2] for parts in by_frame)):
        section, name = settings.of(sensor, frame), section_name(sensor, frame)
        if getattr(section, "min_range", 0.0) >= section.max_range:
            raise PlaneslamError(f"{name}.min_range must be less than {name}.max_range")
    return settings


def _nested(flat: dict[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        section, _, name = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[name] = value
    return tree


def to_yaml(settings: Settings) -> str:
    """A file that `load_settings` reads back to the same settings."""
    flat = {key: list(value) if isinstance(value, tuple) else value for key, value in values(settings).items()}
    return yaml.safe_dump(_nested(flat), sort_keys=False, allow_unicode=True)


def checked(key: str, value: object, declaration: Declaration | None = None) -> Any:
    """The value as its declared type, if the setting exists and allows it. A host may declare options of its own."""
    declaration = declaration or declaration_of(key)
    if declaration is None:
        raise PlaneslamError(f"unknown setting {key[:60]!r}; did you mean {_nearest(key)}?")
    try:
        result = _convert(value, declaration)
    except (ValueError, TypeError, KeyError, OverflowError):
        raise PlaneslamError(f"{key} must be {allowed(declaration)}, not {str(value)[:60]!r}") from None
    return result


def _nearest(key: str) -> str:
    """The most alike name. One given without its section, or in the wrong one, is matched by its last part too."""

    def likeness(name: str) -> float:
        pairs = ((key[:60], name), (key[-60:].rpartition(".")[2], name.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, ours.lower(), theirs).ratio() for ours, theirs in pairs)

    section, frame, _ = _parts(key)
    if frame and section in RANGE_SECTIONS:
        own = (name.replace(".", f".{frame[:60]}.") for name in declarations() if name.startswith(f"{section}."))
        return max(own, key=likeness)
    return max(declarations(), key=likeness)


def _convert(value: Any, declaration: Declaration) -> Any:
    default = declaration.default
    if isinstance(default, bool):
        return _TRUTH[str(value).strip().lower()]
    if declaration.listed:
        return ",".join(names_in(value) if isinstance(value, str) else value)
    if isinstance(default, str):
        if not isinstance(value, str) or (default and not value) or value not in (declaration.choices or (value,)):
            raise ValueError
        return value
    if isinstance(default, tuple):
        items = re.findall(r"[^\s,;()\[\]]+", value) if isinstance(value, str) else list(value)
        if len(items) not in (0, declaration.length):
            raise ValueError
        return tuple(_number(item, declaration) for item in items)
    number = _number(value, declaration)
    if type(default)(number) != number:
        raise ValueError
    return type(default)(number)


def _number(value: Any, declaration: Declaration) -> float:
    number, (low, high) = float(value), declaration.bounds or (-1e9, 1e9)
    if isinstance(value, bool) or not low <= number <= high:
        raise ValueError
    return number


def allowed(declaration: Declaration) -> str:
    """What a setting accepts, in words."""
    if declaration.choices:
        return "one of " + ", ".join(declaration.choices)
    if isinstance(declaration.default, tuple):
        return f"{declaration.length} numbers"
    kind = {bool: "true or false", str: "text", int: "a whole number", float: "a number"}[type(declaration.default)]
    return kind + (" from {:g} to {:g}".format(*declaration.bounds) if declaration.bounds else "")


def read_file(path: Path) -> dict[str, Any]:
    """The checked settings of a YAML file: nested or dotted, bare or under `ros__parameters`."""
    return parse(text.read_text(path), str(path))


def parse(content: str, source: str, skip_unknown: bool = False) -> dict[str, Any]:
    """The same of a text that `source` names. Settings that another version stored may have unknown names skipped."""
    root = text.compose_yaml(content, source)
    if root is None or root.value == "":
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise PlaneslamError(f"{source} holds no settings; write lines like `depth.voxel: 0.05`")
    found: dict[str, Any] = {}
    for key, node in _leaves(root, (), iter(range(_MOST_NODES))):
        if skip_unknown and declaration_of(key) is None:
            continue
        try:
            value = checked(key, _plain(node))
            if found.setdefault(key, value) != value:
                raise PlaneslamError(f"{key} is given twice; keep one")
        except PlaneslamError as error:
            where = f"{source}, line {node.start_mark.line + 1}"
            if declaration_of(key) is None and (remedy := text.tab_remedy(content)):
                raise PlaneslamError(f"{where}: unknown setting {key[:60]!r}{remedy}") from None
            raise PlaneslamError(f"{where}: {error}") from None
    return found


def _leaves(node: yaml.Node, names: tuple[str, ...], visits: Iterator[int]) -> Iterator[tuple[str, yaml.Node]]:
    """Dotted names with their values. `visits` is the budget, since aliases can make a small file a vast tree."""
    if next(visits, None) is None:
        raise PlaneslamError("the settings' aliases multiply past any sense; write them out")
    key = ".".join(names).rpartition("ros__parameters.")[2]
    if isinstance(node, yaml.MappingNode) and len(names) < _DEEPEST:
        for name, child in node.value:
            yield from _leaves(child, (*names, name.value if isinstance(name.value, str) else "?"), visits)
    elif node.value != "" or not any(known.startswith(key + ".") for known in declarations()):  # not an empty section
        yield key, node


def _plain(node: yaml.Node) -> object:
    if isinstance(node, yaml.ScalarNode):
        return node.value
    if isinstance(node, yaml.SequenceNode) and all(isinstance(item, yaml.ScalarNode) for item in node.value):
        return [item.value for item in node.value]
    return None
