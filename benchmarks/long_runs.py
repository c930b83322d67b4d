"""Recordings that show whether cost follows the area mapped and not the hours.

Their sensors are coarse, so that the bags stay small; the runs of a group have the same.
"""

from dataclasses import replace

from benchmarks.cases import Simulated
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Building, Point, Space
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.scanners import Vlp16
from planeslam_ros.simulation.simulation import Simulation

RIG = Vlp16(firings=450, rate=5.0), Imu(rate=50.0)
SPEED = 1.4  # m/s
WING_PITCH = 26.15  # m: the office floor's length and one wall


def laps(count: int) -> Simulated:
    """Round the office's ring of corridors."""
    route = Route(((2, 0), Rest(1.5), (16, 0), (16, 9), (0, 9), (0, 0), (2, 0)), SPEED, laps=count)
    return Simulated(f"laps-{count}", Simulation(places.office()[0], route, RIG))


def rest(minutes: int, place: Point = (-3.2, 2.0), heading: float = -0.9) -> Simulated:
    """Standing in the lobby, by default facing a corner, while people walk past the camera."""
    route = Route((place, Rest(60.0 * minutes)), heading=heading)
    return Simulated(f"rest-{minutes}", Simulation(places.office()[0], route, (Kinect(shrink=4, rate=2.0), RIG[1])))


def wings(count: int) -> Simulated:
    """Office floors in a row, each lobby joined to the ring before it. The way goes once round every ring."""
    floor = places.office()[0]
    way = (-7.5, 4.6), (-5, 5.7), (0, 5.7), (0, 0), (16, 0), (16, 9), (0, 9), (0, 0), (16, 0), (16, 4.6)
    spaces, boxes, steps = [], [], list[Point]()
    for east in (wing * WING_PITCH for wing in range(count)):
        spaces += [
            replace(s, x0=s.x0 + east, x1=s.x1 + east) for s in (*floor.spaces, Space(17, 4, 17.15, 5.2, "door"))
        ]
        boxes += [replace(box, centre=(box.centre[0] + east, box.centre[1])) for box in floor.boxes]
        steps += [(x + east, y) for x, y in way]
    route = Route((steps[0], Rest(1.5), *steps[1:]), SPEED)
    return Simulated(f"wings-{count}", Simulation(Building(tuple(spaces), boxes=tuple(boxes)), route, RIG))


GROUPS = (
    (("one lap", laps(1)), ("ten laps", laps(10))),
    (
        ("a minute at rest", rest(1)),
        ("an hour at rest", rest(60)),
        ("a minute at rest, walls nearly out of reach", rest(1, (-4.5, 5.2), 3.3)),
    ),
    (("one office floor", wings(1)), ("ten in a row", wings(10))),
)
"""The costs of each run are set against those of its group's first."""
