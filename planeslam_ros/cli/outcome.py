"""Where a command's results go, and how they are summed up."""

import itertools
from pathlib import Path
from typing import Any

from planeslam_ros.cli.terminal import count

RESULTS_FOLDER = Path("results")


def new_folder(name: str) -> Path:
    """A place for results that nothing occupies yet."""
    names = itertools.chain([name or "run"], (f"{name or 'run'}-{number}" for number in itertools.count(2)))
    return next(RESULTS_FOLDER / name for name in names if not (RESULTS_FOLDER / name).exists())


def summary_lines(summary: dict[str, Any], out: Path, seconds: float) -> list[str]:
    """What report.json says, in short."""
    tracking, warnings = summary["tracking_cpu_ms_per_frame"], len(summary["warnings"])
    tracked = f"{count(summary['frames'], 'frame')}, {summary['dropped_frames']:,} dropped, in {seconds:.1f} s"
    found = (("keyframes", "keyframe"), ("loop_closures", "loop closure"), ("planes", "plane"), ("rooms", "room"))
    storeys = f" on {summary['storeys']} storeys" if summary["storeys"] > 1 else ""
    counts = ", ".join(count(summary[key], noun) for key, noun in found)
    return [
        tracked + (f"; tracking took {tracking:.1f} ms of CPU a frame" if tracking else ""),
        f"{summary['path_length_m']:.1f} m of path, {counts}{storeys}",
        f"the range sensor left a direction free in {summary['degenerate_share']:.0%} of the frames",
        f"results are in {out}; open report.html" + (f", which lists {count(warnings, 'warning')}" if warnings else ""),
    ]
