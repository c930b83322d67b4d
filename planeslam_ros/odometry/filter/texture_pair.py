"""Two pictures of one camera, as a measurement of the base's pose against the earlier one's clone."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.small_matrices import propagated, solve
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.matching.patches import Photo
from planeslam_ros.odometry.matching.photometric import Aligner, PhotometricMatch

SCALE_SIGMA = 0.015  # share of the motion between two pictures, by the errors of the focal length and of the depth
MIN_FIT_SHARE = 0.5  # of the fit with an older picture, that a newer one must reach: as a rule it fits better
# The covariance that those errors give a motion of one metre, and of one radian.
_BY_DISTANCE, _BY_ANGLE = (np.diag(np.repeat(part, 3)) * SCALE_SIGMA**2 for part in ((1, 0), (0, 1)))


@dataclass(frozen=True, eq=False)
class Shot:
    """One picture.

    Attributes:
        base_from_camera: at its stamp, on the base as the filter held it then.
        covariance: 6x6 in the world's axes, of the errors that are its own.
    """

    photo: Photo
    stamp: float
    base_from_camera: Pose
    covariance: Floats


class Pair:
    """All that goes in and comes out is of the base, in the world's axes."""

    def __init__(
        self, filter_: Eskf, slot: int, earlier: Shot, shot: Shot, weak: Floats, extra_covariance: Floats | float = 0.0
    ) -> None:
        self.slot = slot
        self._base = filter_.pose
        world_from_earlier = filter_.clones[slot].dot(earlier.base_from_camera)
        camera = self._base.dot(shot.base_from_camera)
        self._predicted = pose.between(world_from_earlier, camera)
        to_earlier = pose.turn_axes(world_from_earlier[:3, :3].T)
        self._to_camera = to_camera = to_earlier.dot(pose.rigid_step(self._base[:3, 3], camera[:3, 3]))
        distance, angle = pose.lengths(pose.to_vector(self._predicted))
        by_scale = distance**2 * _BY_DISTANCE + angle**2 * _BY_ANGLE
        model_covariance = propagated(to_camera, shot.covariance) + by_scale
        prior = propagated(to_camera, filter_.relative_covariance(slot) + extra_covariance)
        self._aligner = Aligner(
            earlier.photo.patches, shot.photo, self._predicted, prior, weak.dot(to_earlier.T), model_covariance
        )

    def align(self, may_search: bool) -> PhotometricMatch | None:
        """Its values are the innovation: what it says of the filter's own pose."""
        if (match := self._aligner.align(may_search)) is None:
            return None
        step = pose.difference(match.pose, self._predicted)
        found = pose.nudged(self._base, solve(self._to_camera, step))
        values = match.values + match.jacobian.dot(step)
        return PhotometricMatch(found, match.jacobian.dot(self._to_camera), values, match.patches)

    def contradicts(self, older: "Pair", match: PhotometricMatch) -> bool:
        """Whether an older pair's match fits here far worse. One that is a whole tile off fits only its own pair."""
        own, theirs = self._fit(match.pose), older._fit(match.pose)
        return own is not None and theirs is not None and own < MIN_FIT_SHARE * theirs

    def _fit(self, world_from_base: Pose) -> float | None:
        step = self._to_camera.dot(pose.difference(world_from_base, self._base))
        return self._aligner.fit(pose.nudged(self._predicted, step))
