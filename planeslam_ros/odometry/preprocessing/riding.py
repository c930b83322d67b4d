"""Which points ride with the base: they keep their place on it, where a surface of the building could not.

A wall beside a robot keeps its place too. But carry one of its points along by the base's motion, and it lands on the
wall again. A post of the robot's own lands where nothing is.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose

MAX_REACH = 1.5  # m from the sensor; an indoor robot and its trolley reach no farther
MAX_CARRY = 1.0  # m by which the motion between two views carries a point, with the search round it
MAX_CANDIDATES = 400  # points that are tested; a camera close to things has more, and several within SAME_PLACE
MAX_LENGTH = 1.3  # m, a pallet's length and a little; a longer facet is the building's
SAME_PLACE = 0.08  # m within which a point has kept its place: thinning and a shaky post move it by less
SAME_DEPTH = 0.025  # m across its surface likewise: one and a half sigmas of the difference of two ranges
MAX_GAP = 0.16  # m between neighbouring points of one part: a little over a lidar's voxel
MIN_RIDING_SHARE = 0.2  # of a thing's points, for all of it to ride; a few bars of a railing seem to by chance
MIN_SHIFT = 0.06  # m across a surface, five times the range noise, by which it should have moved
SUPPORT_RADIUS = 0.25  # m within which a surface has another point, even where it is thinned most
SUPPORT_DEPTH = 0.04  # m off a point's plane within which another is on the same surface: three times the noise
SUPPORT_NEIGHBOURS = 6  # that are tried; the nearest may be on the next surface
MIN_FACING_COSINE = 0.5  # of a normal with the motion; noise turns a lone point's normal by up to 24 degrees
# On a straight way some of the building keeps its place as well: the glint of a glass wall, which is always abeam, and
# the spots where a lidar's rings cross a handrail. It takes a turn to tell those from a part.
MIN_TURN = 0.2  # rad
ABEAM_COSINE = 0.25  # of a ray with the motion; a real laser's glint spans ten degrees to either side
MIN_STILL_SCENERY = 3  # points that show the wheels to be slipping; one or two can be chance
LEAF_POINTS = 48  # of a k-d tree that is asked so seldom that building it costs more


@dataclass(frozen=True, eq=False)
class View:
    """An observation with the base's pose, as tracked and by the wheels."""

    observation: Observation
    tracked: Pose
    wheels: Pose | None

    @cached_property
    def _tree(self) -> cKDTree:
        """Of the points that a riding one may be carried to."""
        near = self.observation.points.compress(self._ranges < MAX_REACH + MAX_CARRY, axis=0)
        return cKDTree(near, leafsize=LEAF_POINTS, compact_nodes=False, balanced_tree=False)

    @cached_property
    def _ranges(self) -> Floats:
        offsets: Floats = self.observation.points - self.observation.base_from_sensor[:3, 3].astype(np.float32)
        return np.sqrt(np.einsum("ij,ij->i", offsets, offsets))

    @cached_property
    def is_scenery(self) -> Bools:
        """For each point, whether it is too far, or on too long a facet, to ride with the base."""
        seen = self.observation
        is_long = 2 * seen.facets.semi_axes[:, 0] > MAX_LENGTH
        return (self._ranges > MAX_REACH) | np.append(is_long, False)[seen.labels]

    def has_points_at(self, places: Floats) -> Bools:
        """For each place on the base, whether a point lies there."""
        return is_near(places, self._tree, SAME_PLACE)

    def has_surface_at(self, places: Floats, normals: Floats, radius: float, depth: float) -> Bools:
        """For each place, whether a point within the radius lies within this depth of the plane through it."""
        if not len(places) or not self._tree.n:
            return np.zeros(len(places), bool)
        is_reached, is_on = self._nearest_in_plane(places, normals, [1], radius, depth)
        if len(unsure := np.flatnonzero(is_reached & ~is_on)):  # the nearest alone decides for most
            further = list(range(2, SUPPORT_NEIGHBOURS + 1))
            is_on[unsure] = self._nearest_in_plane(places[unsure], normals[unsure], further, radius, depth)[1]
        return is_on

    def _nearest_in_plane(
        self, places: Floats, normals: Floats, ranks: list[int], radius: float, depth: float
    ) -> tuple[Bools, Bools]:
        """Whether any of the neighbours of these ranks lies within the radius; and whether also within the depth."""
        distances, indices = self._tree.query(places, ranks, distance_upper_bound=radius)
        offsets: Floats = self._tree.data.take(indices, 0, mode="clip") - places[:, None]
        is_reached = np.isfinite(distances)
        in_plane = np.abs(np.einsum("nkj,nj->nk", offsets, normals)) < depth
        return is_reached[:, 0], (is_reached & in_plane).any(1)


