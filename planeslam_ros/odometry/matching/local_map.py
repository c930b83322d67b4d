"""The surfaces round the robot. Each surfel belongs to a keyframe of the window, its owner, and moves with it."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.odometry.matching.icp import MIN_INLIER_WEIGHT
from planeslam_ros.odometry.matching.surfels import MovedSurfels, Surfels


@dataclass(frozen=True)
class Resolution:
    """How finely one kind of sensor is mapped.

    Attributes:
        search_radius: m within which a point looks for its surfel, when the pose is about right.
        min_spacing: m between surfels.
        spacing_sigmas: the same in multiples of a point's noise, if that is more: far surfaces are sampled sparsely.
    """

    search_radius: float
    min_spacing: float
    spacing_sigmas: float


# The radius spans the gap between a sensor's points at its usual range; for a lidar, that between two rings.
RESOLUTIONS = {
    "depth": Resolution(search_radius=0.15, min_spacing=0.02, spacing_sigmas=7.0),
    "lidar": Resolution(search_radius=0.4, min_spacing=0.1, spacing_sigmas=10.0),
    "laser": Resolution(search_radius=0.3, min_spacing=0.03, spacing_sigmas=1.0),
}
SAME_SURFACE_SIGMAS = 3.0  # of a point's noise; one that lies farther off a surfel's plane is on another surface

PROVEN_SCORE, MAX_SCORE = 2, 6  # frames that found a surfel in its place; someone who walks is there for one at most
MISS_SCORE = -2  # for a frame that finds its surface near it, but not on it
MIN_HIT_WEIGHT = 0.5  # of a match that is on it: within 1.6 standard deviations

MIN_MOVING_SURFELS = 10  # new ones that a frame misses, to show that something moves; edges alone give fewer
WARY_FRAMES = 50  # after that, for which new surfels must prove themselves: someone may be out of sight for seconds


class LocalMap:
    """A surfel is the weighted mean of the points that fell on it, and stays for as long as keyframes keep seeing it.

    Attributes:
        owners: each surfel's keyframe, by its slot in the window.
    """

    def __init__(self, window: int) -> None:
        self._window = window
        self._surfels = Surfels(np.zeros((0, 3)), np.zeros((0, 3)), cell=1.0)
        self.owners = np.zeros(0, np.int32)
        self._weights = np.zeros(0, np.float32)
        self._last_seen = np.zeros(0, np.int32)  # by the keyframe's number
        self._scores = np.zeros(0, np.int8)  # of standing still
        self._wary_frames = 0
        self._owner_from_world = np.tile(np.eye(4), (window, 1, 1))  # when the surfels were placed

    def __len__(self) -> int:
        return len(self._surfels)

    def target(self, clones: Floats, wary: bool = False) -> MovedSurfels:
        """The surfels, with how far each keyframe has moved since they were placed; if `wary`, and which may move."""
        motions = clones[: self._window] @ self._owner_from_world
        return MovedSurfels(
            self._surfels, self.owners, motions, self._scores < PROVEN_SCORE if wary and self._wary_frames else None
        )

    def score(self, surfel_indices: Ints, inlier_weights: Floats) -> None:
        """Take a frame's matches as evidence of which surfels stand still."""
        changes = np.zeros(len(self), np.int8)
        changes[surfel_indices[inlier_weights < MIN_INLIER_WEIGHT]] = MISS_SCORE
        changes[surfel_indices[inlier_weights > MIN_HIT_WEIGHT]] = 1
        moving = np.count_nonzero((changes < 0) & (self._scores < PROVEN_SCORE))
        self._wary_frames = WARY_FRAMES if moving >= MIN_MOVING_SURFELS else max(self._wary_frames - 1, 0)
        self._scores = np.clip(self._scores + changes, MISS_SCORE, MAX_SCORE)

    def add(self, view: Observation, world_from_base: Pose, number: int, clones: Floats) -> None:
        """Take in keyframe `number`. Its slot in `clones` still holds the oldest keyframe."""
        resolution, slot = RESOLUTIONS[view.sensor], number % self._window
        nearest = self._surfels.nearest(view.points, view.normals, world_from_base, resolution.search_radius)
        points, normals = _moved(self._surfels.points, self._surfels.normals, self.owners, self.target(clones).motions)
        one_owner = np.zeros(len(nearest), np.int32)
        seen_points, seen_normals = _moved(view.points, view.normals, one_owner, world_from_base[None])
        spacing = np.maximum(view.noise * np.float32(resolution.spacing_sigmas), np.float32(resolution.min_spacing))
        surfels = points, normals, self._weights, self._last_seen
        new = _fuse(*surfels, nearest, seen_points, seen_normals, view.noise, spacing, number)

        # What only keyframes that have left the window saw is dropped. The rest passes to the last one that saw it.
        kept = np.flatnonzero(self._last_seen > number - self._window)
        owners = np.where(self.owners == slot, self._last_seen % self._window, self.owners)
        self.owners = np.concatenate((owners[kept], np.full(len(new), slot)), dtype=np.int32)
        self._last_seen = np.concatenate((self._last_seen[kept], np.full(len(new), number)), dtype=np.int32)
        first_scores = np.full(len(new), 0 if len(kept) else PROVEN_SCORE, np.int8)
        self._scores = np.concatenate((self._scores[kept], first_scores))
        self._weights = np.concatenate((self._weights[kept], view.noise[new] ** -2))
        points = np.concatenate((points.take(kept, 0), seen_points.take(new, 0)))
        normals = np.concatenate((normals.take(kept, 0), seen_normals.take(new, 0)))
        self._surfels = Surfels(points, normals, resolution.search_radius)
        self._owner_from_world = np.linalg.inv(clones[: self._window])
        self._owner_from_world[slot] = np.linalg.inv(world_from_base)


