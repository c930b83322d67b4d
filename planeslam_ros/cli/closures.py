"""`planeslam closures`: list a stored map's loop closures, or make a new map with some dropped or added."""

import math
import time
from argparse import Namespace

from planeslam_ros.cli import terminal
from planeslam_ros.cli.outcome import summary_lines
from planeslam_ros.cli.stored import StoredMap, all_or_nothing, write_map
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.merging import editing
from planeslam_ros.mapping.merging.by_hand import Wanted
from planeslam_ros.mapping.merging.optimisation import footprint, name_of
from planeslam_ros.mapping.merging.parts import RoughPose
from planeslam_ros.mapping.snapshot import Snapshot


def closures(options: Namespace) -> None:
    """List, or edit into a new folder."""
    edits = bool(options.drop or options.add)
    if edits and options.out is None:
        raise PlaneslamError("--drop and --add make a new map, and leave this one as it is; give --out DIR")
    if options.out is not None and not edits:
        raise PlaneslamError("nothing is to change; give --drop or --add, or use `planeslam export`")
    if edits and options.keyframes:
        raise PlaneslamError("--keyframes only lists; leave it out, or leave out --drop and --add")
    stored = StoredMap.read(options.input)
    if edits:
        _edit(stored, options)
    else:
        terminal.say(*(_keyframe_table if options.keyframes else _closure_table)(stored.snapshot))


def _edit(stored: StoredMap, options: Namespace) -> None:
    started, notices = time.monotonic(), Notices(terminal.warn)
    settings, report = stored.settings(options), stored.report()
    additions = [Wanted(a, b, None if values is None else RoughPose(**values)) for a, b, values in options.add]
    with all_or_nothing(options.out) as folder:
        edited = editing.edit(stored.snapshot, options.drop, additions, notices, options.force)
        before, after = ({edge for edge in each.edges if edge.loop} for each in (stored.snapshot, edited))
        note = (
            f"closures edited by hand: {len(before - after)} dropped and {len(after - before)} added; "
            f"keyframes moved by up to {editing.largest_shift(stored.snapshot, edited):.2f} m"
        )
        report["notes"] = [*report.get("notes", ()), note]
        report["warnings"] = [*notices.lines(), *(f"before the edit: {line}" for line in report.get("warnings", ()))]
        summary = write_map(edited, folder, settings, report)
    terminal.say(note, *summary_lines(summary, options.out, time.monotonic() - started))


def _closure_table(snapshot: Snapshot) -> list[str]:
    rows: list[tuple[str, ...]] = [
        ("closure", "x", "y", "z", "first_stamp", "second_stamp", "residual_m", "degrees", "chi2", "off_odometry_m")
    ]
    for figures in editing.closure_figures(snapshot):
        edge = figures.edge
        place = (f"{value:.2f}" for value in snapshot.poses[edge.second, :3, 3])
        stamps = (f"{snapshot.keyframes[k].stamp:.3f}" for k in (edge.first, edge.second))
        residual = f"{figures.distance:.3f}", f"{math.degrees(figures.angle):.2f}", f"{figures.chi2:.1f}"
        off_odometry = "-" if figures.off_odometry is None else f"{figures.off_odometry:.2f}"
        rows.append((name_of(snapshot, edge), *place, *stamps, *residual, off_odometry))
    return terminal.table(rows) if rows[1:] else ["the map has no loop closures"]


def _keyframe_table(snapshot: Snapshot) -> list[str]:
    rows: list[tuple[str, ...]] = [("keyframe", "x", "y", "z", "yaw", "stamp", "points")]
    for number, keyframe, placed in zip(snapshot.ids.tolist(), snapshot.keyframes, snapshot.poses, strict=True):
        place = (f"{value:.2f}" for value in (*placed[:3, 3], pose.yaw_of(footprint(placed))))
        rows.append((str(number), *place, f"{keyframe.stamp:.3f}", str(len(keyframe.points))))
    return terminal.table(rows)
