"""The order of arrival, mended for an aid whose messages were logged by its own wrong clock."""

import math
from collections import deque
from collections.abc import Iterator

from planeslam_ros.sensors.measurements import ImuSample, Measurement, RangeMeasurement, WheelSample
from planeslam_ros.settings import Settings

MAX_HELD_SECONDS = 7.0
"""Of frames that wait for an aid: more than calibration's search reaches, and less than odometry remembers."""
MAX_HELD_FRAMES = 500
"""Should the frames' stamps stand still."""


def in_step(measurements: Iterator[Measurement], settings: Settings) -> Iterator[Measurement]:
    """Each frame after the samples that their time offset puts before it. Odometry itself waits only a moment."""
    offsets = {ImuSample: settings.imu.time_offset, WheelSample: settings.wheels.time_offset}
    reached: dict[type, float] = {}
    held: deque[RangeMeasurement] = deque()
    for measurement in measurements:
        if isinstance(measurement, ImuSample | WheelSample):
            if offset := offsets[type(measurement)]:
                reached[type(measurement)] = measurement.stamp + offset
            yield measurement
        else:
            held.append(measurement)
        while held and not _waits(held, min(reached.values(), default=math.inf)):
            yield held.popleft()
    yield from held


def _waits(held: deque[RangeMeasurement], reached: float) -> bool:
    if not 0 < held[0].stamp - reached < MAX_HELD_SECONDS:
        return False
    return len(held) < MAX_HELD_FRAMES and abs(held[-1].stamp - held[0].stamp) < MAX_HELD_SECONDS
