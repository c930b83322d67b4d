"""Deskewing: undoing the distortion of a sweep by the base's motion during it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.rotation_kernels import turned
from planeslam_ros.inertial.history import MotionHistory

MAX_SPEED = 3.0  # m/s, of a run; nothing carries a sensor faster indoors, so the stamps must be wrong
SPEED_DECAY = 0.98  # of the top speed at each sweep, so that one slower sweep does not turn deskewing on again
MIN_CHANGE = 0.01  # m, about a lidar's noise; deskewing anew is not worth it for less
MIN_TWIST_SECONDS = 0.03  # over a shorter time the jitter of the wheels' stamps outweighs a change of speed
MAX_ACCELERATION = 6.0  # m/s^2 and rad/s^2; no base changes its twist faster, so the wheels have slipped or jumped
LEVERS = np.repeat([1.0, 5.0], 3)  # m that a point at a usual range moves, for a metre and for a radian

ImuSamples = Callable[[float, float], Floats | None]
"""Gives rows of stamp, angular rate and specific force between two stamps, or None."""


class Deskewer:
    """Deskews by the gyro where there is one, and else by a constant twist.

    Attributes:
        twist: the mean of the latest sweep, as it was deskewed.
    """

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._top_speed = 0.0
        self.twist = np.zeros(6)

    def deskew(self, observation: Observation, twist: Floats, imu: ImuSamples | None, aided: bool) -> Observation:
        """The observation as of its stamp. `twist` is in the base's frame; `aided` says that an aid vouches for it."""
        self._top_speed = max(float(np.linalg.norm(twist[:3])), self._top_speed * SPEED_DECAY)
        if not aided and self._top_speed > MAX_SPEED:
            self._notices.warn(
                "too fast",
                f"by their stamps the sweeps move faster than {MAX_SPEED:g} m/s, so they are not deskewed;"
                " if they were picked from a longer recording, give their true --rate; otherwise the pose is lost",
            )
            self.twist = np.zeros(6)
            return observation
        first, last = float(observation.times.min(initial=0.0)), float(observation.times.max(initial=0.0))
        samples = None if imu is None else imu(observation.stamp + first, observation.stamp + last)
        self.twist = twist if samples is None else np.r_[twist[:3], samples[:, 1:4].mean(0)]
        if samples is None:
            return deskewed(observation, twist[:3], np.array([[first, *twist[3:]], [last, *twist[3:]]]))
        return deskewed(observation, twist[:3], samples[:, :4] - (observation.stamp, 0.0, 0.0, 0.0))


def twist_change(observation: Observation, history: MotionHistory, previous_stamp: float) -> Floats:
    """By the wheels, the mean twist during the sweep less that since the previous frame; zero if they cannot tell.

    A scan that is stamped at its first beam lies a whole period later than the interval that gave the filter its twist.
    """
    first, last = (observation.stamp + float(time) for time in (observation.times.min(), observation.times.max()))
    twists = []
    for start, end in ((previous_stamp, observation.stamp), (first, last)):
        before, after = history.wheels_at(start), history.wheels_at(end)
        if before is None or after is None or end - start < MIN_TWIST_SECONDS:
            return np.zeros(6)
        twists.append(pose.to_vector(pose.inverse(before) @ after) / (end - start))
    change = twists[1] - twists[0]
    is_drivable = np.abs(change).max() < MAX_ACCELERATION * (last - previous_stamp) / 2
    return change if is_drivable else np.zeros(6)


def is_worth_repeating(observation: Observation, twist_error: Floats) -> bool:
    """Whether deskewing by a twist that differs by this much would move the points notably."""
    return bool((np.abs(twist_error) * LEVERS).max() * np.abs(observation.times).max() > MIN_CHANGE)


def deskewed(observation: Observation, velocity: Floats, rates: Floats) -> Observation:
    """The observation as if it had all been taken at its stamp.

    `velocity` is the base's, in its own frame. `rates` are (N >= 2, 4) rows of time after the stamp and angular rate.
    """
    times = np.ascontiguousarray(rates[:, 0])
    turns = np.zeros((len(rates), 3))
    turns[1:] = ((rates[1:, 1:] + rates[:-1, 1:]) * ((times[1:] - times[:-1]) / 2)[:, None]).cumsum(0)
    turns -= [np.interp(0.0, times, turn) for turn in turns.T]
    points, normals = _moved_to_stamp(
        observation.points, observation.normals, observation.times, times, turns, velocity.copy()
    )
    viewpoint = observation.base_from_sensor[:3, 3]
    upright = observation.sensor == "laser"
    facets = Facets.fit(points, observation.labels, observation.noise, viewpoint, upright)
    _take_facets_normals(normals, observation.labels, facets.normals)
    return replace(
        observation, points=points, normals=normals, facets=facets, times=np.zeros_like(observation.times), firing=None
    )


@kernel
def _moved_to_stamp(
    points: Floats, normals: Floats, times: Floats, knots: Floats, turns: Floats, velocity: Floats
) -> tuple[Floats, Floats]:
    """Each point and normal moved by the base's motion at its time. `turns` are rotation vectors at the `knots`."""
    moved_points, moved_normals = np.empty_like(points), np.empty_like(normals)
    k = 0
    for i in range(len(points)):
        while k > 0 and times[i] < knots[k]:
            k -= 1
        while k < len(knots) - 2 and times[i] > knots[k + 1]:
            k += 1
        share = (times[i] - knots[k]) / max(knots[k + 1] - knots[k], 1e-9)
        x = turns[k, 0] + share * (turns[k + 1, 0] - turns[k, 0])
        y = turns[k, 1] + share * (turns[k + 1, 1] - turns[k, 1])
        z = turns[k, 2] + share * (turns[k + 1, 2] - turns[k, 2])
        point = turned(points[i, 0] * 1.0, points[i, 1] * 1.0, points[i, 2] * 1.0, x, y, z)
        normal = turned(normals[i, 0] * 1.0, normals[i, 1] * 1.0, normals[i, 2] * 1.0, x, y, z)
        for axis in range(3):
            moved_points[i, axis] = point[axis] + velocity[axis] * times[i]
            moved_normals[i, axis] = normal[axis]
    return moved_points, moved_normals


@kernel
def _take_facets_normals(normals: Floats, labels: Ints, fitted: Floats) -> None:
    for i in range(len(labels)):
        if labels[i] >= 0:
            for axis in range(3):
                normals[i, axis] = fitted[labels[i], axis]
