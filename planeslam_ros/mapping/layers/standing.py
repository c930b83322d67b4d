"""What is left of each keyframe's facets, once the things that have gone are taken out of them."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.mapping.layers.evidence import MIN_OBSTACLE_HEIGHT, heights_of
from planeslam_ros.mapping.layers.ledger import Changes, Placed
from planeslam_ros.mapping.layers.tiled_grid import TiledGrid
from planeslam_ros.odometry.outputs import Keyframe

MAX_PLANE_SIGMAS = 3.0  # of a facet's noise, within which a point is on its plane
MAX_SPREAD_SIGMAS = 2.6  # of its points' spread; the corners of an evenly filled rectangle lie at the root of 6
MIN_FACING_COSINE = 0.8  # 37 degrees between the normals of a facet and of a point on it, which are noisy
MIN_GONE_SHARE = 0.1  # of a facet's points; fewer are where someone brushed past it, and it stays whole
MIN_STANDING_SHARE = 0.4  # likewise; fewer are the rim of a thing that has gone, where no ray could tell
MIN_STANDING_POINTS = 5  # fewer lie in a plane by chance


class StandingFacets:
    """Follows which facets have lost points."""

    def __init__(self) -> None:
        self._cut: dict[int, Facets] = {}  # by id, for the keyframes that have lost any
        self._questioned: set[int] = set()

    def question(self, ids: set[int]) -> None:
        """Other points of these keyframes may have gone."""
        self._questioned |= ids

    def update(self, moves: Changes, everything: list[Placed], tiles: TiledGrid | None) -> Changes:
        """The changes of the keyframes, and with them those whose facets are now cut otherwise."""
        if moves.restart:
            self._cut.clear()
        for placed in moves.stale:
            self._cut.pop(placed.id, None)
        fresh = {placed.id for placed in moves.fresh}
        questioned = fresh | (self._questioned if tiles is not None else set(self._cut))
        self._questioned = set()
        recut = []
        for placed in (placed for placed in everything if placed.id in questioned):
            before = self._cut.pop(placed.id, placed.keyframe.facets)
            now = placed.keyframe.facets if tiles is None else _standing(placed, tiles)
            if now is not placed.keyframe.facets:
                self._cut[placed.id] = now
            if placed.id not in fresh and not np.array_equal(before.centres, now.centres):
                recut.append(placed)
        return Changes(moves.restart, moves.stale + recut, moves.fresh + recut)

    def of(self, placed: Placed) -> Facets:
        """A keyframe's, in its base's frame."""
        return self._cut.get(placed.id, placed.keyframe.facets)


def _standing(placed: Placed, tiles: TiledGrid) -> Facets:
    """The keyframe's own facets if they are whole. Else some are left out, and some fitted to the points that stay."""
    keyframe, facets = placed.keyframe, placed.keyframe.facets
    if not len(facets):
        return facets
    points = pose.apply(placed.map_from_base, keyframe.points)
    heights = heights_of(placed, points[:, 2])
    gone = tiles.have_gone(points, heights) & (heights > MIN_OBSTACLE_HEIGHT)
    if not gone.any():
        return facets
    is_whole, parts = np.ones(len(facets), bool), []
    for row in np.flatnonzero(_members(keyframe, gone, facets).any(1)):
        members = _members(keyframe, np.ones(len(gone), bool), facets[[row]])[0]
        staying = keyframe.points[members & ~gone]
        is_whole[row] = len(staying) > (1 - MIN_GONE_SHARE) * members.sum()
        if not is_whole[row] and len(staying) >= max(MIN_STANDING_POINTS, MIN_STANDING_SHARE * members.sum()):
            labels, noise = np.zeros(len(staying), np.int32), np.full(len(staying), facets.noise[row], np.float32)
            viewpoint = keyframe.base_from_sensor[:3, 3]
            part = Facets.fit(staying, labels, noise, viewpoint, upright=keyframe.sensor == "laser")
            if part.normals[0] @ facets.normals[row] > MIN_FACING_COSINE:
                parts.append(part)
    return facets if is_whole.all() else Facets.join([facets[is_whole], *parts])


def _members(keyframe: Keyframe, which: Bools, facets: Facets) -> Bools:
    """(facets, points) whether each of these points lies on each facet. A keyframe does not keep its labels."""
    variances, axes = np.linalg.eigh(facets.spreads)
    offsets = (keyframe.points[which] - facets.centres[:, None]) @ axes
    noise = np.maximum(variances[:, :1], facets.noise[:, None] ** 2)
    is_on_plane = offsets[:, :, 0] ** 2 <= MAX_PLANE_SIGMAS**2 * noise
    is_inside = (offsets[:, :, 1:] ** 2 / (variances[:, None, 1:] + noise[:, None])).sum(2) < MAX_SPREAD_SIGMAS**2
    normals = keyframe.normals[which]
    faces = (facets.normals @ normals.T > MIN_FACING_COSINE) | ~normals.any(1)
    return is_on_plane & is_inside & faces
