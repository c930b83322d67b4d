"""Ray casting: where rays ended and where they passed, as evidence for the occupancy grid and of moving things.

Space is cut into columns on the grid's cells and into slices by height above the floor, so that a ray which passes
over a table does not clear the table. Each keyframe gives each voxel at most one vote. Votes are whole numbers, so a
keyframe that has moved can be taken out again exactly. A laser's beams with no return are left to `open_space`.
"""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.bodies import on_bodies
from planeslam_ros.mapping.layers.ledger import Placed
from planeslam_ros.mapping.layers.vertical import MAX_UPRIGHT_NORMAL_Z, MIN_LEVEL_NORMAL_Z

MIN_OBSTACLE_HEIGHT = 0.1  # m, where slice 0 ends; with a lower one, noise would make the floor an obstacle
SLICE_HEIGHT = 0.25  # m; thinner slices get too few rays each, and in thicker ones a ray over a table clears it
SLICES = 9  # up to 2.1 m, above anyone's head
# The votes have a channel for each slice, and two more.
SEEN_CHANNEL = SLICES  # that the column was in view, with no vote on any slice
TALL_CHANNEL = SLICES + 1  # how often the column was hit in CHEST_SLICE or above, whatever passed there at other times
CHANNELS = SLICES + 2  # in all
# All that a 2D laser meets counts in one slice. The first's is the lowest of an obstacle, and a laser at another height
# takes the next, so that its beams do not clear what they passed over or under.
LASER_SLICE = 1
CHEST_SLICE = 4  # the slice from 0.85 m, above most furniture
HEAD_SLICE = 5  # the slice from 1.1 m, which holds MAX_FURNITURE_HEIGHT
HIT_VOTES = 3  # against 1 for a ray that passes; fewer let rays erode thin things, and more keep walkers
FURNITURE_HIT_VOTES = 9  # rays graze a table's top more often than they hit it
MAX_FURNITURE_HEIGHT = 1.3  # m; no part of a walker below this faces up
MAX_RAMP_SLOPE = 0.1  # rise over run, a little steeper than a wheelchair's ramp; a level surface under it is floor
FLOOR_SLOPE = 0.01  # m/m: how fast the height of a far point without a normal grows uncertain, by an error of tilt
MIN_RAMP_NORMAL_Z = 0.7  # 45 degrees; a steeper surface above MIN_OBSTACLE_HEIGHT is an obstacle
SURFACE_MARGIN = 1.2  # cells; a ray has no vote this near to the surface that it ends on, or it would erode it
MIN_INCIDENCE_COSINE = 0.1  # caps that margin, along the ray, at ten times its depth
DEFAULT_INCIDENCE_COSINE = 0.7  # 45 degrees, for a point without a normal
LEVELS = 32  # slices in which points are tested for change: up to 7.85 m, a bit for each in a uint32


@dataclass(frozen=True, eq=False)
class Rays:
    """One keyframe's rays in voxel units: x and y in cells of `map`, z in slices.

    Attributes:
        start: (3,) the sensor.
        ends: (N, 3).
        shares: (N,) how much of each ray votes against the voxels that it crosses.
        votes: (N,) what each gives to the voxel that it ends in.
        things: the rays that end on something which may come or go: not on the floor or a ceiling.
        bodies: for each of those, whether it may be a person.
    """

    start: Floats
    ends: Floats
    shares: Floats
    votes: Ints
    things: Ints
    bodies: Bools


def slice_of(heights: Floats) -> Floats:
    """Heights above the floor, in slices."""
    return (heights - MIN_OBSTACLE_HEIGHT) / SLICE_HEIGHT + 1.0


def heights_of(placed: Placed, z: Floats) -> Floats:
    """The heights above the floor at which a keyframe's points count.

    Whatever a 2D laser meets is an obstacle, however it is mounted and however the robot tilts.
    """
    if placed.keyframe.sensor == "laser":
        return np.full(len(z), MIN_OBSTACLE_HEIGHT + (LASER_SLICE + placed.scan_plane - 0.5) * SLICE_HEIGHT)
    return z - placed.floor


