"""What the inertial stage hands to odometry."""

from dataclasses import dataclass, field

import numpy as np

from planeslam_ros.geometry.arrays import Floats

STANDARD_GRAVITY = 9.80665
"""In m/s^2. The local difference from it goes into the accelerometer's bias."""
IMU_COLUMNS, WHEEL_COLUMNS = 7, 8  # of the rows of a Motion


@dataclass(frozen=True, eq=False)
class Motion:
    """A batch of conditioned samples: finite, in SI units, in rising order, on the range sensor's clock.

    Attributes:
        imu: (N, 7) rows of stamp, angular rate and specific force, along the base's axes. Biases are still in.
        wheels: (M, 8) rows of stamp and `x y z qx qy qz qw`, the base in the wheels' own odometry frame.
        lever: (3,) where the IMU sits in the base's frame.
        imu_rotation: 3x3 `base_from_imu` as given.
        imu_reversed: the IMU's axes were read as NED on top of that.
        unplaced: "imu" or "wheels", if nothing ties that to the base. Its rows are then in its own frame.
    """

    imu: Floats = field(default_factory=lambda: np.zeros((0, IMU_COLUMNS)))
    wheels: Floats = field(default_factory=lambda: np.zeros((0, WHEEL_COLUMNS)))
    lever: Floats = field(default_factory=lambda: np.zeros(3))
    imu_rotation: Floats = field(default_factory=lambda: np.eye(3))
    imu_reversed: bool = False
    unplaced: frozenset[str] = frozenset()
