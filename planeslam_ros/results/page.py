"""report.html: one page that needs no network and no other file.

All text is escaped, so a topic, frame or file name can never become markup. The page's content security policy allows
only its own scripts, by hash.
"""

import base64
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.results.markup import Markup, joined, svg_lines, tag
from planeslam_ros.results.page_map import storey_picker, svg_map
from planeslam_ros.results.page_scene import PLANE, scene_json
from planeslam_ros.results.scene import StoreyScene
from planeslam_ros.results.top_view import DOORWAY, LOOP, MUTED, PATH_STYLES, TopView

SCRIPTS = ("gestures.js", "top_view.js", "scene.js", "orbit_view.js", "report.js")
TIMELINE_BINS = 600
AID_NAMES = {"imu": "The gyro", "wheels": "The wheels"}
PURPOSES = {
    "trajectory.tum": "every frame's pose in the map, after smoothing and loop closure",
    "odometry.tum": "the same poses as they were known live",
    "degeneracy.csv": "the directions that the range sensor left free",
    "graph.g2o": "the pose graph",
    "config.yaml": "the settings used",
    "map.db": "the stored map, to continue or to localise in",
    "map.ply": "the point map",
    "planes.json": "the compact map of planes",
    "map.pgm": "the occupancy grid",
    "map.yaml": "the grid's description, for nav2",
    "storeys.json": "the storeys and the ways between them",
    "rooms.json": "rooms, corridors and the ways between them",
    "walls.ply": "each room's wall mesh",
    "mesh.ply": "the surface mesh",
    "map.png": "the top view",
    "report.html": "this page",
    "report.json": "this page's figures",
}


def render_page(
    views: Sequence[TopView], scenes: Sequence[StoreyScene], library: str, start: int, summary: Mapping[str, Any]
) -> str:
    """The page.

    Args:
        views, scenes: each storey from above and in 3D.
        library: the source of three.js. If it is empty, the page has only the top view.
        start: the storey that the top view shows first.
        summary: the content of report.json.
    """
    script = "\n".join(map(_asset, SCRIPTS))
    about = (f"planeslam {summary['version']}", f"method {summary['method']}", *summary.get("notes", ()))
    return Template(_asset("report.html")).substitute(
        style=_asset("report.css"),
        script=script,
        library=library,
        script_hashes=" ".join(map(_hash_source, (library, script))),
        scene=scene_json(scenes, views) if library else "",
        fallback="" if library else "No 3D view: the warnings say why. This is the map from above.",
        name=joined([summary.get("input") or "live run"]),
        headline=_headline(summary),
        errors=_errors(summary.get("errors")),
        about=joined([" · ".join(about)]),
        figures=_figures(summary),
        warnings=_warnings(summary["warnings"]),
        map=svg_map(views, start),
        picker=storey_picker(views, start),
        legend=_legend(views[start]),
        timeline=_timeline(views[start].timeline),
        calibration=_calibration(summary.get("turn_rates") or {}),
        timing=_timing(summary),
        rooms=_rooms(views),
        files=_files(summary),
    )


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def _hash_source(script: str) -> str:
    """How a content security policy names a script."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _headline(summary: Mapping[str, Any]) -> Markup:
    """What must be seen before the map: the error if it is known, and that there are warnings."""
    parts = [tag("p", "Error: ", summary["errors"][0], id="error")] if summary.get("errors") else []
    if count := len(summary["warnings"]):
        parts.append(tag("p", tag("a", f"{count} warning{'s' if count > 1 else ''}", href="#warnings", id="warned")))
    return joined(parts)


def _errors(lines: list[str] | None) -> Markup:
    if not lines:
        return Markup()
    return tag("section", tag("h2", "Error against the ground truth"), tag("pre", "\n".join(lines)), id="errors")


def _figures(summary: Mapping[str, Any]) -> Markup:
    figures = {
        "travelled": f"{summary['path_length_m']:,.1f} m",
        f"frames, {summary['dropped_frames']:,} dropped": f"{summary['frames']:,}",
        "with a free direction": f"{summary['degenerate_share']:.0%}",
        "keyframes": f"{summary['keyframes']:,}",
        "loop closures": f"{summary['loop_closures']:,}",
        "planes": f"{summary['planes']:,}",
    }
    return joined(tag("div", tag("b", value), " ", tag("span", label)) for label, value in figures.items())


def _warnings(warnings: list[str]) -> Markup:
    if not warnings:
        return tag("p", "No warnings.", id="warnings", class_="calm")
    return tag("ul", *(tag("li", warning) for warning in warnings), id="warnings")


def _legend(view: TopView) -> Markup:
    """An entry of the class `top` or `orbit` is shown with that view alone."""

    def entry(label: str, colour: str, shown_in: str = "") -> Markup:
        return tag("span", tag("i", style=f"background:{colour}"), label, class_=shown_in)

    return joined(
        [
            *(entry(label, colour) for label, colour in view.styles),
            tag("span", tag("b", Markup("&harr;")), "free direction", class_="orbit"),
            entry("loop closure", LOOP),
            entry("plane", PLANE, "orbit"),
            entry("doorway", DOORWAY, "top"),
            entry("virtual wall", MUTED, "top"),
        ]
    )


def _timeline(timeline: Floats) -> Markup:
    """A strip through the run, each slice filled by the shares of its frames in each style."""
    if len(timeline) < 2 or timeline[-1, 0] <= 0:
        return tag("p", "The run has too few poses in the map to show.")
    bins, duration = min(TIMELINE_BINS, len(timeline) // 2), timeline[-1, 0]
    counts = np.histogramdd(timeline, (bins, len(PATH_STYLES)), ((0, duration), (0, len(PATH_STYLES))))[0]
    shares = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1] / np.maximum(counts.sum(1, keepdims=True), 1)
    areas = [
        tag("path", d="M0,1" + "".join(f"V{1 - share:.2f}h1" for share in column) + "V1z", fill=colour)
        for column, (_, colour) in zip(shares.T.tolist(), PATH_STYLES, strict=True)
    ]
    strip = tag("svg", *areas, viewBox=f"0 0 {bins} 1", preserveAspectRatio="none", id="timeline")
    return joined([strip, tag("p", *(tag("span", f"{share * duration:,.0f} s") for share in (0, 0.5, 1)), id="axis")])


def _calibration(turn_rates: Mapping[str, list[list[float]]]) -> Markup:
    """For each aid that was calibrated, its rate of turn over the range sensor's, before and after."""
    parts = []
    for aid, rows in turn_rates.items():
        seconds, seen, *by_aid = np.array(rows).T
        top = max(float(np.abs(np.r_[seen, by_aid[0], by_aid[1]]).max()), 0.1)
        for when, rates in zip(("before", "after"), by_aid, strict=True):
            lines = (
                svg_lines([np.c_[seconds, seen]], MUTED, "seen"),
                svg_lines([np.c_[seconds, rates]], LOOP, "aid"),
            )
            box = f"0 {-top:.3f} {seconds[-1]:.3f} {2 * top:.3f}"
            caption = f"{AID_NAMES.get(aid, aid)} {when}: {seconds[-1]:.0f} s, up to {top:.1f} rad/s either way"
            plot = tag("svg", *lines, viewBox=box, preserveAspectRatio="none")
            parts.append(tag("figure", plot, tag("figcaption", caption)))
    about = "The rate of turn by the range sensor, in grey, and by each aid. They agree if the calibration is right."
    return tag("section", tag("h2", "Calibration"), tag("p", about), *parts, id="calibration") if parts else Markup()


