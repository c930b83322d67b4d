"""How alike two facets or line segments are (Nashed, III-A). Under 1 they may be the same surface."""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.geometry.facets import Facets


@dataclass(frozen=True)
class Tolerances:
    """The taus of eq. 1 and 6: the angle in radians, and the distances across and along the surface in metres."""

    angle: float
    across: float
    along: float


def facet_similarity(a: Facets, b: Facets, tolerances: Tolerances) -> Floats:
    """PFS of every pair, (len(a), len(b)), by eq. 6 to 10. The two faces of one wall are not alike."""
    angle = np.arccos(np.clip(a.normals @ b.normals.T, -1.0, 1.0))
    apart = b.centres[None] - a.centres[:, None]
    normals = np.where((a.areas[:, None] >= b.areas)[..., None], a.normals[:, None], b.normals[None])
    across = (apart * normals).sum(2)
    in_plane = apart - across[..., None] * normals
    distance = np.linalg.norm(in_plane, axis=2)
    heading = in_plane / np.maximum(distance, 1e-12)[..., None]
    reach = _radii(a.ellipses[:, None], heading) + _radii(b.ellipses[None], heading)
    return _combine(angle, across, np.maximum(distance - reach, 0.0), tolerances)


def segment_similarity(a: Facets, b: Facets, tolerances: Tolerances) -> Floats:
    """LSS of every pair of vertical facets, (len(a), len(b)), by eq. 1 to 5, measured from the longer of the two."""
    cosine = np.clip(a.normals @ b.normals.T, 0.0, 1.0)
    (along_a, half_a), (along_b, half_b) = _extents(a), _extents(b)
    longer = half_a[:, None] >= half_b
    apart = b.centres[None] - a.centres[:, None]
    across = (apart * np.where(longer[..., None], a.normals[:, None], b.normals[None])).sum(2)
    along = np.abs((apart * np.where(longer[..., None], along_a[:, None], along_b[None])).sum(2))
    reach = np.maximum(half_a[:, None], half_b) + np.minimum(half_a[:, None], half_b) * cosine
    similarity = _combine(np.sqrt(1 - cosine**2), across, np.maximum(along - reach, 0.0), tolerances)
    return np.where(cosine > 0, similarity, np.inf)


def _combine(angle: Floats, across: Floats, along: Floats, tolerances: Tolerances) -> Floats:
    return np.sqrt(
        (angle / tolerances.angle) ** 2 + (across / tolerances.across) ** 2 + (along / tolerances.along) ** 2
    )


def _radii(ellipses: Floats, headings: Floats) -> Floats:
    """From each ellipse's centre to its rim: ab / sqrt(b^2 cos^2 + a^2 sin^2), where eq. 9 has a and b swapped."""
    squares = np.maximum((ellipses**2).sum(-1), 1e-12)
    scaled = (ellipses * headings[..., None, :]).sum(-1) / squares
    return np.minimum(1 / np.maximum(np.linalg.norm(scaled, axis=-1), 1e-12), np.sqrt(squares[..., 0]))


def _extents(segments: Facets) -> tuple[Floats, Floats]:
    """The direction and the half length of each segment."""
    along = segments.normals[:, [1, 0, 2]] * (-1.0, 1.0, 0.0)
    return along, np.sqrt(3 * np.einsum("ki,kij,kj->k", along, segments.spreads, along).clip(0))
