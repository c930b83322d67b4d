"""An edge of the pose graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Pose

LEVER_WEIGHTS = np.repeat([1.0, 25.0], 3)
"""Turn a pose's six variances into m^2, for a point on a lever of 5 m: about the distance to a room's walls."""

_FREE_INFORMATION = 1e-4  # 1/m^2 or 1/rad^2 along a direction that an edge leaves free: 100 m, or any angle


@dataclass(frozen=True, eq=False)
class Edge:
    """A constraint between two keyframes, by their places in the snapshot. Information is 6x6, in body axes."""

    first: int
    second: int
    first_from_second: Pose
    information: Floats
    loop: bool

    def other_end(self, k: int) -> int:
        """The keyframe that it ties this one to."""
        return self.second if k == self.first else self.first

    @cached_property
    def covariance(self) -> Floats:
        """The inverse of the information; very large, but finite, along free directions."""
        values, axes = np.linalg.eigh(self.information)
        return (axes / (np.maximum(values, 0.0) + _FREE_INFORMATION)) @ axes.T

    @cached_property
    def lever_variance(self) -> float:
        """The covariance as one number: the variance, in m^2, of a point some metres from the keyframe."""
        return float(self.covariance.diagonal() @ LEVER_WEIGHTS)
