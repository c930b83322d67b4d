"""Known planes as constraints: where no place can be told, a wall or floor seen again still fixes what it faces."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.similarity import Tolerances, facet_similarity
from planeslam_ros.mapping.loops.verification import Match, Target
from planeslam_ros.mapping.loops.visibility import Views, compare
from planeslam_ros.mapping.uncertainty import SearchGate

_MIN_AREA = 2.0  # m^2; smaller facets may be doors or furniture, which move
# rad, m and m. Tighter ones would miss a wall after some drift; looser ones would take in a parallel wall.
_TOLERANCES = Tolerances(angle=0.1, across=0.5, along=1.0)
_MAX_GATE_ACROSS = 2 * _TOLERANCES.across  # m along a facet's normal; in a wider gate its true partner may be unseen
_RIM_SIGMA = 0.03  # m, of a facet's rim from the known plane: a submap's bending, more than the sensor's noise
_MAX_PLANE_DISTANCE = 0.06  # m across, two such sigmas, within which facets are one plane
# Of an eigenvalue of the normals' second moment to the largest. Below it a direction is free, as along parallel walls.
_MIN_EIGENVALUE_RATIO = 0.05
_ITERATIONS = 3  # of Gauss-Newton; the turn is small, so the problem is nearly linear


def match_planes(query: Views, target: Target, gate: SearchGate) -> Match | None:
    """Lay the query's large facets on the target's, where the gate leaves each only one partner."""
    guess = query.submap.seen_from(target.submap)
    ours, theirs = (facets[facets.areas > _MIN_AREA] for facets in (query.submap.facets, target.submap.facets))
    here, there = _associate(ours.moved(guess), theirs, gate)
    if not len(here):
        return None
    ours, theirs = ours[here], theirs[there]
    spread, axes = np.linalg.eigh(theirs.normals.T @ theirs.normals)
    free = axes.T[spread < _MIN_EIGENVALUE_RATIO * spread[-1]]
    for _ in range(_ITERATIONS):
        jacobian, residuals = _linearised(ours, theirs, guess, free)
        guess = pose.nudged(guess, -np.linalg.lstsq(jacobian, residuals, rcond=_MIN_EIGENVALUE_RATIO)[0])
    if np.abs(_linearised(ours, theirs, guess, free)[1]).max() > _MAX_PLANE_DISTANCE:
        return None
    information = jacobian.T @ jacobian / _RIM_SIGMA**2
    return Match(query.submap, target.submap, guess, information, free, compare(query, target.views, guess))


def _associate(ours: Facets, theirs: Facets, gate: SearchGate) -> tuple[Ints, Ints]:
    """Pairs of facets. One that could be either of two known planes, or one out of reach, has no partner."""
    if not len(ours) or not len(theirs):
        return np.zeros(0, int), np.zeros(0, int)
    similarity = facet_similarity(ours, theirs, _TOLERANCES)
    across: Floats = ours.centres @ theirs.normals.T - theirs.offsets
    best = similarity.argmin(1)
    from_best = np.abs(across - across[np.arange(len(ours)), best][:, None])
    one_plane = np.where(similarity < 1, from_best, 0.0).max(1) < _MAX_PLANE_DISTANCE
    narrow = gate.along(ours.normals) < _MAX_GATE_ACROSS
    here = np.flatnonzero((similarity.min(1) < 1) & one_plane & narrow)
    return here, best[here]


def _linearised(ours: Facets, theirs: Facets, guess: Pose, free: Floats) -> tuple[Floats, Floats]:
    """The Jacobian, for a step in fixed axes, and the residuals: how far our facets' rims lie off their partners."""
    rims = (ours.centres[:, None] + np.concatenate((ours.ellipses, -ours.ellipses), 1)) @ guess[:3, :3].T
    residuals = ((rims + guess[:3, 3] - theirs.centres[:, None]) * theirs.normals[:, None]).sum(2)
    normals: Floats = np.broadcast_to((theirs.normals - theirs.normals @ free.T @ free)[:, None], rims.shape)
    return np.concatenate((normals, np.cross(rims, normals)), 2).reshape(-1, 6), residuals.ravel()
