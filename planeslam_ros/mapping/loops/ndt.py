"""Matching by sparse features of an NDT map (Zhao and Fang, section 5)."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.loops.consensus import MIN_INLIERS, consensus_sets
from planeslam_ros.mapping.loops.oriented_points import voxel_keys
from planeslam_ros.mapping.loops.submap import Submap

_CELL = 0.25  # m; a smaller cell holds too few thinned points, and a larger one mixes surfaces
_MIN_CELL_POINTS = 3  # the fewest that span a plane
_RADIUS = 1.2  # m round a base cell; less holds a single surface, and more holds much that a view misses
_BINS = 4  # of distance, and of angle; with more, a neighbourhood's cells are too few to fill the histogram
_MIN_ENTROPY = 0.55  # share of the greatest (eq. 9); a lone plane fills 4 bins of 16, and so reaches 0.5 at most
_MAX_KEYPOINTS = 400  # brute-force matching costs the square of it
_MATCHES = 3  # for each keypoint: the cells of two maps never coincide, so the nearest descriptor is often a neighbour
_NEIGHBOUR_WEIGHT = 0.1  # of log K beside the histograms; it is low because K changes with how much was seen
_RANSAC_SAMPLES = 30_000  # pairs of matches drawn; most matches are false, and the test of rigidity is cheap
_MAX_HYPOTHESES = 300  # rigid pairs that are fitted and scored, which is the costly part
_MAX_INLIER_DISTANCE = 0.3  # m; a little over a cell, since the cells of two maps never coincide
_MAX_SPAN_DIFFERENCE = _MAX_INLIER_DISTANCE / 2  # m between a pair's lengths in the two maps; a rigid motion keeps them
_MIN_SPAN = _RADIUS / 2  # m between the two cells of a pair; nearer ones give a poor rotation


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
    return cells[cells.counts >= min(_MIN_CELL_POINTS, len(submap.ends))]


def describe(cells: Facets) -> Features:
    """The cells whose surroundings have the most entropy (5.1), with their descriptors (5.2)."""
    from scipy.spatial import cKDTree

    pairs = cKDTree(cells.centres).query_pairs(_RADIUS, output_type="ndarray")
    base, other = np.concatenate((pairs, pairs[:, ::-1])).T
    offsets = cells.centres[other] - cells.centres[base]
    distances = np.maximum(np.linalg.norm(offsets, axis=1), 1e-9)
    rows = base * _BINS + _bin(distances / _RADIUS)
    neighbours = np.bincount(base, minlength=len(cells)).astype(float)

    def histogram(cosines: Floats) -> Floats:
        columns = _bin(np.arccos(np.minimum(np.abs(cosines), 1.0)) / (np.pi / 2))
        counts = np.bincount(rows * _BINS + columns, minlength=len(cells) * _BINS**2).reshape(-1, _BINS**2)
        return counts / np.maximum(neighbours, 1)[:, None]

    angles = histogram(np.einsum("ij,ij->i", cells.normals[base], cells.normals[other]))
    shapes = histogram(np.einsum("ij,ij->i", cells.normals[base], offsets) / distances)
    entropies = entropy(angles)
    count = min(_MAX_KEYPOINTS, (entropies > _MIN_ENTROPY).sum())
    keypoints = np.argsort(-entropies, kind="stable")[:count]
    return Features(*(column[keypoints] for column in (neighbours, cells.centres, angles, shapes, cells.normals)))


def entropy(histograms: Floats) -> Floats:
    """H / Hmax of each row, eq. 9."""
    return -(histograms * np.log2(np.where(histograms > 0, histograms, 1.0))).sum(1) / np.log2(histograms.shape[1])


def align(query: Features, target: Features) -> list[Pose]:
    """The likeliest `target_from_query`: brute-force matching, RANSAC and SVD (5.3, steps 4 to 6)."""
    if min(len(query.means), len(target.means)) < MIN_INLIERS:
        return []
    ours, theirs = _descriptors(query), _descriptors(target)
    dissimilarity = (theirs**2).sum(1) - 2 * ours @ theirs.T
    here = np.repeat(np.arange(len(ours)), _MATCHES)
    there = np.argsort(dissimilarity, axis=1, kind="stable")[:, :_MATCHES].ravel()
    # Each match is two point pairs, the means and the tips of the normals, so two matches give a pose.
    a, b = _means_and_tips(query)[here], _means_and_tips(target)[there]
    samples = _rigid_pairs(a, b)
    if not len(samples):
        return []
    rotations, shifts = _rigid_fit(a[samples].reshape(-1, 4, 3), b[samples].reshape(-1, 4, 3))
    residuals = a.reshape(-1, 3) @ rotations.transpose(0, 2, 1) + shifts[:, None] - b.reshape(-1, 3)
    inliers = (
        (np.einsum("tij,tij->ti", residuals, residuals) < _MAX_INLIER_DISTANCE**2).reshape(len(samples), -1, 2).all(2)
    )
    poses: list[Pose] = []
    for best in consensus_sets(inliers):
        rotation, shift = _rigid_fit(a[best].reshape(1, -1, 3), b[best].reshape(1, -1, 3))
        poses.append(pose.make(rotation[0], shift[0]))
    return poses


def _descriptors(features: Features) -> Floats:
    return np.column_stack((features.angles, features.shapes, _NEIGHBOUR_WEIGHT * np.log(features.neighbours)))


def _means_and_tips(features: Features) -> Floats:
    return np.stack((features.means, features.means + features.normals), 1)


def _rigid_pairs(a: Floats, b: Floats) -> np.ndarray:
    """RANSAC's samples: random pairs of matches that lie equally far apart in both maps."""
    samples = np.random.default_rng(0).integers(len(a), size=(_RANSAC_SAMPLES, 2))
    span_a, span_b = (np.linalg.norm(ends[samples[:, 0]] - ends[samples[:, 1]], axis=2) for ends in (a, b))
    rigid = (np.abs(span_a - span_b).max(1) < _MAX_SPAN_DIFFERENCE) & (span_a[:, 0] > _MIN_SPAN)
    return samples[rigid][:_MAX_HYPOTHESES]


def _bin(shares: Floats) -> np.ndarray:
    return np.minimum((shares * _BINS).astype(np.int64), _BINS - 1)


def _rigid_fit(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """For each of T sets of point pairs, (T, N, 3), the rotation and shift that best lay `a` on `b`."""
    mean_a, mean_b = a.mean(1), b.mean(1)
    left, _, right = np.linalg.svd((b - mean_b[:, None]).transpose(0, 2, 1) @ (a - mean_a[:, None]))
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    rotations = left @ right
    return rotations, mean_b - np.einsum("tij,tj->ti", rotations, mean_a)
