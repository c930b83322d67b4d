"""report.html: one page that needs no network and no other file.

All text goes through `_tag`, which escapes it, so a topic, frame or file name can never become markup. The page's
content security policy allows only its own script, by hash.
"""

import base64
import hashlib
import html
import io
from collections.abc import Iterable, Mapping
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.results.top_view import DOORWAY, LOOP, MUTED, PAPER, PATH_STYLES, WALL, TopView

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
    "rooms.json": "rooms, corridors and the ways between them",
    "walls.ply": "each room's wall mesh",
    "mesh.ply": "the surface mesh",
    "map.png": "the top view",
    "report.html": "this page",
    "report.json": "this page's figures",
}


class _Markup(str):
    """Text that is already HTML."""


def _tag(name: str, *children: object, **attributes: object) -> _Markup:
    """An element. In an attribute's name, a last underscore is dropped and the others are hyphens."""
    named = "".join(f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(v))}"' for key, v in attributes.items())
    return _Markup(f"<{name}{named}>{_joined(children)}</{name}>")


def _joined(parts: Iterable[object]) -> _Markup:
    return _Markup("".join(part if isinstance(part, _Markup) else html.escape(str(part)) for part in parts))


def render_page(view: TopView, summary: Mapping[str, Any]) -> str:
    """The page, given the content of report.json."""
    assets = resources.files(__package__)
    page, style, script = ((assets / f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js"))
    about = (f"planeslam {summary['version']}", f"method {summary['method']}", *summary.get("notes", ()))
    return Template(page).substitute(
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        name=_joined([summary.get("input") or "live run"]),
        about=_joined([" · ".join(about)]),
        figures=_figures(summary),
        warnings=_warnings(summary["warnings"]),
        map=_map(view),
        legend=_legend(),
        timeline=_timeline(view.timeline),
        calibration=_calibration(summary.get("turn_rates") or {}),
        timing=_timing(summary),
        rooms=_rooms(view),
        files=_files(summary),
    )


def _figures(summary: Mapping[str, Any]) -> _Markup:
    figures = {
        "travelled": f"{summary['path_length_m']:,.1f} m",
        f"frames, {summary['dropped_frames']:,} dropped": f"{summary['frames']:,}",
        "with a free direction": f"{summary['degenerate_share']:.0%}",
        "keyframes": f"{summary['keyframes']:,}",
        "loop closures": f"{summary['loop_closures']:,}",
        "planes": f"{summary['planes']:,}",
    }
    return _joined(_tag("div", _tag("b", value), " ", _tag("span", label)) for label, value in figures.items())


def _warnings(warnings: list[str]) -> _Markup:
    if not warnings:
        return _tag("p", "No warnings.", id="warnings", class_="calm")
    return _tag("ul", *(_tag("li", warning) for warning in warnings), id="warnings")


def _points(places: Floats) -> str:
    """SVG's y runs down."""
    return " ".join(f"{x:.3f},{-y:.3f}" for x, y in places.tolist())


def _box(corners: Floats) -> dict[str, str]:
    (left, bottom), (right, top) = corners.tolist()
    return {"x": f"{left:.3f}", "y": f"{-top:.3f}", "width": f"{right - left:.3f}", "height": f"{top - bottom:.3f}"}


def _lines(lines: Iterable[Floats], colour: str, kind: str) -> _Markup:
    return _tag("path", d="".join(f"M{_points(line)}" for line in lines), stroke=colour, class_=kind)


def _map(view: TopView) -> _Markup:
    encoded = io.BytesIO()
    view.backdrop.save(encoded, "PNG")
    source = "data:image/png;base64," + base64.b64encode(encoded.getvalue()).decode()
    rooms = []
    for room in view.plan.rooms:
        name, (x, y) = f"{room.kind} {room.id}", room.map_from_room[:2, 3]
        outline = _tag("title", f"{name}, {room.area:.0f} m²")
        rooms.append(_tag("polygon", outline, points=_points(room.polygon), id=f"room-{room.id}"))
        rooms.append(_tag("text", room.id, style=f"--x:{x:.2f}px;--y:{-y:.2f}px"))
    for kind, colour in (("doorway", DOORWAY), ("virtual", MUTED)):
        rooms.append(_lines((passage.ends for passage in view.plan.passages if passage.kind == kind), colour, kind))
    path = [
        _lines((stretch.places for stretch in view.path if stretch.style == style), colour, f"free-{style}")
        for style, (_, colour) in enumerate(PATH_STYLES)
    ]
    if view.path:
        path.append(_lines([view.path[0].places[[0, 0]]], WALL, "start"))
    loops = _lines(view.loops, LOOP, "link"), _lines(view.loops[:, [1, 1]], LOOP, "end")
    return _tag(
        "svg",
        _tag("image", href=source, preserveAspectRatio="none", **_box(view.extent)),
        _tag("g", *loops, id="loops"),
        _tag("g", *path, id="path"),
        _tag("g", *rooms, id="rooms"),
        id="map",
        viewBox=" ".join(_box(view.bounds(np.eye(2))).values()),
        style=f"background:{PAPER}",
        tabindex=0,
        aria_label="The map from above. Drag or use the arrow keys to pan; scroll or use + and - to zoom.",
    )


def _legend() -> _Markup:
    entries = (*PATH_STYLES, ("loop closure", LOOP), ("doorway", DOORWAY), ("virtual wall", MUTED))
    return _joined(_tag("span", _tag("i", style=f"background:{colour}"), label) for label, colour in entries)


def _timeline(timeline: Floats) -> _Markup:
    """A strip through the run, each slice filled by the shares of its frames in each style."""
    if len(timeline) < 2 or timeline[-1, 0] <= 0:
        return _tag("p", "The run has too few poses in the map to show.")
    bins, duration = min(TIMELINE_BINS, len(timeline) // 2), timeline[-1, 0]
    counts = np.histogramdd(timeline, (bins, len(PATH_STYLES)), ((0, duration), (0, len(PATH_STYLES))))[0]
    shares = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1] / np.maximum(counts.sum(1, keepdims=True), 1)
    areas = [
        _tag("path", d="M0,1" + "".join(f"V{1 - share:.2f}h1" for share in column) + "V1z", fill=colour)
        for column, (_, colour) in zip(shares.T.tolist(), PATH_STYLES, strict=True)
    ]
    strip = _tag("svg", *areas, viewBox=f"0 0 {bins} 1", preserveAspectRatio="none", id="timeline")
    return _joined(
        [strip, _tag("p", *(_tag("span", f"{share * duration:,.0f} s") for share in (0, 0.5, 1)), id="axis")]
    )


def _calibration(turn_rates: Mapping[str, list[list[float]]]) -> _Markup:
    """For each aid that was calibrated, its rate of turn over the range sensor's, before and after."""
    parts = []
    for aid, rows in turn_rates.items():
        seconds, seen, *by_aid = np.array(rows).T
        top = max(float(np.abs(np.r_[seen, by_aid[0], by_aid[1]]).max()), 0.1)
        for when, rates in zip(("before", "after"), by_aid, strict=True):
            lines = (
                _lines([np.c_[seconds, seen]], MUTED, "seen"),
                _lines([np.c_[seconds, rates]], LOOP, "aid"),
            )
            box = f"0 {-top:.3f} {seconds[-1]:.3f} {2 * top:.3f}"
            caption = f"{AID_NAMES.get(aid, aid)} {when}: {seconds[-1]:.0f} s, up to {top:.1f} rad/s either way"
            plot = _tag("svg", *lines, viewBox=box, preserveAspectRatio="none")
            parts.append(_tag("figure", plot, _tag("figcaption", caption)))
    about = "The rate of turn by the range sensor, in grey, and by each aid. They agree if the calibration is right."
    return (
        _tag("section", _tag("h2", "Calibration"), _tag("p", about), *parts, id="calibration") if parts else _Markup()
    )


def _table(name: str, rows: Iterable[Iterable[object]]) -> _Markup:
    return _tag("table", *(_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows), id=name)


def _timing(summary: Mapping[str, Any]) -> _Markup:
    per_frame, stages = summary["tracking_cpu_ms_per_frame"], summary.get("cpu_seconds") or {}
    said = "Tracking was not timed." if per_frame is None else f"Tracking took {per_frame:.1f} ms of CPU time a frame."
    most = max([*stages.values(), 1e-9])
    rows = [(stage, f"{used:,.2f} s", _tag("i", style=f"width:{used / most:.1%}")) for stage, used in stages.items()]
    return _joined([_tag("p", said), _table("timing", rows)])


def _rooms(view: TopView) -> _Markup:
    if not view.plan.rooms:
        return _tag("p", "Too little floor was seen to tell rooms apart.")
    rows, adjacent = [], view.plan.adjacent
    for room in view.plan.rooms:
        others = ", ".join(str(sum(pair) - room.id) for pair in adjacent if room.id in pair)
        name = _tag("button", f"{room.kind} {room.id}", data_room=room.id)
        rows.append((name, f"{room.area:,.0f} m²", f"leads to {others}" if others else ""))
    return _table("room-list", rows)


def _files(summary: Mapping[str, Any]) -> _Markup:
    written = [(_tag("a", name, href=name), PURPOSES[name]) for name in summary["outputs"]]
    omitted = [(_tag("s", name), f"not written: {reason}") for name, reason in summary["omitted"].items()]
    return _table("files", written + omitted)
