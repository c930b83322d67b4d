"""HTML and SVG elements. `tag` and `joined` escape all text, so a name can never become markup."""

import html
from collections.abc import Iterable

from planeslam_ros.geometry.arrays import Floats


class Markup(str):
    """Text that is already HTML."""


def tag(name: str, *children: object, **attributes: object) -> Markup:
    """An element. In an attribute's name, a last underscore is dropped and the others are hyphens."""
    named = "".join(f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(v))}"' for key, v in attributes.items())
    return Markup(f"<{name}{named}>{joined(children)}</{name}>")


def joined(parts: Iterable[object]) -> Markup:
    """One after the other, with all escaped that is not markup yet."""
    return Markup("".join(part if isinstance(part, Markup) else html.escape(str(part)) for part in parts))


def svg_points(places: Floats) -> str:
    """SVG's y runs down."""
    return " ".join(f"{x:.3f},{-y:.3f}" for x, y in places.tolist())


def svg_lines(lines: Iterable[Floats], colour: str, kind: str) -> Markup:
    """One path of these (N, 2) lines, of the class `kind`."""
    return tag("path", d="".join(f"M{svg_points(line)}" for line in lines), stroke=colour, class_=kind)
