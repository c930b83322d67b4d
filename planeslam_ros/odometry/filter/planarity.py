"""The update that holds a base with a 2D laser to the plane that it started in."""

import numpy as np

from planeslam_ros.odometry.filter.eskf import Eskf, Innovation

OFF_PLANE = slice(2, 5)  # of the pose's errors: the height, and the tilt about x and y
WEIGHT = 1e6  # 1/m and 1/rad; one over a standard deviation that is as good as zero
HELD_VARIANCE = 1e-10  # m^2 and rad^2; under it the update would change nothing, as after a planar prediction


def update(filter_: Eskf) -> None:
    """Measure the height and the tilt as zero."""
    if filter_.covariance.diagonal()[OFF_PLANE].max() > HELD_VARIANCE:
        world_from_base = filter_.world_from_base
        off_plane = np.array([world_from_base[2, 3], -world_from_base[1, 2], world_from_base[0, 2]])
        filter_.update(Innovation(np.eye(6)[OFF_PLANE] * WEIGHT, -off_plane * WEIGHT))
