"""Which way is up, where no IMU tells it: by the floor and the ceiling."""

import math

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry.arrays import Floats

FIRST_COSINE = math.cos(math.radians(44.0))  # from the usual up: more would take a wall for the floor
LEVEL_COSINE = math.cos(math.radians(3.0))  # from the up found so far: more is a ramp
LEAST_AREA = 0.3  # m^2
MEMORY = 200.0  # m^2 of floor; older sightings fade, since odometry's tilt drifts


def usual_up(observation: Observation) -> Floats:
    """Up in the base's frame, for a base that is held the usual way. A bare camera's optical frame has y down."""
    optical = observation.sensor == "depth" and np.allclose(observation.base_from_sensor[:3, :3], np.eye(3))
    return np.array([0.0, -1.0, 0.0] if optical else [0.0, 0.0, 1.0])


class Floor:
    """The mean normal of the level facets seen so far."""

    def __init__(self) -> None:
        self._sum = np.zeros(3)

    def up(self, observation: Observation, rotation: Floats) -> Floats | None:
        """Up in the world, after this view from a base with this rotation; None until a floor has been seen."""
        if observation.sensor == "laser":
            return rotation[:, 2]
        normals, areas = observation.facets.normals @ rotation.T, observation.facets.areas
        known = self._sum
        if not known.any():
            candidates = areas * (np.abs(observation.facets.normals @ usual_up(observation)) > FIRST_COSINE)
            if candidates.max(initial=0.0) < LEAST_AREA:
                return None
            known = normals[candidates.argmax()]
            known = known * np.sign(known @ rotation @ usual_up(observation))
        cosines = normals @ known / np.linalg.norm(known)
        self._sum = self._sum + (areas * np.sign(cosines) * (np.abs(cosines) > LEVEL_COSINE)) @ normals
        length = float(np.linalg.norm(self._sum))
        up = self._sum / length
        self._sum = up * min(length, MEMORY)
        return up
