"""A simulated building with a lift, and ways through it."""

import math
from dataclasses import replace

from planeslam_ros.simulation.building import Box, Building, Space, Wall
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.lift import LiftSimulation
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Laser, Vlp16

CABIN = (-1.2, 0.0)
LOBBY = Building(
    (Space(-2.1, -0.9, -0.2, 0.9), Space(-0.2, -0.5, 0, 0.5, "door"), Space(0, -2.5, 7, 3), Space(7, -1, 10, 1)),
    boxes=(Box((6.4, 2.2), (1.0, 1.4, 1.1)), Box((2.0, -2.2), (1.6, 0.6, 1.9)), Box((9.6, 0.6), (0.5, 0.5, 1.5))),
)
START = (1.5, 0.0), Rest(1.0)
DOOR = Wall((-0.2, -0.5), (-0.2, 0.5))
RIGS = {
    "laser": (Laser(beams=271, rate=5.0), Imu(), Wheels()),
    "lidar": (Vlp16(firings=300), Imu()),
    "depth": (Kinect(shrink=4, rate=10.0, mount=(0.12, 0.0, 1.15, 0.0, 0.4, 0.0)), Imu()),
}


def trip(kind, *steps, start=START, handheld=False, seed=1, sensors=None, storeys=()):
    """From the lobby into the cabin, about turn, and on by these steps."""
    route = Route((*start, CABIN, Turn(math.pi), *steps), speed=1.0, handheld=handheld)
    return LiftSimulation(LOBBY, route, sensors or RIGS[kind], seed, door=DOOR, storeys=storeys)


def furnished(*boxes):
    return replace(LOBBY, boxes=(*LOBBY.boxes, *boxes))