@dataclass(frozen=True, eq=False)
class Returns:
    """A keyframe's returns within a tile, one for each voxel.

    Attributes:
        sensor: (2,) where it was, in cells of `map`.
        voxels: each one's cell, counted row by row, times LEVELS, plus its slice.
        rows: which of the keyframe's points each is.
        votes: what each gave its voxel.
        bodies: whether each may be on a person.
    """

    placed: Placed
    sensor: Floats
    voxels: Ints
    rows: Ints
    votes: Ints
    bodies: Bools


class Evidence:
    """The votes in a square of cells.

    Attributes:
        votes: (CHANNELS, side, side) int16; positive where rays ended, negative where they passed.
        corner: (2,) the x and y, in cells of `map`, of row 0 and column 0.
        returns: of each keyframe that has voted, by id.
    """

    def __init__(self, corner: Ints, side: int) -> None:
        self.votes = np.zeros((CHANNELS, side, side), np.int16)  # slices that no ray reaches take no memory
        self.corner = corner
        self.returns: dict[int, Returns] = {}

    def add(self, placed: Placed, rays: Rays) -> None:
        """Put in a keyframe's votes."""
        self._vote(rays, 1)
        side = self.votes.shape[1]
        voxels, firsts = _first_in_each_voxel(rays.ends, rays.votes, rays.things, self.corner, side)
        rows = rays.things[firsts]
        sensor = rays.start[:2].copy()
        self.returns[placed.id] = Returns(placed, sensor, voxels, rows, rays.votes[rows], rays.bodies[firsts])

    def remove(self, placed: Placed, rays: Rays) -> None:
        """Take them out again."""
        self._vote(rays, -1)
        del self.returns[placed.id]

    def _vote(self, rays: Rays, sign: int) -> None:
        voted = np.zeros(self.votes.shape[1:], np.uint16)
        _trace(self.votes, voted, self.corner, rays.start, rays.ends, rays.shares, rays.votes, sign)


def rays_of(placed: Placed, resolution: float, trust_no_return: bool) -> Rays:
    """The rays to a keyframe's points, and after them, if they are trusted, those with no return."""
    keyframe = placed.keyframe
    count = len(keyframe.points)
    sensor = keyframe.base_from_sensor[None, :3, 3]
    clear = keyframe.clear if trust_no_return else keyframe.clear[:0]
    places = pose.apply(placed.map_from_base, np.concatenate((sensor, keyframe.points, clear)))
    heights = heights_of(placed, places[:, 2])
    offsets: Floats = keyframe.points - sensor.astype(np.float32)
    ranges = np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) + 1e-6
    has_normal = np.einsum("ij,ij->i", keyframe.normals, keyframe.normals) > 0
    across = np.maximum(np.abs(np.einsum("ij,ij->i", offsets, keyframe.normals)), MIN_INCIDENCE_COSINE * ranges)

    shares = np.ones(len(places) - 1)
    shares[:count] -= SURFACE_MARGIN * resolution / np.where(has_normal, across, DEFAULT_INCIDENCE_COSINE * ranges)
    votes = np.zeros(len(places) - 1, np.int16)
    is_thing = np.ones(count, bool)
    if keyframe.sensor == "laser":
        votes[:count] = HIT_VOTES
    else:
        normal_z = keyframe.normals @ placed.map_from_base[2, :3].astype(np.float32)
        height = heights[1 : count + 1]
        votes[:count] = np.where(
            (normal_z > MIN_LEVEL_NORMAL_Z) & (height < MAX_FURNITURE_HEIGHT), FURNITURE_HIT_VOTES, HIT_VOTES
        )
        floor = _may_be_floor(height, ranges, normal_z, has_normal)
        # Far off, a ramp cannot be told from a table's top: such a point votes neither way.
        votes[:count][floor] = 0
        shares[:count][floor & (height < MIN_OBSTACLE_HEIGHT + SLICE_HEIGHT)] = 1.0
        ceiling = (normal_z < -MIN_LEVEL_NORMAL_Z) & (slice_of(height) >= SLICES)
        is_thing = ~(floor & (height < MIN_OBSTACLE_HEIGHT)) & ~ceiling & (slice_of(height) < LEVELS)
    places[:, :2] /= resolution
    places[:, 2] = slice_of(heights)
    things = np.flatnonzero(is_thing).astype(np.int32)
    return Rays(places[0], places[1:], shares, votes, things, on_bodies(keyframe)[things])


