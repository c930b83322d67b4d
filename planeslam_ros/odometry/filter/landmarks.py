"""Landmarks: long-lived planes in the filter's state.

A floor or a corridor's wall is one landmark for as long as it is seen, so tilt and heading do not drift along it.
No right angle is assumed, and a ramp or a slanted wall is simply another plane.
"""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.odometry.filter import parallel_planes
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.matching.sampling import WIDE_AREA

SLOTS = 16  # a room's planes and the next room's; each adds six states
REFERENCE_SLOTS = SLOTS // 4  # kept for the reference planes: the floor, two ways that walls face, and one more
MIN_WIDTH = 0.25  # m, the minor semi-axis of a facet that makes a landmark; a narrower one's tilt is too noisy
MATCH_COSINE = np.cos(np.radians(4.0))  # depth distortion tilts a plane by up to this angle (Cho, 2.1)
MATCH_SIGMAS = 2.5  # of a facet's noise, by which it may lie off its landmark
MATCH_DISTANCE = 6.0  # m from where a landmark was last seen; farther on, a plane in line with it is another wall
SHARED_NOISE_POINTS = 100.0  # at this many points, a facet's averaged noise equals the error that its points share
MIN_SIGHTINGS = 25  # frames in which a landmark's normal converges, before it is compared with the others


@dataclass(frozen=True, eq=False)
class PlaneMatches:
    """For each of F facets, the landmark that it lies on. The rest means nothing for a facet that has none.

    Attributes:
        landmarks: (F,) the landmark's index, or -1.
        slots: (F,) its slot in the filter.
        normals: (F, 3) its normal.
        arms: (F, 3, 3) in the world's axes: from the base to the facet's centre, and a sigma of each of its two axes.
        offsets: (F, 3) in metres across the landmark: the centre's distance, and how far each of those axes leans.
        sigmas: (F,) the length of `offsets` over the facet's noise.
    """

    landmarks: Ints
    slots: Ints
    normals: Floats
    arms: Floats
    offsets: Floats
    sigmas: Floats


class Landmarks:
    """Planes as clones, from `first_slot` on. A clone's z axis is its plane's normal.

    A reference plane is the first of its direction. Later planes of that direction are made parallel to it.
    """

    def __init__(self, filter_: Eskf, first_slot: int) -> None:
        self._filter = filter_
        self._first_slot = first_slot
        self._frame = 0
        self._sightings = np.zeros(SLOTS, int)
        self._last_frame = np.full(SLOTS, -1)
        self._last_position = np.zeros((SLOTS, 3))
        self._compared = np.zeros(SLOTS, bool)
        self._is_reference = np.zeros(SLOTS, bool)

    @property
    def _planes(self) -> Floats:
        return self._filter.clones[self._first_slot : self._first_slot + SLOTS]

    def associate(self, facets: Facets, world_from_base: Pose) -> PlaneMatches:
        """Match the next frame's facets, given in the base's frame, and count the sightings."""
        self._frame += 1
        centres, arms, own_normals = _in_world(facets.centres, facets.ellipses, facets.normals, world_from_base)
        in_sight = self._last_frame >= self._frame - 1
        known = self._planes, self._sightings, in_sight, self._last_position
        landmarks, normals, offsets, sigmas = _best_fits(centres, arms, own_normals, facets.noise, *known)
        _count_sightings(landmarks, centres, self._frame, self._sightings, self._last_frame, self._last_position)
        return PlaneMatches(landmarks, self._first_slot + landmarks, normals, arms, offsets, sigmas)

    def add_keyframe(self, facets: Facets, landmarks: Ints) -> None:
        """Make landmarks of a keyframe's wide facets that lie on none, and compare those that have converged."""
        facets = facets.moved(self._filter.pose)
        semi_axes = facets.semi_axes
        flat = np.einsum("ki,kij,kj->k", facets.normals, facets.spreads, facets.normals) < facets.noise**2
        wide = (facets.areas >= WIDE_AREA) & (semi_axes[:, 1] >= MIN_WIDTH)
        for k in sorted(np.flatnonzero((landmarks < 0) & flat & wide).tolist(), key=lambda k: -facets.areas[k]):
            if (landmark := self._vacancy()) is None:
                break
            self._initialise(landmark, facets, k, semi_axes[k])
        for landmark in np.flatnonzero((self._sightings >= MIN_SIGHTINGS) & ~self._compared).tolist():
            self._is_reference[landmark] = not self._make_parallel(landmark)
            self._compared[landmark] = True

    def _initialise(self, landmark: int, facets: Facets, k: int, semi_axes: Floats) -> None:
        """From facet `k`, in the world. Only its offset and its two tilts are uncertain: the rest does not move it."""
        axes = np.column_stack((facets.ellipses[k, 0] / semi_axes[0], np.zeros(3), facets.normals[k]))
        axes[:, 1] = pose.skew(axes[:, 2]) @ axes[:, 0]
        sigmas = offset_sigmas(facets)[k] * np.array([0.0, 0.0, 1.0, 2 / semi_axes[1], 2 / semi_axes[0], 0.0])
        root = pose.turn_axes(axes) * sigmas
        self._filter.clone(self._first_slot + landmark, pose.make(axes, facets.centres[k]), root @ root.T)
        self._sightings[landmark] = 1
        self._last_frame[landmark] = self._frame
        self._last_position[landmark] = facets.centres[k]
        self._compared[landmark] = self._is_reference[landmark] = False

    def _vacancy(self) -> int | None:
        """The landmark unseen for longest, but for the best known reference planes; None if all are in use."""
        last_seen = np.where(self._last_frame < self._frame, self._last_frame, np.inf)
        references = np.flatnonzero(self._is_reference)
        best_known = references[np.argsort(-self._sightings[references], kind="stable")[:REFERENCE_SLOTS]]
        last_seen[best_known] = np.inf
        return int(last_seen.argmin()) if np.isfinite(last_seen.min()) else None

    def _make_parallel(self, landmark: int) -> bool:
        """Tie a landmark to the nearest reference plane's direction, if the two may well be parallel."""
        cosines = np.where(self._is_reference, np.abs(self._planes[:, :3, 2] @ self._planes[landmark, :3, 2]), 0.0)
        reference = int(cosines.argmax())
        if cosines[reference] < np.cos(parallel_planes.MAX_ANGLE):
            return False
        return parallel_planes.update(self._filter, self._first_slot + landmark, self._first_slot + reference)


