"""Decides which of the ways that an island fits a map is the true one, or that the maps do not tell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.map_matcher import MIN_SCORE
from planeslam_ros.mapping.merging.matching import MAX_BASE_HEIGHT
from planeslam_ros.mapping.merging.overlap import Overlap
from planeslam_ros.mapping.merging.search import MAX_HINT_ANGLE, MAX_HINT_DISTANCE, Window

_MIN_PROOFS = 4  # closures that are full and score well, over some 6 m of travel; any doorway gives one or two
_MIN_CLEAN_PROOFS = 3  # their count times the likeness, so that where the maps differ it takes more of them
_MIN_WALLS = 10  # distinct ones in an overlap; a corridor's corner with two doors has fewer, and fits any other
_MIN_AGREEMENT = 0.8  # with no rough pose; furniture that was moved costs less, and a building's other wing more
_MIN_PLAUSIBLE_AGREEMENT = 0.5  # of a way that is not ruled out: more speaks for it than against it
_MIN_LEAD = 0.2  # in likeness, over a rival; a smaller one may be chance, or a few things that were moved
_MIN_RIVAL_SHARE = 1 / 4  # of the best way's closures; a rival with fewer is a look-alike corner at the maps' edges
_MIN_LARGER_RIVAL = 1.5  # times the best way's closures; such a rival may be the true way, in a place that has changed
_MIN_ALIKE_SHARE = 3 / 4  # of the best way's closures, for a rough pose to choose between the two

Finding = Literal["joined", "apart", "slight", "differing", "ambiguous"]
"""One way alone fits; none does; too little fits; what fits also differs in much; or several fit."""


@dataclass(frozen=True, eq=False)
class Choice:
    """What was found, and the ways that it rests on: the chosen one, or else those to offer, the likeliest first."""

    finding: Finding
    overlaps: Sequence[Overlap] = ()


def choose(overlaps: Sequence[Overlap], origin: Callable[[Overlap], Pose]) -> Choice:
    """With no rough pose. `origin` gives the pose that a way gives to one and the same frame of the island."""
    overlaps = _united(overlaps)
    proven = [overlap for overlap in overlaps if _is_proven(overlap)]
    sound = [overlap for overlap in proven if overlap.agreement >= _MIN_AGREEMENT]
    if not sound:
        possible = [each for each in overlaps if _proofs(each) > 1 or (_proofs(each) and _is_plausible(each))]
        offered = _ranked(proven) or sorted(possible, key=_proofs, reverse=True)
        return Choice("differing" if proven else "slight" if offered else "apart", offered)
    best = max(sound, key=_support)
    rivals = [other for other in overlaps if other is not best and _rivals(other, best, origin)]
    return Choice("ambiguous", _ranked([best, *rivals])) if rivals else Choice("joined", [best])


def choose_near(overlaps: Sequence[Overlap], origin: Callable[[Overlap], Pose], window: Window) -> Choice:
    """With a rough pose. Of the ways that fit alike the nearest to it wins, but it must tell storeys apart itself."""
    overlaps = [overlap.forgiving() for overlap in _united(overlaps)]
    closed = [overlap for overlap in overlaps if len(overlap.closures) > 1 or _proofs(overlap)]
    plausible = [overlap for overlap in closed if _is_plausible(overlap)]
    if not plausible:
        return Choice("differing", [max(closed, key=_proofs)]) if any(map(_proofs, closed)) else Choice("apart")
    best = max(plausible, key=_support)
    as_good = [other for other in plausible if other.likeness > best.likeness - _MIN_LEAD]
    if storeys := [other for other in as_good if _is_other_storey(origin(other), origin(best))]:
        return Choice("ambiguous", _ranked([best, *storeys]))
    alike = [other for other in as_good if _support(other) >= _MIN_ALIKE_SHARE * _support(best)]
    return Choice("joined", [min(alike, key=lambda way: window.miss(way.start.keyframe, way.start.map_from_base))])


def _united(overlaps: Sequence[Overlap]) -> list[Overlap]:
    """Each way once, and proven stretches as one where only drift parts them, as at the two ends of a long ring."""
    ranked = sorted(overlaps, key=_support, reverse=True)
    ways = [way for n, way in enumerate(ranked) if not any(map(way.repeats, ranked[:n]))]
    for n, way in enumerate(ways):
        sequels = [other for other in ways[n + 1 :] if _proofs(other) >= _MIN_PROOFS and way.may_lead_to(other)]
        if len(sequels) == 1 and _proofs(way) >= _MIN_PROOFS:
            ways[n] = way.with_closures_of(sequels[0])
            ways.remove(sequels[0])
    return ways


def _rivals(other: Overlap, best: Overlap, origin: Callable[[Overlap], Pose]) -> bool:
    """Like storeys overlap most when they are laid wrongly, so the size of the overlap does not choose among those."""
    share = len(other.closures) / len(best.closures)
    if not _proofs(other):
        return False
    if other.likeness > best.likeness - _MIN_LEAD:
        return share > _MIN_RIVAL_SHARE or _is_other_storey(origin(other), origin(best))
    return _is_plausible(other) and share > _MIN_LARGER_RIVAL


def _is_other_storey(one: Pose, other: Pose) -> bool:
    step = pose.difference(one, other)
    is_above = np.linalg.norm(step[:2]) < MAX_HINT_DISTANCE and abs(step[5]) < MAX_HINT_ANGLE
    return bool(is_above and abs(step[2]) > MAX_BASE_HEIGHT)


def _is_proven(overlap: Overlap) -> bool:
    proofs = _proofs(overlap)
    is_long_enough = proofs >= _MIN_PROOFS and proofs * overlap.likeness >= _MIN_CLEAN_PROOFS
    return is_long_enough and overlap.count_walls(_MIN_WALLS) == _MIN_WALLS


def _is_plausible(overlap: Overlap) -> bool:
    return overlap.agreement >= _MIN_PLAUSIBLE_AGREEMENT


def _proofs(overlap: Overlap) -> int:
    return sum(fit.is_full and fit.score > MIN_SCORE for fit in overlap.closures)


def _support(overlap: Overlap) -> float:
    return len(overlap.closures) * overlap.agreement


def _ranked(overlaps: Sequence[Overlap]) -> list[Overlap]:
    return sorted(overlaps, key=lambda way: -way.likeness)
