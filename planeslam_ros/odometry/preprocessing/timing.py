"""Finds when a spinning sensor's beams were really measured, and gives its observations those times."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.firing import TIMINGS, Timing
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.matching.deskew import point_speed
from planeslam_ros.odometry.matching.icp import Registration
from planeslam_ros.odometry.outputs import Estimate
from planeslam_ros.odometry.preprocessing.sweep_pairs import SweepPair, TrackedSweep
from planeslam_ros.odometry.preprocessing.votes import Votes

PAIR_SECONDS = 0.5  # between the sweeps of a pair: long enough for the velocity to change, and the views still overlap
MAX_GAP_SECONDS = 0.3  # between two sweeps; over a longer gap their poses do not tell the velocity
MIN_POINTS = 40  # in a sweep; how well fewer fit is chance
DIRECTIONS = (-1.0, 0.0, 1.0)  # of time through the listed beams
MIDDLES = (-1.0, -0.5, 0.0, 0.5, 1.0)  # sweeps after the stamp; the whole ones take the votes for an aid's wrong clock
FIT_NOISE = 0.3  # of the count of fitting points, over the root of all: the most that real, sound lasers show
FIT_LEAD = 2.0  # in those units, by which a direction must lead; it takes about the first half metre of a drive
COST_NOISE = 0.3  # of the logarithm of 1 + chi2; a third more is chance
COST_LEAD = 4.0  # in those units, by which a place of the stamp must lead: three or four clear pairs
MIN_BEND = 0.004  # m; a pair that is bent less shows nothing under the range noise
# The least bend that is tried rises with each pair and sinks with time. So a few dozen pairs are tried at the start,
# then only those that could show more than the ones before, and one in some hundred frames.
BEND_GROWTH = 1.07  # factor at each pair
BEND_DECAY = 0.9995  # factor at each frame
DESCRIPTIONS = {
    "none": "all beams taken at the stamp, as from a simulator or after deskewing",
    "forwards-from-stamp": "the beams measured in their listed order, beginning at the stamp",
    "forwards-to-stamp": "the beams measured in their listed order, ending at the stamp",
    "backwards-from-stamp": "the beams listed against time, beginning at the stamp",
    "backwards-to-stamp": "the beams listed against time, ending at the stamp",
}


def retimed(observation: Observation, timing: Timing) -> Observation:
    """The observation under another timing. A scan keeps its stamp, and a lidar's sweep is stamped at its middle."""
    if observation.firing is None or observation.firing.timing == timing:
        return observation
    firing = replace(observation.firing, timing=timing)
    stamp = observation.stamp if observation.sensor == "laser" else firing.middle
    times = firing.times(timing.direction) + np.float32(firing.middle - stamp)
    return replace(observation, stamp=stamp, times=times, firing=firing)


