"""Measure planeslam and its peers, then write the tables of the README and the docs, and the README's picture."""

import argparse
import sys

from benchmarks import pages, picture, plan, sitting, tables
from benchmarks.cache import CACHE, ROOT, NotMeasuredError
from planeslam_ros.errors import PlaneslamError

PICTURE = ROOT / "docs" / "images" / "corridor.png"


def write() -> None:
    """Write every table, and the picture, whose runs are all in the cache."""
    for path in pages.PAGES:
        page, kept = pages.filled(path.read_text(), tables.TABLES)
        path.write_text(page)
        print(*kept, f"wrote {path}", sep="\n")
    try:
        picture.draw(PICTURE)
    except NotMeasuredError as missing:
        print(f"the picture stays as it was: {missing} has not been measured here")


def main() -> int:
    """Run the parts that were asked for. The tables take the other parts' results from the cache."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__, epilog=f"The cache is {CACHE}.")
    choices = (*plan.PARTS, "tables")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(choices)}; all by default")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the cases whose name holds this text")
    parser.add_argument("--jobs", type=int, default=2, metavar="N", help="runs at a time, each on a core; 2 by default")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(choices):
        parser.error(f"no part is called {unknown.pop()}; choose from {', '.join(choices)}")
    if options.jobs < 1:
        parser.error("--jobs must be 1 or more")
    parts = [part for part in plan.PARTS if part in (options.parts or choices)]
    is_sound = sitting.measure(parts, options.only, options.jobs)
    write()
    return 0 if is_sound else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except PlaneslamError as error:
        sys.exit(f"error: {error}")
