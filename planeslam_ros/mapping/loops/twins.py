"""Chooses among matches on storeys that look alike.

Scores will not do: a twin that was mapped less well scores less, and one cabinet hardly moves a score. A storey wins by
a thing that the robot sees, that its map has too, and where the other's map has free space. That a thing is missing
proves nothing, since furniture is moved.
"""

import numpy as np

from planeslam_ros.mapping.loops.heights import SAME_STOREY
from planeslam_ros.mapping.loops.oriented_points import OrientedPoints
from planeslam_ros.mapping.loops.verification import Match
from planeslam_ros.mapping.loops.visibility import Views

_MAX_TWIN_DISTANCE = 1.0  # m between two poses seen from above; storeys have drifted apart by less
_MIN_TWIN_OVERLAP = 0.2  # share of the query; a storey of which less was mapped here shows no likeness
_MAX_EXTRA_CONFLICT = 0.08  # share beyond the best match's; a storey with more has other walls, or other furniture
_VOXEL = 0.2  # m, in which the evidence is counted
_MIN_CELLS = 3  # of that size that each side of a thing must cover, seen from above: edges and noise cover fewer
_MIN_LEAD = 3.0  # factor by which the evidence for a storey must outweigh that for its twin


def is_on_other_storey(match: Match, other: Match) -> bool:
    """Whether the two put the robot at different heights."""
    return bool(abs(match.map_from_base[2, 3] - other.map_from_base[2, 3]) > SAME_STOREY)


def is_twin(match: Match, best: Match) -> bool:
    """Whether a match lies straight above or below the best, and the views do not refute it."""
    apart = np.linalg.norm(best.apart_from(match.map_from_base)[:2])
    agreement = match.agreement
    fits = agreement.overlap > _MIN_TWIN_OVERLAP and agreement.conflict < best.agreement.conflict + _MAX_EXTRA_CONFLICT
    return is_on_other_storey(match, best) and bool(apart < _MAX_TWIN_DISTANCE) and fits


def told_apart(matches: list[Match]) -> Match | None:
    """Of these matches of one query, the one whose storey the views tell from that of every other."""
    cloud = matches[0].query.cloud.walls().thinned(_VOXEL / 2)
    labels = []
    for match in matches:
        moved = cloud.moved(match.target_from_query)
        labels.append(Views(match.target).classify(moved.points, moved.normals))
    for match, own in zip(matches, labels, strict=True):
        others = [theirs for other, theirs in zip(matches, labels, strict=True) if is_on_other_storey(other, match)]
        if all(_outweighs(cloud[(own > 0) & (theirs < 0)], cloud[(own < 0) & (theirs > 0)]) for theirs in others):
            return match
    return None


def _outweighs(evidence: OrientedPoints, against: OrientedPoints) -> bool:
    """A door may be shut on one storey and open on another, so the evidence must face two ways."""
    normals = evidence.outline(_VOXEL).normals[:, :2]
    across = np.linalg.eigvalsh(normals.T @ normals)[0]
    return bool(across > _MIN_CELLS and len(normals) > _MIN_LEAD * len(against.outline(_VOXEL)))
