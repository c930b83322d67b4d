"""map.png and the storeys' pictures: the top view, with the path coloured by what the sensor left free."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.results.files import atomic
from planeslam_ros.results.top_view import (
    DOORWAY,
    EXIT,
    FLOOR,
    FURNITURE,
    LOOP,
    MUTED,
    OBSTACLE_INKS,
    PAPER,
    PATH_STYLES,
    STRIP_ROWS,
    WALL,
    TopView,
)

# Sizes are in pixels of the finished picture.
WIDTH, LEAST_HEIGHT, MOST_HEIGHT = 1280, 300, 1040
HEADER, FOOTER, INSET = 60, 60, 28
LARGEST_SCALE = 130  # a metre
SMOOTHING = 2  # Pillow draws hard edges, so the map is drawn this many times as large and then reduced
PATH_WIDTH, THIN_PATH_WIDTH = 4.0, 2.0
THINNEST_WALL = 1.5
LOOP_SPACING = 60  # of the closures in a square this wide, one is drawn
DASH = 5
LEAST_LABELLED_AREA = 1500  # square pixels


def write_picture(path: Path, view: TopView, summary: Mapping[str, Any]) -> None:
    """Draw the view between a line of the run's figures and a legend."""
    sheet = _Sheet(view)
    scale = sheet.scale
    sheet.draw_obstacles()
    sheet.draw_passages()
    sheet.draw_path(PATH_WIDTH if summary["path_length_m"] * scale < 6 * WIDTH else THIN_PATH_WIDTH)

    body = sheet.image.reduce(SMOOTHING)
    picture = Image.new("RGB", (WIDTH, HEADER + body.height + FOOTER), FLOOR)
    picture.paste(body, (0, HEADER))
    draw = ImageDraw.Draw(picture)
    _label_rooms(draw, view, sheet)
    _label_exits(draw, view, sheet)
    _header(draw, view, summary)
    _legend(draw, view, picture.height - FOOTER // 2)
    _scale_bar(draw, scale, picture.height - FOOTER // 2)
    _axes(draw, sheet.turn, picture.height - FOOTER // 2)
    with atomic(path) as partial:
        picture.save(partial, "PNG", compress_level=3)


def _reduced(backdrop: Image.Image, factor: int) -> Image.Image:
    """Without its obstacles and in RGB, which takes four bytes a pixel and so is done strip by strip."""
    reduced = Image.new("RGB", (math.ceil(backdrop.width / factor), math.ceil(backdrop.height / factor)))
    without_obstacles, rows = [0 if ink in OBSTACLE_INKS else ink for ink in range(256)], STRIP_ROWS // factor + 1
    for top in range(0, reduced.height, rows):
        strip = backdrop.crop((0, top * factor, backdrop.width, min((top + rows) * factor, backdrop.height)))
        reduced.paste(strip.point(without_obstacles).convert("RGB").reduce(factor), (0, top))
    return reduced


class _Sheet:
    """The enlarged map, drawn on in metres. It is turned so that most walls are square to the picture."""

    def __init__(self, view: TopView) -> None:
        self.turn = pose.planar(0.0, 0.0, -view.heading)[:2, :2]
        width, height = np.ptp(view.bounds(self.turn), axis=0)
        if height > 1.3 * width:
            self.turn, width, height = pose.planar(0.0, 0.0, -view.heading - math.pi / 2)[:2, :2], height, width
        self.scale = float(min(WIDTH / width, MOST_HEIGHT / height, LARGEST_SCALE))
        self._view, self._middle = view, view.bounds(self.turn).mean(0)
        self._size = (WIDTH, max(LEAST_HEIGHT, round(height * self.scale)))
        self.image = self._floor().resize((SMOOTHING * WIDTH, SMOOTHING * self._size[1]), Image.Resampling.NEAREST)
        self._draw = ImageDraw.Draw(self.image)

    def pixels(self, places: Floats) -> Floats:
        """Where places are in the finished map."""
        return (places @ self.turn.T - self._middle) * (self.scale, -self.scale) + np.array(self._size) / 2

    def _floor(self) -> Image.Image:
        """The backdrop without its obstacles, resampled to the picture."""
        (left, bottom), (right, top) = self._view.extent
        image = _reduced(self._view.backdrop, max(1, round(1 / (self._view.cell * self.scale))))
        start, across, down = self.pixels(np.array([[left, top], [right, top], [left, bottom]]))
        inverse = np.linalg.inv(np.column_stack((across - start, down - start)) / image.size)
        terms = np.column_stack((inverse, -inverse @ start)).ravel().tolist()
        return image.transform(self._size, Image.Transform.AFFINE, terms, Image.Resampling.BILINEAR, fillcolor=PAPER)

    def _line(self, places: Floats, colour: str, width: float) -> None:
        points = SMOOTHING * self.pixels(places)
        self._draw.line(points.ravel().tolist(), colour, round(SMOOTHING * width))
        for point in points.tolist():  # round joints and ends
            self._disc(point, width / 2 - 0.2, colour)

    def _disc(self, point: list[float], radius: float, colour: str) -> None:
        (x, y), reach = point, round(SMOOTHING * radius - 0.3)
        self._draw.ellipse((x - reach, y - reach, x + reach, y + reach), colour)

    def _marker(self, place: Floats, radius: float, rim: str, middle: str) -> None:
        point = (SMOOTHING * self.pixels(place)).tolist()
        self._disc(point, radius, rim)
        self._disc(point, 0.6 * radius, middle)

    def draw_obstacles(self) -> None:
        side = round(SMOOTHING * max(THINNEST_WALL, 1.45 * self._view.cell * self.scale))
        for places, colour in ((self._view.furniture, FURNITURE), (self._view.walls, WALL)):
            for x, y in zip(*np.rint(SMOOTHING * self.pixels(places) - side / 2).T.tolist(), strict=True):
                self._draw.rectangle((x, y, x + side - 1, y + side - 1), colour)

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
        path, loops = self._view.path, self._view.loops
        loops = loops[np.unique(self.pixels(loops[:, 1]) // LOOP_SPACING, axis=0, return_index=True)[1]]
        for ends in loops:
            self._line(ends, LOOP, width / 3)
        for stretch in sorted(path, key=lambda stretch: stretch.style):
            self._line(stretch.places, PATH_STYLES[stretch.style][1], width)
        for place in loops[:, 1]:
            self._marker(place, width + 1.5, LOOP, FLOOR)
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


def _label_exits(draw: ImageDraw.ImageDraw, view: TopView, sheet: _Sheet) -> None:
    """Name each way to another storey at its end on this one. Labels in one place go below each other."""
    font = _font(14)
    taken: list[Floats] = []
    for way in view.exits:
        half = np.array([font.getlength(way.label) / 2 + 7, 10])
        middle = np.round(sheet.pixels(way.place)) + np.array([0, HEADER])
        middle[0] = np.clip(middle[0], half[0], WIDTH - half[0])
        while any((np.abs(middle - other) < 2 * half).all() for other in taken):
            middle[1] += half[1]
        taken.append(middle)
        draw.rounded_rectangle([*(middle - half), *(middle + half)], 6, EXIT)
        draw.text(tuple(middle), way.label, FLOOR, font, "mm")


def _header(draw: ImageDraw.ImageDraw, view: TopView, summary: Mapping[str, Any]) -> None:
    def counted(count: int, noun: str) -> str:
        return f"{count:,} {noun}{'' if count == 1 else 's'}"

    figures = (
        f"{summary['path_length_m']:,.1f} m",
        counted(summary["frames"], "frame"),
        f"{summary['degenerate_share']:.0%} with a free direction",
        counted(summary["loop_closures"], "loop closure"),
        counted(summary["planes"], "plane"),
        counted(summary["rooms"], "room") + (f" on {summary['storeys']} storeys" if summary["storeys"] > 1 else ""),
    )
    title = view.title if summary["storeys"] > 1 else "planeslam"
    draw.text((INSET, HEADER // 2), title, WALL, _font(24), "lm")
    draw.text((WIDTH - INSET, HEADER // 2), "   ·   ".join(figures), MUTED, _font(16), "rm")


def _legend(draw: ImageDraw.ImageDraw, view: TopView, y: int) -> None:
    kinds, font, x = {passage.kind for passage in view.plan.passages}, _font(15), INSET
    entries = [(label, colour, [(0, 22)], 4) for label, colour in view.styles]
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
    right = WIDTH - INSET - 80
    left = right - round(metres * scale)
    draw.line([(left, y - 5), (left, y + 3), (right, y + 3), (right, y - 5)], WALL, 2)
    draw.text((left - 10, y), f"{metres:g} m", WALL, _font(15), "rm")


def _axes(draw: ImageDraw.ImageDraw, turn: Floats, y: int) -> None:
    """The directions of the map's x and y."""
    directions = turn.T * (1, -1)
    origin = np.array([WIDTH - INSET - 20, y]) - 11 * directions.sum(0)
    for name, direction in zip("xy", directions, strict=True):
        draw.line([*origin, *(origin + 18 * direction)], MUTED, 2)
        draw.text(tuple(origin + 26 * direction), name, MUTED, _font(13), "mm")
