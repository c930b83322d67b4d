"""A depth camera's infrared, grey or colour messages: which one goes with a depth image."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any

from planeslam_ros.sensors.images import picture_pixels
from planeslam_ros.sensors.measurements import MAX_PICTURE_LEAD, MIN_PICTURE_PERIOD, Picture
from planeslam_ros.sensors.messages import stamp_of

QUEUE = 8  # messages that may come ahead of their depth: a quarter of a second at 30 Hz


class PictureQueue:
    """Keeps the latest messages, and decodes only those that are used."""

    def __init__(self) -> None:
        self._waiting: deque[Any] = deque(maxlen=QUEUE)
        self._last_taken = -math.inf

    def extend(self, messages: Iterable[Any]) -> None:
        """Take Image or CompressedImage messages."""
        self._waiting.extend(messages)

    def take(self, stamp: float) -> Picture | None:
        """The waiting one that is nearest to a depth image's stamp. None is ever waited for.

        One that is far ahead is given only when the queue is full of such, so that the front end can tell of that.
        """
        due = [message for message in self._waiting if stamp_of(message) <= stamp + MAX_PICTURE_LEAD]
        due = due or ([self._waiting[0]] if len(self._waiting) == QUEUE else [])
        if not due:
            return None
        nearest = min(due, key=lambda message: abs(stamp_of(message) - stamp))
        later = [message for message in self._waiting if stamp_of(message) > stamp_of(nearest)]
        self._waiting = deque(later, QUEUE)
        if abs(stamp_of(nearest) - self._last_taken) < MIN_PICTURE_PERIOD:
            return None
        self._last_taken = stamp_of(nearest)
        return Picture(stamp_of(nearest), picture_pixels(nearest))
