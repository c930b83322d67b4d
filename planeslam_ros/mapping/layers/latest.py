"""Where in a tile the latest views overrule the sum of all votes: what has gone, and what has come.

Each voxel that was ever hit is stood for by the latest point in it. That is tested for `presence` if rays have also
crossed the voxel, or if something next to it has gone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from planeslam_ros.geometry.arrays import Bools, Ints
from planeslam_ros.mapping.layers.evidence import HEAD_SLICE, LEVELS, SLICE_HEIGHT, SLICES, Evidence, Returns
from planeslam_ros.mapping.layers.ledger import Placed
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.mapping.presence import Presence, Sights, Witness, presence, see_alike
from planeslam_ros.mapping.sight import MAX_SIGHT_RANGE, Probes

SPREAD_CELLS = 4  # how far from a voxel that has surely come or gone less evidence will do for the rest of the thing
MAX_FOOT_SLICE = int(0.6 / SLICE_HEIGHT)  # up to 0.6 m; few rays pass so low, and those end on the floor close behind
MAX_SAME_THING_RATIO = 3  # of votes; a voxel that was hit more often than the one on it belongs to something else


@dataclass(frozen=True, eq=False)
class Latest:
    """The voxels of a tile that hold returns, in rising order as in `Returns`.

    Attributes:
        hits: the votes that returns gave each.
        body_hits: those of them from points that may be on a person.
        gone: what was there is no longer.
        come: something is there now, though it was empty before.
        left: a person has left it, if a laser's beams with no return are to be believed.
    """

    voxels: Ints
    hits: Ints
    body_hits: Ints
    gone: Bools
    come: Bools
    left: Bools


def latest_in(evidence: Evidence, filled: Ints, resolution: float, sights: Sights, trust_no_return: bool) -> Latest:
    """Test a tile. `filled` has a bit for each voxel that the votes alone hold to be filled."""
    tile = _HitVoxels(evidence, resolution, sights, trust_no_return)
    cells, slices = np.divmod(tile.voxels, LEVELS)
    has_votes = slices < SLICES
    votes = np.where(has_votes, evidence.votes.reshape(len(evidence.votes), -1)[slices.clip(max=SLICES), cells], 0)
    is_filled = (filled.ravel()[cells] >> slices) & 1 > 0
    outvoted = has_votes & (tile.hits > 0) & (~is_filled | (2 * votes < tile.hits))
    contested = (votes < tile.hits) | outvoted | ~has_votes
    tile.test(contested, outvoted)

    beside = np.zeros(filled.shape, bool)
    beside.ravel()[cells[tile.found.absent]] = True
    if beside.any():
        tile.test(dilated(beside, SPREAD_CELLS).ravel()[cells] & ~contested, outvoted)
    found = tile.found
    gone = _with_unseen_parts(tile, _spread(tile.voxels, found.absent, found.missed_since >= 0, filled.shape))
    gone |= _left_hanging(tile, gone, filled.shape)
    is_new = found.was_empty & ~gone
    come = is_new & _spread(tile.voxels, found.confirmed & is_new, is_new, filled.shape)
    left = tile.left(~gone & (2 * tile.body_hits > tile.hits))
    return Latest(tile.voxels, tile.hits, tile.body_hits, gone, come, left)


class _HitVoxels:
    """A tile's voxels with returns, and what the test has `found` so far."""

    def __init__(self, evidence: Evidence, resolution: float, sights: Sights, trust_no_return: bool) -> None:
        self._sights = sights
        self._trust_no_return = trust_no_return
        self._returns: list[Returns] = [evidence.returns[number] for number in sorted(evidence.returns, reverse=True)]
        voxels, rows, votes, bodies = (
            np.concatenate([getattr(each, name) for each in self._returns])
            for name in ("voxels", "rows", "votes", "bodies")
        )
        self.voxels, latest, inverse = np.unique(voxels, return_index=True, return_inverse=True)
        count = len(latest)
        self.hits = np.bincount(inverse, votes, count).astype(np.int32)
        self.body_hits = np.bincount(inverse[bodies], votes[bodies], count).astype(np.int32)
        self._rows = rows[latest]
        self._owners = np.cumsum([len(each.rows) for each in self._returns]).searchsorted(latest, "right")
        self.is_level = np.zeros(count, bool)
        self.found = Presence(np.zeros(count), np.full(count, -1), np.full(count, -1), *np.zeros((2, count), bool))

        low = evidence.corner * resolution
        places = np.array(
            [each.placed.map_from_base[:2] @ each.placed.keyframe.base_from_sensor[:, 3] for each in self._returns]
        )
        distances = np.linalg.norm(places - places.clip(low, low + evidence.votes.shape[1] * resolution), axis=1)
        self._near = [self._returns[row].placed for row in np.flatnonzero(distances < MAX_SIGHT_RANGE)]

    def test(self, which: Bools, ask_if_new: Bools) -> None:
        """Fill in `found` for these voxels."""
        for rows, probes, kind in self._probes(which):
            probes.yielding[:] = self._trust_no_return
            found = presence(probes, self._witnesses(kind), ask_if_new[rows])
            for name, values in vars(found).items():
                getattr(self.found, name)[rows] = values
            self.is_level[rows] = np.abs(probes.normals[:, 2]) > MIN_LEVEL_NORMAL_Z

    def left(self, bodies: Bools) -> Bools:
        """Which of these voxels are empty if beams with no return count."""
        left = np.zeros(len(bodies), bool)
        if any(len(placed.keyframe.clear) for placed in self._near):
            for rows, probes, kind in self._probes(bodies):
                left[rows] = presence(replace(probes, yielding=np.ones(len(rows), bool)), self._witnesses(kind)).absent
        return left

    def _probes(self, which: Bools) -> list[tuple[Ints, Probes, Placed]]:
        """For each kind of sensor: those of the voxels that it hit last, their probes, and one of its keyframes."""
        chosen = np.flatnonzero(which)
        chosen = chosen[np.argsort(self._owners[chosen], kind="stable")]
        owners, starts = np.unique(self._owners[chosen], return_index=True)
        kinds: dict[Placed, list[tuple[Ints, Probes]]] = {}
        for owner, rows in zip(owners, np.split(chosen, starts)[1:], strict=True):
            placed = self._returns[owner].placed
            kind = next((other for other in kinds if see_alike(other.keyframe, placed.keyframe)), placed)
            probes = self._sights.of(placed.keyframe).probes(placed.map_from_base, self._rows[rows])
            kinds.setdefault(kind, []).append((rows, probes))
        return [
            (np.concatenate([rows for rows, _ in parts]), Probes.join([probes for _, probes in parts]), kind)
            for kind, parts in kinds.items()
        ]

    def _witnesses(self, kind: Placed) -> Iterator[Witness]:
        for placed in self._near:
            if see_alike(kind.keyframe, placed.keyframe):
                yield placed.id, self._sights.of(placed.keyframe), placed.map_from_base


