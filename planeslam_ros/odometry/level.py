"""Which way is up: for a rig at its start, and by the floor and the ceiling where no IMU tells it."""

import math

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.sensors.mounts import setting_from_mount

MIN_FLOOR_COSINE = math.cos(math.radians(44.0))  # with the expected up; past 45 degrees a wall would pass for the floor
SAME_SLOPE_COSINE = math.cos(math.radians(3.0))  # within a group; a ramp of 1 in 12 is steeper
MIN_AREA = 0.3  # m^2; a smaller facet is as likely a tilted screen or a chair
MEMORY_AREA = 200.0  # m^2 of sightings that a slope is averaged over; older ones fade, since odometry's tilt drifts
OPTICAL_UP = np.array([0.0, -1.0, 0.0])  # an optical frame has y down
UPSIDE_DOWN_COSINE = -0.5  # against the usual up: nobody holds a rig over 120 degrees off
LEVEL_COSINE = math.cos(math.radians(2.0))  # a start that is more nearly level is level, within the mount's error
SENSOR_NAMES = {"depth": "camera", "lidar": "lidar", "laser": "laser"}


def usual_up(observation: Observation) -> Floats:
    """Up in the base's frame, for a base that is held the usual way. A bare camera's optical frame has y down."""
    optical = observation.sensor == "depth" and np.allclose(observation.base_from_sensor[:3, :3], np.eye(3))
    return OPTICAL_UP if optical else pose.UP


def is_own_base(observation: Observation) -> bool:
    """Whether nothing places this sensor on a robot."""
    return bool(np.allclose(observation.base_from_sensor, np.eye(4)))


def is_upside_down(observation: Observation, up: Floats) -> bool:
    """Whether a base that has this up in its frame is."""
    return bool(up @ usual_up(observation) < UPSIDE_DOWN_COSINE)


def first_rotation(observation: Observation, up: Floats, planar: bool) -> Floats:
    """The base's rotation in a world whose z is up. One that is held to the plane can only be turned over.

    It is turned over about its forward axis, since the shortest arc would leave the heading to chance.
    """
    rotation = pose.exp(math.pi * _forward(observation)) if is_upside_down(observation, up) else np.eye(3)
    up = rotation @ up
    return rotation if planar or up[2] >= LEVEL_COSINE else pose.shortest_arc(up, pose.UP) @ rotation


def upside_down_notice(observation: Observation, up: Floats) -> str:
    """What to tell the user of a sensor that is its own base, and has this up."""
    rotation = first_rotation(observation, up, planar=observation.sensor == "laser")
    x, y, _ = rotation @ _forward(observation)
    mount = pose.planar(0.0, 0.0, -math.atan2(y, x)) @ pose.make(rotation, np.zeros(3))
    angles = ",".join(f"{round(angle, 3) + 0.0:g}" for angle in setting_from_mount(mount)[3:])
    return (
        f"by the IMU's gravity the {SENSOR_NAMES[observation.sensor]} hangs upside down, so the map is turned upright; "
        f"{observation.sensor}.mount=0,0,0,{angles} says so, and imu.axes=ned says that the IMU is reversed instead"
    )


def _forward(observation: Observation) -> Floats:
    return np.eye(3)[2 if usual_up(observation) is OPTICAL_UP else 0]


class UpFromFloor:
    """Groups the facets that may be level by their slope. The group with the most area is the floor."""

    def __init__(self) -> None:
        self._normals: list[Floats] = []
        self._areas: list[float] = []

    def up(self, view: Observation, rotation: Floats, by_imu: Floats | None = None) -> Floats | None:
        """Up in the world, after this view from a base with this rotation; None until a floor has been seen.

        `by_imu` is up in the world as an IMU last had it, which tells the floor from the ceiling.
        """
        if view.sensor == "laser":
            return rotation[:, 2] * math.copysign(1.0, rotation[:, 2] @ (pose.UP if by_imu is None else by_imu))
        facets = view.facets
        known = self._floor_normal() if self._areas else by_imu
        expected = usual_up(view) if known is None else known @ rotation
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
