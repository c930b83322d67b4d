"""Undoing the motion of the base during a sweep."""

from dataclasses import replace

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.rotation_kernels import turned


def deskewed(observation: Observation, velocity: Floats, rates: Floats) -> Observation:
    """The observation as if it had all been taken at its stamp.

    `velocity` is the base's, in its own frame. `rates` are (N >= 2, 4) rows of time after the stamp and angular rate.
    """
    times = np.ascontiguousarray(rates[:, 0])
    turns = np.zeros((len(rates), 3))
    turns[1:] = ((rates[1:, 1:] + rates[:-1, 1:]) * ((times[1:] - times[:-1]) / 2)[:, None]).cumsum(0)
    turns -= [np.interp(0.0, times, turn) for turn in turns.T]
    points, normals = _undo(observation.points, observation.normals, observation.times, times, turns, velocity.copy())
    viewpoint, upright = observation.base_from_sensor[:3, 3], observation.sensor == "laser"
    facets = Facets.fit(points, observation.labels, observation.noise, viewpoint, upright)
    _refresh(normals, observation.labels, facets.normals)
    return replace(observation, points=points, normals=normals, facets=facets, times=np.zeros_like(observation.times))


@kernel
def _undo(
    points: Floats, normals: Floats, times: Floats, knots: Floats, turns: Floats, velocity: Floats
) -> tuple[Floats, Floats]:
    places, directions = np.empty_like(points), np.empty_like(normals)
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
        place = turned(points[i, 0] * 1.0, points[i, 1] * 1.0, points[i, 2] * 1.0, x, y, z)
        direction = turned(normals[i, 0] * 1.0, normals[i, 1] * 1.0, normals[i, 2] * 1.0, x, y, z)
        for axis in range(3):
            places[i, axis], directions[i, axis] = place[axis] + velocity[axis] * times[i], direction[axis]
    return places, directions


@kernel
def _refresh(normals: Floats, labels: Ints, fitted: Floats) -> None:
    for i in range(len(labels)):
        if labels[i] >= 0:
            for axis in range(3):
                normals[i, axis] = fitted[labels[i], axis]
