"""map.png: the top view, with the path coloured by what the sensor left free."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.results.files import atomic
from planeslam_ros.results.top_view import DOORWAY, FLOOR, LOOP, MUTED, PAPER, PATH_STYLES, WALL, TopView

# Sizes are in pixels of the finished picture.
WIDTH, LEAST_HEIGHT, MOST_HEIGHT = 1280, 300, 1040
HEADER, FOOTER, INSET = 56, 52, 28
SMOOTHING = 2  # Pillow draws hard edges, so the map is drawn this many times as large and then reduced
PATH_WIDTH, THIN_PATH_WIDTH = 4.0, 2.0
DASH = 5
LEAST_LABELLED_AREA = 1500  # square pixels


def write_picture(path: Path, view: TopView, summary: Mapping[str, Any]) -> None:
    """Draw the view between a line of the run's figures and a legend."""
    width, height = np.ptp(view.focus, axis=0)
    scale = min(WIDTH / width, MOST_HEIGHT / height)
    sheet = _Sheet(view, scale, max(LEAST_HEIGHT, round(height * scale)))
    sheet.draw_passages()
    sheet.draw_path(PATH_WIDTH if summary["path_length_m"] * scale < 6 * WIDTH else THIN_PATH_WIDTH)

    body = sheet.image.reduce(SMOOTHING)
    picture = Image.new("RGB", (WIDTH, HEADER + body.height + FOOTER), FLOOR)
    picture.paste(body, (0, HEADER))
    draw = ImageDraw.Draw(picture)
    _label_rooms(draw, view, sheet)
    _header(draw, summary)
    _legend(draw, view, picture.height - FOOTER // 2)
    _scale_bar(draw, scale, picture.height - FOOTER // 2)
    with atomic(path) as partial:
        picture.save(partial, "PNG", compress_level=3)


class _Sheet:
    """The enlarged map, drawn on in metres."""

    def __init__(self, view: TopView, scale: float, height: int) -> None:
        self._view, self.scale, self._size = view, scale, np.array([WIDTH, height])
        self.image = Image.new("RGB", (SMOOTHING * WIDTH, SMOOTHING * height), PAPER)
        self._paste_backdrop()
        self._draw = ImageDraw.Draw(self.image)

    def pixels(self, places: Floats) -> Floats:
        """Where places are in the finished map."""
        return (places - self._view.focus.mean(0)) * (self.scale, -self.scale) + self._size / 2

    def _paste_backdrop(self) -> None:
        backdrop, ((left, bottom), (right, top)) = self._view.backdrop, self._view.extent
        start, end = SMOOTHING * self.pixels(np.array([[left, top], [right, bottom]]))
        low, high = (np.clip(corner, 0, self.image.size).astype(int) for corner in (np.ceil(start), np.floor(end)))
        if (high > low).all():
            box = (np.array([low, high]) - start) / (end - start) * backdrop.size
            # Cells stay crisp when they are enlarged; when they are reduced, thin walls must not drop out.
            enlarging = end[0] - start[0] > 1.5 * backdrop.width
            source = backdrop if enlarging else backdrop.convert("RGB")
            method = Image.Resampling.NEAREST if enlarging else Image.Resampling.BILINEAR
            part = source.resize(tuple((high - low).tolist()), method, tuple(box.ravel().tolist()))
            self.image.paste(part, tuple(low.tolist()))

    def _line(self, places: Floats, colour: str, width: float) -> None:
        points = SMOOTHING * self.pixels(places)
        self._draw.line(points.ravel().tolist(), colour, round(SMOOTHING * width))
        for point in points.tolist():  # round joints and ends
            self._disc(point, width / 2 - 0.4, colour)

    def _disc(self, point: list[float], radius: float, colour: str) -> None:
        (x, y), reach = point, SMOOTHING * radius
        self._draw.ellipse((x - reach, y - reach, x + reach, y + reach), colour)

    def _marker(self, place: Floats, radius: float, rim: str, middle: str) -> None:
        point = (SMOOTHING * self.pixels(place)).tolist()
        self._disc(point, radius, rim)
        self._disc(point, 0.6 * radius, middle)

    def draw_passages(self) -> None:
        for passage in self._view.plan.passages:
            start, end = passage.ends
            if passage.kind == "doorway":
                self._line(passage.ends, DOORWAY, 2.5)
                continue
            dashes = 1 + round(float(np.linalg.norm(end - start)) * self.scale / (2 * DASH))
            for ends in np.linspace(start, end, 2 * dashes).reshape(-1, 2, 2):
                self._line(ends, MUTED, 1.5)

    def draw_path(self, width: float) -> None:
        path = self._view.path
        for ends in self._view.loops:
            self._line(ends, LOOP, width / 3)
        for stretch in sorted(path, key=lambda stretch: stretch.style):
            self._line(stretch.places, PATH_STYLES[stretch.style][1], width)
        for place in self._view.loops[:, 1]:
            self._marker(place, 1.25 * width, LOOP, FLOOR)
        if path:
            self._marker(path[-1].places[-1], 7, FLOOR, WALL)
            self._marker(path[0].places[0], 7, WALL, FLOOR)


def _font(size: int) -> Any:
    return ImageFont.load_default(size)


def _label_rooms(draw: ImageDraw.ImageDraw, view: TopView, sheet: _Sheet) -> None:
    """Name each room near its middle, clear of the path where there is space."""
    path = sheet.pixels(np.vstack([np.full((1, 2), 1e9), *(stretch.places for stretch in view.path)]))
    shifts = np.array([(x, y) for x in (0, 55, -55) for y in (0, 20, -20)]) / sheet.scale
    font = _font(14)
    for room in view.plan.rooms:
        area = room.area * sheet.scale**2
        if area < LEAST_LABELLED_AREA:
            continue
        label = f"{room.kind} {room.id}" if area > 6 * LEAST_LABELLED_AREA else str(room.id)
        half = np.array([font.getlength(label) / 2 + 7, 10])
        places = room.map_from_room[:2, 3] + shifts
        places = sheet.pixels(places[room.contains(places) | ~shifts.any(1)])
        covering = [(np.abs(path - place) < half + 3).all(1).any() for place in places]
        middle = np.round(places[int(np.argmin(covering))]) + np.array([0, HEADER])
        draw.rounded_rectangle([*(middle - half), *(middle + half)], 6, FLOOR, PAPER)
        draw.text(tuple(middle), label, MUTED, font, "mm")


def _header(draw: ImageDraw.ImageDraw, summary: Mapping[str, Any]) -> None:
    def counted(count: int, noun: str) -> str:
        return f"{count:,} {noun}{'' if count == 1 else 's'}"

    figures = (
        f"{summary['path_length_m']:,.1f} m",
        counted(summary["frames"], "frame"),
        f"{summary['degenerate_share']:.0%} with a free direction",
        counted(summary["loop_closures"], "loop closure"),
        counted(summary["planes"], "plane"),
        counted(summary["rooms"], "room"),
    )
    draw.text((INSET, HEADER // 2), "planeslam", WALL, _font(24), "lm")
    draw.text((WIDTH - INSET, HEADER // 2), "   ·   ".join(figures), MUTED, _font(16), "rm")


def _legend(draw: ImageDraw.ImageDraw, view: TopView, y: int) -> None:
    kinds, font, x = {passage.kind for passage in view.plan.passages}, _font(15), INSET
    entries = [(label, colour, [(0, 22)], 4) for label, colour in PATH_STYLES]
    entries += [("loop closure", LOOP, [(0, 22)], 2)] * bool(len(view.loops))
    entries += [("doorway", DOORWAY, [(0, 22)], 3)] * ("doorway" in kinds)
    entries += [("virtual wall", MUTED, [(0, 4), (9, 13), (18, 22)], 2)] * ("virtual" in kinds)
    for label, colour, dashes, width in entries:
        for start, end in dashes:
            draw.line((x + start, y, x + end, y), colour, width)
        draw.text((x + 30, y), label, WALL, font, "lm")
        x += round(font.getlength(label)) + 56


def _scale_bar(draw: ImageDraw.ImageDraw, scale: float, y: int) -> None:
    longest = WIDTH / 8 / scale
    decade = 10.0 ** math.floor(math.log10(longest))
    metres = max(step * decade for step in (1, 2, 5) if step * decade <= longest * 1.001)
    right = WIDTH - INSET
    left = right - round(metres * scale)
    draw.line([(left, y - 5), (left, y + 3), (right, y + 3), (right, y - 5)], WALL, 2)
    draw.text((left - 10, y), f"{metres:g} m", WALL, _font(15), "rm")
