"""The named scenes: each place with each rig, such as "office-vlp16", and the demo."""

from dataclasses import replace

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.simulation import places
from planeslam_ros.simulation.cameras import DepthCamera, Kinect, Xtion
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.scanners import Laser, Vlp16
from planeslam_ros.simulation.sensor import Sensor
from planeslam_ros.simulation.simulation import Simulation

PLACES = {"office": places.office, "corridor": places.corridor, "rooms": places.identical_rooms, "ramp": places.ramp}
RIGS: dict[str, tuple[Sensor, ...]] = {
    "kinect": (Kinect(), Imu()),
    "xtion": (Xtion(), Imu()),
    "vlp16": (Vlp16(), Imu()),
    "laser": (Laser(), Wheels()),
}
"""Cameras are carried by hand; the others ride on a robot."""

SCENES = ("demo", *(f"{place}-{rig}" for place in PLACES for rig in RIGS))

CORRIDOR_REACH = 10.0
"""In metres. Scanners see no farther in the corridor scene, as with dark walls, so that its ends are out of reach."""


def simulate(name: str, seed: int = 1) -> Simulation:
    """One of `SCENES`."""
    if name not in SCENES:
        raise PlaneslamError(f"no scene is called {name!r}; choose one of {', '.join(SCENES)}")
    if seed < 0:
        raise PlaneslamError(f"the seed {seed} is negative; give 0 or more")
    if name == "demo":
        # A look round the lab, then through the bare corridor and into the lobby.
        steps = (12.4, 5.9), Rest(1.5), (16, 5.9), (16, 9), (0, 9), (0, 5.7), (-4.5, 5.7)
        walk = Route(steps, speed=1.0, handheld=True, heading=2.8)
        return Simulation(places.office()[0], walk, (Kinect(shrink=2), Imu()), seed)
    place, rig = name.split("-")
    (building, route), sensors = PLACES[place](), RIGS[rig]
    if place == "corridor":
        sensors = tuple(replace(s, max_range=CORRIDOR_REACH) if isinstance(s, Vlp16 | Laser) else s for s in sensors)
    return Simulation(building, replace(route, handheld=isinstance(sensors[0], DepthCamera)), sensors, seed)
