"""The surfaces round the robot. Each surfel belongs to a keyframe of the window, and moves with it."""

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.frontend.surface import direction_bin
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.odometry.registration import LOCAL_SLACK, Cloud
from planeslam_ros.odometry.surfels import Surfels

REACH = {"depth": 0.15, "lidar": 0.4, "laser": 0.3}
"""How far a point looks for its surfel, in metres, when the pose is about right."""

SPACING = {"depth": 0.02, "lidar": 0.1, "laser": 0.03}  # m at least; SPACING_SIGMAS of the noise if that is more
SPACING_SIGMAS = {"depth": 7.0, "lidar": 10.0, "laser": 1.0}
FUSED_SIGMAS = 3.0  # a point that lies farther off a surfel is another surface
FACET_SAMPLE, DIRECTION_SAMPLE = 40, 150  # points at most from each facet, and each direction of the rest
MOST_SAMPLED = 900
WIDE_AREA, FILLED_AREA = 1.0, 6.0  # m^2 of one plane that is no passer-by, and of such planes in a view
CLUTTER_SHARE = 0.15  # of their weight, that all else may have
FITTED_SLACK = 3.0  # sigmas of a facet's noise over its width, by which its normal may be off
LEAST_SLACK = 0.035  # planes under 4 degrees apart are a false pair: depth distortion does as much (Cho, 2.1)


class LocalMap:
    """A surfel is the mean of its views, and stands for as long as keyframes keep seeing it."""

    def __init__(self, window: int) -> None:
        self._window = window
        self.surfels = Surfels(np.zeros((0, 3)), np.zeros((0, 3)), 1.0)
        self.owners = np.zeros(0, np.int32)
        self._weights, self._seen = np.zeros(0, np.float32), np.zeros(0, np.int32)
        self._anchors_from_world = np.tile(np.eye(4), (window, 1, 1))

    def shifts(self, anchors: Floats) -> tuple[Ints, Floats]:
        """Each surfel's slot in the window, and how far each slot's keyframe has moved since the map was built."""
        return self.owners, anchors[: self._window] @ self._anchors_from_world

    def add(self, observation: Observation, world_from_base: Pose, number: int, anchors: Floats) -> None:
        """Take in keyframe `number`. Its slot in `anchors` still holds the oldest keyframe."""
        slot, sensor = number % self._window, observation.sensor
        nearest = self.surfels.nearest(observation.points, observation.normals, world_from_base, REACH[sensor])
        points, normals = _moved(self.surfels.points, self.surfels.normals, *self.shifts(anchors))
        alone = np.zeros(len(nearest), np.int32)
        fresh, facing = _moved(observation.points, observation.normals, alone, world_from_base[None])
        spacing = np.maximum(observation.noise * np.float32(SPACING_SIGMAS[sensor]), np.float32(SPACING[sensor]))
        new = _fuse(
            points, normals, self._weights, self._seen, nearest, fresh, facing, observation.noise, spacing, number
        )
        # What was seen only by keyframes that have left the window goes. The rest passes to its latest witness.
        kept = np.flatnonzero(self._seen > number - self._window)
        owners = np.where(self.owners == slot, self._seen % self._window, self.owners)
        self.owners = np.concatenate((owners[kept], np.full(len(new), slot)), dtype=np.int32)
        self._seen = np.concatenate((self._seen[kept], np.full(len(new), number)), dtype=np.int32)
        self._weights = np.concatenate((self._weights[kept], observation.noise[new] ** -2))
        points = np.concatenate((points.take(kept, 0), fresh.take(new, 0)))
        self.surfels = Surfels(points, np.concatenate((normals.take(kept, 0), facing.take(new, 0))), REACH[sensor])
        self._anchors_from_world = np.linalg.inv(anchors[: self._window])
        self._anchors_from_world[slot] = np.linalg.inv(world_from_base)


