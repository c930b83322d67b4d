"""Known planes as constraints: where no place can be told, a wall or floor seen again still fixes what it faces."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.similarity import Tolerances, facet_similarity
from planeslam_ros.mapping.loops.verification import Match, Target
from planeslam_ros.mapping.loops.visibility import Views, compare
from planeslam_ros.mapping.uncertainty import Window

_LEAST_AREA = 2.0  # m^2
_TOLERANCES = Tolerances(angle=0.1, across=0.5, along=1.0)
_SAME_PLANE = 0.06  # metres across, within which a facet's candidates are all one plane
_SIGMA = 0.03  # metres, of a facet's rim from the known plane
_FREE = 0.05  # a direction that the normals face less than this, against the most faced, is free
_ITERATIONS = 3


def match_planes(query: Views, target: Target, window: Window) -> Match | None:
    """Lay the query's large facets on the target's, where the window leaves no doubt which is which."""
    guess = query.submap.seen_from(target.submap)
    ours, theirs = (facets[facets.areas > _LEAST_AREA] for facets in (query.submap.facets, target.submap.facets))
    here, there = _associate(ours.moved(guess), theirs, window)
    if not len(here):
        return None
    ours, theirs = ours[here], theirs[there]
    spread, axes = np.linalg.eigh(theirs.normals.T @ theirs.normals)
    free = axes.T[spread < _FREE * spread[-1]]
    for _ in range(_ITERATIONS):
        jacobian, errors = _linearised(ours, theirs, guess, free)
        guess = pose.nudged(guess, -np.linalg.lstsq(jacobian, errors, rcond=_FREE)[0])
    if np.abs(_linearised(ours, theirs, guess, free)[1]).max() > _SAME_PLANE:
        return None
    information = jacobian.T @ jacobian / _SIGMA**2
    return Match(query.submap, target.submap, guess, information, free, compare(query, target.views, guess))


def _associate(ours: Facets, theirs: Facets, window: Window) -> tuple[Ints, Ints]:
    """Pairs of facets. One that could be either of two known planes, or one out of reach, has no partner."""
    if not len(ours) or not len(theirs):
        return np.zeros(0, int), np.zeros(0, int)
    similarity = facet_similarity(ours, theirs, _TOLERANCES)
    across: Floats = ours.centres @ theirs.normals.T - theirs.offsets
    best = similarity.argmin(1)
    others = np.abs(across - across[np.arange(len(ours)), best][:, None]) * (similarity < 1)
    sure = window.along(ours.normals) < 2 * _TOLERANCES.across
    here = np.flatnonzero((similarity.min(1) < 1) & (others.max(1) < _SAME_PLANE) & sure)
    return here, best[here]


def _linearised(ours: Facets, theirs: Facets, guess: Pose, free: Floats) -> tuple[Floats, Floats]:
    """How far the ends of our facets' axes lie off their partners, and how a step in fixed axes changes that."""
    rims = (ours.centres[:, None] + np.concatenate((ours.ellipses, -ours.ellipses), 1)) @ guess[:3, :3].T
    errors = ((rims + guess[:3, 3] - theirs.centres[:, None]) * theirs.normals[:, None]).sum(2)
    normals: Floats = np.broadcast_to((theirs.normals - theirs.normals @ free.T @ free)[:, None], rims.shape)
    return np.concatenate((normals, np.cross(rims, normals)), 2).reshape(-1, 6), errors.ravel()
