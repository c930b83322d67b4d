"""A rough pose in the map, as RViz's 2D Pose Estimate gives it."""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.loops.heights import SAME_STOREY
from planeslam_ros.odometry.record import are_information, are_rigid

USUAL_SIGMAS = np.array([0.5, 0.5, 0.5, 0.26, 0.26, 0.26])  # m and rad, as RViz sends them for x, y and heading
MIN_SIGMAS = np.repeat([0.02, 0.01], 3)  # m and rad; no stored map is more exact
MAX_SIGMA = 1e3  # m or rad; drivers write far more for what they do not know
_PLANAR_BLOCK = np.ix_([0, 1, 5], [0, 1, 5])  # x, y and heading in a 6x6 covariance


@dataclass(frozen=True, eq=False)
class Hint:
    """An initial pose for relocalisation. Its x, y and heading count, and its height may choose the storey.

    Attributes:
        covariance: 6x6 in the map's fixed axes, and positive definite.
        odom_from_base: where odometry had the base then; None for where the newest keyframe has it.
        height: None unless it was given. RViz sends a z of zero, with no variance.
    """

    map_from_base: Pose
    covariance: Floats
    odom_from_base: Pose | None
    height: float | None = None

    @classmethod
    def checked(cls, map_from_base: Pose, covariance: Floats | None, odom_from_base: Pose | None) -> "Hint":
        """A covariance of None, or of zeros as in ROS, is unknown."""
        if not are_rigid(map_from_base[None]):
            raise PlaneslamError("the initial pose is not a finite rigid motion; send it again")
        given = np.zeros((6, 6)) if covariance is None else np.asarray(covariance, float)
        if given.shape != (6, 6) or not are_information(given[_PLANAR_BLOCK][None]):
            raise PlaneslamError("the initial pose's covariance is not 6x6 and positive; send zeros if it is unknown")
        filled = np.diag(USUAL_SIGMAS**2)
        if given[_PLANAR_BLOCK].any():
            variances, axes = np.linalg.eigh(given[_PLANAR_BLOCK])
            filled[_PLANAR_BLOCK] = (axes * variances.clip(0.0, MAX_SIGMA**2)) @ axes.T
        height, variance = float(map_from_base[2, 3]), given[2, 2]
        has_height = (height != 0 or variance > 0) and variance < SAME_STOREY**2
        return cls(map_from_base, filled + np.diag(MIN_SIGMAS**2), odom_from_base, height if has_height else None)

    def correction(self, map_from_keyframe: Pose, odom_from_keyframe: Pose) -> Pose:
        """The motion in the plane that takes the robot from where the graph has it to where the hint says."""
        estimated = map_from_keyframe
        if self.odom_from_base is not None:
            estimated = map_from_keyframe @ pose.inverse(odom_from_keyframe) @ self.odom_from_base
        motion = pose.planar(0.0, 0.0, _heading(self.map_from_base) - _heading(estimated))
        motion[:2, 3] = self.map_from_base[:2, 3] - motion[:2, :2] @ estimated[:2, 3]
        return motion


def _heading(map_from_base: Pose) -> float:
    """Of the x axis; but of the z axis for a camera's optical frame, which lies on its side."""
    upright = np.abs(map_from_base[2, 2]) > np.abs(map_from_base[2, 1])
    forward_axis = 0 if upright else 2
    x, y = map_from_base[:2, forward_axis]
    return math.atan2(y, x)
