"""The evidence for and against an aid: its motion beside the range sensor's own, over stretches of the way.

An innovation shows one frame, and only of an aid that is in use. A stretch also shows a slow fault, and that an aid
which was set aside has become sound again.
"""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.small_matrices import add_block, block, eigh, inverse
from planeslam_ros.odometry.filter.state import POSE, POSITION, ROTATION

FIRM_SIGMA = 0.025  # m or rad, of a step along a firmly held direction: a dozen points face it, and not just a post
MIN_INFORMATION = 1e-2 * np.eye(6)  # 1/m^2 and 1/rad^2; it stands in along a free direction, to give an inverse
MIN_TRAVEL = 0.001  # m between two frames; a slow base rolls more, and frozen wheels nothing
STRETCH = 0.5  # m or rad; long enough that the lag of a stamp and the noise of two poses are a small share of it
STRETCH_CHI2 = 16.0  # the 99.9% quantile for 3 degrees of freedom
SMALL_SHARE = 0.25  # of a stretch; a smaller motion counts as none, and a smaller difference as agreement
GYRO_SIGMA = 0.025  # rad over a stretch, by the bias and the scale of a sound gyro, and by the range sensor's noise
MAX_GYRO_SECONDS = 3.0  # of a stretch; over a longer one the bias would outweigh the turn


@dataclass(frozen=True, eq=False)
class SeenStep:
    """The base's step from one frame to the next, by the range sensor alone, in fixed axes.

    Attributes:
        rotation: the base's at the start.
        motion: (6,) translation and rotation.
        held: the 6x6 projection onto the directions that both frames hold firmly. Along the others `motion` is void.
    """

    rotation: Floats
    motion: Floats
    held: Floats

    @classmethod
    def between(cls, start: Pose, start_information: Floats, end: Pose, end_information: Floats) -> "SeenStep":
        """From two registered poses."""
        held = _firmly_held(start_information + MIN_INFORMATION, end_information + MIN_INFORMATION)
        return cls(start[:3, :3], pose.difference(end, start), held)

    def misses(self, travel: Floats) -> bool:
        """Whether most of this travel, in the base's frame, would go unseen; for none, most of a step forward."""
        if math.hypot(*travel.tolist()) < MIN_TRAVEL:
            travel = np.eye(3)[0]
        seen = self.held[POSITION, POSITION].dot(self.rotation.dot(travel))
        return bool(2 * seen.dot(seen) <= travel.dot(travel))


@kernel
def _firmly_held(start_information: Floats, end_information: Floats) -> Floats:
    covariance, held = inverse(start_information), np.zeros((6, 6))
    add_block(covariance, POSE, POSE, 1.0, inverse(end_information))
    for part in (POSITION, ROTATION):
        variances, axes = eigh(block(covariance, part, part))
        for k in range(3):
            if variances[k] < FIRM_SIGMA**2:
                for a in range(3):
                    for b in range(3):
                        held[part.start + a, part.start + b] += axes[a, k] * axes[b, k]
    return held


class Stretch:
    """Sums of the translation or of the rotation, as an aid claims it and as the range sensor sees it.

    Attributes:
        lengths: of the claimed and of the seen motion.
    """

    def __init__(self, part: slice, variance: float = 0.0) -> None:
        self._part = part
        self._variance = variance
        self._claimed = np.zeros(3)
        self._seen = np.zeros(3)
        self.lengths = 0.0, 0.0

    def add(self, claimed: Floats, step: SeenStep, variance: float = 0.0) -> None:
        """Take a step, and the aid's (3,) claim of it in the base's frame. Only the held directions count."""
        held = step.held[self._part, self._part]
        self._claimed += held.dot(step.rotation.dot(claimed))
        self._seen += held.dot(step.motion[self._part])
        self._variance += variance
        self.lengths = math.hypot(*self._claimed.tolist()), math.hypot(*self._seen.tolist())

    @property
    def is_complete(self) -> bool:
        """Whether it is long enough for a verdict."""
        return max(self.lengths) > STRETCH

    @property
    def contradicts(self) -> bool:
        """Whether the difference is more than the aid's noise explains."""
        return self._difference**2 > STRETCH_CHI2 * self._variance

    @property
    def agrees(self) -> bool:
        """Whether the difference is small too. After a long way the noise would explain any."""
        return not self.contradicts and self._difference < SMALL_SHARE * max(self.lengths)

    @property
    def claims_more(self) -> bool:
        """Whether the aid claims notably more motion than is seen."""
        claimed, seen = self.lengths
        return seen < (1 - SMALL_SHARE) * claimed

    @property
    def _difference(self) -> float:
        return math.dist(self._claimed.tolist(), self._seen.tolist())


class GyroEvidence:
    """How far a gyro has turned with the range sensor.

    Attributes:
        agreed_angle: radians since it last disagreed.
    """

    def __init__(self) -> None:
        self.agreed_angle = 0.0
        self._stretch = Stretch(ROTATION, GYRO_SIGMA**2)
        self._seconds = 0.0

    def add(self, turn: Floats, seconds: float, step: SeenStep) -> None:
        """Take a step, and the gyro's rotation vector over it."""
        stretch = self._stretch
        stretch.add(turn, step)
        self._seconds += seconds
        if stretch.is_complete:
            self.agreed_angle = self.agreed_angle + max(stretch.lengths) if stretch.agrees else 0.0
        if stretch.is_complete or self._seconds > MAX_GYRO_SECONDS:
            self._stretch = Stretch(ROTATION, GYRO_SIGMA**2)
            self._seconds = 0.0
