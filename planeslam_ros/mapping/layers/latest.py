"""Where in a tile the latest views overrule the sum of all votes: what has gone, and what has come.

A voxel that was hit is tested for `presence` if rays have also crossed it, or if something next to it has gone.
"""

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Ints
from planeslam_ros.mapping.layers.evidence import CHEST_SLICE, HEAD_SLICE, LEVELS, SLICES, Evidence
from planeslam_ros.mapping.layers.hit_voxels import HitVoxels, VoxelTests
from planeslam_ros.mapping.layers.vertical import MIN_LEVEL_NORMAL_Z
from planeslam_ros.mapping.presence import CONFIRMED, EVER, Presence, Sights

SPREAD_CELLS = 4  # how far from a voxel that has surely come or gone less evidence will do for the rest of the thing
MAX_FOOT_SLICE = 2  # up to 0.6 m; few rays pass so low, and those end on the floor close behind
MAX_SAME_THING_RATIO = 3  # of votes; a voxel that was hit more often than the one beside it belongs to something else
MAX_POST_WIDTH = 0.05  # m; a wider thing fills a cell, so the votes hold it
POST_CLEARANCE = 2  # cells from anything filled; nearer, a lone return is that thing's noise
STILL_THERE = 0.5  # the score that ends the test of a voxel which the votes hold: the latest view of it was a hit
OVERHEAD_STRIDE = 7  # no ray votes above SLICES, so every so many voxels there are tested; a prime, to mix the levels


