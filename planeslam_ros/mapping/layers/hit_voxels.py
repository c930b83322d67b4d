"""The voxels of a tile that were ever hit. The latest point in each stands for it in the test of `presence`."""

from collections.abc import Iterator

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.evidence import LEVELS, Evidence
from planeslam_ros.mapping.layers.ledger import Placed
from planeslam_ros.mapping.presence import Presence, Sights, Witness, presence
from planeslam_ros.mapping.sight import Probes, Sight
from planeslam_ros.mapping.verdicts import MAX_SIGHT_RANGE

MAX_FOLLOWED_KEYFRAMES = 40  # that have changed; to find which tests more of them upset costs as much as all tests


class HitVoxels:
    """A tile's, as its evidence has them now.

    Attributes:
        voxels: rising, numbered as in `Returns`.
        hits: the votes that returns gave each.
        body_hits: those of them from points that may be on a person.
        owners: the id of the latest keyframe that hit each.
        rows: which of its points did.
        members: the tile's keyframes by id, the latest first.
        near: those of them that are within sight of the tile.
    """

    def __init__(self, evidence: Evidence, resolution: float) -> None:
        returns = [evidence.returns[number] for number in sorted(evidence.returns, reverse=True)]
        voxels, rows, votes, bodies = (
            np.concatenate([getattr(each, name) for each in returns]) for name in ("voxels", "rows", "votes", "bodies")
        )
        side = evidence.votes.shape[1]
        self.voxels, latest, self.hits, self.body_hits = _pooled(voxels, votes, bodies, side * side)
        self.rows = rows[latest]
        self.members = {each.placed.id: each.placed for each in returns}
        ends = np.cumsum([len(each.rows) for each in returns])
        self.owners = np.array(list(self.members), np.int32)[ends.searchsorted(latest, "right")]

        sensors = np.array([each.sensor for each in returns])
        distances = np.linalg.norm(sensors - sensors.clip(evidence.corner, evidence.corner + side), axis=1)
        self.near = [returns[row].placed for row in np.flatnonzero(distances * resolution < MAX_SIGHT_RANGE)]


class VoxelTests:
    """The tests of some of a tile's voxels. One that no changed keyframe can see is taken over from the last time.

    Attributes:
        probes, found: for each voxel; valid for those that were tested.
    """

    def __init__(self, hit: HitVoxels, sights: Sights, yielding: bool, last: "VoxelTests | None") -> None:
        self._hit = hit
        self._sights = sights
        self._yielding = yielding
        count = len(hit.voxels)
        points, normals, sizes = np.zeros((3, count, 3), np.float32)
        self.probes = Probes(points, normals, sizes, np.full(count, yielding))
        self.found = Presence.unknown(count)
        self._has_probe = np.zeros(count, bool)
        self._enough = np.zeros(count, np.float32)  # as each was tested; 0 if it was not, or the test is outdated
        self._asked = np.zeros(count, bool)
        if last is not None:
            self._take_over(last)

    def test(self, which: Bools, enough: Floats) -> None:
        """Fill in `found` for these voxels, each tested until its score has risen to `enough`."""
        self._asked |= which
        rows = np.flatnonzero(which & (self._enough != enough))
        self._make_probes(rows[~self._has_probe[rows]])
        for kind, own in self._by_kind(rows):
            _copy(presence(self.probes[own], self._witnesses(kind), enough[own]), slice(None), self.found, own)
        self._enough[rows] = enough[rows]

    def results(self) -> Presence:
        """`found` for the voxels that were asked for, and nothing of those that were only taken over."""
        results = Presence.unknown(len(self._asked))
        _copy(self.found, self._asked, results, self._asked)
        return results

    def _take_over(self, last: "VoxelTests") -> None:
        now, before = self._hit, last._hit
        changed = set(now.members.values()) ^ set(before.members.values())
        old = np.flatnonzero(last._asked & ~np.isin(before.owners, [placed.id for placed in changed]))
        if len(changed) > MAX_FOLLOWED_KEYFRAMES or not len(now.voxels):
            return
        new = now.voxels.searchsorted(before.voxels[old]).clip(max=len(now.voxels) - 1)
        same = (now.voxels[new] == before.voxels[old]) & (now.owners[new] == before.owners[old])
        old, new = old[same], new[same]
        _copy(last.probes, old, self.probes, new)
        _copy(last.found, old, self.found, new)
        self._has_probe[new] = True
        for placed in changed:
            unseen = Sight(placed.keyframe).verdicts(placed.map_from_base, self.probes, new) == 0
            old, new = old[unseen], new[unseen]
        self._enough[new] = last._enough[old]

    def _make_probes(self, rows: Ints) -> None:
        hit = self._hit
        rows = rows[np.argsort(hit.owners[rows], kind="stable")]
        owners, starts = np.unique(hit.owners[rows], return_index=True)
        for owner, own in zip(owners.tolist(), np.split(rows, starts)[1:], strict=True):
            placed = hit.members[owner]
            _copy(
                self._sights.of(placed.keyframe).probes(placed.map_from_base, hit.rows[own]),
                slice(None),
                self.probes,
                own,
            )
        self.probes.yielding[:] = self._yielding
        self._has_probe[rows] = True

    def _by_kind(self, rows: Ints) -> list[tuple[Placed, Ints]]:
        """For each kind of sensor, one of its keyframes and those of the voxels that it hit last."""
        kinds: dict[int, list[int]] = {}
        members, owners = self._hit.members, self._hit.owners[rows]
        for owner in np.unique(owners).tolist():
            placed = members[owner]
            kinds.setdefault(placed.scan_plane if placed.keyframe.sensor == "laser" else -1, []).append(owner)
        return [(members[ids[0]], rows[np.isin(owners, ids)]) for ids in kinds.values()]

    def _witnesses(self, kind: Placed) -> Iterator[Witness]:
        for placed in self._hit.near:
            if (placed.keyframe.sensor == "laser", placed.scan_plane) == (
                kind.keyframe.sensor == "laser",
                kind.scan_plane,
            ):
                yield placed.id, self._sights.of(placed.keyframe), placed.map_from_base


def _copy(source: object, rows: Ints | Bools | slice, target: object, to: Ints | Bools) -> None:
    """Some rows of each of a dataclass's arrays, into those of another."""
    for name, values in vars(source).items():
        getattr(target, name)[to] = values[rows]


@kernel
def _pooled(voxels: Ints, votes: Ints, bodies: Bools, cells: int) -> tuple[Ints, Ints, Ints, Ints]:
    """The distinct voxels, rising; where each first occurs; and its votes, in all and from bodies."""
    columns = np.zeros(cells, np.int32)  # each cell's number among those that were hit
    for voxel in voxels:
        columns[voxel // LEVELS] = 1
    hit_cells = np.flatnonzero(columns)
    for number, cell in enumerate(hit_cells):
        columns[cell] = number
    table = np.zeros((len(hit_cells) * LEVELS, 3), np.int32)
    for i in range(len(voxels) - 1, -1, -1):
        slot = columns[voxels[i] // LEVELS] * LEVELS + voxels[i] % LEVELS
        table[slot, 0] = i + 1
        table[slot, 1] += votes[i]
        table[slot, 2] += votes[i] if bodies[i] else 0
    used = np.flatnonzero(table[:, 0])
    return hit_cells[used // LEVELS] * LEVELS + used % LEVELS, table[used, 0] - 1, table[used, 1], table[used, 2]
