"""Which way is up, where no IMU tells it: by the floor and the ceiling."""

import math

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats

MIN_FLOOR_COSINE = math.cos(math.radians(44.0))  # with the expected up; past 45 degrees a wall would pass for the floor
SAME_SLOPE_COSINE = math.cos(math.radians(3.0))  # within a group; a ramp of 1 in 12 is steeper
MIN_AREA = 0.3  # m^2; a smaller facet is as likely a tilted screen or a chair
MEMORY_AREA = 200.0  # m^2 of sightings that a slope is averaged over; older ones fade, since odometry's tilt drifts
OPTICAL_UP = np.array([0.0, -1.0, 0.0])  # an optical frame has y down


def usual_up(observation: Observation) -> Floats:
    """Up in the base's frame, for a base that is held the usual way. A bare camera's optical frame has y down."""
    optical = observation.sensor == "depth" and np.allclose(observation.base_from_sensor[:3, :3], np.eye(3))
    return OPTICAL_UP if optical else pose.UP


class UpFromFloor:
    """Groups the facets that may be level by their slope. The group with the most area is the floor."""

    def __init__(self) -> None:
        self._normals: list[Floats] = []
        self._areas: list[float] = []

    def up(self, view: Observation, rotation: Floats) -> Floats | None:
        """Up in the world, after this view from a base with this rotation; None until a floor has been seen."""
        if view.sensor == "laser":
            return rotation[:, 2]
        facets = view.facets
        expected = self._floor_normal() @ rotation if self._areas else usual_up(view)
        cosines = facets.normals @ expected
        for k in np.flatnonzero((np.abs(cosines) > MIN_FLOOR_COSINE) & (facets.areas >= MIN_AREA)):
            self._add(rotation @ facets.normals[k] * np.sign(cosines[k]), float(facets.areas[k]))
        return self._floor_normal() if self._areas else None

    def _floor_normal(self) -> Floats:
        return self._normals[int(np.argmax(self._areas))]

    def _add(self, normal: Floats, area: float) -> None:
        groups = [k for k, known in enumerate(self._normals) if known @ normal > SAME_SLOPE_COSINE]
        if not groups:
            self._normals.append(normal)
            self._areas.append(area)
            return
        k = max(groups, key=self._areas.__getitem__)
        mean = self._normals[k] * min(self._areas[k], MEMORY_AREA) + normal * area
        self._normals[k] = mean / np.linalg.norm(mean)
        self._areas[k] += area
