"""The walls of a sweep's mesh: e-SLAM's three filters (Ismail, 2.2)."""

import numpy as np

from planeslam_ros.frontend.regions import grow_regions
from planeslam_ros.frontend.surface import Surface, renumbered
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.geometry.facets import Facets

# The paper gives its filters no thresholds.
MAX_NORMAL_Z = 0.35  # 20 degrees off upright, since one quad's normal is noisy
MAX_STRETCH = 10.0  # of a quad's shape, against one that faces the lidar: a view 84 degrees aslant, or a jump
MIN_QUADS = 8  # in a cluster; fewer are clutter, and more would lose door frames
MIN_WALL_WIDTH = 0.5  # m; a person is narrower
MAX_DOOR_DEPTH = 0.35  # m, a thick wall; a narrow cluster within it is a door's frame, and none is a reflection
MAX_COPLANAR_DISTANCE = 0.08  # m between two pieces of one wall: over the noise, and under a wall's thickness
MIN_COPLANAR_COSINE = 0.98  # 11 degrees between their normals, which are noisy for small pieces
MAX_OPENING_SHARE = 1.0  # of its distance; a wider one is a way that the robot is about to take


def find_walls(surface: Surface, up: Floats) -> Ints:
    """For each quad of the mesh, row by row, the number of its wall, or -1. `up` is in the lidar's frame."""
    kept = vertical_condition(surface, up) & aspect_ratio_condition(surface)
    upright = surface.only(kept)
    clusters = grow_regions(upright.points, upright.normals, upright.noise, MIN_QUADS)
    return cluster_condition(surface.points.reshape(-1, 3), clusters, up)


def vertical_condition(surface: Surface, up: Floats) -> Bools:
    """Condition (b): floors, ceilings, table tops and quads that span a step are not upright."""
    return surface.normals.any(axis=2) & (np.abs(surface.normals @ up.astype(np.float32)) < MAX_NORMAL_Z)


def aspect_ratio_condition(surface: Surface) -> Bools:
    """Condition (c): a quad keeps roughly the shape of the gap between its rays."""
    rays = surface.points / np.maximum(np.linalg.norm(surface.points, axis=2, keepdims=True), 1e-6)
    along, across = (_side(surface.points, axis) / np.maximum(_side(rays, axis), 1e-6) for axis in (1, 0))
    return (along < MAX_STRETCH * across) & (across < MAX_STRETCH * along)


def cluster_condition(points: Floats, clusters: Ints, up: Floats) -> Ints:
    """Condition (a): drop the clusters that stand alone, that are low, or that a mirror or a window shows."""
    facets = Facets.fit(points, clusters, np.zeros(len(points), np.float32), np.zeros(3))
    tangents = np.cross(up, facets.normals)
    # An even spread over a length L has the variance L^2 / 12, so its half length is the root of 3 variances.
    widths = np.sqrt(12 * np.einsum("ki,kij,kj->k", tangents, facets.spreads, tangents).clip(0))
    tops = facets.centres @ up + np.sqrt(3 * (facets.spreads @ up @ up).clip(0))
    tall = tops > 0  # the paper takes only the rings above the lidar, which pass over the furniture
    wide = tall & (widths > MIN_WALL_WIDTH)

    behind = facets.offsets[:, None] - facets.normals @ facets.centres.T  # [i, j]: of centre j behind plane i
    frames = tall & ((behind[wide] > 0) & (behind[wide] < MAX_DOOR_DEPTH)).any(axis=0)
    kept = wide | frames
    for wall in np.flatnonzero(wide & (behind > MAX_DOOR_DEPTH).any(axis=1)):
        parallel = facets.normals @ facets.normals[wall] > MIN_COPLANAR_COSINE
        coplanar = wide & (np.abs(behind[wall]) < MAX_COPLANAR_DISTANCE) & parallel
        solid = np.sort(points[np.append(coplanar, False)[clusters]] @ tangents[wall])
        beyond = np.flatnonzero(behind[wall] > MAX_DOOR_DEPTH)
        distance = -facets.offsets[wall]
        # Where the ray to each cluster beyond the wall crosses it, and how wide the wall's opening is there.
        crossings = facets.centres[beyond] @ tangents[wall] * distance / (distance + behind[wall, beyond])
        after = np.searchsorted(solid, crossings)
        sides = np.r_[-np.inf, solid, np.inf]
        openings = sides[after + 1] - sides[after]
        kept[beyond[openings < MAX_OPENING_SHARE * distance]] = False
    return renumbered(clusters, kept)


def _side(grid: Floats, axis: int) -> Floats:
    """The distance from each vertex to the nearer of its two neighbours along one axis of the mesh."""
    steps = grid - np.roll(grid, 1, axis)
    lengths = np.sqrt(np.einsum("ijk,ijk->ij", steps, steps))
    return np.minimum(lengths, np.roll(lengths, -1, axis))
