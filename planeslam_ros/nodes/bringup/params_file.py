"""A ROS parameters file, resolved here to each node's own values.

Left to ROS, a file could beat the launch arguments, since sections merge in the order in which they first appear.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from pathlib import Path

import yaml

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.settings import METHODS, Settings

_MARK = "ros__parameters"
_PRESETS = Path(__file__).parents[2] / "methods"
_TRUTH = dict.fromkeys(("y", "yes", "true", "on"), True) | dict.fromkeys(("n", "no", "false", "off"), False)
_NULLS = ("", "~", "null", "Null", "NULL")
_WILDCARDS = {"**": r"(/\w+)*", "*": r"/\w+"}
_MAX_ENTRIES = 100_000  # far over nav2's thousand; aliases can make a small file a vast tree


class ParamsFile:
    """The sections of one file, in its order. An empty path gives none."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._applied: set[str] = set()
        self._sections: dict[str, dict[str, object]] = {}
        for names, value in entries(Path(path).expanduser(), "params_file") if path else ():
            if _MARK not in names[1:-1]:
                if value is None:  # an empty section
                    continue
                raise PlaneslamError(
                    f"params_file {path}: {'.'.join(names)} is under no node's {_MARK}; "
                    "see config/robot.yaml, or give a settings file as config"
                )
            mark = names.index(_MARK)
            section = "/" + "/".join(name.strip("/") for name in names[:mark])
            values = self._sections.setdefault(section, {})
            if value is not None:  # `ros2 param dump` writes an unset parameter as null
                values[".".join(names[mark + 1 :])] = value

    def of(self, *node_names: str, only_if_named: tuple[str, ...] = ()) -> dict[str, object]:
        """The values for a node with any of these full names; a later section wins, as in ROS.

        The parameters `only_if_named` are not taken from a section that is for any node.
        """
        found: dict[str, object] = {}
        for section, values in self._sections.items():
            if any(_matches(section, name) for name in node_names):
                self._applied.add(section)
                withheld = only_if_named if section.endswith("*") else ()
                found |= {name: value for name, value in values.items() if name not in withheld}
        return found

    def unapplied(self, namespace: str, nodes: Sequence[str]) -> list[str]:
        """Warnings, once every node has had its values: of sections in a wrong namespace, or of another's file."""
        unused = [section for section in self._sections if section not in self._applied]
        astray = [section for section in unused if section.rpartition("/")[2] in nodes]
        if astray:
            return [
                f"params_file {self._path}: {section} is not applied, since the nodes are in {namespace or '/'}; "
                f"name it /**/{section.rpartition('/')[2]}"
                for section in astray
            ]
        if unused and not self._applied:
            return [f"params_file {self._path} is not applied: its sections, such as {unused[0]}, are for other nodes"]
        return []


def for_method(written: Mapping[str, object], method: object) -> dict[str, object]:
    """A node's values, less those that only spell out the file's own method, if another is asked for now.

    A dump holds every setting, and would otherwise undo all that the new method's preset chooses.
    """
    own = written.get("method")
    if own == method or own not in METHODS or method not in METHODS:
        return dict(written)
    defaults = {name: reduce(getattr, name.split("."), Settings()) for name in _preset(method)}
    implied = defaults | _preset(own)
    return {name: value for name, value in written.items() if implied.get(name) != value}


def settings_in(path: Path) -> dict[str, object]:
    """The values of a settings file by their dotted names, unchecked."""
    return {".".join(names).rpartition(f"{_MARK}.")[2]: value for names, value in entries(path, "config")}


def entries(path: Path, role: str) -> list[tuple[tuple[str, ...], object]]:
    """Each value of a YAML file after the keys that lead to it, typed as ROS types it. `role` is for the errors."""
    try:
        with path.open("rb") as stream:
            content = stream.read(limits.SETTINGS.most + 1)
        limits.SETTINGS.check(len(content), f"{role} {path}")
        root = yaml.compose(content, yaml.BaseLoader)
        return [] if root is None else list(_leaves(root, (), iter(range(_MAX_ENTRIES))))
    except FileNotFoundError:
        raise PlaneslamError(f"{role} {path} does not exist") from None
    except OSError as error:
        raise PlaneslamError(f"{role} {path} cannot be read: {error.strerror}") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise PlaneslamError(f"{role} {path}{where}: {problem}; write it as YAML, like config/robot.yaml") from None


def _preset(method: object) -> dict[str, object]:
    return settings_in(_PRESETS / f"{method}.yaml")


def _matches(section: str, node_name: str) -> bool:
    pattern = "".join(_WILDCARDS.get(word, re.escape(f"/{word}")) for word in section.split("/") if word)
    return re.fullmatch(pattern, node_name) is not None


def _leaves(node: yaml.Node, names: tuple[str, ...], visits: Iterator[int]) -> Iterator[tuple[tuple[str, ...], object]]:
    if next(visits, None) is None:
        raise ValueError("its aliases multiply past any sense")
    if isinstance(node, yaml.MappingNode):
        for key, child in node.value:
            yield from _leaves(child, (*names, str(_scalar(key).value)), visits)
    elif isinstance(node, yaml.SequenceNode):
        items = [_typed(_scalar(item)) for item in node.value]
        if None in items:
            raise ValueError(f"the list {names[-1] if names else ''} has an empty item")
        yield names, items or None  # ROS has no empty list
    else:
        yield names, _typed(_scalar(node))


def _scalar(node: yaml.Node) -> yaml.ScalarNode:
    if not isinstance(node, yaml.ScalarNode):
        raise yaml.MarkedYAMLError(problem="ROS takes only a word or a number here", problem_mark=node.start_mark)
    return node


def _typed(node: yaml.ScalarNode) -> object:
    """PyYAML's own types differ from ROS's: it takes 1e-3 for text, and 1:30 for a number."""
    text: str = node.value
    if node.style:  # quoted
        return text
    if text in _NULLS:
        return None
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if "_" not in text:  # Python would read 1_000
        with suppress(ValueError):
            return int(text, 8 if re.fullmatch(r"[-+]?0\d+", text) else 0)
        with suppress(ValueError):
            return float(text.lower().replace(".inf", "inf").replace(".nan", "nan"))
    return text
