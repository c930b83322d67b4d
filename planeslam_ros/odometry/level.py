"""Which way is up, where no IMU tells it: by the floor and the ceiling."""

import math

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry.arrays import Floats

FIRST_COSINE = math.cos(math.radians(44.0))  # from the usual up: more would take a wall for the floor
LEVEL_COSINE = math.cos(math.radians(3.0))  # within a group: more is a ramp
LEAST_AREA = 0.3  # m^2
MEMORY = 200.0  # m^2 of floor; older sightings fade, since odometry's tilt drifts


def usual_up(observation: Observation) -> Floats:
    """Up in the base's frame, for a base that is held the usual way. A bare camera's optical frame has y down."""
    optical = observation.sensor == "depth" and np.allclose(observation.base_from_sensor[:3, :3], np.eye(3))
    return np.array([0.0, -1.0, 0.0] if optical else [0.0, 0.0, 1.0])


class Floor:
    """Groups the facets that may be level by their slope. The group with the most area is the floor."""

    def __init__(self) -> None:
        self._normals: list[Floats] = []
        self._areas: list[float] = []

    def up(self, observation: Observation, rotation: Floats) -> Floats | None:
        """Up in the world, after this view from a base with this rotation; None until a floor has been seen."""
        if observation.sensor == "laser":
            return rotation[:, 2]
        facets = observation.facets
        cosines = facets.normals @ (self._best() @ rotation if self._areas else usual_up(observation))
        for k in np.flatnonzero((np.abs(cosines) > FIRST_COSINE) & (facets.areas >= LEAST_AREA)):
            self._count(rotation @ facets.normals[k] * np.sign(cosines[k]), float(facets.areas[k]))
        return self._best() if self._areas else None

    def _best(self) -> Floats:
        return self._normals[int(np.argmax(self._areas))]

    def _count(self, normal: Floats, area: float) -> None:
        alike = [k for k, known in enumerate(self._normals) if known @ normal > LEVEL_COSINE]
        if not alike:
            self._normals.append(normal)
            self._areas.append(area)
            return
        k = max(alike, key=self._areas.__getitem__)
        mean = self._normals[k] * min(self._areas[k], MEMORY) + normal * area
        self._normals[k] = mean / np.linalg.norm(mean)
        self._areas[k] += area
