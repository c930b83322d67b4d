"""Short simulated trips for the tests of the nodes."""

from planeslam_ros.simulation import places
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.simulation import Simulation

LAB = Route(((12.4, 5.9), Rest(0.5), (9.0, 6.0), (8.6, 3.0), (12.8, 3.1), (13.0, 5.9)), speed=1.0, heading=3.1)


def round_the_lab(*sensors, seconds=float("inf"), seed=1):
    return Simulation(places.office()[0], LAB, sensors, seed, seconds)
