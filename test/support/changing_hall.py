"""Laps of a small hall whose furniture changes. Each letter of a history is one lap."""

import functools
from dataclasses import replace

import numpy as np
from support import surveys

from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.simulation.building import Box, Building, Person, Space

LAP = surveys.along((-1.5, -1), (5, -1), (5, 1), (-1.5, 1), (-1.5, -1))
PALLET, POST = Box((2, 0), (1.0, 0.6, 1.0)), Box((1, 1.8), (0.06, 0.06, 1.5))
HALL = Building((Space(-2.5, -2.5, 6, 2.5),), boxes=(Box((-2.2, 2.1), (0.6, 0.8, 1.8)),))
HALLS = {
    "E": HALL,
    "F": replace(HALL, boxes=(*HALL.boxes, PALLET)),
    "T": replace(HALL, boxes=(*HALL.boxes, POST)),
    "L": replace(HALL, people=(Person((2, 0), (2.02, 0), 0.01),)),
    "W": replace(HALL, people=(Person((-1, 1.9), (5, 1.9)), Person((4, 0), (-1, 0), 0.8))),
    "V": replace(HALL, people=(Person((5, 1.9), (-1, 1.9), 1.2), Person((0, 0), (4.5, 0), 0.9))),
}
"""Empty; with a pallet; with a thin post; with someone who lingers; and twice with walkers."""


@functools.cache
def _lap(kind, letter):
    return surveys.survey(HALLS[letter], LAP, kind).keyframes


def laps(kind, history):
    """All their keyframes, at the true poses."""
    keyframes = tuple(replace(keyframe) for letter in history for keyframe in _lap(kind, letter))
    return Snapshot(keyframes, np.tile(LAP, (len(history), 1, 1)), ())


def count_at(box, places):
    """How many of these places lie in the box or beside it, and not on the floor or the ceiling."""
    if places.shape[1] == 3:
        places = places[(places[:, 2] > 0.1) & (places[:, 2] < 2.2)]
    return int((np.abs(places[:, :2] - box.centre) < np.array(box.size[:2]) / 2 + 0.15).all(1).sum())


def shown(box, snapshot):
    """The occupied cells, the points and the planes that the layers have at a box."""
    layers = surveys.layers_of(snapshot)
    everything = surveys.places_of(layers.grid(), 100), layers.cloud().points, layers.planes().centres
    return np.array([count_at(box, places) for places in everything])
