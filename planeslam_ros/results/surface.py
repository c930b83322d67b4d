"""A surface mesh of the point map, by Open3D's screened Poisson reconstruction."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Bytes, Floats, Ints
from planeslam_ros.mapping.layers.cloud import PointMap

MIN_POINTS = 200
TILE_DEPTH = 7  # a tile is 2**7 cells wide; meshing by tiles bounds the memory and keeps the detail on any floor
OVERLAP = 8  # cells
CELL = 2.0  # spacings of the point map
SUPPORT = 1.5  # cells; Poisson closes every hole, so surface farther than this from a point is cut away


def surface_mesh(cloud: PointMap, spacing: float) -> tuple[Floats, Bytes | None, Ints]:
    """Vertices, their colours if the points have any, and triangles."""
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise PlaneslamError(f"Open3D does not load ({error}); `make setup` installs what it needs") from None
    from scipy.spatial import cKDTree

    oriented = np.flatnonzero(cloud.normals.any(1))
    points, normals, cell = cloud.points[oriented].astype(float), cloud.normals[oriented].astype(float), CELL * spacing
    side, tree = (2**TILE_DEPTH - 4 * OVERLAP) * cell, cKDTree(points)
    whole, origin = open3d.geometry.TriangleMesh(), points.min(0, initial=math.inf) - cell
    for tile in np.unique(np.floor((points - origin) / side), axis=0):
        middle = origin + (tile + 0.5) * side
        near = np.array(tree.query_ball_point(middle, side / 2 + OVERLAP * cell, p=np.inf, return_sorted=True))
        if len(near) < MIN_POINTS:
            continue
        part = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points[near]))
        part.normals = open3d.utility.Vector3dVector(normals[near])
        scale = 2**TILE_DEPTH * cell / max(np.ptp(points[near], axis=0).max(), cell)
        with _quiet():
            mesh, _ = open3d.geometry.TriangleMesh.create_from_point_cloud_poisson(
                part, depth=TILE_DEPTH, scale=scale, n_threads=1
            )
        vertices = np.asarray(mesh.vertices)
        outside = np.abs(vertices - middle).max(1, initial=0.0) > side / 2 + cell
        mesh.remove_vertices_by_mask(outside | (tree.query(vertices)[0] > SUPPORT * cell))
        whole += mesh.remove_unreferenced_vertices()
    if not whole.has_triangles():
        raise PlaneslamError("too few points lie on surfaces to make a mesh of")
    vertices = np.array(whole.vertices)
    colours = None if cloud.colours is None else cloud.colours[oriented[tree.query(vertices)[1]]]
    return vertices, colours, np.array(whole.triangles)


@contextmanager
def _quiet() -> Iterator[None]:
    """The solver's C++ writes notes on its rounding to standard error, whatever Open3D's verbosity."""
    kept = os.dup(2)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
