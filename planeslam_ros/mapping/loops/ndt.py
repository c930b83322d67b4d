"""Matching by sparse features of an NDT map (Zhao and Fang, section 5)."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.loops.submap import Submap, voxel_keys

_CELL = 0.25  # metres
_LEAST_POINTS = 3  # in a cell
_RADIUS = 1.2  # metres round a base cell
_BINS = 4  # of distance, and of angle
_LEAST_ENTROPY = 0.55  # as a share of the greatest possible, eq. 9
_MOST_KEYPOINTS = 400
_MATCHES = 3  # for each keypoint: the cells of two maps never coincide, so the nearest descriptor is often a neighbour
_TRIALS = 3000
_INLIER_DISTANCE = 0.3  # metres
_LEAST_INLIERS = 8
_MOST_POSES = 3


@dataclass(frozen=True, eq=False)
class Features:
    """The descriptors {K, U, A, S} of 5.2, one row a keypoint.

    Attributes:
        neighbours: K, how many cells lie within the radius.
        means: U, the base cell's mean.
        angles: A, the neighbours' histogram over distance and the angle between normals.
        shapes: S, their histogram over distance and the angle between the base's normal and the way to them.
        normals: the base cell's normal, which only RANSAC uses.
    """

    neighbours: Floats
    means: Floats
    angles: Floats
    shapes: Floats
    normals: Floats


def ndt_cells(submap: Submap) -> Facets:
    """The mean, covariance and normal of the points in each cell."""
    cloud = submap.cloud
    labels = np.unique(voxel_keys(cloud.points, _CELL), return_inverse=True)[1].astype(np.int32)
    cells = Facets.fit(cloud.points, labels, np.zeros(len(cloud), np.float32), np.zeros(3), submap.planar)
    sides = np.column_stack([np.bincount(labels, column, len(cells)) for column in cloud.normals.T]).astype(float)
    # Points are thinned, so a cell's own may be too few to span its surface: each stands for a patch across its normal.
    sides /= np.maximum(np.linalg.norm(sides, axis=1, keepdims=True), 1e-9)
    patches = (np.eye(3) - sides[:, :, None] * sides[:, None]) * _CELL**2 / 12
    cells = Facets.from_moments(cells.counts, cells.centres, cells.spreads + patches, sides, cells.noise)
    return cells[cells.counts >= min(_LEAST_POINTS, len(submap.ends))]


def describe(cells: Facets) -> Features:
    """The cells whose surroundings have the most entropy (5.1), with their descriptors (5.2)."""
    from scipy.spatial import cKDTree

    pairs = cKDTree(cells.centres).query_pairs(_RADIUS, output_type="ndarray")
    base, other = np.concatenate((pairs, pairs[:, ::-1])).T
    ways = cells.centres[other] - cells.centres[base]
    distances = np.maximum(np.linalg.norm(ways, axis=1), 1e-9)
    rows = base * _BINS + _bin(distances / _RADIUS)
    neighbours = np.bincount(base, minlength=len(cells)).astype(float)

    def histogram(cosines: Floats) -> Floats:
        columns = _bin(np.arccos(np.minimum(np.abs(cosines), 1.0)) / (np.pi / 2))
        counts = np.bincount(rows * _BINS + columns, minlength=len(cells) * _BINS**2).reshape(-1, _BINS**2)
        return counts / np.maximum(neighbours, 1)[:, None]

    angles = histogram(np.einsum("ij,ij->i", cells.normals[base], cells.normals[other]))
    shapes = histogram(np.einsum("ij,ij->i", cells.normals[base], ways) / distances)
    entropies = entropy(angles)
    keypoints = np.argsort(-entropies, kind="stable")[: min(_MOST_KEYPOINTS, (entropies > _LEAST_ENTROPY).sum())]
    return Features(*(column[keypoints] for column in (neighbours, cells.centres, angles, shapes, cells.normals)))


def entropy(histograms: Floats) -> Floats:
    """H / Hmax of each row, eq. 9."""
    return -(histograms * np.log2(np.where(histograms > 0, histograms, 1.0))).sum(1) / np.log2(histograms.shape[1])


def align(query: Features, target: Features) -> list[Pose]:
    """The likeliest `target_from_query`: brute-force matching, RANSAC and SVD (5.3, steps 4 to 6)."""
    if min(len(query.means), len(target.means)) < _LEAST_INLIERS:
        return []
    ours, theirs = (np.column_stack((f.angles, f.shapes, 0.1 * np.log(f.neighbours))) for f in (query, target))
    unlike = (theirs**2).sum(1) - 2 * ours @ theirs.T
    here = np.repeat(np.arange(len(ours)), _MATCHES)
    there = np.argsort(unlike, axis=1, kind="stable")[:, :_MATCHES].ravel()
    # Each match is two point pairs, the means and the tips of the normals, so two matches give a pose.
    a, b = (np.stack((f.means[k], f.means[k] + f.normals[k]), 1) for f, k in ((query, here), (target, there)))
    samples = np.random.default_rng(0).integers(len(a), size=(10 * _TRIALS, 2))
    spans = [np.linalg.norm(ends[samples[:, 0]] - ends[samples[:, 1]], axis=2) for ends in (a, b)]
    rigid = (np.abs(spans[0] - spans[1]).max(1) < _INLIER_DISTANCE / 2) & (spans[0][:, 0] > _RADIUS / 2)
    samples = samples[rigid][: _TRIALS // 10]
    if not len(samples):
        return []
    rotations, shifts = _rigid_fit(a[samples].reshape(-1, 4, 3), b[samples].reshape(-1, 4, 3))
    errors = a.reshape(-1, 3) @ rotations.transpose(0, 2, 1) + shifts[:, None] - b.reshape(-1, 3)
    inliers = (np.einsum("tij,tij->ti", errors, errors) < _INLIER_DISTANCE**2).reshape(len(samples), -1, 2).all(2)
    poses: list[Pose] = []
    while len(poses) < _MOST_POSES and (best := inliers[inliers.sum(1).argmax()].copy()).sum() >= _LEAST_INLIERS:
        rotation, shift = _rigid_fit(a[best].reshape(1, -1, 3), b[best].reshape(1, -1, 3))
        poses.append(pose.make(rotation[0], shift[0]))
        inliers &= ~best
    return poses


def _bin(shares: Floats) -> np.ndarray:
    return np.minimum((shares * _BINS).astype(np.int64), _BINS - 1)


def _rigid_fit(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """For each of T sets of point pairs, (T, N, 3), the rotation and shift that best lay `a` on `b`."""
    mean_a, mean_b = a.mean(1), b.mean(1)
    left, _, right = np.linalg.svd((b - mean_b[:, None]).transpose(0, 2, 1) @ (a - mean_a[:, None]))
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    rotations = left @ right
    return rotations, mean_b - np.einsum("tij,tj->ti", rotations, mean_a)
