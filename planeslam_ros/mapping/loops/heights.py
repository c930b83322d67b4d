"""What tells one storey from another where they look alike: the height that odometry has measured."""

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.odometry.lift.links import SCALE_SIGMA

MIN_STOREY_HEIGHT = 2.2  # m from one floor to the next, under the lowest of ceilings
SAME_STOREY = MIN_STOREY_HEIGHT / 2  # m; a base whose height differs by less is nearer to this storey than to any other
MIN_RIDE_HEIGHT = 0.75  # m of one link; stairs rise by less, and a hand-held rig may take the rest of a ride as a climb
_MIN_RIDE_SIGMA = 0.03  # m, by the accelerometer's noise in the shortest ride
_STOREY_CHI2 = 9.0  # by which the next storey must fit the measured height worse: odds of 90 to 1


def is_ride(graph: PoseGraph, k: int) -> bool:
    """Whether the link into this keyframe is a ride in a lift. It is too uncertain for a submap to span it."""
    return k in graph.links and bool(abs(graph.poses[k, 2, 3] - graph.poses[k - 1, 2, 3]) > MIN_RIDE_HEIGHT)


def ride_variance(graph: PoseGraph, first: int) -> float:
    """The variance that the rides since this keyframe have added to the height, in m^2.

    The accelerometer's scale makes each wrong by the same share, so a ride back undoes that part.
    """
    steps = np.diff(graph.poses[first:, 2, 3])
    variance = net_height = 0.0
    for k in (np.flatnonzero(np.abs(steps) > MIN_RIDE_HEIGHT) + first + 1).tolist():
        if k in graph.links:
            up, height = graph.poses[k, 2, :3], steps[k - first - 1]
            whole = up @ graph.links[k].covariance[:3, :3] @ up
            variance += max(whole - (SCALE_SIGMA * height) ** 2, min(whole, _MIN_RIDE_SIGMA**2))
            net_height += height
    return float(variance + (SCALE_SIGMA * net_height) ** 2)


def is_same_storey(difference: float, variance: float = 0.0) -> bool:
    """Whether two heights, whose difference has this variance, are far likelier to be one than a storey apart."""
    return bool((MIN_STOREY_HEIGHT - abs(difference)) ** 2 - difference**2 > _STOREY_CHI2 * variance)


def levels_of(heights: Floats) -> list[Ints]:
    """Groups of indices into the heights, each within `SAME_STOREY` of its middle. Floors come first, then stairs."""
    left, levels = np.argsort(heights, kind="stable"), []
    while len(left):
        rising = heights[left]
        crowds = rising.searchsorted(rising + SAME_STOREY / 4) - rising.searchsorted(rising - SAME_STOREY / 4)
        members = np.abs(rising - rising[crowds.argmax()]) < SAME_STOREY
        levels.append(np.sort(left[members]))
        left = left[~members]
    return levels
