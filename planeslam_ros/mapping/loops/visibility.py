"""The free-space test of two submaps: a surface in one must not lie where the other's rays passed through."""

import math
from dataclasses import dataclass, field

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.mapping.loops.submap import Submap

_HALF_FACE = 20  # pixels from the middle to the edge of a face of a view's cube map: under three degrees each
_FACE = 2 * _HALF_FACE + 3  # with a border, so that every pixel has eight neighbours
_THICKNESS = 0.08  # m off a surface that still counts as on it: the sensor's noise and a submap's bending
_THICKNESS_PER_METRE = 0.01  # m more for each metre of range, as an error of 0.01 rad in heading gives
_FREE_THICKNESSES = 2  # that a ray must pass a surface by, to refute it; between one and two, nothing is concluded
_MIN_INCIDENCE_COSINE = 0.2  # 78 degrees; a more grazing ray changes its range by too much within a pixel
_MIN_NORMAL_COSINE = 0.7  # 45 degrees, which parts a surface from one at right angles to it
_PRIOR_POINTS = 8.0  # added to each count that is divided by, so that a few points say little about a direction
_CONFLICT_WEIGHT = 2  # in the score, against 1 for support: look-alikes share surfaces, and differ by conflicts
_SEEN_VOTE = 2  # of a view that saw a surface, against 1 for one that saw through it, as rays near an edge do
_MIN_DEPTH, _MAX_DEPTH = 1e-6, 1e30  # m; guards against dividing by zero or infinity


@dataclass(frozen=True)
class Agreement:
    """How well two submaps agree.

    Attributes:
        overlap: the share of the query that the target saw too.
        conflict: of what both looked at, the share that one saw as a surface and the other as free space.
        direction_conflict: the same, over the surfaces that face the worst way. A few door jambs can raise it.
        score: agreement less conflict, with equal weight for each direction of the normals; at most 1.
        labels: `Views.classify` of the query's sample, and then of the target's.
    """

    overlap: float
    conflict: float
    direction_conflict: float
    score: float
    labels: Ints = field(default_factory=lambda: np.zeros(0, np.int32), compare=False, repr=False)


class Views:
    """A submap's views as cube maps, which tell what lay along any ray from each."""

    def __init__(self, submap: Submap) -> None:
        self.submap = submap
        self._images = _render(submap.cloud.points, submap.ends, submap.viewpoints)

    def classify(self, points: Floats, normals: Floats) -> Ints:
        """For each point, 1 if the views saw that surface, -1 if they saw through it, and 0 if they cannot tell."""
        cloud = self.submap.cloud
        return _classify(points, normals, self._images, cloud.points, cloud.normals, self.submap.viewpoints)


def compare(query: Views, target: Views, target_from_query: Pose) -> Agreement:
    """Test each submap's points against the other's views."""
    ours = query.submap.sample.moved(target_from_query)
    theirs = target.submap.sample.moved(pose.inverse(target_from_query))
    our_labels = target.classify(ours.points, ours.normals)
    their_labels = query.classify(theirs.points, theirs.normals)
    labels = np.concatenate((our_labels, their_labels))
    normals = np.concatenate((ours.normals, target.submap.sample.normals)).astype(float)
    seen, refuted = normals[labels > 0], normals[labels < 0]
    # The second moment of some normals counts their points along each direction, so a ratio of two gives shares.
    refuted_moment = refuted.T @ refuted
    tested_moment = seen.T @ seen + refuted_moment + _PRIOR_POINTS * np.eye(3)
    conflicts = np.linalg.eigvals(np.linalg.solve(tested_moment, refuted_moment)).real
    own = normals[: len(ours)]
    own_seen = own[our_labels > 0]
    support = np.trace(np.linalg.solve(own.T @ own + _PRIOR_POINTS * np.eye(3), own_seen.T @ own_seen))
    dimensions = 2 if query.submap.planar else 3
    return Agreement(
        overlap=len(own_seen) / max(len(own), 1),
        conflict=len(refuted) / (len(seen) + len(refuted) + _PRIOR_POINTS),
        direction_conflict=float(conflicts.max()),
        score=float(support - _CONFLICT_WEIGHT * conflicts.sum()) / dimensions,
        labels=labels,
    )


