"""Where the base goes, and the smooth trajectory that follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.simulation.building import Building, Point

STEP = 0.05
"""Seconds between the control points of a trajectory."""
EASING = 0.7
"""Speeds change over about twice this many seconds."""
TURN_RATE = 0.8
"""The fastest steady turn, in rad/s."""
SHARPEST_BEND = math.radians(120)
"""A sharper corner is turned on the spot."""
_DEGREE = 5  # of the spline: an accelerometer sees its second derivative

# Size (m or rad) and frequency (Hz) of the sway in x, y, z, yaw, pitch and roll.
_WALKING = ((0.008, 0.85), (0.015, 0.8), (0.018, 1.7), (0.3, 0.13), (0.09, 0.19), (0.03, 0.8))
_ROLLING = ((0.0, 1.0), (0.0, 1.0), (0.0005, 1.9), (0.0, 1.0), (0.003, 1.3), (0.003, 0.9))


@dataclass(frozen=True)
class Rest:
    """Stand still."""

    seconds: float


@dataclass(frozen=True)
class Turn:
    """Turn on the spot, anticlockwise."""

    radians: float


@dataclass(frozen=True)
class Route:
    """A start, then places to go to, rests and turns.

    Attributes:
        steps: the first is the start. Without a `Rest` after it, the recording begins in motion.
        speed: in m/s, on average; it wanders by a fifth.
        handheld: carried by someone who sways and looks about; otherwise on wheels.
        laps: how often the steps are gone through. Rests before the first move are taken once.
        heading: at the start; None faces the first place.
        bend_radius: corners are rounded this much.
    """

    steps: tuple[Point | Rest | Turn, ...]
    speed: float = 0.8
    handheld: bool = False
    laps: int = 1
    heading: float | None = None
    bend_radius: float = 0.6

    def plan(self) -> Floats:
        """Rows of time, x, y and yaw, between which the base would move evenly if it had no mass."""
        start, *rest = self.steps
        if not isinstance(start, tuple):
            raise ValueError("a route starts with a place, such as (0, 0)")
        first_move = next((k for k, step in enumerate(rest) if not isinstance(step, Rest)), len(rest))
        steps = rest + [start, *rest[first_move:]] * (self.laps - 1)
        ahead = next((step for step in steps if isinstance(step, tuple)), start)
        rows = [(0.0, *start, _bearing(start, ahead) if self.heading is None else self.heading)]
        for step, after in zip(steps, [*steps[1:], None], strict=False):
            time, x, y, yaw = rows[-1]
            if isinstance(step, Rest):
                rows.append((time + step.seconds, x, y, yaw))
            elif isinstance(step, Turn):
                rows.append((time + abs(step.radians) / TURN_RATE, x, y, yaw + step.radians))
            elif math.dist((x, y), step) > 1e-6:
                rows += self._leg(rows[-1], step, after if isinstance(after, tuple) else step)
        return np.array(rows)

    def _leg(
        self, row: tuple[float, float, float, float], place: Point, after: Point
    ) -> list[tuple[float, float, float, float]]:
        """Face `place`, go there, and round the corner towards `after`."""
        time, x, y, yaw = row
        spin = math.remainder(_bearing((x, y), place) - yaw, math.tau)
        time, yaw = time + abs(spin) / TURN_RATE, yaw + spin
        rows = [(time, x, y, yaw)]

        length, onward = math.dist((x, y), place), math.dist(place, after)
        bend = math.remainder(_bearing(place, after) - yaw, math.tau)
        rounded = onward > 0 and 1e-6 < abs(bend) < SHARPEST_BEND
        cut = min(self.bend_radius * math.tan(abs(bend) / 2), length, onward / 2) if rounded else 0.0
        time, x, y = time + (length - cut) / self.speed, place[0] - cut * math.cos(yaw), place[1] - cut * math.sin(yaw)
        rows.append((time, x, y, yaw))
        if rounded:
            radius = cut / math.tan(bend / 2)  # negative in a right turn
            for turned in np.linspace(0.0, bend, 17)[1:].tolist():
                seconds = max(turned * radius / self.speed, abs(turned) / TURN_RATE)
                east, north = math.sin(yaw + turned) - math.sin(yaw), math.cos(yaw) - math.cos(yaw + turned)
                rows.append((time + seconds, x + radius * east, y + radius * north, yaw + turned))
        return rows


def _bearing(start: Point, end: Point) -> float:
    return math.atan2(end[1] - start[1], end[0] - start[0])


class Trajectory:
    """The base's pose from time 0 to `duration`, smooth enough for an IMU to be derived from it."""

    def __init__(self, states: Floats) -> None:
        """`states` are control points of x, y, z, yaw, pitch and roll, `STEP` apart; two at least."""
        self.duration = STEP * (len(states) - 1)
        padded = np.pad(states, ((_DEGREE, _DEGREE), (0, 0)), "reflect", reflect_type="odd")
        knots = STEP * (np.arange(len(padded) + _DEGREE + 1) - _DEGREE - (_DEGREE + 1) / 2)
        self._spline = BSpline(knots, padded, _DEGREE)

    @classmethod
    def still(cls, map_from_base: Pose) -> Trajectory:
        """Standing at one pose."""
        state = np.r_[map_from_base[:3, 3], Rotation.from_matrix(map_from_base[:3, :3]).as_euler("ZYX")]
        return cls(np.tile(state, (round(1 / STEP), 1)))

    @classmethod
    def along(cls, route: Route, building: Building, rng: np.random.Generator) -> Trajectory:
        """Going along a route on the building's floor. `rng` varies the pace and the sway."""
        plan = route.plan()
        clock = STEP * np.arange(max(round(plan[-1, 0] / STEP), 1) + 1)
        moving = np.r_[np.abs(np.diff(plan[:, 1:], axis=0)).sum(1) > 0, False]
        moving = moving[np.searchsorted(plan[:, 0], np.minimum(clock, plan[-1, 0] - 1e-9), "right") - 1]

        # The pace wanders, but each stretch between two rests takes the time that was planned for it.
        pace = 1.0 + moving * _wave(clock, 0.2, 0.09, rng)
        stretch = np.cumsum(np.r_[False, np.diff(moving)])
        pace /= (np.bincount(stretch, pace) / np.bincount(stretch))[stretch]
        progress = STEP * (np.cumsum(pace) - pace)
        x, y, yaw = (np.interp(progress, plan[:, 0], column) for column in plan[:, 1:].T)

        slope = (building.floor_height(x + 0.2) - building.floor_height(x - 0.2)) / 0.4
        pitch, roll = -np.arctan(slope * np.cos(yaw)), -np.arctan(slope * np.sin(yaw))
        states = np.column_stack([_eased(column) for column in (x, y, building.floor_height(x), yaw, pitch, roll)])
        sway = np.column_stack([_wave(clock, *wave, rng) for wave in (_WALKING if route.handheld else _ROLLING)])
        return cls(states + _eased(moving.astype(float))[:, None] * sway)

    def poses(self, times: Floats) -> Floats:
        """(N, 4, 4) `map_from_base` at these times."""
        states = self._spline(times)
        poses = np.tile(np.eye(4), (len(states), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_euler("ZYX", states[:, 3:]).as_matrix(), states[:, :3]
        return poses


def _wave(clock: Floats, size: float, frequency: float, rng: np.random.Generator) -> Floats:
    """Two tones that never fall into step, together at most `size`."""
    phases = math.tau * (frequency * np.outer(clock, (0.8, 1.27)) + rng.random(2))
    return size * np.sin(phases) @ np.array([0.6, 0.4])


def _eased(values: Floats) -> Floats:
    reach = round(EASING / STEP)
    window = np.hanning(2 * reach + 1)
    return np.convolve(np.pad(values, reach, "reflect", reflect_type="odd"), window / window.sum(), "valid")
