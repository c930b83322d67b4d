"""The one place that decodes users' text.

A file may be UTF-8 or UTF-16, with or without a byte-order mark, with any line ending, and packed by gzip or bzip2.
Bytes that are not UTF-8 are kept as Python keeps them in file names: harmless in a comment, an error in a number.
"""

import array
import bz2
import codecs
import csv
import gzip
import io
import math
import re
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import yaml
from numpy.typing import NDArray

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPESET = str.maketrans({"\ufeff": None, "\u200b": None, "\u2212": "-", "\xa0": " "})
_COMMENT = re.compile(r"(^|\s)(#|//)")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_SYNONYMS = {"timestamp": "stamp", "time": "stamp", "t": "stamp", "tx": "x", "ty": "y", "tz": "z"}
_HEADER_LINES = 10
"""A table may begin with this many lines of titles, column names or a count of its rows."""


class CutOffError(PlaneslamError):
    """A packed file ends or is damaged halfway; what was read before it is good."""


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if len(head) > 1 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(path.open("rb"))
            if stream.peek(2).startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.open(stream))
            elif stream.peek(3).startswith(b"BZh"):
                stream = stack.enter_context(bz2.open(stream))
            encoding = _encoding(stream.peek(4))
            errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
            yield stack.enter_context(io.TextIOWrapper(stream, encoding, errors))
    except (OSError, EOFError, zlib.error) as error:
        if isinstance(error, OSError) and error.strerror:
            raise PlaneslamError(f"cannot read {path}: {error.strerror.lower()}") from None
        raise CutOffError(f"{path} is cut off or damaged ({error}); copy it again") from None


def read_text(path: Path | str, limit: limits.Limit = limits.SETTINGS) -> str:
    """The whole of a small file, its lines ended by newlines."""
    text = read_head(path, limit.most + 1)
    limit.check(len(text), str(path))
    return text


def read_head(path: Path | str, count: int) -> str:
    """The first characters of a file."""
    with _opened(Path(path)) as stream:
        return stream.read(count)


def read_whole_lines(path: Path | str) -> Iterator[tuple[int, str]]:
    """Stream the numbered lines with their indentation and comments."""
    total = 0
    with _opened(Path(path)) as stream:
        for place, line in enumerate(iter(lambda: stream.readline(limits.LINE.most + 1), ""), 1):
            total += len(line)
            if len(line) > limits.LINE.most or total > limits.TEXT.most:
                limits.LINE.check(len(line), f"{path}, line {place},")
                limits.TEXT.check(total, str(path))
            yield place, line if line.isascii() else retyped(line)


def retyped(content: str) -> str:
    """Without the marks that joined files leave inside, and with a word processor's minus signs and spaces plain."""
    return content.translate(_TYPESET)


def read_lines(path: Path | str) -> Iterator[tuple[int, str]]:
    """Stream the numbered lines that say something, without their comments and outer white space."""
    return ((place, said) for place, line in read_whole_lines(path) if (said := uncommented(line)))


def uncommented(line: str) -> str:
    """A line without its comment and outer white space."""
    if ("#" in line or "//" in line) and (comment := _COMMENT.search(line)):
        line = line[: comment.start()]
    return line.strip().strip("\0\x1a")


def compose_yaml(content: str, source: str) -> yaml.Node | None:
    """The tree of a YAML or JSON text, every value still as text. `source` names it in the error."""
    plain = retyped(content).expandtabs(4).rstrip("\0\x1a").encode(errors="replace").decode()
    try:
        root: yaml.Node | None = yaml.compose(plain, yaml.BaseLoader)
    except yaml.reader.ReaderError as error:
        place = plain.count("\n", 0, error.position) + 1
        raise PlaneslamError(f"{source}, line {place}: a control character; remove it, or save as UTF-8") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", "unreadable")
        raise PlaneslamError(f"{source}{where}: not valid YAML ({problem}){tab_remedy(content)}") from None
    return root


def tab_remedy(content: str) -> str:
    """The end of an error about a YAML text, if tabs may have put its keys on wrong levels."""
    return "; indent with spaces, not tabs" if re.search(r"^ *\t", content, re.MULTILINE) else ""


def split(line: str) -> list[str]:
    """The fields of a line, between white space, commas or semicolons. Quotes group, and decimal commas are read."""
    if "," not in line and ";" not in line and '"' not in line:
        return line.split()
    words = line.replace(";", " ").replace('"', " ").split()
    if len(words) > 1 and all("," not in word or _DECIMAL_COMMA.fullmatch(word) for word in words):
        delimiter, decimal = next((mark for mark in ";\t" if mark in line), " "), True
    else:
        delimiter, decimal = next((mark for mark in ",;" if mark in line), " "), False
    try:
        fields = [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return words
    while fields and not fields[-1]:
        fields.pop()
    return [field.replace(",", ".") for field in fields] if decimal else fields


def read_rows(path: Path | str) -> Iterator[tuple[int, list[str]]]:
    """Stream the numbered lines as fields."""
    return ((place, fields) for place, line in read_lines(path) if (fields := split(line)))


def is_number(field: str) -> bool:
    """Whether the field spells a number, finite or not."""
    try:
        float(field)
    except ValueError:
        return False
    return True


def numbers(fields: list[str], path: Path | str, place: int, finite: bool = True) -> list[float]:
    """The fields of line `place` as numbers; the error names the one that is none."""
    try:
        values = list(map(float, fields))
        if not finite or all(map(math.isfinite, values)):
            return values
    except ValueError:
        pass
    wrong = next(field for field in fields if not is_number(field) or (finite and not math.isfinite(float(field))))
    raise PlaneslamError(f"{path}, line {place}: {wrong[:40]!r} is not a usable number; mend or remove the line")


def read_table(path: Path | str, widths: Collection[int], layout: str, finite: bool = True) -> NDArray[np.float64]:
    """A file of numbers, one row a line, all of one of the `widths`. `layout` names the columns, or some choices."""
    return table(read_rows(path), path, widths, layout, finite)


def table(
    rows: Iterable[tuple[int, list[str]]], path: Path | str, widths: Collection[int], layout: str, finite: bool = True
) -> NDArray[np.float64]:
    """The same of some of a file's rows."""
    values, width = array.array("d"), 0
    order: list[int] = []
    for seen, (place, fields) in enumerate(rows):
        if not width and seen < _HEADER_LINES and (len(fields) == 1 or _is_heading(fields)):
            order = _columns(fields, layout)
            continue
        if order and max(order) < len(fields):
            fields = [fields[column] for column in order]
        if len(fields) != width and (width or len(fields) not in widths):
            raise PlaneslamError(f"{path}, line {place}: {len(fields)} fields do not fit the columns `{layout}`")
        width = len(fields)
        values.extend(numbers(fields, path, place, finite))
        if len(values) > limits.TABLE.most:
            raise limits.TABLE.refusal(str(path))
    if not width:
        raise PlaneslamError(f"{path} has no rows of `{layout}`")
    return np.frombuffer(values).reshape(-1, width)


def _columns(heading: list[str], layout: str) -> list[int]:
    """Where a layout's columns are, if the heading names them all, in whatever order and among whatever others."""
    names = [_SYNONYMS.get(name.lower(), name.lower()) for name in heading]
    for wanted in (re.findall(r"\w+", option) for option in layout.split(" or ")):
        if set(wanted) <= set(names):
            return [names.index(name) for name in wanted]
    return []


def _is_heading(fields: list[str]) -> bool:
    return 2 * sum(map(is_number, fields)) < len(fields) or not any(map(str.isdigit, "".join(fields[:2])))
