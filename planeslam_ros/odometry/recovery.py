"""Finding the pose again when a registration seems lost: wheels slip or lag, and frames go missing."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.odometry.registration import Registration

LOST, FOUND, STRAY = 0.75, 0.9, 0.25  # shares of the usual overlap
FIRST_OVERLAP = 0.7
BETTER = 1.25  # by this factor another start must beat the first
LEAST_TURN, FASTEST_TURN = 0.5, 1.0  # rad, and rad/s more for the time since the last frame
WILD_TURN = 0.3  # a radian beyond that costs this share of the overlap, for a corridor also fits the wrong way round
LEAST_SHIFT, WILD_SHIFT = 0.15, 2.0  # m from an aided prediction, and the cost of each metre more
TURN_STEP = 0.2  # rad, about as wide as ICP's basin
SHIFTS = np.concatenate([size * np.eye(3)[:axes] for size, axes in ((0.7, 3), (-0.7, 3), (1.4, 2), (-1.4, 2))])  # m


class Recovery:
    """Knows how well frames usually fit, and searches when one does not."""

    def __init__(self) -> None:
        self._usual = FIRST_OVERLAP
        self._strayed = False
        self._last: tuple[Pose, float] | None = None  # where and when a frame last fitted

    def seems_lost(self, found: Registration) -> bool:
        """Whether a search is called for."""
        return found.overlap < LOST * self._usual

    def search(
        self,
        first: Registration,
        again: Callable[[Pose], Registration],
        starts: list[Pose],
        stamp: float,
        wide: bool,
        aided: bool,
    ) -> Pose | None:
        """A pose that fits clearly better than the first registration's, if there is one.

        The search begins at `starts`, of which the prediction is the last, and at the last pose that fitted. A `wide`
        view goes on to other headings and places; a narrow one would fit in too many wrong ones. An `aided`
        prediction may miss a turn but hardly a place: a poor fit there is more likely a room just entered.
        """
        last, since = self._last or (starts[-1], stamp)
        pivot = pose.make(last[:3, :3], starts[-1][:3, 3]) if aided else last
        best, score = first, BETTER * first.overlap

        def everywhere() -> Iterator[Pose]:
            yield from (*starts, last)
            if wide:
                for steps in range(1, int(math.pi / TURN_STEP) + 1):
                    yield from (pivot @ pose.planar(0.0, 0.0, side * steps * TURN_STEP) for side in (1, -1))
                centre = best.pose
                yield from (centre @ pose.make(np.eye(3), shift) for shift in SHIFTS)

        for start in everywhere():
            found = again(start)
            shift, turn = np.linalg.norm(
                pose.difference(found.pose, starts[-1] if aided else last).reshape(2, 3), axis=1
            )
            wildness = WILD_TURN * max(turn - LEAST_TURN - (0.0 if aided else FASTEST_TURN * (stamp - since)), 0.0)
            fit = found.overlap / (1 + wildness + aided * WILD_SHIFT * max(shift - LEAST_SHIFT, 0.0))
            if fit > score:
                best, score = found, fit
                if fit > FOUND * self._usual:
                    break
        return None if best is first else best.pose

    def is_stray(self, found: Registration, stamp: float) -> bool:
        """Whether this frame is to be ignored: one that fits nowhere is, but a second shows a new place."""
        self._strayed = found.overlap < STRAY * self._usual and not self._strayed
        if not self._strayed:
            self._usual += (found.overlap - self._usual) / 4
            self._last = found.pose, stamp
        return self._strayed
