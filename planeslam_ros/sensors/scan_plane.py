"""Where the 2D laser sits whose scan a cloud holds. The cloud may be in another frame, such as the base's."""

import math

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.lattice import SAME_ANGLE, distinct, single_step

_THICKNESS = 0.002
"""Metres by which the points of one plane may leave it, if they were rounded to millimetres."""
_PLANAR_SINE = 0.03
"""A cloud whose points all stay within this elevation of one plane is one ring at most."""
_MAX_ECHOES = 3
"""Points to a bearing. A plane with more is a floor or a wall, seen by the rings of a lidar or the rows of a camera."""
_MIN_ORIGIN_POINTS = 30
"""Fewer may look evenly spaced from a wrong place."""
_EVEN_QUANTILE, _MAX_UNEVENNESS = 0.9, 0.005
"""This share of the gaps in bearing is within so many steps of a whole number, as seen from the laser itself."""
_MAX_OFFSET = 3.0
"""Metres from a robot's frame to its laser. From far enough away, any bearings look evenly spaced."""
_ORIGIN_ITERATIONS = 20
_CAUCHY_MEDIANS = 3.0
"""The width of the robust kernel, in medians: about two sigmas."""
_CONVERGED = 1e-5
"""Metres of one iteration's step."""
_ORIGIN_DECIMALS = 4
"""Of a metre. Rounding keeps the mount the same from scan to scan."""


def find_plane(points: Floats, up: Floats = pose.UP) -> Pose | None:
    """`cloud_from_plane` of (N, 3) returns, or None if they are not one fan of beams.

    The plane's origin is its nearest point to the cloud's. Its z is the cloud's if that fits, else on the side of `up`.
    """
    if len(points) < 3:
        return np.eye(4)
    normal = pose.UP
    if np.ptp(points[:, 2]) > _THICKNESS:
        normal = np.linalg.eigh(np.cov(points.T))[1][:, 0]
        normal = normal if normal @ up >= 0 else -normal
    heights, ranges = points @ normal, np.linalg.norm(points, axis=1)
    if np.ptp(heights) <= _THICKNESS:
        cloud_from_plane = pose.make(pose.shortest_arc(pose.UP, normal), normal * heights.mean())
    elif np.abs(points[:, 2] / ranges).max() < _PLANAR_SINE:
        cloud_from_plane = np.eye(4)
    elif np.abs(heights / ranges).max() < _PLANAR_SINE:
        cloud_from_plane = pose.make(pose.shortest_arc(pose.UP, normal), np.zeros(3))
    else:
        return None
    cloud_from_plane[:3, 3] = cloud_from_plane[:3, 3].round(_ORIGIN_DECIMALS)
    flat = pose.apply(pose.inverse(cloud_from_plane), points)
    return cloud_from_plane if len(points) <= _MAX_ECHOES * len(distinct(bearings(flat))) else None


def find_origin(points: Floats) -> Floats:
    """The place in their plane from which (N, 2) returns lie at even steps of bearing; zero if there is none."""
    origin = np.zeros(2)
    if len(distinct(bearings(points))) < _MIN_ORIGIN_POINTS or _is_even(bearings(points)):
        return origin
    for _ in range(_ORIGIN_ITERATIONS):
        move = _towards_origin(points - origin)
        origin += move
        if not np.hypot(*origin) < _MAX_OFFSET:
            return np.zeros(2)
        if np.abs(move).max() < _CONVERGED:
            break
    origin = origin.round(_ORIGIN_DECIMALS)
    return origin if _is_even(bearings(points - origin)) else np.zeros(2)


def _towards_origin(rays: Floats) -> Floats:
    """One Gauss-Newton step of the viewpoint, towards equal gaps between the bearings of neighbouring beams.

    From a wrong place the beams round an edge are out of order. So large residuals and large gradients count less.
    """
    rays = rays[np.argsort(bearings(rays))]
    gaps = np.diff(bearings(rays))
    apart = gaps > SAME_ANGLE
    if not apart.any():
        return np.zeros(2)
    step = single_step(gaps[apart])
    single = np.rint(gaps / step) == 1
    squared_ranges = np.maximum((rays**2).sum(axis=1), _THICKNESS**2)
    gradients = np.diff(np.column_stack((rays[:, 1], -rays[:, 0])) / squared_ranges[:, None], axis=0)[single]
    residuals = gaps[single] - step
    weights = _cauchy(np.abs(residuals)) * _cauchy(np.hypot(*gradients.T))
    jacobian = np.column_stack((gradients, -np.ones(len(residuals))))  # by x, y and the step
    return np.linalg.lstsq(jacobian * weights[:, None], -residuals * weights, rcond=None)[0][:2]


def _cauchy(sizes: Floats) -> Floats:
    """The square roots of Cauchy's weights."""
    return 1 / np.hypot(1.0, sizes / (_CAUCHY_MEDIANS * np.median(sizes) + SAME_ANGLE))


def _is_even(angles: Floats) -> bool:
    """Whether bearings lie at even steps, wherever the turn begins."""
    gaps = np.diff(distinct(angles))
    steps = gaps / single_step(gaps) if len(gaps) else np.ones(1)
    return bool(np.quantile(np.abs(steps - np.rint(steps)), _EVEN_QUANTILE) < _MAX_UNEVENNESS)


def after_widest_gap(angles: Floats) -> float:
    """The bearing that ends the widest sector without any, going anticlockwise."""
    ordered = np.sort(angles)
    return float(ordered[np.diff(ordered, prepend=ordered[-1] - math.tau).argmax()])


def bearings(points: Floats) -> Floats:
    """The angle of each point about z."""
    return np.arctan2(points[:, 1], points[:, 0])
