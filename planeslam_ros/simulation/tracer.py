"""Rays cast into a building, through Open3D."""

from typing import Any

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.simulation.building import Building

BODY_RADIUS, BODY_HEIGHT, HEAD_RADIUS = 0.22, 1.55, 0.11
"""A person, in metres."""
_CLEARANCE = 1e-3  # metres: a reflected ray starts this far off its mirror


class Tracer:
    """Finds what rays meet. A mirror shows what lies along the reflected ray, as if it stood behind the glass."""

    def __init__(self, building: Building) -> None:
        import open3d  # slow to load, and only simulation needs it here

        self._building = building
        self._scene, self._person = (open3d.t.geometry.RaycastingScene(nthreads=1) for _ in range(2))
        _add_quads(self._scene, building.surfaces())
        self._mirrors = [_add_quads(self._scene, building.as_built(building.panel(each))) for each in building.mirrors]
        shapes: Any = open3d.t.geometry.TriangleMesh
        self._person.add_triangles(shapes.create_cylinder(BODY_RADIUS, BODY_HEIGHT).translate([0, 0, BODY_HEIGHT / 2]))
        self._person.add_triangles(shapes.create_sphere(HEAD_RADIUS).translate([0, 0, BODY_HEIGHT + HEAD_RADIUS]))

    def cast(self, origins: Floats, directions: Floats, time: float) -> tuple[Floats, Floats]:
        """The distance along each unit direction, infinite where nothing is met, and the cosine of incidence."""
        rays = np.empty((len(directions), 6), np.float32)
        rays[:, :3], rays[:, 3:] = origins, directions
        distances, normals, met = _first_hits(self._scene, rays)
        cosines = np.einsum("ij,ij->i", normals, rays[:, 3:])
        direct = distances.copy()
        for mirror in self._mirrors:
            hit = np.flatnonzero(met == mirror)
            onward = rays[hit, 3:] - 2 * cosines[hit, None] * normals[hit]
            starts = rays[hit, :3] + direct[hit, None] * rays[hit, 3:] + _CLEARANCE * onward
            beyond, far_normals, _ = _first_hits(self._scene, np.c_[starts, onward])
            distances[hit] += beyond + _CLEARANCE
            cosines[hit] = np.einsum("ij,ij->i", far_normals, onward)
        for person in self._building.people:
            place = person.position(time)
            feet = np.r_[place, self._building.floor_height(place[:1])].astype(np.float32)
            near = _passing(rays, direct, feet)
            ranges, body_normals, _ = _first_hits(self._person, np.c_[rays[near, :3] - feet, rays[near, 3:]])
            first = ranges < direct[near]
            blocked = near[first]
            distances[blocked] = direct[blocked] = ranges[first]
            cosines[blocked] = np.einsum("ij,ij->i", body_normals[first], rays[blocked, 3:])
        return distances, np.abs(cosines)


def _add_quads(scene: Any, quads: Floats) -> int:
    corners = quads.reshape(-1, 3).astype(np.float32)
    triangles = np.arange(0, len(corners), 4)[:, None] + np.array([0, 1, 2, 2, 3, 0])
    return scene.add_triangles(corners, triangles.reshape(-1, 3).astype(np.uint32)) if len(corners) else -1


def _first_hits(scene: Any, rays: Floats) -> tuple[Floats, Floats, Ints]:
    if not len(rays):
        return np.zeros(0, np.float32), np.zeros((0, 3), np.float32), np.zeros(0, np.uint32)
    hits = scene.cast_rays(rays, nthreads=1)
    return hits["t_hit"].numpy(), hits["primitive_normals"].numpy(), hits["geometry_ids"].numpy()


def _passing(rays: Floats, lengths: Floats, feet: Floats) -> Ints:
    """The rays that may touch a person: seen from above, they pass nearby before they end."""
    offset = feet[:2] - rays[0, :2]
    distance = float(np.hypot(*offset))
    slack = BODY_RADIUS + float(np.hypot(*(rays[-1, :2] - rays[0, :2]))) + _CLEARANCE  # a sweep's origin moves
    long = np.flatnonzero(lengths > distance - slack)
    return long[np.abs(rays[long, 3] * offset[1] - rays[long, 4] * offset[0]) < slack]