class BeamTiming:
    """One sensor's timing. The driver's claim stands until pairs of sweeps outvote it; a setting always stands."""

    def __init__(self, setting: str, history: MotionHistory, notices: Notices) -> None:
        self._setting = setting
        self._history = history
        self._notices = notices
        self._found: Timing | None = None
        self._sweeps: deque[TrackedSweep] = deque()
        self._directions = Votes(DIRECTIONS, FIT_NOISE, FIT_LEAD)
        self._middles = Votes(MIDDLES, COST_NOISE, COST_LEAD)
        self._least_bend = MIN_BEND
        self._confirmed_direction: float | None = None
        self._has_confirmed_middle = False

    def apply(self, observation: Observation) -> Observation:
        """The observation with the times that are believed."""
        timing = self._found if self._setting == "auto" else TIMINGS.get(self._setting)
        return observation if timing is None else retimed(observation, timing)

    def learn(self, observation: Observation, estimate: Estimate) -> bool:
        """Take an observation that has been tracked. Returns whether later ones get another timing."""
        if not self._has_question:
            self._sweeps.clear()
            return False
        pair = self._add(observation, estimate)
        self._least_bend = max(self._least_bend * BEND_DECAY, MIN_BEND)
        if pair is None or pair.bend < self._least_bend:
            return False
        self._vote(pair)
        believed = self._found or pair.late.firing.timing
        self._least_bend *= BEND_GROWTH
        if self._directions.confirm(believed.direction):
            self._confirmed_direction = min(DIRECTIONS, key=lambda direction: abs(direction - believed.direction))
        self._has_confirmed_middle = self._middles.confirm(believed.middle)
        if (found := self._elect(believed)) is not None:
            self._found = found
            self._tell(observation, found)
        return found is not None and self._setting == "auto"

    def forget_sweeps(self) -> None:
        """The poses start afresh. The votes stay."""
        self._sweeps.clear()

    @property
    def _has_question(self) -> bool:
        """Whether votes can still tell anything. The stamp's end needs an aid, and a sweep that takes time."""
        if self._confirmed_direction is None:
            return True
        has_aid = len(self._history.imu) > 0 or len(self._history.wheels) > 0
        return has_aid and self._confirmed_direction != 0 and not self._has_confirmed_middle

    def _add(self, observation: Observation, estimate: Estimate) -> SweepPair | None:
        """The pair that ends at the sweep before this one, whose twist is now known from both its neighbours."""
        firing, sweeps = observation.firing, self._sweeps
        if firing is None or len(observation.points) < MIN_POINTS:
            return None
        if sweeps and not 0 < firing.stamp - sweeps[-1].firing.stamp < MAX_GAP_SECONDS:
            sweeps.clear()
        to_middle = pose.from_vector(estimate.twist * (firing.middle - estimate.stamp))
        world_from_base = estimate.filter_pose.world_from_base.dot(to_middle)
        sweeps.append(TrackedSweep(observation, firing, world_from_base, estimate.twist, math.inf))
        if len(sweeps) < 3:
            return None
        late = sweeps[-2]
        before, after = (late.twist_towards(neighbour) for neighbour in (sweeps[-3], sweeps[-1]))
        sweeps[-2] = replace(late, twist=(before + after) / 2, twist_error=point_speed(after - before))
        if late.firing.stamp - sweeps[1].firing.stamp < PAIR_SECONDS:
            return None
        sweeps.popleft()
        return SweepPair(sweeps[0], sweeps[-2])

    def _vote(self, pair: SweepPair) -> None:
        direction = self._confirmed_direction
        best = self._vote_on_direction(pair) if direction is None else pair.register(direction)
        chi2 = np.array([pair.aid_chi2(best, middle, self._history) for middle in MIDDLES])
        if np.isfinite(chi2).all():
            self._middles.add(-np.log1p(chi2.clip(0.0)))

    def _vote_on_direction(self, pair: SweepPair) -> Registration:
        """Returns the registration that fits best."""
        registrations = [pair.register(direction) for direction in DIRECTIONS]
        fits = np.array([r.inlier_weights.sum() / math.sqrt(max(len(r.sampled), 1)) for r in registrations])
        self._directions.add(fits)
        return registrations[int(fits.argmax())]

    def _elect(self, believed: Timing) -> Timing | None:
        """The timing that the votes prefer, if it is another."""
        direction = self._directions.winner(believed.direction)
        middle = self._middles.winner(believed.middle)
        moves_stamp = middle is not None and abs(middle) == 0.5
        if direction == 0:
            return TIMINGS["none"]
        if direction is None and not (moves_stamp and round(believed.direction)):
            return None
        side = middle if middle is not None and moves_stamp else believed.middle
        return Timing(round(believed.direction) if direction is None else direction, -0.5 if side < 0 else 0.5)

    def _tell(self, observation: Observation, found: Timing) -> None:
        name = next(name for name, timing in TIMINGS.items() if timing == found)
        setting = f"{observation.sensor}.timing"
        remedy = f"which is used from here on; {setting}={name} uses it from the start"
        if self._setting != "auto":
            remedy = f"but {setting} is {self._setting}; try {name}"
        self._notices.revise(setting, f"the {observation.sensor}'s sweeps fit best with {DESCRIPTIONS[name]}, {remedy}")