def sample(observation: Observation) -> Cloud:
    """The points to register: a few of each wide facet, and all that face a rare way."""
    facets, labels = observation.facets, observation.labels
    widths = np.linalg.norm(facets.ellipses[:, 1], axis=1)
    slack = np.append(np.clip(FITTED_SLACK * facets.noise / widths, LEAST_SLACK, LOCAL_SLACK), LOCAL_SLACK)
    chosen = _stratified(observation.normals, labels, len(facets))
    labels, noise = labels[chosen], observation.noise[chosen]
    points, normals = observation.points.take(chosen, 0), observation.normals.take(chosen, 0)
    weights = np.ones_like(noise) if observation.sensor == "laser" else _weights(facets, labels, noise)
    return Cloud(points, normals, noise, labels, slack.astype(np.float32)[labels], weights)


def _weights(facets: Facets, labels: Ints, noise: Floats) -> Floats:
    """Where wide planes fill the view, small things must not outweigh them, as someone nearby would."""
    areas = facets.areas * (facets.areas >= WIDE_AREA)
    wide, strengths = np.append(areas > 0, False)[labels], noise**-2
    if wide.all() or not wide.any():
        return np.ones_like(noise)
    most = CLUTTER_SHARE * max(FILLED_AREA / float(areas.sum()), 1.0) ** 4 * strengths[wide].sum()
    return np.where(wide, 1.0, min(most / strengths[~wide].sum(), 1.0)).astype(np.float32)


@kernel
def _stratified(normals: Floats, labels: Ints, facets: int) -> Ints:
    groups, sizes = np.empty(len(labels), np.int32), np.zeros(7 + facets)
    for i in range(len(labels)):
        groups[i] = 7 + labels[i] if labels[i] >= 0 else direction_bin(normals[i, 0], normals[i, 1], normals[i, 2])
        sizes[groups[i]] += 1
    quotas, total = np.zeros(len(sizes)), 1.0
    for group in range(len(sizes)):
        quotas[group] = DIRECTION_SAMPLE if group < 6 else 0 if group == 6 else FACET_SAMPLE
        total += min(quotas[group], sizes[group])
    chosen, due, count = np.empty(len(labels), np.int64), np.zeros(len(sizes)), 0
    for i in range(len(labels)):
        due[groups[i]] += quotas[groups[i]] * min(MOST_SAMPLED / total, 1.0)
        if due[groups[i]] >= sizes[groups[i]]:
            due[groups[i]] -= sizes[groups[i]]
            chosen[count] = i
            count += 1
    return chosen[:count]


@kernel
def _moved(points: Floats, normals: Floats, owners: Ints, motions: Floats) -> tuple[Floats, Floats]:
    places, directions = np.empty_like(points), np.empty_like(normals)
    for i in range(len(points)):
        for a in range(3):
            x, y, z = motions[owners[i], a, 0], motions[owners[i], a, 1], motions[owners[i], a, 2]
            places[i, a] = x * points[i, 0] + y * points[i, 1] + z * points[i, 2] + motions[owners[i], a, 3]
            directions[i, a] = x * normals[i, 0] + y * normals[i, 1] + z * normals[i, 2]
    return places, directions


@kernel
def _fuse(
    known: Floats,
    known_normals: Floats,
    weights: Floats,
    seen: Ints,
    nearest: Ints,
    points: Floats,
    normals: Floats,
    noise: Floats,
    spacing: Floats,
    number: int,
) -> Ints:
    """Average each point into the surfel that it falls on, which then counts as seen. Returns the other points."""
    new, count = np.empty(len(points), np.int64), 0
    for i in range(len(points)):
        j, apart, off = nearest[i], 0.0, 0.0
        if j >= 0:
            for a in range(3):
                apart += (points[i, a] - known[j, a]) ** 2
                off += (points[i, a] - known[j, a]) * known_normals[j, a]
        if j >= 0 and apart < spacing[i] ** 2 and abs(off) < FUSED_SIGMAS * noise[i]:
            seen[j], weights[j] = number, weights[j] + noise[i] ** -2
            share, length = noise[i] ** -2 / weights[j], 0.0
            for a in range(3):
                known[j, a] += share * (points[i, a] - known[j, a])
                known_normals[j, a] += share * (normals[i, a] - known_normals[j, a])
                length += known_normals[j, a] ** 2
            for a in range(3):
                known_normals[j, a] /= np.sqrt(length)
        elif normals[i, 0] != 0 or normals[i, 1] != 0 or normals[i, 2] != 0:
            new[count] = i
            count += 1
    return new[:count]