def wall_conflict(query: Submap, target: Submap, agreement: Agreement) -> float:
    """The conflict of their agreement on the long walls alone, which are not moved."""
    labels = agreement.labels[np.concatenate((query.on_walls, target.on_walls))]
    return float(np.count_nonzero(labels < 0) / (np.count_nonzero(labels) + _PRIOR_POINTS))


@kernel
def _pixel(x: float, y: float, z: float) -> int:
    """Where a direction falls in a cube map."""
    if abs(x) >= abs(y) and abs(x) >= abs(z):
        face, depth, u, v = 0, x, y, z
    elif abs(y) >= abs(z):
        face, depth, u, v = 2, y, x, z
    else:
        face, depth, u, v = 4, z, x, y
    if not _MIN_DEPTH < abs(depth) < _MAX_DEPTH or math.isnan(u + v):
        return _FACE + 1
    scale = _HALF_FACE / depth
    # One pixel for the border, and half a pixel to round.
    row, column = int(u * scale + _HALF_FACE + 1.5), int(v * scale + _HALF_FACE + 1.5)
    if depth < 0:
        face += 1
    return (face * _FACE + row) * _FACE + column


@kernel
def _render(points: Floats, ends: Ints, viewpoints: Floats) -> Ints:
    """For each view and pixel, the nearest of the view's points, or -1."""
    images = np.full((len(ends), 6 * _FACE * _FACE), -1, np.int32)
    squares = np.empty(len(points), np.float32)
    for view in range(len(ends)):
        for i in range(ends[view - 1] if view else 0, ends[view]):
            x, y = points[i, 0] - viewpoints[view, 0], points[i, 1] - viewpoints[view, 1]
            z = points[i, 2] - viewpoints[view, 2]
            pixel = _pixel(x, y, z)
            squares[i] = x * x + y * y + z * z
            if images[view, pixel] < 0 or squares[i] < squares[images[view, pixel]]:
                images[view, pixel] = i
    return images


@kernel
def _classify(points: Floats, normals: Floats, images: Ints, seen: Floats, seen_normals: Floats, views: Floats) -> Ints:
    """The sign of each point's votes: for it from views that saw its surface, against from those that saw through."""
    labels = np.zeros(len(points), np.int32)
    for i in range(len(points)):
        a, b, c = normals[i, 0], normals[i, 1], normals[i, 2]
        votes = 0
        for view in range(len(views)):
            x, y, z = points[i, 0] - views[view, 0], points[i, 1] - views[view, 1], points[i, 2] - views[view, 2]
            pixel = _pixel(x, y, z)
            distance = math.sqrt(x * x + y * y + z * z)
            height = -(a * x + b * y + c * z)  # of the viewpoint over the point's plane
            thickness = _THICKNESS + _THICKNESS_PER_METRE * distance
            vote = 0
            for neighbour in range(9):  # three by three pixels, of which number 4 is the point's own
                j = images[view, pixel + (neighbour // 3 - 1) * _FACE + neighbour % 3 - 1]
                if j < 0:
                    continue
                u, v, w = seen[j, 0] - points[i, 0], seen[j, 1] - points[i, 1], seen[j, 2] - points[i, 2]
                across = a * u + b * v + c * w
                facing = a * seen_normals[j, 0] + b * seen_normals[j, 1] + c * seen_normals[j, 2]
                if abs(across) < thickness and facing > _MIN_NORMAL_COSINE and height > 0:
                    vote = _SEEN_VOTE
                    break
                if (
                    neighbour == 4
                    and abs(height) > _MIN_INCIDENCE_COSINE * distance
                    and across * math.copysign(1, height) < -_FREE_THICKNESSES * thickness
                ):
                    vote = -1
            votes += vote
        labels[i] = np.sign(votes)
    return labels
