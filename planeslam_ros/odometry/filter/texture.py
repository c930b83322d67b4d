"""The update by texture: a camera's picture against an earlier one, whose pose is a clone."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation, Texture
from planeslam_ros.geometry import pose, small_matrices
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.filter.eskf import Eskf, Innovation
from planeslam_ros.odometry.filter.evidence import FIRM_SIGMA, MIN_INFORMATION
from planeslam_ros.odometry.filter.propagation import Propagator
from planeslam_ros.odometry.filter.state import POSITION, ROTATION
from planeslam_ros.odometry.filter.texture_pair import Pair, Shot
from planeslam_ros.odometry.filter.texture_trust import TextureTrust
from planeslam_ros.odometry.matching.patches import Photo
from planeslam_ros.odometry.matching.photometric import MAX_PATCHES
from planeslam_ros.odometry.outputs import Degeneracy
from planeslam_ros.sensors.measurements import MAX_PICTURE_AGE

REFERENCES = 2  # earlier pictures that are kept: one to align with, and its successor, which has not moved enough yet
RENEWAL_PARALLAX = 0.1  # travel over depth, after which a picture is due: some cells of shift, and little of scale
RENEWAL_ANGLE = 0.15  # rad, likewise: a tenth of the view
RENEWAL_SECONDS = 0.4  # without a match, likewise; from an older picture the search would be too wide
SEARCH_SECONDS = 0.25  # between two searches that find nothing, since each costs as much as a frame
FILLED_SECONDS = 0.3  # for which a match fills a direction: a late picture, and one that is missed
MIN_DISPUTED_PATCHES = MAX_PATCHES // 2  # a surface shows its texture all over, and its reflections in a few spots
TEXTURE_CHI2 = 22.5  # the 99.9% quantile for 6 degrees of freedom
MIN_SIGMAS = np.repeat([0.002, 0.002], 3)  # m and rad that one picture's errors amount to, however fine its texture
STAMP_SIGMA = 0.004  # s, by exposure and a rolling shutter
CHECK_SECONDS = 1.0  # between two checks of the texture against shape
CHECK_SHARE = 0.35  # of the travel, as the sigma of a check's search: it reaches from standing still to twice as far
FILLED_SIGMA = 0.05  # m or rad, under which a match fills a direction; a guess at the speed is as good for a moment
_TRANSLATIONS_AND_ROTATIONS = np.eye(6)[POSITION], np.eye(6)[ROTATION]  # the axes of each, as rows
_MIN_COVARIANCE = np.diag(MIN_SIGMAS**2)  # of one picture


class TextureAid:
    """That of one camera. It takes its clones from the filter when it is made."""

    def __init__(self, filter_: Eskf, propagator: Propagator, notices: Notices) -> None:
        self._filter = filter_
        self._propagator = propagator
        self._trust = TextureTrust(notices)
        self._slots = filter_.add_slots(REFERENCES)
        self._references: list[tuple[int, Shot]] = []  # by slot, the oldest first
        self._last_frame: tuple[Pose, Floats] | None = None  # the camera's mount, and the registration's information
        self._left_covariance = np.eye(6)  # of the last match together with its frame's registration
        self._taken: Texture | None = None
        self._seen_at = self._searched_at = self._checked_at = -math.inf

    def forget(self) -> None:
        """Drop the earlier pictures."""
        self._references = []

    def update_late(self, observation: Observation) -> None:
        """Call it before the filter moves on to this frame, for a picture that belongs to an earlier one."""
        texture, interval = observation.texture, self._propagator.interval
        if texture is not None and interval is not None and -texture.lead > (observation.stamp - interval.end) / 2:
            self._take(observation)

    def update(self, observation: Observation, information: Floats) -> None:
        """Call it when shape has updated the filter, with this 6x6 information."""
        self._last_frame = observation.base_from_sensor, information
        self._take(observation)

    def unfilled(self, free: Degeneracy, stamp: float) -> Degeneracy:
        """Those of the free directions that texture has not measured of late."""
        if stamp - self._seen_at > FILLED_SECONDS:
            return free
        rotation = self._filter.rotation
        translations, rotations = (
            _uncertain(axes, rotation.T @ self._left_covariance[part, part] @ rotation, FILLED_SIGMA)
            for axes, part in ((free.translations, POSITION), (free.rotations, ROTATION))
        )
        return Degeneracy(translations, rotations, free.weakest_axis)

    def _take(self, observation: Observation) -> None:
        texture, interval = observation.texture, self._propagator.interval
        if texture is None or texture is self._taken or interval is None or self._last_frame is None:
            return
        self._taken = texture
        mount, information = self._last_frame
        stamp = observation.stamp + texture.lead
        if abs(stamp - interval.end) > MAX_PICTURE_AGE:
            return
        shot, weak = self._shot(texture, stamp, mount, stamp - interval.end), _weak_directions(information)
        if self._references and self._references[-1][1].photo.pinhole.tolist() != texture.pinhole.tolist():
            self.forget()
        if not len(weak):
            self._check(shot)
        elif self._trust.is_usable:
            self._measure(shot, weak, information)
        if self._is_due(shot):
            self._keep(shot)

    def _shot(self, texture: Texture, stamp: float, mount: Pose, lead: float) -> Shot:
        """The picture was taken `lead` seconds after the filter's time."""
        twist, twist_covariance = self._propagator.twist()
        base_from_camera = pose.from_vector(twist * lead).dot(mount)
        base_from_depth = pose.from_vector(twist * (lead + texture.depth_lead - texture.lead)).dot(mount)
        in_base = lead**2 * twist_covariance + STAMP_SIGMA**2 * twist * twist[:, None]
        to_world = pose.turn_axes(self._filter.rotation)
        photo = Photo(texture, pose.between(base_from_camera, base_from_depth))
        return Shot(photo, stamp, base_from_camera, small_matrices.propagated(to_world, in_base) + _MIN_COVARIANCE)

    def _measure(self, shot: Shot, weak: Floats, information: Floats) -> None:
        """Against the oldest picture that matches.

        A newer picture may contradict that match. While texture is lost nothing ties the two pictures, so that says
        little, and the newer one's own match counts if it rests on more patches than reflections give.
        """
        may_search = shot.stamp - self._searched_at > SEARCH_SECONDS
        pairs = [Pair(self._filter, slot, earlier, shot, weak) for slot, earlier in self._references]
        is_lost = shot.stamp - self._seen_at > FILLED_SECONDS
        min_patches = 0
        for pair in pairs:
            if (match := pair.align(may_search)) is None or match.patches < min_patches:
                continue
            if any(later.contradicts(pair, match) for later in pairs[pairs.index(pair) + 1 :]):
                if not is_lost:
                    break
                min_patches = MIN_DISPUTED_PATCHES
                continue
            jacobian = self._filter.relative_jacobian(np.full(len(match.values), pair.slot), match.jacobian)
            if self._filter.update(Innovation(jacobian, match.values), TEXTURE_CHI2):
                together = information + match.jacobian.T.dot(match.jacobian)
                self._left_covariance = small_matrices.inverse(together + MIN_INFORMATION)
                self._seen_at = shot.stamp
                return
        if may_search:
            self._searched_at = shot.stamp

    def _check(self, shot: Shot) -> None:
        """Where shape holds every direction, measure the travel by texture too."""
        if not self._references or shot.stamp - self._checked_at < CHECK_SECONDS:
            return
        slot, earlier = self._references[-1]
        travel = self._filter.world_from_base[:3, 3] - self._filter.clones[slot, :3, 3]
        if (distance := float(np.linalg.norm(travel))) < RENEWAL_PARALLAX * earlier.photo.depth:
            return
        self._checked_at = shot.stamp
        along = np.r_[travel / distance, np.zeros(3)]
        pair = Pair(
            self._filter, slot, earlier, shot, along[None], (CHECK_SHARE * distance) ** 2 * np.outer(along, along)
        )
        if (match := pair.align(may_search=True)) is not None:
            slope = match.jacobian @ along
            self._trust.check(distance, float(slope @ match.values / (slope @ slope)), float(slope @ slope) ** -0.5)

    def _is_due(self, shot: Shot) -> bool:
        """A robot that stands keeps the pictures from before it stopped, since only those can hold it still."""
        if not self._references:
            return True
        slot, newest = self._references[-1]
        distance, angle = pose.lengths(pose.difference(self._filter.world_from_base, self._filter.clones[slot]))
        is_stale = shot.stamp - max(newest.stamp, self._seen_at) > RENEWAL_SECONDS
        return is_stale or distance > RENEWAL_PARALLAX * newest.photo.depth or angle > RENEWAL_ANGLE

    def _keep(self, shot: Shot) -> None:
        """The picture's own errors go into its clone, since all that are aligned with it share them."""
        self._references = self._references[1 - REFERENCES :]
        slot = min(set(self._slots) - {slot for slot, _ in self._references})
        self._filter.clone(slot, self._filter.pose, shot.covariance)
        self._references.append((slot, shot))


def _weak_directions(information: Floats) -> Floats:
    """(K, 6) orthonormal translations and rotations that a registration holds poorly or not at all."""
    covariance = small_matrices.inverse(information + MIN_INFORMATION)
    if covariance.trace() < FIRM_SIGMA**2:
        return np.zeros((0, 6))
    return np.concatenate([_uncertain(axes, covariance, FIRM_SIGMA) for axes in _TRANSLATIONS_AND_ROTATIONS])


def _uncertain(axes: Floats, covariance: Floats, sigma: float) -> Floats:
    """The directions among these orthonormal rows along which the standard deviation is over `sigma`."""
    if not len(axes):
        return axes
    variances, combinations = small_matrices.eigh(axes.dot(covariance).dot(axes.T))
    return combinations.T[variances > sigma**2].dot(axes)
