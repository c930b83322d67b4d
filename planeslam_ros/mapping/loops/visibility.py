"""Whether two submaps can both be true: what one shows, the other must have seen too, or not have looked at."""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.mapping.loops.submap import Submap

_HALF_FACE = 20  # pixels from the middle to the edge of a face of a view's cube map: under three degrees each
_FACE = 2 * _HALF_FACE + 3  # with a border, so that every pixel has eight neighbours
_THICKNESS = 0.08  # metres; a surface is as thick as this, plus a hundredth of the range
_SAME_FACING = 0.7  # cosine
_FEW_POINTS = 8.0  # fewer than this say little about a direction


@dataclass(frozen=True)
class Agreement:
    """How well two submaps agree.

    Attributes:
        overlap: the share of the query that the target saw too.
        conflict: of what both looked at, the share that one saw as a surface and the other as free space.
        worst_conflict: the same, over the surfaces that face the worst way. A few door jambs can raise it.
        score: agreement less conflict, with each way of facing given an equal say; at most 1.
    """

    overlap: float
    conflict: float
    worst_conflict: float
    score: float


class Views:
    """A submap's views as cube maps, which tell what lay along any ray from each."""

    def __init__(self, submap: Submap) -> None:
        self.submap = submap
        self._images = _render(submap.cloud.points, submap.ends, submap.viewpoints)

    def witness(self, points: Floats, normals: Floats) -> Ints:
        """For each point, 1 if the views saw that surface, -1 if they saw through it, and 0 if they cannot tell."""
        cloud = self.submap.cloud
        return _witness(points, normals, self._images, cloud.points, cloud.normals, self.submap.viewpoints)


def compare(query: Views, target: Views, target_from_query: Pose) -> Agreement:
    """Let each submap's views judge the other's points."""
    ours = query.submap.sample.moved(target_from_query)
    theirs = target.submap.sample.moved(pose.inverse(target_from_query))
    on_ours, on_theirs = target.witness(ours.points, ours.normals), query.witness(theirs.points, theirs.normals)
    verdicts = np.concatenate((on_ours, on_theirs))
    normals = np.concatenate((ours.normals, target.submap.sample.normals)).astype(float)
    seen, refuted = normals[verdicts > 0], normals[verdicts < 0]
    against = refuted.T @ refuted
    judged = seen.T @ seen + against + _FEW_POINTS * np.eye(3)
    own, own_seen = normals[: len(ours)], normals[: len(ours)][on_ours > 0]
    support = np.trace(np.linalg.solve(own.T @ own + _FEW_POINTS * np.eye(3), own_seen.T @ own_seen))
    shares = np.linalg.eigvals(np.linalg.solve(judged, against)).real
    return Agreement(
        overlap=len(own_seen) / max(len(own), 1),
        conflict=len(refuted) / (len(seen) + len(refuted) + _FEW_POINTS),
        worst_conflict=float(shares.max()),
        score=float(support - 2 * shares.sum()) / (2 if query.submap.planar else 3),
    )


@kernel
def _pixel(x: float, y: float, z: float) -> int:
    """Where a direction falls in a cube map."""
    if abs(x) >= abs(y) and abs(x) >= abs(z):
        face, depth, u, v = 0, x, y, z
    elif abs(y) >= abs(z):
        face, depth, u, v = 2, y, x, z
    else:
        face, depth, u, v = 4, z, x, y
    if not 1e-6 < abs(depth) < 1e30 or math.isnan(u + v):
        return _FACE + 1
    scale = _HALF_FACE / depth
    row, column = int(u * scale + _HALF_FACE + 1.5), int(v * scale + _HALF_FACE + 1.5)
    return ((face + (depth < 0)) * _FACE + row) * _FACE + column


@kernel
def _render(points: Floats, ends: Ints, viewpoints: Floats) -> Ints:
    """For each view and pixel, the nearest of the view's points, or -1."""
    images = np.full((len(ends), 6 * _FACE * _FACE), -1, np.int32)
    squares = np.empty(len(points), np.float32)
    for view in range(len(ends)):
        for i in range(ends[view - 1] if view else 0, ends[view]):
            x, y = points[i, 0] - viewpoints[view, 0], points[i, 1] - viewpoints[view, 1]
            z = points[i, 2] - viewpoints[view, 2]
            pixel, squares[i] = _pixel(x, y, z), x * x + y * y + z * z
            if images[view, pixel] < 0 or squares[i] < squares[images[view, pixel]]:
                images[view, pixel] = i
    return images


@kernel
def _witness(points: Floats, normals: Floats, images: Ints, seen: Floats, seen_normals: Floats, views: Floats) -> Ints:
    """The sign of the views that saw each point's surface, less half of those whose ray went through it."""
    verdicts = np.zeros(len(points), np.int32)
    for i in range(len(points)):
        a, b, c = normals[i, 0], normals[i, 1], normals[i, 2]
        votes = 0
        for view in range(len(views)):
            x, y, z = points[i, 0] - views[view, 0], points[i, 1] - views[view, 1], points[i, 2] - views[view, 2]
            pixel, distance, height = _pixel(x, y, z), math.sqrt(x * x + y * y + z * z), -(a * x + b * y + c * z)
            thickness, vote = _THICKNESS + 0.01 * distance, 0
            for neighbour in range(9):
                j = images[view, pixel + (neighbour // 3 - 1) * _FACE + neighbour % 3 - 1]
                if j < 0:
                    continue
                u, v, w = seen[j, 0] - points[i, 0], seen[j, 1] - points[i, 1], seen[j, 2] - points[i, 2]
                across = a * u + b * v + c * w
                facing = a * seen_normals[j, 0] + b * seen_normals[j, 1] + c * seen_normals[j, 2]
                if abs(across) < thickness and facing > _SAME_FACING and height > 0:
                    vote = 2
                    break
                if (
                    neighbour == 4
                    and abs(height) > 0.2 * distance
                    and across * math.copysign(1, height) < -2 * thickness
                ):
                    vote = -1
            votes += vote
        verdicts[i] = (votes > 0) - (votes < 0)
    return verdicts
