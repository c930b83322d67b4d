"""Where else to start a registration that seems lost: wheels slip or lag, and frames go missing."""

import math
from collections.abc import Iterator

import numpy as np

from planeslam_ros.frontend.observation import Sensor
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose

TURN_STEP = 0.15  # rad, about as wide as ICP's basin
LEAST_TURN, FASTEST_TURN = 0.5, 1.0  # rad, and rad/s more for the time since the last frame
SHIFT = 0.7  # m


def other_starts(
    sensor: Sensor, predicted: Pose, previous: Pose, guessed: Pose | None, seconds: float
) -> Iterator[Pose]:
    """Poses to try, the likeliest first."""
    if guessed is not None:
        yield guessed
    yield predicted
    yield previous
    if sensor == "depth":  # a narrow view fits in too many wrong places, and range flow has covered the turns
        return
    for steps in range(1, 1 + int(min(LEAST_TURN + FASTEST_TURN * seconds, math.pi) / TURN_STEP)):
        for side in (1, -1):
            yield pose.make((previous @ pose.planar(0.0, 0.0, side * steps * TURN_STEP))[:3, :3], predicted[:3, 3])
    for angle in np.arange(4) * math.pi / 2:
        yield previous @ pose.planar(SHIFT * math.cos(angle), SHIFT * math.sin(angle), 0.0)
