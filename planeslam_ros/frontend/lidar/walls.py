"""The walls of a sweep's mesh: e-SLAM's three filters (Ismail, 2.2)."""

import numpy as np

from planeslam_ros.frontend.regions import grow_regions
from planeslam_ros.frontend.surface import Surface
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.geometry.facets import Facets

STEEPEST_NORMAL = 0.35  # the upward part of a wall quad's normal; one quad's normal is noisy
MOST_STRETCH = 10.0  # of a quad along its ring or across, over what a surface that faces the lidar would give
LEAST_QUADS = 8
NARROWEST_WALL = 0.5  # m; a person is narrower
DOOR_DEPTH = 0.35  # m behind a wall, within which a narrow cluster is a door's frame and nothing is a ghost
COPLANAR = 0.08  # m
WIDEST_OPENING = 1.0  # as a share of its distance; a wider one is a way that the robot is about to take


def find_walls(surface: Surface, up: Floats) -> Ints:
    """For each quad of the mesh, row by row, the number of its wall, or -1. `up` is in the lidar's frame."""
    kept = vertical_condition(surface, up) & aspect_ratio_condition(surface)
    normals, noise = surface.normals * kept[..., None], surface.noise * kept
    clusters = grow_regions(surface.points, normals, noise, LEAST_QUADS)
    return cluster_condition(surface.points.reshape(-1, 3), clusters, up)


def vertical_condition(surface: Surface, up: Floats) -> Bools:
    """Condition (b): floors, ceilings, table tops and quads that span a step are not upright."""
    return surface.normals.any(axis=2) & (np.abs(surface.normals @ up.astype(np.float32)) < STEEPEST_NORMAL)


def aspect_ratio_condition(surface: Surface) -> Bools:
    """Condition (c): a quad keeps roughly the shape of the gap between its rays."""
    rays = surface.points / np.maximum(np.linalg.norm(surface.points, axis=2, keepdims=True), 1e-6)
    along, across = (_side(surface.points, axis) / np.maximum(_side(rays, axis), 1e-6) for axis in (1, 0))
    return (along < MOST_STRETCH * across) & (across < MOST_STRETCH * along)


def cluster_condition(points: Floats, clusters: Ints, up: Floats) -> Ints:
    """Condition (a): drop the clusters that stand alone, that are low, or that a mirror or a window shows."""
    facets = Facets.fit(points, clusters, np.zeros(len(points), np.float32), np.zeros(3))
    tangents = np.cross(up, facets.normals)
    widths = np.sqrt(12 * np.einsum("ki,kij,kj->k", tangents, facets.spreads, tangents).clip(0))
    tops = facets.centres @ up + np.sqrt(3 * (facets.spreads @ up @ up).clip(0))
    tall = tops > 0  # the paper takes only the rings above the lidar, which pass over the furniture
    wide = tall & (widths > NARROWEST_WALL)

    behind = facets.offsets[:, None] - facets.normals @ facets.centres.T  # of each cluster's plane, each centre
    frames = tall & ((behind[wide] > 0) & (behind[wide] < DOOR_DEPTH)).any(axis=0)
    kept = wide | frames
    for wall in np.flatnonzero(wide & (behind > DOOR_DEPTH).any(axis=1)):
        coplanar = wide & (np.abs(behind[wall]) < COPLANAR) & (facets.normals @ facets.normals[wall] > 0.98)
        solid = np.sort(points[np.append(coplanar, False)[clusters]] @ tangents[wall])
        beyond = np.flatnonzero(behind[wall] > DOOR_DEPTH)
        distance = -facets.offsets[wall]
        crossings = facets.centres[beyond] @ tangents[wall] * distance / (distance + behind[wall, beyond])
        after = np.searchsorted(solid, crossings)
        sides = np.r_[-np.inf, solid, np.inf]
        kept[beyond[sides[after + 1] - sides[after] < WIDEST_OPENING * distance]] = False
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)[clusters]


def _side(grid: Floats, axis: int) -> Floats:
    """The distance from each vertex to the nearer of its two neighbours along one axis of the mesh."""
    steps = grid - np.roll(grid, 1, axis)
    lengths = np.sqrt(np.einsum("ijk,ijk->ij", steps, steps))
    return np.minimum(lengths, np.roll(lengths, -1, axis))
