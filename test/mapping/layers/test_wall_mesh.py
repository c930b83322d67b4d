import numpy as np
import pytest
from support import surveys

from planeslam_ros.mapping.layers.wall_mesh import _range_image
from planeslam_ros.simulation.building import Building, Person, Space


def normals_of(mesh):
    """Twice each triangle's area, along its normal."""
    a, b, c = mesh.vertices[mesh.triangles].transpose(1, 0, 2)
    return np.cross(b - a, c - a)


def test_a_ray_takes_the_mean_range_of_its_surface_alone():
    ray = np.array([0.6, 0.79, 0.1]) / np.linalg.norm([0.6, 0.79, 0.1])
    points = np.outer([4.98, 5.04, 9.0], ray)
    places, _, valid = _range_image(points, np.tile(-ray, (3, 1)), np.array([2.0, 1.0, 1.0]))
    assert np.linalg.norm(places[valid] - 5.0 * ray, axis=1).min() < 1e-9
    assert np.allclose(places[valid] @ ray, 5.0)


@pytest.mark.parametrize("rooms", ["free-space", "boxes"])
def test_a_rooms_mesh_covers_its_walls_faces_inwards_and_has_no_walker(rooms):
    building = Building((Space(-4, -3, 4, 3),), people=(Person((-3, 2), (3, 2)),))
    poses = surveys.along((-3, -1), (3, -1), (3, 1), (-3, 1), (-3, -1))
    layers = surveys.layers_of(surveys.survey(building, poses, "lidar"), rooms=rooms)
    (mesh,), cloud = layers.walls(), layers.cloud()
    on_walls = cloud.points[np.abs(cloud.normals[:, :2]).max(1) > 0.95]
    errors, raw = (np.abs(np.abs(points[:, :2]) - (4, 3)).min(1) for points in (mesh.vertices, on_walls))
    assert np.median(errors) < 0.8 * np.median(raw)
    assert errors.max() < 0.15
    normals = normals_of(mesh)
    assert ((normals * mesh.vertices[mesh.triangles[:, 0]] * (1, 1, 0)).sum(1) < 0).mean() > 0.98
    assert np.linalg.norm(normals, axis=1).sum() / 2 > 0.75 * 28 * 2.7


def test_detail_does_not_fade_along_a_corridor():
    poses = surveys.along((1, 0), (59, 0), step=0.8)
    (mesh,) = surveys.layers_of(surveys.survey(Building((Space(0, -1.2, 60, 1.2),)), poses, "lidar")).walls()
    counts = np.histogram(mesh.vertices[:, 0], 5, (5, 55))[0]
    assert counts.min() > 0.6 * counts.max() > 1000


def test_only_a_lidar_makes_wall_meshes():
    assert surveys.layers_of(surveys.office("laser")).walls() == []
