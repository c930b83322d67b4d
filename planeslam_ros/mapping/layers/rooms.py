"""Rooms and corridors, and the ways between them. `free_space` and `boxes` are the two ways to find them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Pose

MIN_CORRIDOR_ASPECT = 3.0  # length over width; ordinary rooms reach about two
MAX_CORRIDOR_WIDTH = 4.5  # m; a wider space is a hall, however long
MIN_CORRIDOR_LENGTH = 4.0  # m; a shorter space is a closet, however narrow
# Between a heading and a direction that counts for it; a wider one would blend walls at other angles.
MAX_INLIER_ANGLE = math.radians(4.0)
TRIED_HEADINGS = np.radians(np.arange(0, 90, 2))  # steps of half that, so that every direction is near one


@dataclass(frozen=True, eq=False)
class Room:
    """One space of the building.

    Attributes:
        id: counts from 0 in the order of first entry; spaces that were only looked into come last.
        polygon: (P, 2) its outline in `map`, anticlockwise and not closed.
        map_from_room: its own base frame, on the floor in its middle, with x along its length.
        storey: the id of the storey that it is on.
    """

    id: int
    kind: Literal["room", "corridor"]
    polygon: Floats
    map_from_room: Pose
    storey: int = 0

    @classmethod
    def outlined(
        cls, number: int, polygon: Floats, middle: Floats, floor: float, aspect: float = MIN_CORRIDOR_ASPECT
    ) -> "Room":
        """The room with this outline and its base frame at `middle`; a corridor if it has at least this aspect."""
        heading, length = _long_axis(polygon)
        width = signed_area(polygon) / length
        slender = length >= max(aspect * width, MIN_CORRIDOR_LENGTH) and width <= MAX_CORRIDOR_WIDTH
        frame = pose.from_vector(np.array([*middle, floor, 0.0, 0.0, heading]))
        return cls(number, "corridor" if slender else "room", polygon, frame)

    @property
    def area(self) -> float:
        """In square metres."""
        return signed_area(self.polygon)

    def contains(self, places: Floats) -> Bools:
        """Which of the (N, 2) places lie inside, by the parity of the edges to their right."""
        x, y = places[:, 0], places[:, 1]
        inside = np.zeros(len(places), bool)
        for (ax, ay), (bx, by) in zip(self.polygon.tolist(), np.roll(self.polygon, 1, 0).tolist(), strict=True):
            if ay != by:
                inside ^= ((ay > y) != (by > y)) & (x < ax + (y - ay) * ((bx - ax) / (by - ay)))
        return inside


@dataclass(frozen=True, eq=False)
class Passage:
    """Where two rooms meet: a doorway in a real wall, or a virtual wall across open space, between (2, 2) `ends`."""

    rooms: tuple[int, int]
    kind: Literal["doorway", "virtual"]
    ends: Floats


@dataclass(frozen=True, eq=False)
class FloorPlan:
    """The rooms, by rising id, and the graph of their adjacency."""

    rooms: tuple[Room, ...] = ()
    passages: tuple[Passage, ...] = ()

    @classmethod
    def stacked(cls, plans: Sequence["FloorPlan"]) -> "FloorPlan":
        """The plans of all storeys as one, the lowest first. Each storey's ids go on from those below."""
        rooms: list[Room] = []
        passages: list[Passage] = []
        for storey, plan in enumerate(plans):
            first = len(rooms)
            rooms += [replace(room, id=first + room.id, storey=storey) for room in plan.rooms]
            passages += [replace(way, rooms=(first + way.rooms[0], first + way.rooms[1])) for way in plan.passages]
        return cls(tuple(rooms), tuple(passages))

    def on(self, storey: int) -> "FloorPlan":
        """The rooms and passages of one storey, with the same ids."""
        rooms = tuple(room for room in self.rooms if room.storey == storey)
        ids = {room.id for room in rooms}
        return FloorPlan(rooms, tuple(passage for passage in self.passages if passage.rooms[0] in ids))

    @property
    def adjacent(self) -> list[tuple[int, int]]:
        """The pairs of rooms that have a passage between them."""
        return sorted({passage.rooms for passage in self.passages})

    def room_at(self, place: Floats) -> Room | None:
        """The room that holds this x and y; the inner one, where a hall surrounds another room."""
        holding = [room for room in self.rooms if room.contains(np.asarray(place, float)[None, :2])[0]]
        return min(holding, key=lambda room: room.area, default=None)


def signed_area(polygon: Floats) -> float:
    """The area of a polygon; negative if it runs clockwise."""
    x, y = (polygon - polygon[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def dominant_heading(directions: Floats, weights: Floats) -> float:
    """The heading, within 45 degrees of x, that most of the (N, 2) directions lie along or across."""
    # Four times the angle makes directions at right angles equal.
    fourfold = np.exp(4j * np.arctan2(directions[:, 1], directions[:, 0]))
    near = (fourfold * np.exp(4j * TRIED_HEADINGS)[:, None]).real > math.cos(4 * MAX_INLIER_ANGLE)
    inliers = near[(near @ weights).argmax()]
    return float(np.angle((weights * fourfold)[inliers].sum())) / 4


def _long_axis(polygon: Floats) -> tuple[float, float]:
    """The heading and the length of the longer side of a polygon's box, which lies along most of its long edges."""
    edges = np.roll(polygon, -1, axis=0) - polygon
    heading = dominant_heading(edges, np.square(edges).sum(1))
    along, across = np.ptp(polygon @ pose.planar(0.0, 0.0, heading)[:2, :2], axis=0).tolist()
    return (heading, along) if along >= across else (heading + math.pi / 2, across)
