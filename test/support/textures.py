"""Simulated walks along a corridor that is bare of shape, with a camera that also takes pictures, and no other aid."""

from dataclasses import replace

import numpy as np
from support.tracking import observed, track

from planeslam_ros.inertial.motion import Motion
from planeslam_ros.simulation.building import Box, Building, Space
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.simulation import Simulation

CORRIDOR = Building((Space(-1, -1, 30, 1, "corridor"),), boxes=(Box((3.6, 0.75), (0.4, 0.5, 1.6)),))
"""The cabinet is out of sight from about 2.7 m on."""
STOP_AND_GO = Route(((0.0, 0.0), (4.5, 0.0), Rest(2.0), (6.5, 0.0)), speed=0.9, handheld=True)


def walk(look, route=STOP_AND_GO, building=CORRIDOR, seed=1, **camera):
    return Simulation(building, route, (Kinect(shrink=4, rate=10.0, picture=look, **camera),), seed)


def without_texture(simulation):
    return track(simulation, [e if isinstance(e, Motion) else replace(e, texture=None) for e in observed(simulation)])


def worst_error(run):
    """Of the live position, in metres."""
    return np.linalg.norm(run.errors[:, :3], axis=1).max()


def textured_share(run):
    """Of the frames that shape leaves a direction free in."""
    return np.mean([estimate.textured for estimate in run.estimates if estimate.degeneracy.count])