def is_near(points: Floats, tree: cKDTree, radius: float) -> Bools:
    """For each point, whether one of the tree's lies within the radius."""
    return np.isfinite(tree.query(points, distance_upper_bound=radius)[0])


def motion_since(earlier: View, view: View) -> Pose:
    """`earlier_from_base` as tracked, but as far as the wheels went: riding things may hold the tracked pose still."""
    motion = pose.between(earlier.tracked, view.tracked)
    if earlier.wheels is None or view.wheels is None:
        return motion
    travel = pose.between(earlier.wheels, view.wheels)[:3, 3]
    distance = float(np.linalg.norm(travel))
    if distance < MIN_SHIFT:
        return motion
    heading = travel / distance
    shortfall = distance - heading @ motion[:3, 3]
    if shortfall > SUPPORT_DEPTH and not _scenery_stands_still(earlier, view, heading):
        motion[:3, 3] += shortfall * heading
    return motion


def riding_points(view: View, earlier_views: Iterable[View]) -> Floats:
    """The points of a view that are seen to ride with the base. The earlier views come newest first."""
    candidates = np.flatnonzero(~view.is_scenery)
    candidates = candidates[:: 1 + len(candidates) // MAX_CANDIDATES]
    riding = np.zeros(len(view.is_scenery), bool)
    for number, earlier in enumerate(earlier_views):
        points, normals = view.observation.points[candidates], view.observation.normals[candidates]
        candidates = candidates[earlier.has_surface_at(points, normals, SAME_PLACE, SAME_DEPTH)]
        if not len(candidates):
            break
        if number == 0:
            in_place = candidates
        riding[_not_static(view, earlier, candidates)] = True
    if riding.any():
        riding[in_place] = _joined_to(view.observation.points[in_place], riding[in_place])
    return view.observation.points[riding]


def _joined_to(points: Floats, seeds: Bools) -> Bools:
    """The seeds, and all of each thing that has enough. A deck alone would pass for a floor."""
    tree = cKDTree(points)
    neighbours = tree.sparse_distance_matrix(tree, MAX_GAP, output_type="coo_matrix")
    _, things = connected_components(neighbours, directed=False)
    shares = np.bincount(things, seeds) / np.bincount(things)
    return seeds | (shares > MIN_RIDING_SHARE)[things]


def _not_static(view: View, earlier: View, candidates: Ints) -> Ints:
    """Those of the points that, carried to the earlier view and as far the other way, land on no surface."""
    seen, motion = view.observation, motion_since(earlier, view)
    points, normals = seen.points[candidates], seen.normals[candidates]
    shifts = pose.apply(motion, points) - points
    lengths, across = np.linalg.norm(shifts, axis=1), np.abs((shifts * normals).sum(1))
    faces_motion = (across > MIN_SHIFT) & (across > MIN_FACING_COSINE * lengths)
    if pose.lengths(pose.to_vector(motion))[1] > MIN_TURN:
        tested = candidates[faces_motion | ((lengths > SUPPORT_RADIUS) & (seen.labels[candidates] < 0))]
    else:
        rays = points - seen.base_from_sensor[:3, 3]
        is_abeam = np.abs((rays * shifts).sum(1)) < ABEAM_COSINE * lengths * np.linalg.norm(rays, axis=1)
        tested = candidates[faces_motion & ~is_abeam]
    for other, carry in ((earlier, motion), (view, pose.inverse(motion))):
        if not len(tested):
            break
        places, turned = pose.apply(carry, seen.points[tested]), seen.normals[tested] @ carry[:3, :3].T
        tested = tested[~other.has_surface_at(places, turned, SUPPORT_RADIUS, SUPPORT_DEPTH)]
    return tested


def _scenery_stands_still(earlier: View, view: View, heading: Floats) -> bool:
    """Whether the building's surfaces that face this way have mostly kept their place on the base."""
    seen = view.observation
    facing = view.is_scenery & (np.abs(seen.normals @ heading) > MIN_FACING_COSINE)
    still = np.count_nonzero(is_near(seen.points[facing], cKDTree(earlier.observation.points), SAME_PLACE))
    return still >= max(MIN_STILL_SCENERY, np.count_nonzero(facing) / 2)
