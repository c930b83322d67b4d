"""The buildings that come with the simulator, each with a way through it."""

import math
from dataclasses import replace

from planeslam_ros.simulation.building import Box, Building, Person, Point, Space, Wall
from planeslam_ros.simulation.route import Rest, Route, Turn


def desk(x: float, y: float, degrees: float = 0.0) -> tuple[Box, ...]:
    """A desk on two pedestals, with a screen on it and a chair pushed back from it."""
    yaw = math.radians(degrees)

    def at(along: float, across: float) -> Point:
        return x + along * math.cos(yaw) - across * math.sin(yaw), y + along * math.sin(yaw) + across * math.cos(yaw)

    return (
        Box((x, y), (1.6, 0.8, 0.04), yaw, lift=0.7),
        Box(at(-0.58, 0), (0.42, 0.7, 0.7), yaw),
        Box(at(0.78, 0), (0.04, 0.7, 0.7), yaw),
        Box(at(0.1, 0.2), (0.6, 0.06, 0.42), yaw + 0.2, lift=0.74),
        Box(at(0.2, -0.7), (0.45, 0.45, 0.46), yaw + 0.4),
        Box(at(0.28, -0.89), (0.45, 0.05, 0.45), yaw + 0.4, lift=0.46),
    )


def office() -> tuple[Building, Route]:
    """A 50 m ring of corridors round a meeting room and a lab, with three offices to the south and a lobby to the west.

    The north corridor is bare for 10 m. The lobby has a slanted wall and a mirror. The way leads out of an office,
    round the ring and the lobby, and along the first corridor again.
    """
    corridors = [(-1, -1, 17, 1), (15, -1, 17, 10), (-1, 8, 17, 10), (-1, -1, 1, 10)]
    rooms = [(1.15, 1.15, 7.5, 7.85), (7.65, 1.15, 14.85, 7.85), (-9, -1, -1.15, 8)]
    rooms += [(-1, -5.5, 3.9, -1.15), (4.05, -5.5, 8, -1.15), (8.15, -5.5, 13.2, -1.15)]
    doors = [(4.3, 1.0, 5.3, 1.15), (14.85, 5.4, 15, 6.4), *((x, -1.15, x + 1, -1) for x in (1.7, 6.4, 9.1))]
    doors += [(-1.15, 4.8, -1, 6.6), (-1.15, 1.2, -1, 2.8)]
    closed = [(12.6, 1, 13.6, 1.12), (17, 2.1, 17.2, 3.1), (13.4, 10, 14.4, 10.2), (2.2, 7.9, 3.2, 8)]
    spaces = [Space(*bounds, "corridor") for bounds in corridors] + [Space(*bounds) for bounds in rooms]
    spaces += [Space(*bounds, "door") for bounds in (*doors, *closed)]
    furniture = [
        *desk(0.2, -2.0), *desk(2.9, -5.05, 180), Box((-0.75, -4.4), (0.45, 1.4, 1.9)),
        *desk(5.3, -4.8, 180), Box((7.7, -3.6), (0.5, 1.0, 1.3)),
        *desk(11.8, -2.4, 25), *desk(9.4, -4.8, 180), Box((12.4, -5.2), (1.2, 0.5, 2.0)),
        Box((4.2, 4.8), (3.2, 1.3, 0.74), 0.1), Box((1.45, 6.4), (0.5, 1.8, 1.1)),
        *desk(9.2, 7.2), *desk(12.6, 2.0, 180), Box((10.6, 4.4), (2.2, 1.0, 0.9), 0.6),
        Box((7.6, 0.78), (1.1, 0.4, 1.75)), Box((10.9, -0.75), (0.6, 0.45, 1.05)),
        Box((16.7, -0.7), (0.4, 0.4, 0.8), 0.5),
        Box((16.8, 7.3), (0.36, 0.9, 1.2)), Box((0.86, 3.9), (0.25, 0.6, 0.7), lift=0.8),
        Box((-3.6, 3.9), (0.5, 0.5, 2.7)), Box((-7.6, 1.0), (2.4, 0.7, 1.1), -0.7), Box((-4.0, 7.5), (2.0, 0.85, 0.8)),
    ]  # fmt: skip
    building = Building(
        tuple(spaces),
        walls=(Wall((-9, 5.6), (-7.3, 8)),),
        boxes=tuple(furniture),
        mirrors=(Wall((-5.6, -0.99), (-3.6, -0.99), (0.3, 2.2)),),
        people=(
            Person((15.35, 1.5), (15.35, 7.5)),
            Person((-7.9, 3.0), (-6.6, 6.5), 0.8),
            Person((-2, 0.2), (-5.5, 0.6)),
        ),
    )
    ring = (2.2, 0), (16, 0), (16, 9), (0, 9), (0, 5.7), (-5.4, 5.7), (-5.4, 2), (0, 2), (0, 0), (7, 0)
    return building, Route(((2.2, -3.6), Rest(1.5), *ring))


def corridor(length: float = 36.0, has_doors: bool = True) -> tuple[Building, Route]:
    """A corridor between two furnished halls, bare but for a closed door every 12 m, if it has doors."""
    doors = [Space(x, -1.13, x + 0.95, -1, "door") for x in range(9, int(length) - 3, 12)] if has_doors else []
    halls = Space(-5, -2.5, 0, 3), Space(length, -3, length + 5, 2.5)
    furniture = *desk(-1.6, 2.3), Box((-0.4, -1.9), (0.5, 0.9, 1.8)), *desk(length + 4.3, -1.2, -90)
    building = Building((*halls, Space(0, -1, length, 1, "corridor"), *doors), boxes=furniture)
    return building, Route(((-4.2, -1.2), Rest(1.5), (-2, 0), (length + 2, 0)), speed=1.0)


def identical_rooms(count: int = 4) -> tuple[Building, Route]:
    """A row of rooms that no sensor can tell apart. The way looks into each and never comes back."""
    pitch = 4.5
    spaces = [Space(-2, -1, count * pitch + 1, 1, "corridor")]
    furniture: list[Box] = []
    steps: list[Point | Rest | Turn] = [(-1, 0), Rest(1.5)]
    for x in (k * pitch for k in range(count)):
        spaces += [Space(x, 1.15, x + pitch - 0.15, 5.2), Space(x + 1, 1, x + 2, 1.15, "door")]
        furniture += [*desk(x + 3.1, 4.6), Box((x + 0.25, 4.0), (0.45, 1.2, 1.8))]
        steps += [(x + 1.5, 0), (x + 1.5, 2.9), Turn(-math.pi), (x + 1.5, 0)]
    return Building(tuple(spaces), boxes=tuple(furniture)), Route((*steps, (count * pitch, 0)))


def ramp() -> tuple[Building, Route]:
    """A corridor that climbs half a metre at one in twelve, between two halls."""
    building, route = corridor(10.0)
    return replace(building, relief=((2.0, 0.0), (8.0, 0.5))), replace(route, speed=0.7)