def _may_be_floor(heights: Floats, ranges: Floats, normal_z: Floats, has_normal: Bools) -> Bools:
    """Which points are low enough for their range to be on the floor or a ramp, and are not on a steep surface."""
    floor_top = MIN_OBSTACLE_HEIGHT + np.where(has_normal, MAX_RAMP_SLOPE, FLOOR_SLOPE) * ranges
    min_normal_z = np.where(heights < MIN_OBSTACLE_HEIGHT, MAX_UPRIGHT_NORMAL_Z, MIN_RAMP_NORMAL_Z)
    steep = has_normal & (np.abs(normal_z) < min_normal_z)
    return (heights < floor_top) & ~steep


@kernel
def _first_in_each_voxel(ends: Floats, hits: Ints, things: Ints, corner: Ints, side: int) -> tuple[Ints, Ints]:
    """The voxels of a square in which `things` lie, and which is first in each. As in `_trace`, hits prevail."""
    taken = np.zeros(side * side, np.uint32)
    voxels, firsts = np.empty(len(things), np.int32), np.empty(len(things), np.int32)
    count = 0
    for hitting in (True, False):
        for slot, i in enumerate(things):
            row, column = math.floor(ends[i, 1]) - corner[1], math.floor(ends[i, 0]) - corner[0]
            level = max(int(ends[i, 2]), 0)
            inside = 0 <= row < side and 0 <= column < side
            if inside and (hits[i] > 0) == hitting and not taken[row * side + column] & (1 << level):
                taken[row * side + column] |= 1 << level
                voxels[count], firsts[count] = (row * side + column) * LEVELS + level, slot
                count += 1
    return voxels[:count].copy(), firsts[:count].copy()


@kernel
def part_within(start: Floats, dx: float, dy: float, left: int, bottom: int, side: int) -> tuple[float, float]:
    """The shares of a ray at which it enters a square of cells and leaves it; the first is greater if it misses."""
    enters, leaves = 0.0, 1.0
    for offset, step in ((left - start[0], dx), (bottom - start[1], dy)):
        if abs(step) > 1e-9:
            enters = max(enters, min(offset / step, (offset + side) / step))
            leaves = min(leaves, max(offset / step, (offset + side) / step))
        elif not offset <= 0 <= offset + side:
            return 1.0, 0.0
    return enters, leaves


@kernel
def _trace(
    votes: Ints, voted: Ints, corner: Ints, start: Floats, ends: Floats, shares: Floats, hits: Ints, sign: int
) -> None:
    """Add one keyframe's votes, times `sign`. `voted` has a bit for each voxel, and starts as zeros."""
    rows, columns = voted.shape
    for hitting in (True, False):  # hits go first, so that they prevail
        for i in range(len(ends)):
            dx, dy, dz = ends[i, 0] - start[0], ends[i, 1] - start[1], ends[i, 2] - start[2]
            steps = int(max(abs(dx), abs(dy))) + 1
            enters, leaves = part_within(start, dx, dy, corner[0], corner[1], max(rows, columns))
            if enters > leaves or (hitting and hits[i] == 0):
                continue
            for step in range(steps if hitting else int(enters * steps), min(int(leaves * steps) + 1, steps) + 1):
                share = step / steps
                row = math.floor(start[1] + share * dy) - corner[1]
                column = math.floor(start[0] + share * dx) - corner[0]
                channel = max(int(start[2] + share * dz), 0)
                if channel >= SLICES and dz >= 0:
                    break
                if channel >= SLICES or not (0 <= row < rows and 0 <= column < columns):
                    continue
                if not hitting and share > shares[i]:
                    channel = SEEN_CHANNEL
                if not voted[row, column] & (1 << channel):
                    voted[row, column] |= 1 << channel
                    votes[channel, row, column] += sign * (hits[i] if hitting else -1)
                    if hitting and channel >= CHEST_SLICE:
                        votes[TALL_CHANNEL, row, column] += sign