def offset_sigmas(facets: Facets) -> Floats:
    """The standard deviation of each facet's place across its plane. It is never less than one point's noise."""
    return facets.noise * np.sqrt(1 + SHARED_NOISE_POINTS / facets.counts)


@kernel
def _in_world(
    centres: Floats, ellipses: Floats, normals: Floats, world_from_base: Pose
) -> tuple[Floats, Floats, Floats]:
    """The facets' centres, the arms of `PlaneMatches`, and the normals."""
    count = len(centres)
    places, arms, turned = np.empty((count, 3)), np.zeros((count, 3, 3)), np.zeros((count, 3))
    for k in range(count):
        for a in range(3):
            for b in range(3):
                arms[k, 0, a] += world_from_base[a, b] * centres[k, b]
                arms[k, 1, a] += world_from_base[a, b] * ellipses[k, 0, b] / 2
                arms[k, 2, a] += world_from_base[a, b] * ellipses[k, 1, b] / 2
                turned[k, a] += world_from_base[a, b] * normals[k, b]
            places[k, a] = arms[k, 0, a] + world_from_base[a, 3]
    return places, arms, turned


@kernel
def _count_sightings(
    landmarks: Ints, centres: Floats, frame: int, sightings: Ints, last_frames: Ints, last_positions: Floats
) -> None:
    """A landmark that several facets lie on counts once."""
    for k in range(len(landmarks)):
        landmark = landmarks[k]
        if landmark >= 0:
            if last_frames[landmark] < frame:
                sightings[landmark] += 1
            last_frames[landmark] = frame
            for a in range(3):
                last_positions[landmark, a] = centres[k, a]


@kernel
def _best_fits(
    centres: Floats,
    arms: Floats,
    normals: Floats,
    noise: Floats,
    planes: Floats,
    sightings: Ints,
    in_sight: Bools,
    last_positions: Floats,
) -> tuple[Ints, Floats, Floats, Floats]:
    """Each facet's landmark, with its normal, the offsets and the sigmas of `PlaneMatches`.

    Of two landmarks that fit, the longer known wins, and its duplicate falls out of use.
    """
    count = len(centres)
    landmarks, their_normals = np.full(count, -1), np.zeros((count, 3))
    offsets, sigmas = np.zeros((count, 3)), np.zeros(count)
    for k in range(count):
        most_sightings = 0
        for landmark in range(len(planes)):
            cosine = across = major = minor = square_distance = 0.0
            for a in range(3):
                normal = planes[landmark, a, 2]
                cosine += normal * normals[k, a]
                across += normal * (centres[k, a] - planes[landmark, a, 3])
                major += normal * arms[k, 1, a]
                minor += normal * arms[k, 2, a]
                square_distance += (centres[k, a] - last_positions[landmark, a]) ** 2
            misfit = np.sqrt(across * across + major * major + minor * minor) / noise[k]
            is_near = in_sight[landmark] or square_distance < MATCH_DISTANCE**2
            if cosine > MATCH_COSINE and misfit < MATCH_SIGMAS and is_near and sightings[landmark] > most_sightings:
                most_sightings = sightings[landmark]
                landmarks[k], sigmas[k] = landmark, misfit
                offsets[k, 0], offsets[k, 1], offsets[k, 2] = across, major, minor
                for a in range(3):
                    their_normals[k, a] = planes[landmark, a, 2]
    return landmarks, their_normals, offsets, sigmas
