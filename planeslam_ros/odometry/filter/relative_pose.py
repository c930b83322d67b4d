"""The update by a whole pose, measured against one clone. The papers' estimators tell the filter their results so."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.filter.eskf import Eskf, Innovation
from planeslam_ros.odometry.filter.residuals import information_roots


def update(filter_: Eskf, world_from_base: Pose, information: Floats, slot: int) -> None:
    """The innovation is the measured pose less the predicted. The information, in fixed axes, may lack directions."""
    roots = information_roots(np.array(information, order="C"))
    if len(roots):
        jacobian = filter_.relative_jacobian(np.full(len(roots), slot), roots)
        filter_.update(Innovation(jacobian, roots @ pose.difference(world_from_base, filter_.world_from_base)))