class Latest:
    """The verdicts on a tile's voxels. `filled` has a bit for each that the votes alone hold to be filled.

    Attributes:
        hit: the voxels.
        gone: what was there is no longer.
        come: the latest views agree that something is there, but are outvoted: it is new, or thin.
        left: a person has left it, if a laser's beams with no return are to be believed.
    """

    def __init__(
        self, evidence: Evidence, filled: Ints, hit: HitVoxels, sights: Sights, trusting: bool, last: "Latest | None"
    ) -> None:
        self.hit = hit
        self._shape = filled.shape
        self._cells, self._slices = np.divmod(hit.voxels, LEVELS)
        self._tests: VoxelTests = VoxelTests(hit, sights, trusting, last._tests if last else None)
        is_filled = (filled.ravel()[self._cells] >> self._slices) & 1 > 0
        found, outvoted = self._test(evidence, is_filled)
        self.gone = gone = self._spread(found.absent, found.missed_since >= 0)
        self._since = np.where(gone, found.missed_since, -1)  # the id from which each has been gone, if that is known
        self._take_unseen_parts(found)
        self._take_hanging_parts(found, is_filled)
        is_there = outvoted & found.present & ~self.gone
        self._past_tests: VoxelTests = VoxelTests(hit, sights, trusting, last._past_tests if last else None)
        self._past_tests.test(is_there & ~is_filled, np.full(len(gone), EVER))
        is_new = self._past_tests.results().absent | (is_there & self._are_posts(is_filled))
        self.come = self._spread(is_new & (found.scores >= CONFIRMED), is_new | (is_there & is_filled))

        self.left = np.zeros(len(gone), bool)
        self._body_tests: VoxelTests | None = None
        if hit.body_hits.any() and any(len(placed.keyframe.clear) for placed in hit.near):
            self._body_tests = VoxelTests(hit, sights, True, last._body_tests if last else None)
            self._body_tests.test(~self.gone & (2 * hit.body_hits > hit.hits), np.full(len(gone), STILL_THERE))
            self.left = self._body_tests.results().absent

    def _test(self, evidence: Evidence, is_filled: Bools) -> tuple[Presence, Bools]:
        """Returns the results, and the voxels against which the votes stand, or nearly."""
        cells, slices, hits = self._cells, self._slices, self.hit.hits
        has_votes = slices < SLICES
        votes = evidence.votes.reshape(len(evidence.votes), -1)[slices.clip(max=SLICES), cells]
        outvoted = has_votes & (hits > 0) & (~is_filled | (2 * votes < hits))
        outvoted[outvoted] = ~self._are_fringe(np.flatnonzero(outvoted), is_filled)
        # By its place in `map`, so that the same ones are tested in a tile and in its neighbour's halo.
        rows, columns = np.divmod(cells, self._shape[1])
        is_scout = (columns + evidence.corner[0] + 2 * (rows + evidence.corner[1]) + 3 * slices) % OVERHEAD_STRIDE == 0
        contested = np.where(has_votes, (votes < hits) | ~is_filled & (hits > 0), is_scout)
        enough = np.where(outvoted, CONFIRMED, STILL_THERE)
        self._tests.test(contested, enough)

        emptied = np.zeros(self._shape, bool)
        emptied.ravel()[cells[contested & self._tests.found.absent]] = True
        if emptied.any():
            beside = dilated(emptied, SPREAD_CELLS)
            above = dilated(beside, SPREAD_CELLS).ravel()[cells] & has_votes & (slices >= CHEST_SLICE)
            self._tests.test(beside.ravel()[cells] | above, enough)
        return self._tests.results(), outvoted

    def _are_posts(self, is_filled: Bools) -> Bools:
        """The voxels of thin things that stand free in a scan. More beams cross their cells than end on them."""
        beside = np.zeros(self._shape, bool)
        beside.ravel()[self._cells[is_filled & (self._slices > 0)]] = True
        scans = [number for number, placed in self.hit.members.items() if placed.keyframe.sensor == "laser"]
        is_thin = (self._tests.probes.sizes[:, 0] < MAX_POST_WIDTH) & np.isin(self.hit.owners, scans)
        return is_thin & ~dilated(beside, POST_CLEARANCE).ravel()[self._cells]

    def _are_fringe(self, which: Ints, is_filled: Bools) -> Bools:
        """Whether each of these voxels lies beside a filled one that was hit far more often, as noise beside a wall."""
        voxels, hits = self.hit.voxels, self.hit.hits
        rows, columns = np.mgrid[-1:2, -1:2].reshape(2, -1)
        wanted = voxels[which] + ((rows * self._shape[1] + columns) * LEVELS)[:, None]
        around = voxels.searchsorted(wanted).clip(max=len(voxels) - 1)
        is_stronger = hits[around] > MAX_SAME_THING_RATIO * hits[which]
        return ((voxels[around] == wanted) & is_filled[around] & is_stronger).any(0)

    def _spread(self, sure: Bools, likely: Bools) -> Bools:
        """Hysteresis: the `sure` voxels, and the `likely` ones that are joined to them within SPREAD_CELLS."""
        if not (sure.any() and (likely & ~sure).any()):
            return sure
        bits = np.uint32(1) << self._slices.astype(np.uint32)
        reached, allowed = np.zeros((2, *self._shape), np.uint32)
        np.bitwise_or.at(reached.ravel(), self._cells[sure], bits[sure])
        np.bitwise_or.at(allowed.ravel(), self._cells[likely], bits[likely])
        for _ in range(SPREAD_CELLS):
            reached |= dilated(reached | reached << 1 | reached >> 1) & allowed
        return reached.ravel()[self._cells] & bits > 0

    def _take_unseen_parts(self, found: Presence) -> None:
        """A thing that has gone takes along what lay on it and its feet, unless those have been seen since."""
        slices, hits = self._slices, self.hit.hits
        lower = np.flatnonzero((np.diff(self.hit.voxels) == 1) & (slices[1:] > 0) & (slices[1:] < SLICES))
        is_level = np.abs(self._tests.probes.normals[lower, 2]) > MIN_LEVEL_NORMAL_Z
        feet = lower[(slices[lower] <= MAX_FOOT_SLICE) & ~is_level]
        sources, targets = np.r_[lower, feet + 1], np.r_[lower + 1, feet]
        one_thing = (hits[targets] <= MAX_SAME_THING_RATIO * hits[sources]) & (found.last_seen[targets] >= 0)
        sources, targets = sources[one_thing], targets[one_thing]
        gone, since = self.gone, self._since
        while (taken := ~gone[targets] & (since[sources] > found.last_seen[targets])).any():
            gone[targets[taken]] = True
            since[targets[taken]] = since[sources[taken]]

    def _take_hanging_parts(self, found: Presence, is_filled: Bools) -> None:
        """So too what has next to nothing else beneath it. Above the furniture that may overhang, as shoulders do."""
        cells = self._cells
        gone, since = self.gone, self._since
        for level in range(MAX_FOOT_SLICE, SLICES):
            reach = SPREAD_CELLS if level >= HEAD_SLICE else 1
            below = self._slices == level - 1
            here = np.flatnonzero((self._slices == level) & ~gone & (found.last_seen >= 0))
            if not ((gone & below).any() and len(here)):
                continue
            emptied, standing = np.full(self._shape, -1, np.int32), np.zeros(self._shape, bool)
            emptied.ravel()[cells[gone & below]] = since[gone & below]
            standing.ravel()[cells[~gone & below & is_filled]] = True
            here = here[~dilated(standing).ravel()[cells[here]]]
            rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1, 1)
            beneath = cells[here] + rows * self._shape[1] + columns
            times = emptied.take(beneath, mode="clip")
            when = times.max(0)
            is_undermined = (times >= 0).sum(0) > MAX_SAME_THING_RATIO * standing.take(beneath, mode="clip").sum(0)
            hangs = is_undermined & (when > found.last_seen[here])
            gone[here[hangs]] = True
            since[here[hangs]] = when[hangs]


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
