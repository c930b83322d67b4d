"""The map in report.html: an SVG in metres that holds every storey and shows one at a time."""

import base64
import io
from collections.abc import Callable, Sequence

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.results.markup import Markup, joined, svg_lines, svg_points, tag
from planeslam_ros.results.top_view import DOORWAY, EXIT, LOOP, MUTED, PAPER, PATH_STYLES, WALL, TopView


def svg_map(views: Sequence[TopView], start: int) -> Markup:
    """A group for each layer, and in it one for each storey. Only those of the storey `start` are displayed."""

    def layer(name: str, draw: Callable[[TopView], list[Markup]]) -> Markup:
        storeys = (
            tag("g", *draw(view), data_storey=view.storey, display="inline" if view.storey == start else "none")
            for view in views
        )
        return tag("g", *storeys, id=name)

    corners = np.vstack([view.bounds(np.eye(2)) for view in views])
    return tag(
        "svg",
        layer("backdrop", _backdrop),
        layer("loops", _loops),
        layer("path", _path),
        layer("rooms", _rooms),
        layer("exits", _exits),
        id="map",
        viewBox=" ".join(_box(np.array([corners.min(0), corners.max(0)])).values()),
        style=f"background:{PAPER}",
        tabindex=0,
        aria_label="The map from above. Drag or use the arrow keys to pan; scroll or use + and - to zoom.",
    )


def storey_picker(views: Sequence[TopView], start: int) -> Markup:
    """A list of the storeys, the highest first; nothing for a map of one. Only the 3D view shows all at once."""
    options = [tag("option", "all storeys", value="all", disabled="")]
    for view in reversed(views):
        chosen = {"selected": ""} if view.storey == start else {}
        options.append(tag("option", view.title, value=view.storey, **chosen))
    if len(views) == 1:
        return joined([])
    return tag("select", *options, id="storey", aria_label="Storey", autocomplete="off")


def _box(corners: Floats) -> dict[str, str]:
    (left, bottom), (right, top) = corners.tolist()
    return {"x": f"{left:.3f}", "y": f"{-top:.3f}", "width": f"{right - left:.3f}", "height": f"{top - bottom:.3f}"}


def _label(text: object, place: Floats) -> Markup:
    return tag("text", text, style=f"--x:{place[0]:.2f}px;--y:{-place[1]:.2f}px")


def _backdrop(view: TopView) -> list[Markup]:
    encoded = io.BytesIO()
    view.backdrop.save(encoded, "PNG")
    source = "data:image/png;base64," + base64.b64encode(encoded.getvalue()).decode()
    return [tag("image", href=source, preserveAspectRatio="none", **_box(view.extent))]


def _loops(view: TopView) -> list[Markup]:
    return [svg_lines(view.loops, LOOP, "link"), svg_lines(view.loops[:, [1, 1]], LOOP, "end")]


def _path(view: TopView) -> list[Markup]:
    parts = [
        svg_lines((stretch.places for stretch in view.path if stretch.style == style), colour, f"free-{style}")
        for style, (_, colour) in enumerate(PATH_STYLES)
    ]
    if view.path:
        parts.append(svg_lines([view.path[0].places[[0, 0]]], WALL, "start"))
    return parts


def _rooms(view: TopView) -> list[Markup]:
    parts = []
    for room in view.plan.rooms:
        title = tag("title", f"{room.kind} {room.id}, {room.area:.0f} m²")
        parts.append(tag("polygon", title, points=svg_points(room.polygon), id=f"room-{room.id}"))
        parts.append(_label(room.id, room.map_from_room[:2, 3]))
    for kind, colour in (("doorway", DOORWAY), ("virtual", MUTED)):
        parts.append(svg_lines((passage.ends for passage in view.plan.passages if passage.kind == kind), colour, kind))
    return parts


def _exits(view: TopView) -> list[Markup]:
    """A dot at each, with its label above it for a way up and below it for a way down."""
    dots = svg_lines((np.array([way.place, way.place]) for way in view.exits), EXIT, "end")
    labels = (
        tag("g", _label(way.label, way.place), class_="up" if way.storey > view.storey else "down")
        for way in view.exits
    )
    return [dots, *labels]
