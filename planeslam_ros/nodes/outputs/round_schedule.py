"""When the maps are drawn. Each round reads the tiles round the robot anew, so fewer rounds cost less."""

import math

MIN_ROUND_SECONDS = 1.0  # between two rounds
STILL_SECONDS = 1.0  # without a change after which the map counts as still: longer than between a walk's keyframes
WATCHED_SECONDS = 2.0  # between two rounds while the map grows, in which a robot drives less than its sensor sees
UNWATCHED_SECONDS = 5.0  # the same if nobody subscribes: slam_toolbox's own interval
IDLE_FACTOR = 6.0  # times the CPU time of a round that pass before the next


class RoundSchedule:
    """A map that grows is drawn now and then, and one that has become still at once."""

    def __init__(self) -> None:
        self._state: object = None
        self._changed_at = self._drawn_at = -math.inf
        self._cpu_seconds = 0.0

    def is_due(self, now: float, state: object, is_watched: bool) -> bool:
        """`state` is another object whenever the map has changed."""
        if state is not self._state:
            self._state, self._changed_at = state, now
        if now - self._changed_at >= STILL_SECONDS:
            interval = MIN_ROUND_SECONDS
        else:
            interval = WATCHED_SECONDS if is_watched else UNWATCHED_SECONDS
        return now - self._drawn_at >= max(interval, IDLE_FACTOR * self._cpu_seconds)

    def note_round(self, now: float, cpu_seconds: float) -> None:
        """A round has ended, and took this long."""
        self._drawn_at, self._cpu_seconds = now, cpu_seconds
