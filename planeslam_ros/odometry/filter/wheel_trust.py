"""The part of `ConsistencyMonitor` that holds the wheels against the range sensor.

Either may be the one that is wrong: what rides with a laser makes it see a base that drives as standing. So it takes
metres of contradiction to set wheels aside, and those that roll at the right scale still serve where the range sensor
is blind.
"""

import math
from collections import deque

from planeslam_ros.errors import Notices
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.filter.evidence import MIN_TRAVEL, SMALL_SHARE, SeenStep, Stretch
from planeslam_ros.odometry.filter.state import POSITION, ROTATION, WHEEL_SCALE

MAX_SCORE = 3.0  # stretches of contradiction, net of agreement, that fail the wheels; as many of agreement clear them
EXCESS_WEIGHT = 0.5  # of a stretch in which they claim more than is seen, which may be the range sensor's fault
FAILING_NOISE_SCALE = 4.0  # after three diverged frames; a sample that is stamped late causes two
KEPT_SCALES = 2  # from the ends of the latest sound stretches; a fault may have begun unnoticed in the last
MAX_SCALE_DRIFT = 0.002  # from such a scale, which does no harm: 6 cm in a corridor of 30 m
_SCALE = slice(WHEEL_SCALE, WHEEL_SCALE + 1)


class Score:
    """Rises with each stretch that contradicts the wheels, and falls with each that agrees.

    Attributes:
        failed: true from when the value reaches `MAX_SCORE` until it is back at zero.
    """

    def __init__(self) -> None:
        self.value = 0.0
        self.failed = False

    def count(self, stretch: Stretch) -> None:
        """Take a complete stretch."""
        if stretch.agrees:
            self.value = max(self.value - 1, 0.0)
        elif stretch.contradicts:
            weight = EXCESS_WEIGHT if stretch.claims_more else 1.0
            self.value = min(self.value + weight, MAX_SCORE)
        if self.value in (0.0, MAX_SCORE):
            self.failed = self.value == MAX_SCORE


class WheelTrust:
    """Sets aside wheels that slip, are lifted or frozen, or have the wrong sign or scale, until they agree again."""

    def __init__(self, filter_: Eskf, notices: Notices) -> None:
        self._filter = filter_
        self._notices = notices
        self._travelled = Stretch(POSITION)
        self._turned = Stretch(ROTATION)
        self._travel = Score()
        self._turns = Score()
        self._calibration = Score()  # of the stretches in which both moved, so it fails for a wrong sign or scale
        self._agreements = 0
        self._contradicted = False  # by the latest stretch of travel, or already by the present one
        self._frozen = False  # they stood while the base moved, and have not rolled since
        self._needed = False
        self._sound_scales = deque([self._scale()], KEPT_SCALES)

    @property
    def usable(self) -> bool:
        """False while they are set aside, unless nothing else measures the travel."""
        return not self._set_aside or self._needed

    @property
    def disputed(self) -> bool:
        """Whether they are not usable, or the range sensor contradicts their travel just now."""
        return (self._set_aside or self._contradicted) and not self._needed

    def are_failing(self, noise_scale: float) -> bool:
        """Whether their travel is contradicted, and the process noise or whole stretches bear that out."""
        borne_out = noise_scale > FAILING_NOISE_SCALE or self._frozen or self._calibration.value > 1
        return self._contradicted and borne_out

    def check(self, delta: Floats, variances: Floats, step: SeenStep, beside_gyro: bool) -> None:
        """Take a step, and the wheel delta over it as (6,) with its variances. Beside a gyro their turn is not used."""
        self._check_travel(delta[POSITION], max(variances[POSITION].tolist()), step)
        if self._turns.failed or not beside_gyro:
            self._check_turn(delta[ROTATION], max(variances[ROTATION].tolist()), step)
        self._needed = step.misses(delta[POSITION]) and not (self._frozen or self._calibration.failed)
        if (self._contradicted or self._travel.value) and not self._needed:
            self._restore_scale()

    @property
    def _set_aside(self) -> bool:
        return self._travel.failed or self._turns.failed

    def _check_travel(self, travel: Floats, variance: float, step: SeenStep) -> None:
        stretch = self._travelled
        stretch.add(travel, step, variance)
        if math.hypot(*travel.tolist()) > MIN_TRAVEL:
            self._frozen = False
        if not stretch.is_complete:
            self._contradicted = self._contradicted or stretch.contradicts
            return
        self._travelled = Stretch(POSITION)
        self._contradicted = stretch.contradicts
        claimed, seen = stretch.lengths
        if claimed < SMALL_SHARE * seen:
            self._frozen = True
            self._count(self._travel, stretch, "they stand while the base moves")
        elif seen < SMALL_SHARE * claimed:
            self._count(self._travel, stretch, "they roll while the base stands")
        else:
            if not (stretch.claims_more and self._agreements >= MAX_SCORE):  # a scale that was right stays so
                self._calibration.count(stretch)
            self._count(self._travel, stretch, "their travel has the wrong length or direction")
        if stretch.agrees:
            self._agreements += 1
        if not self._travel.value:
            self._sound_scales.append(self._scale())

    def _check_turn(self, turn: Floats, variance: float, step: SeenStep) -> None:
        stretch = self._turned
        stretch.add(turn, step, variance)
        if stretch.is_complete:
            self._turned = Stretch(ROTATION)
            self._count(self._turns, stretch, "their turns have the wrong angle or direction")

    def _count(self, score: Score, stretch: Stretch, fault: str) -> None:
        was_set_aside = self._set_aside
        score.count(stretch)
        if self._set_aside and not was_set_aside:
            self._notices.warn(
                "wheels failed",
                f"the wheels are set aside until they agree with the range sensor: {fault}; check their driver and "
                "the sensor's mount, or raise wheels.distance_noise and wheels.turn_noise to keep them",
            )

    def _restore_scale(self) -> None:
        """Undo what a fault has taught the filter, which would else lengthen or shorten the next corridor."""
        scale, variance = self._sound_scales[0]
        if abs(self._filter.state[WHEEL_SCALE] - scale[0]) > MAX_SCALE_DRIFT:
            self._filter.initialise(_SCALE, scale, variance)

    def _scale(self) -> tuple[Floats, Floats]:
        """The filter's estimate and its variance."""
        return self._filter.state[_SCALE].copy(), self._filter.covariance[_SCALE, _SCALE].copy()
