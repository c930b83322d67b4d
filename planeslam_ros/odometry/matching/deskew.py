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
USUAL_RANGE = 5.0  # m, of a point of a sweep indoors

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
        self._top_speed = max(pose.lengths(twist)[0], self._top_speed * SPEED_DECAY)
        if not aided and self._top_speed > MAX_SPEED:
            self._notices.warn(
                "too fast",
                f"by their stamps the sweeps move faster than {MAX_SPEED:g} m/s, so they are not deskewed;"
                " if they were picked from a longer recording, give their true --rate; otherwise the pose is lost",
            )
            self.twist = np.zeros(6)
            return observation
        first, last = min(observation.span[0], 0.0), max(observation.span[1], 0.0)
        samples = None if imu is None else imu(observation.stamp + first, observation.stamp + last)
        self.twist = twist if samples is None else np.concatenate((twist[:3], samples[:, 1:4].sum(0) / len(samples)))
        if samples is None:
            rate = twist[3:].tolist()
            return deskewed(observation, twist[:3], np.array([[first, *rate], [last, *rate]]))
        return deskewed(observation, twist[:3], samples[:, :4] - (observation.stamp, 0.0, 0.0, 0.0))


def twist_change(observation: Observation, history: MotionHistory, previous_stamp: float) -> Floats:
    """By the wheels, the mean twist during the sweep less that since the previous frame; zero if they cannot tell.

    A scan that is stamped at its first beam lies a whole period later than the interval that gave the filter its twist.
    """
    first, last = (observation.stamp + time for time in observation.span)
    twists = []
    for start, end in ((previous_stamp, observation.stamp), (first, last)):
        before, after = history.wheels_at(start), history.wheels_at(end)
        if before is None or after is None or end - start < MIN_TWIST_SECONDS:
            return np.zeros(6)
        twists.append(pose.to_vector(pose.between(before, after)) / (end - start))
    change = twists[1] - twists[0]
    is_drivable = np.abs(change).max() < MAX_ACCELERATION * (last - previous_stamp) / 2
    return change if is_drivable else np.zeros(6)


def is_worth_repeating(observation: Observation, twist_error: Floats) -> bool:
    """Whether deskewing by a twist that differs by this much would move the points notably."""
    return point_speed(twist_error) * max(map(abs, observation.span)) > MIN_CHANGE


def point_speed(twist: Floats) -> float:
    """About how fast this twist moves a point at the usual range, in m/s."""
    sizes = np.abs(twist).tolist()
    return max(*sizes[:3], USUAL_RANGE * max(sizes[3:]))


def deskewed(observation: Observation, velocity: Floats, rates: Floats) -> Observation:
    """The observation as if it had all been taken at its stamp.

    `velocity` is the base's, in its own frame. `rates` are (N >= 2, 4) rows of time after the stamp and angular rate.
    """
    points, normals = _moved_to_stamp(
        observation.points, observation.normals, observation.times, *_turns(rates), velocity.copy()
    )
    viewpoint = observation.base_from_sensor[:3, 3]
    upright = observation.sensor == "laser"
    facets = Facets.fit(points, observation.labels, observation.noise, viewpoint, upright)
    _take_facets_normals(normals, observation.labels, facets.normals)
    return replace(
        observation, points=points, normals=normals, facets=facets, times=np.zeros_like(observation.times), firing=None
    )


@kernel
def _turns(rates: Floats) -> tuple[Floats, Floats]:
    """The rows' times, and the rotation vector from the stamp to each, by the trapezoidal rule."""
    knots, turns, at_stamp = np.empty(len(rates)), np.zeros((len(rates), 3)), np.zeros(3)
    knots[0] = rates[0, 0]
    for k in range(1, len(rates)):
        knots[k] = rates[k, 0]
        seconds = knots[k] - knots[k - 1]
        before_stamp = min(max(-knots[k - 1], 0.0), seconds)
        for a in range(3):
            rate = (rates[k - 1, 1 + a] + rates[k, 1 + a]) / 2
            turns[k, a] = turns[k - 1, a] + rate * seconds
            at_stamp[a] += rate * before_stamp
    for k in range(len(rates)):
        for a in range(3):
            turns[k, a] -= at_stamp[a]
    return knots, turns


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
