"""The points of a scan that may be on a person: a small, rounded thing that stands free. No piece of a wall is."""

import numpy as np

from planeslam_ros.geometry.arrays import Bools
from planeslam_ros.odometry.outputs import Keyframe

MAX_BODY_GAP = 0.5  # m between neighbouring points of one thing, as from one leg to the other
MAX_BODY_WIDTH = 1.0  # m; a long stride, or two people side by side
MIN_BODY_BULGE = 0.02  # m by which its points lie in front of its chord, on average: twice the noise, under a leg's


def on_bodies(keyframe: Keyframe) -> Bools:
    """Which of a keyframe's points those are. A 3D sensor has none, as it has no beams without a return."""
    found = np.zeros(len(keyframe.points), bool)
    if keyframe.sensor != "laser" or not len(found):
        return found
    rays = (keyframe.points - keyframe.base_from_sensor[:3, 3])[:, :2]
    order = np.argsort(np.arctan2(rays[:, 1], rays[:, 0]))
    rays = rays[order]
    is_first = np.concatenate(([True], np.linalg.norm(np.diff(rays, axis=0), axis=1) > MAX_BODY_GAP))
    things = np.cumsum(is_first) - 1
    firsts, lasts = rays[is_first], rays[np.roll(is_first, -1)]
    chords = lasts - firsts
    widths = np.linalg.norm(chords, axis=1)
    # The bearings rise, so the sensor is to the left of each chord, where this cross product is positive.
    offsets = rays - firsts[things]
    areas = chords[things, 0] * offsets[:, 1] - chords[things, 1] * offsets[:, 0]
    bulges = np.bincount(things, areas) / np.bincount(things) > MIN_BODY_BULGE * widths
    found[order] = (bulges & (widths < MAX_BODY_WIDTH))[things]
    return found
