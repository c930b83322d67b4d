"""What the range sensors together leave free, and a warning when they have been blind for too long."""

import math
from collections import deque
from collections.abc import Hashable

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.odometry.outputs import UNCERTAIN_SIGMA, Degeneracy, Estimate, FilterPose

MAX_UNAIDED_SECONDS = 3.0  # blind and without an aid; a guess at the speed is good for about that long
MIN_SIGHTED_SECONDS = 1.0  # that end a blind stretch; a glimpse of something does not
RECENT_SECONDS = 0.25  # for which one sensor's view holds the base while another's is tracked: a slow period
UNCERTAIN_ANGLE = 0.052  # rad; it misplaces a door 10 m on by as much as an uncertain position does
TURN_SECONDS = 3.0  # within which that much uncertainty is no ordinary drift
HELD_SINE = 0.3  # of the angle between one sensor's free axis and all of another's, beyond which the other holds it


class RigDegeneracy:
    """A direction is free only if the latest view of every running range sensor leaves it free."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, tuple[float, Degeneracy]] = {}

    def add(self, source: Hashable, stamp: float, free: Degeneracy) -> Degeneracy:
        """Take what one sensor's view leaves free, and return what the rig does."""
        self._latest[source] = stamp, free
        for other_stamp, other in self._latest.values():
            if other is not self._latest[source][1] and stamp - other_stamp < RECENT_SECONDS:
                translations = _shared_axes(free.translations, other.translations)
                weakest_axis = translations[0] if len(translations) else free.weakest_axis
                free = Degeneracy(translations, _shared_axes(free.rotations, other.rotations), weakest_axis)
        return free


def _shared_axes(axes: Floats, others: Floats) -> Floats:
    """The directions among these orthonormal rows that also lie among the others, by their principal angles."""
    if not len(axes) or not len(others):
        return axes[:0]
    combinations, cosines, _ = np.linalg.svd(axes @ others.T, full_matrices=False)
    shared: Floats = combinations.T[1 - cosines**2 < HELD_SINE**2] @ axes
    return shared


class BlindnessMonitor:
    """Follows the blind stretches of one session: those in which some translation is free."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._previous: FilterPose | None = None
        self._start: FilterPose | None = None
        self._blind_at = self._guessing_since = -math.inf
        self._warned = False
        self._recent: deque[FilterPose] = deque()

    def check(self, estimate: Estimate) -> None:
        """Take the next estimate."""
        now = estimate.filter_pose
        blind = len(estimate.degeneracy.translations) > 0
        if self._previous is None or estimate.filled_by or not blind:
            self._guessing_since = now.stamp
        if blind and self._previous is not None:
            self._start = self._start or self._previous
            self._blind_at = now.stamp
            self._check_duration(now)
            self._check_growth(self._start, now, estimate.aid)
        elif now.stamp - self._blind_at > MIN_SIGHTED_SECONDS:
            self._start = None
            self._warned = False
        self._check_heading(estimate)
        self._previous = now

    def _check_duration(self, now: FilterPose) -> None:
        if now.stamp - self._guessing_since > MAX_UNAIDED_SECONDS:
            self._guessing_since = now.stamp
            self._notices.warn(
                "blind",
                f"for over {MAX_UNAIDED_SECONDS:g} s the range sensor could not see motion along some direction, and no"
                " IMU or wheels helped: distances there are guessed. Add an IMU or wheel odometry",
            )

    def _check_heading(self, estimate: Estimate) -> None:
        """An unaided turn can go wrong in a blind moment, with no rotation wholly free. A keyframe makes it last."""
        now, recent = estimate.filter_pose, self._recent
        if self._previous is None:  # the first pose is exact by definition, so the second's own error would seem added
            return
        recent.append(now)
        while now.stamp - recent[0].stamp > TURN_SECONDS:
            recent.popleft()
        if estimate.keyframe is None or estimate.aid or now.stamp - self._blind_at > MIN_SIGHTED_SECONDS:
            return
        if np.linalg.eigvalsh(now.covariance_since(recent[0])[3:, 3:])[-1] > UNCERTAIN_ANGLE**2:
            self._recent = deque([now])
            self._notices.warn(
                "uncertain heading",
                "the orientation is uncertain: the range sensor saw too little to follow a turn, which added over"
                f" {math.degrees(UNCERTAIN_ANGLE):.0f} degrees of standard deviation; turn more slowly before bare"
                " walls, or add an IMU",
            )

    def _check_growth(self, start: FilterPose, now: FilterPose, aid: str) -> None:
        if self._warned or pose.position_sigma(now.covariance_since(start)) <= UNCERTAIN_SIGMA:
            return
        self._warned = True
        remedy = "keep something in sight that faces that way" + ("" if "wheels" in aid else ", or add wheel odometry")
        self._notices.warn(
            "uncertain",
            f"the position is uncertain: the range sensor could not see motion along some direction for"
            f" {now.stamp - start.stamp:.1f} s, which added over {UNCERTAIN_SIGMA:g} m of standard deviation; {remedy}",
        )
