"""`planeslam merge`: several stored maps into one."""

import time
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from planeslam_ros.cli import terminal
from planeslam_ros.cli.outcome import summary_lines
from planeslam_ros.cli.stored import StoredMap, all_or_nothing, write_map
from planeslam_ros.cli.terminal import count
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.mapping.merging import merger
from planeslam_ros.mapping.merging.parts import Part, RoughPose, as_flag


def merge(options: Namespace) -> None:
    """Merge the maps that the command line names, with the settings of the first."""
    started, paths = time.monotonic(), [options.first, *options.others]
    rough_poses = _rough_poses(options.pose, len(paths))
    maps = [StoredMap.read(path) for path in paths]
    settings, reports = maps[0].settings(options), [stored.report() for stored in maps]
    parts = [
        Part(terminal.printable(str(path)), stored.snapshot, rough_poses.get(number))
        for number, (path, stored) in enumerate(zip(paths, maps, strict=True), 1)
    ]
    notices = Notices(terminal.warn)
    with all_or_nothing(options.out) as folder:
        merged = merger.merge(parts, notices, options.force)
        report = _report(parts, reports, merged, notices)
        summary = write_map(merged.snapshot, folder, settings, report)
    terminal.say(*report["notes"], *summary_lines(summary, options.out, time.monotonic() - started))


def _rough_poses(given: Sequence[tuple[int, dict[str, float]]], maps: int) -> dict[int, RoughPose]:
    poses: dict[int, RoughPose] = {}
    for number, values in given:
        if not 2 <= number <= maps:
            raise PlaneslamError(f"--pose {number} names no map to place; the first is 1 and stays, the last is {maps}")
        if number in poses:
            raise PlaneslamError(f"--pose {number} is given twice; give each map one pose")
        poses[number] = RoughPose(**values)
    return poses


def _report(
    parts: Sequence[Part], reports: Sequence[dict[str, Any]], merged: merger.Merged, notices: Notices
) -> dict[str, Any]:
    """Where each part lies. What its own run warned of still bears on the map."""
    notes, earlier = [], []
    for n, (part, report) in enumerate(zip(parts, reports, strict=True)):
        shared = f", and {count(merged.shared[n], 'keyframe')} in common" if merged.shared[n] else ""
        ties = f"{count(merged.closures[n], 'new closure')}{shared}"
        if n:
            notes.append(f"{part.name} lies at x,y,z,yaw {as_flag(merged.origins[n])}, with {ties}")
        earlier += [f"when {part.name} was made: {line}" for line in report.get("warnings", ())]
    return {
        "input": " + ".join(part.name for part in parts),
        "notes": notes,
        "dropped_frames": sum(report.get("dropped_frames", 0) for report in reports),
        "warnings": [*notices.lines(), *earlier],
    }