def _table(name: str, rows: Iterable[Iterable[object]]) -> Markup:
    return tag("table", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows), id=name)


def _timing(summary: Mapping[str, Any]) -> Markup:
    per_frame, stages = summary["tracking_cpu_ms_per_frame"], summary.get("cpu_seconds") or {}
    said = "Tracking was not timed." if per_frame is None else f"Tracking took {per_frame:.1f} ms of CPU time a frame."
    most = max([*stages.values(), 1e-9])
    rows = [(stage, f"{used:,.2f} s", tag("i", style=f"width:{used / most:.1%}")) for stage, used in stages.items()]
    return joined([tag("p", said), _table("timing", rows)])


def _rooms(views: Sequence[TopView]) -> Markup:
    rows = []
    for view in views:
        neighbours = defaultdict(list)
        for first, second in view.plan.adjacent:
            neighbours[first].append(str(second))
            neighbours[second].append(str(first))
        for room in view.plan.rooms:
            name = tag("button", f"{room.kind} {room.id}", data_room=room.id)
            facts = [f"on storey {view.storey}"] if len(views) > 1 else []
            facts += [f"leads to {', '.join(neighbours[room.id])}"] if neighbours[room.id] else []
            rows.append((name, f"{room.area:,.0f} m²", ", ".join(facts)))
    return _table("room-list", rows) if rows else tag("p", "Too little floor was seen to tell rooms apart.")


def _purpose(name: str) -> str:
    if name in PURPOSES:
        return PURPOSES[name]
    stem, _, suffix = name.partition(".")
    return f"{stem.replace('_', ' ')}: {PURPOSES[f'map.{suffix}']}"


def _files(summary: Mapping[str, Any]) -> Markup:
    written = [(tag("a", name, href=name), _purpose(name)) for name in summary["outputs"]]
    omitted = [(tag("s", name), f"not written: {reason}") for name, reason in summary["omitted"].items()]
    return _table("files", written + omitted)