def _spread(voxels: Ints, sure: Bools, likely: Bools, shape: tuple[int, ...]) -> Bools:
    """Hysteresis: the `sure` voxels, and the `likely` ones that are joined to them within SPREAD_CELLS."""
    if not (sure.any() and (likely & ~sure).any()):
        return sure
    cells, slices = np.divmod(voxels, LEVELS)
    bits = np.uint32(1) << slices.astype(np.uint32)
    reached, allowed = np.zeros(shape, np.uint32), np.zeros(shape, np.uint32)
    np.bitwise_or.at(reached.ravel(), cells[sure], bits[sure])
    np.bitwise_or.at(allowed.ravel(), cells[likely], bits[likely])
    for _ in range(SPREAD_CELLS):
        reached |= dilated(reached | reached << 1 | reached >> 1) & allowed
    return reached.ravel()[cells] & bits > 0


def _with_unseen_parts(tile: _HitVoxels, gone: Bools) -> Bools:
    """A thing does not leave its feet behind, nor its top hanging in the air, where no ray has been since."""
    slices = tile.voxels % LEVELS
    lower = np.flatnonzero((np.diff(tile.voxels) == 1) & (slices[1:] > 0) & (slices[1:] < SLICES))
    feet = lower[(slices[lower] <= MAX_FOOT_SLICE) & ~tile.is_level[lower]]
    sources, targets = np.r_[lower, feet + 1], np.r_[lower + 1, feet]
    one_thing = tile.hits[targets] <= MAX_SAME_THING_RATIO * tile.hits[sources]
    sources, targets = sources[one_thing], targets[one_thing]
    gone = gone.copy()
    since = np.where(gone, tile.found.missed_since, -1)
    while (taken := ~gone[targets] & (since[sources] > tile.found.last_seen[targets].clip(0))).any():
        gone[targets[taken]] = True
        since[targets[taken]] = since[sources[taken]]
    return gone


def _left_hanging(tile: _HitVoxels, gone: Bools, shape: tuple[int, ...]) -> Bools:
    """The voxels above the furniture, not seen since, with nothing beneath them but what has gone: a head, say."""
    cells, slices = np.divmod(tile.voxels, LEVELS)
    gone = gone.copy()
    since = np.where(gone, tile.found.missed_since, -1)
    for level in range(HEAD_SLICE, SLICES):
        below, here = slices == level - 1, np.flatnonzero((slices == level) & ~gone)
        if not (gone & below).any():
            continue
        emptied, standing = np.full(shape, -1, np.int32), np.zeros(shape, bool)
        emptied.ravel()[cells[gone & below]] = since[gone & below]
        standing.ravel()[cells[~gone & below]] = True
        when = ndimage.maximum_filter(emptied, 2 * SPREAD_CELLS + 1).ravel()[cells[here]]
        hangs = (when > tile.found.last_seen[here].clip(0)) & ~dilated(standing, SPREAD_CELLS).ravel()[cells[here]]
        gone[here[hangs]] = True
        since[here[hangs]] = when[hangs]
    return gone


def dilated(cells: np.ndarray, reach: int = 1) -> np.ndarray:
    """Each cell's bits, with those of all others up to so many rows and columns away."""
    for _ in range(reach):
        tall = cells.copy()
        tall[1:] |= cells[:-1]
        tall[:-1] |= cells[1:]
        cells = tall.copy()
        cells[:, 1:] |= tall[:, :-1]
        cells[:, :-1] |= tall[:, 1:]
    return cells
