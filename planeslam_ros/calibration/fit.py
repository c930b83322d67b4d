"""What a calibration finds of one sensor."""

from dataclasses import dataclass, field

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Pose

MAX_ROTATION_SIGMA = np.radians(3.0)  # of a rotation that is used; odometry refines an IMU's from there
MAX_PLACE_SIGMA = 0.05  # m, of a place that is used; a ruler does better than a vaguer one
MAX_OFFSET_SIGMA = 0.03  # s, of a clock that is used
# No fit is taken as surer than these. They stand for what the range sensor's own miscalibration does to it.
MIN_ROTATION_SIGMA = np.radians(0.1)
MIN_PLACE_SIGMA = 0.005  # m
MIN_OFFSET_SIGMA = 0.0015  # s
MIN_SCALE_SIGMA = 0.003  # as a share

TURN, DRIVE, TILT = "turn left and right", "drive forwards and brake", "tilt the rig"
"""The motions that show what is still unknown."""
AGREE = "its motion agrees with the range sensor's under no mount and no clock; check its units and its driver"


@dataclass(frozen=True, eq=False)
class Fit:
    """A sensor's mount and clock, with their standard deviations.

    Attributes:
        mount: `base_from_sensor`. Along the directions that the motion has not shown, its place is as given.
        rotation_sigma: about its least known axis.
        place_sigmas: (3,) along the base's axes.
        offset: what to add to its stamps.
        force_sign: -1 for an accelerometer that reports gravity.
        scales, scale_sigmas: (2,) true over counted, of the wheels' travel and turns.
    """

    mount: Pose
    rotation_sigma: float
    place_sigmas: Floats
    offset: float
    offset_sigma: float
    force_sign: float = 1.0
    scales: Floats = field(default_factory=lambda: np.ones(2))
    scale_sigmas: Floats = field(default_factory=lambda: np.zeros(2))


@dataclass(frozen=True)
class Unknown:
    """A calibration that is not known yet: what would show it, and the clock's offset if that much is."""

    remedy: str
    offset: float | None = None


def shown_place(change: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """A change of place without its parts along the directions that are not shown, and its sigmas by axis."""
    variances, axes = np.linalg.eigh(covariance)
    shown = axes[:, variances < MAX_PLACE_SIGMA**2]
    return shown @ shown.T @ change, np.hypot(np.sqrt(covariance.diagonal()), MIN_PLACE_SIGMA)


def rotation_sigma(covariance: Floats) -> float:
    """About the least known axis of a 3x3 covariance."""
    return float(np.hypot(np.sqrt(np.linalg.eigvalsh(covariance)[-1]), MIN_ROTATION_SIGMA))
