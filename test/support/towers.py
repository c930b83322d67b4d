"""Simulated buildings of several storeys, and ways through them that have a height."""

import functools
from dataclasses import replace
from itertools import pairwise

import numpy as np
from support import surveys

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.simulation.building import Box, Building, Space

RISE = 3.0  # m from one floor of the tower to the next
CABINET = (7.5, 4.6)  # it stands on storey 1 alone


def along(*corners, step=0.6):
    """Poses on the line through corners of x, y and z, each facing the way ahead, and one at the end."""
    poses, heading = [], 0.0
    for start, end in pairwise(np.array(corners, float)):
        heading = np.arctan2(*(end - start)[1::-1]) if (end - start)[:2].any() else heading
        count = max(1, round(np.linalg.norm(end - start) / step))
        poses += [pose.from_vector(np.r_[at, 0, 0, heading]) for at in np.linspace(start, end, count, endpoint=False)]
    return np.array([*poses, pose.from_vector(np.r_[corners[-1], 0, 0, heading])])


def block(x0, y0, x1, y1, top, thickness=0.2):
    return Box(((x0 + x1) / 2, (y0 + y1) / 2), (abs(x1 - x0), abs(y1 - y0), thickness), lift=top - thickness)


def flight(x0, x1, y0, y1, bottom, top):
    """Steps along x."""
    count = round((top - bottom) / 0.17)
    edges, heights = np.linspace(x0, x1, count + 1), np.linspace(bottom, top, count + 1)[1:]
    return [block(a, y0, b, y1, height) for (a, b), height in zip(pairwise(edges), heights, strict=True)]


def stairs_up(z, rise=RISE):
    """The way from the corridor at this height, over the half landing, to the corridor above."""
    half, top = z + rise / 2, z + rise
    return [(0, -0.6, z), (-2.7, -0.6, half), (-3.5, -0.6, half), (-3.5, 0.6, half), (-2.7, 0.6, half), (0, 0.6, top)]


def into_the_lab(z):
    """From the stairs and back to them."""
    return [(0.5, 0.6, z), (5.5, 0.4, z), (5.5, 3.2, z), (6.3, 3.8, z), (5.4, 2.4, z), (5.4, -0.5, z), (0.6, -0.6, z)]


@functools.cache
def tower():
    """Two storeys, each a corridor and a lab, and a stairwell with a half landing."""
    spaces = Space(-4.3, -1.2, 9, 1.2), Space(4, 1.4, 9, 6), Space(5, 1.2, 6, 1.4)
    boxes = [
        block(0, -2, 10, 7, RISE, 0.3),
        block(-4.3, -1.2, -2.7, 1.2, RISE / 2),
        Box(CABINET, (0.8, 0.8, 1.6), lift=RISE),
    ]
    boxes += flight(0, -2.7, -1.2, 0, 0, RISE / 2) + flight(-2.7, 0, 0, 1.2, RISE / 2, RISE)
    return Building(spaces, boxes=tuple(boxes), height=RISE + 2.7)


@functools.cache
def climbed(kind):
    """Round the lower storey of the tower, up the stairs, and round the upper."""
    return surveys.survey(tower(), along(*into_the_lab(0), *stairs_up(0), *into_the_lab(RISE)), kind)


def backwards(snapshot):
    """The same views, taken in the opposite order."""
    keyframes = tuple(replace(keyframe, number=k) for k, keyframe in enumerate(snapshot.keyframes[::-1]))
    return Snapshot(keyframes, snapshot.poses[::-1].copy(), ())


@functools.cache
def _any_view():
    return surveys.survey(Building((Space(-1, -1, 1, 1),)), [np.eye(4)], "laser").keyframes[0]


def ridden(*sessions):
    """A laser's keyframes along these ways, each a session of its own. They all have one view, as only poses matter."""
    view = _any_view()
    ways = [along(*corners) for corners in sessions]
    keyframes = tuple(replace(view, session=s, number=k) for s, way in enumerate(ways) for k in range(len(way)))
    return Snapshot(keyframes, np.concatenate(ways), ())


def lifted(rise):
    """A laser's way through a narrow room to a lift, up or down by so much, and out through a wide room."""
    way = along((5, 0, 0), (0, 0, 0), (0, 0, rise), (5, 0, rise))
    narrow, wide = (Building((Space(-1, -half, 7, half),), height=20, relief=((0, -10),)) for half in (2, 4))
    before, after = (surveys.survey(building, way, "laser") for building in (narrow, wide))
    arrival = int(np.flatnonzero(way[:, 2, 3] == rise)[0])
    return replace(before, keyframes=before.keyframes[:arrival] + after.keyframes[arrival:])
