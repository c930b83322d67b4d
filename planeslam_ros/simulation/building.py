"""What a simulated building is made of. The floor is at z = 0 unless it has a relief."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.simulation.warp import Warp

Point = tuple[float, float]

DOOR_HEIGHT = 2.05
"""In metres; the wall goes on above a door."""
GROUND_REACH = 1000.0
"""How far the floor and the ceiling reach from the origin, in metres."""


@dataclass(frozen=True)
class Space:
    """A rectangle of free floor. Walls stand round the union of all spaces, so those that touch are joined.

    `kind` is "room", "corridor" or "door". A door that leads nowhere is a closed one, set back in its wall.
    """

    x0: float
    y0: float
    x1: float
    y1: float
    kind: str = "room"


@dataclass(frozen=True)
class Wall:
    """A thin upright panel at any angle. It runs from floor to ceiling unless `heights` gives its bottom and top."""

    start: Point
    end: Point
    heights: tuple[float, float] | None = None


@dataclass(frozen=True)
class Box:
    """A piece of furniture: its length, width and height, turned by `yaw` radians, `lift` metres above the floor."""

    centre: Point
    size: tuple[float, float, float]
    yaw: float = 0.0
    lift: float = 0.0


@dataclass(frozen=True)
class Person:
    """Someone who walks to and fro between two points."""

    start: Point
    end: Point
    speed: float = 1.1

    def position(self, time: float) -> Floats:
        """Where they are on the floor, this many seconds after the start."""
        share = 1.0 - abs(self.speed * time / max(math.dist(self.start, self.end), 1e-9) % 2.0 - 1.0)
        return np.add(self.start, share * np.subtract(self.end, self.start))


@dataclass(frozen=True)
class Building:
    """Everything that a range sensor can meet.

    Attributes:
        height: from floor to ceiling.
        relief: (x, z) corners of the floor's profile along x, in rising x, which make ramps. The ceiling follows.
        warp: how far all but the floor and the ceiling is out of true; None builds exactly to plan.
    """

    spaces: tuple[Space, ...] = ()
    walls: tuple[Wall, ...] = ()
    boxes: tuple[Box, ...] = ()
    mirrors: tuple[Wall, ...] = ()
    people: tuple[Person, ...] = ()
    height: float = 2.7
    relief: tuple[Point, ...] = ((0.0, 0.0),)
    floor: bool = True
    ceiling: bool = True
    warp: Warp | None = None

    def floor_height(self, x: Floats) -> Floats:
        """The z of the floor at each x."""
        return np.interp(x, *np.transpose(self.relief))

    def outline(self) -> list[Wall]:
        """The walls round the spaces."""
        if not self.spaces:
            return []
        # The spaces' own coordinates cut the floor into cells, each wholly free or wholly solid.
        bounds = np.round([(space.x0, space.y0, space.x1, space.y1) for space in self.spaces], 6)
        xs, ys = np.unique(bounds[:, ::2]), np.unique(bounds[:, 1::2])
        free = np.zeros((len(xs) + 1, len(ys) + 1), bool)
        for x0, y0, x1, y1 in bounds:
            free[np.ix_(np.r_[False, (x0 <= xs) & (xs < x1)], np.r_[False, (y0 <= ys) & (ys < y1)])] = True
        along_y = [Wall((xs[i], ys[j - 1]), (xs[i], ys[j])) for i, j in np.argwhere(free[1:] != free[:-1])]
        along_x = [Wall((xs[i - 1], ys[j]), (xs[i], ys[j])) for i, j in np.argwhere(free[:, 1:] != free[:, :-1])]
        return along_y + along_x

    def surfaces(self) -> Floats:
        """(Q, 4, 3) the corners of every still surface but the mirrors."""
        quads = [self.panel(wall) for wall in (*self.outline(), *self.walls)]
        for box in (*self.boxes, *self._lintels()):
            quads.extend(self._faces(box))
        levels = [0.0] * self.floor + [self.height] * self.ceiling
        ground = [quad for lift in levels for quad in self._ground(lift)]
        return np.concatenate((self.as_built(np.array(quads)), np.reshape(ground, (-1, 4, 3))))

    def as_built(self, quads: Floats) -> Floats:
        """(Q, 4, 3) the corners of what stands where these rectangles were planned."""
        planned = quads.reshape(-1, 4, 3)
        return planned if self.warp is None else self.warp.surfaces(planned)

    def panel(self, wall: Wall) -> Floats:
        """(4, 3) the corners of a wall."""
        levels = [z for _, z in self.relief]
        bottom, top = wall.heights or (min(levels), max(levels) + self.height)
        return np.array([(*wall.start, bottom), (*wall.end, bottom), (*wall.end, top), (*wall.start, top)])

    def _lintels(self) -> Iterator[Box]:
        for door in (space for space in self.spaces if space.kind == "door"):
            centre = (door.x0 + door.x1) / 2, (door.y0 + door.y1) / 2
            yield Box(centre, (door.x1 - door.x0, door.y1 - door.y0, self.height - DOOR_HEIGHT), lift=DOOR_HEIGHT)

    def _faces(self, box: Box) -> list[Floats]:
        x, y = box.centre
        square = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j]) / 2
        plan = (square.real * box.size[0] + 1j * square.imag * box.size[1]) * np.exp(1j * box.yaw) + complex(x, y)
        bottom = np.c_[plan.real, plan.imag, self.floor_height(np.full(4, x)) + box.lift]
        top = bottom + np.array([0.0, 0.0, box.size[2]])
        return [bottom, top, *(np.array([bottom[k - 1], bottom[k], top[k], top[k - 1]]) for k in range(4))]

    def _ground(self, lift: float) -> Iterator[Floats]:
        xs = np.array([-GROUND_REACH, *(x for x, _ in self.relief), GROUND_REACH])
        zs = self.floor_height(xs) + lift
        for k in range(len(xs) - 1):
            ends = [k, k + 1, k + 1, k]
            yield np.c_[xs[ends], GROUND_REACH * np.array([-1, -1, 1, 1]), zs[ends]]