@kernel
def _moved(points: Floats, normals: Floats, owners: Ints, motions: Floats) -> tuple[Floats, Floats]:
    """Each point and normal after its owner's motion."""
    moved_points, moved_normals = np.empty_like(points), np.empty_like(normals)
    for i in range(len(points)):
        for a in range(3):
            x, y, z = motions[owners[i], a, 0], motions[owners[i], a, 1], motions[owners[i], a, 2]
            moved_points[i, a] = x * points[i, 0] + y * points[i, 1] + z * points[i, 2] + motions[owners[i], a, 3]
            moved_normals[i, a] = x * normals[i, 0] + y * normals[i, 1] + z * normals[i, 2]
    return moved_points, moved_normals


@kernel
def _fuse(
    surfels: Floats,
    surfel_normals: Floats,
    weights: Floats,
    last_seen: Ints,
    nearest: Ints,
    points: Floats,
    normals: Floats,
    noise: Floats,
    spacing: Floats,
    number: int,
) -> Ints:
    """Average each point into the surfel that it falls on, which then counts as seen. Returns the other points."""
    new = np.empty(len(points), np.int64)
    count = 0
    for i in range(len(points)):
        j = nearest[i]
        square_distance = across = 0.0
        if j >= 0:
            for a in range(3):
                square_distance += (points[i, a] - surfels[j, a]) ** 2
                across += (points[i, a] - surfels[j, a]) * surfel_normals[j, a]
        if j >= 0 and square_distance < spacing[i] ** 2 and abs(across) < SAME_SURFACE_SIGMAS * noise[i]:
            last_seen[j] = number
            weights[j] = weights[j] + noise[i] ** -2
            share = noise[i] ** -2 / weights[j]
            square_length = 0.0
            for a in range(3):
                surfels[j, a] += share * (points[i, a] - surfels[j, a])
                surfel_normals[j, a] += share * (normals[i, a] - surfel_normals[j, a])
                square_length += surfel_normals[j, a] ** 2
            for a in range(3):
                surfel_normals[j, a] /= np.sqrt(square_length)
        elif normals[i, 0] != 0 or normals[i, 1] != 0 or normals[i, 2] != 0:
            new[count] = i
            count += 1
    return new[:count]
