"""Measure planeslam and its peers, then write docs/benchmarks.md's tables and the README's picture."""

import argparse
import sys

from benchmarks import picture, plan, scale, tables
from benchmarks.cache import CACHE, ROOT
from benchmarks.runs import NotMeasuredError
from planeslam_ros.errors import PlaneslamError

PAGE, PICTURE = ROOT / "docs" / "benchmarks.md", ROOT / "docs" / "images" / "corridor.png"


def main() -> None:
    """Run the parts that were asked for. The tables take the other parts' results from the cache."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__, epilog=f"The cache is {CACHE}.")
    parts = (*plan.PARTS, "scale", "tables")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the recordings whose name holds this text")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}; choose from {', '.join(parts)}")

    wanted = (run for part in plan.PARTS if part in (options.parts or parts) for run in plan.runs(part))
    for contender, source in wanted:
        if options.only in source.name:
            done = contender.measure(source)
            print(f"{source.name}, {contender.label}:", "done" if done else "not under PLANESLAM_DATA", flush=True)

    for name in scale.CASES if "scale" in (options.parts or parts) else ():
        if options.only in name:
            scale.measure(name)
            print(f"{name}: done", flush=True)

    page, kept = tables.filled(PAGE.read_text(), tables.TABLES)
    PAGE.write_text(page)
    try:
        picture.draw(PICTURE)
    except NotMeasuredError as missing:
        kept.append(f"the picture stays as it was: {missing} has not been measured here")
    print(*kept, f"wrote {PAGE}", sep="\n")


if __name__ == "__main__":
    try:
        main()
    except PlaneslamError as error:
        sys.exit(f"error: {error}")
