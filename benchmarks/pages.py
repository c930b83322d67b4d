"""The pages that hold measured tables. Each table stands between `<!-- table NAME -->` and `<!-- end -->`."""

import math
import re
from collections.abc import Callable, Iterator, Sequence

from benchmarks.cache import ROOT, NotMeasuredError

PAGES = ROOT / "README.md", *(ROOT / "docs" / f"{name}.md" for name in ("benchmarks", "loops", "merging", "robot"))
Rows = Iterator[Sequence[str]]
"""The header, then the body."""


def number(value: float) -> str:
    """Two significant digits, or all those before the point."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    return f"{value:,.{max(1 - math.floor(math.log10(abs(value))), 0)}f}"


def filled(page: str, tables: dict[str, Callable[[], Rows]]) -> tuple[str, list[str]]:
    """The page with its tables made anew, and a line for each that stays as it was because a run is missing."""
    kept = []

    def table(match: re.Match[str]) -> str:
        try:
            header, *body = tables[match[1]]()
        except NotMeasuredError as missing:
            kept.append(f"table {match[1]} stays as it was: {missing} has not been measured here")
            return match[0]
        lines = ("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *body))
        return "\n".join((f"<!-- table {match[1]} -->", "", *lines, "", "<!-- end -->"))

    return re.sub(r"<!-- table (\S+) -->.*?<!-- end -->", table, page, flags=re.DOTALL), kept
