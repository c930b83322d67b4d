"""When each measurement of a recording is due."""

from typing import Any, NamedTuple

MAX_PAUSE_SECONDS = 10.0  # of a recording without any measurement that are still played out
MAX_TRAILING_SECONDS = 1.0  # by which a stamp may trail the others' and still be on their clock
MAX_BEHIND_SECONDS = 0.1  # behind, at which the player gives the time up: catching up would flood the nodes


class Cue(NamedTuple):
    """A measurement that is ready to be played, as pairs of a publisher and a message. `position` is on a Timeline."""

    position: float
    stamp: float
    is_frame: bool
    messages: list[tuple[Any, Any]]


class Timeline:
    """Follows the stamps, though they jump, and though each sensor keeps a clock of its own."""

    def __init__(self) -> None:
        self._offsets: dict[object, float] = {}
        self._position = 0.0

    def place(self, sensor: object, stamp: float) -> float:
        """The position of the next measurement, in seconds of the recording from the first. It never falls."""
        offset = self._offsets.get(sensor, next(iter(self._offsets.values()), -stamp))
        if not -MAX_TRAILING_SECONDS < stamp + offset - self._position < MAX_PAUSE_SECONDS:
            agreeing = (
                other for other in self._offsets.values() if abs(stamp + other - self._position) < MAX_TRAILING_SECONDS
            )
            offset = next(agreeing, self._position - stamp)
        self._offsets[sensor] = offset
        self._position = max(self._position, stamp + offset)
        return self._position

    def time_by(self, sensor: object) -> float:
        """The latest position on this sensor's clock. It goes back only when that clock jumps."""
        return self._position - self._offsets[sensor]


class Pace:
    """Lays a Timeline on a steady clock."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._began: float | None = None

    def delay(self, position: float, now: float) -> float:
        """Seconds from `now` until this position is due."""
        elapsed = position / self._speed
        if self._began is None or now > self._began + elapsed + MAX_BEHIND_SECONDS:
            self._began = now - elapsed
        return max(self._began + elapsed - now, 0.0)
