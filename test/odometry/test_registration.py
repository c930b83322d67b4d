"""ICP, its search for neighbours, and what it says is free."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from planeslam_ros.geometry import pose
from planeslam_ros.odometry.matching.icp import register
from planeslam_ros.odometry.matching.surfels import AGREEING_COSINE, Surfels

X, Y, Z = np.eye(3)
OFF = pose.from_vector(np.array([0.08, -0.06, 0.05, 0.01, -0.015, 0.02]))


def sheet(rng, centre, normal, count=600, size=3.0):
    across = np.linalg.svd(np.array([normal]))[2][1:]
    return centre + rng.uniform(-size, size, (count, 2)) @ across, np.tile(normal, (count, 1))


def pipe(rng):
    angles = rng.uniform(0, 2.5, 1500)
    inward = -np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    return 0.5 * X - 2 * inward + rng.uniform(-2, 2, (1500, 1)) * Z, inward


def corridor(rng):
    return [sheet(rng, Y, -Y), sheet(rng, -Y, Y), sheet(rng, -Z, Z)]


SCENES = {  # the surfaces, then the free translations and rotations
    "one wall": (lambda rng: [sheet(rng, 2 * X, -X)], [Y, Z], [X]),
    "parallel walls": (lambda rng: corridor(rng)[:2], [X, Z], [Y]),
    "floor only": (lambda rng: corridor(rng)[2:], [X, Y], [Z]),
    "corridor": (corridor, [X], []),
    "corridor with a jamb": (lambda rng: [*corridor(rng), sheet(rng, 2 * X, -X, 12, 0.1)], [], []),
    "corner": (lambda rng: [*corridor(rng)[1:], sheet(rng, 3 * X, -X)], [], []),
    "round wall": (lambda rng: [pipe(rng)], [Z], [Z]),
}


def view(name, seed):
    """Points with 5 mm of noise and normals with 5 degrees."""
    rng = np.random.default_rng(seed)
    points, normals = map(np.concatenate, zip(*SCENES[name][0](rng), strict=True))
    normals = rng.normal(normals, 0.06)
    return rng.normal(points, 0.005), normals / np.linalg.norm(normals, axis=1, keepdims=True)


def span(axes):
    axes = np.reshape(axes, (-1, 3))
    return axes.T @ axes


@pytest.mark.parametrize("name", SCENES)
def test_free_directions_are_named_and_take_nothing(name):
    found = register(*view(name, 1), Surfels(*view(name, 2), 0.3), OFF, 0.4, planar=False)
    _, translations, rotations = SCENES[name]
    assert_allclose(span(found.degeneracy.translations), span(translations), atol=0.06)
    assert_allclose(span(found.degeneracy.rotations), span(rotations), atol=0.06)
    assert np.linalg.matrix_rank(found.information, 1e-6) == 6 - len(translations) - len(rotations)
    if name != "round wall":  # its free turn is about an axis away from the base
        assert_allclose(found.pose[:3, 3], span(translations) @ OFF[:3, 3], atol=0.006)
        assert_allclose(pose.log(found.pose[:3, :3]), span(rotations) @ pose.log(OFF[:3, :3]), atol=0.002)


def test_a_planar_registration_asks_only_about_the_plane():
    start = pose.planar(0.1, 0.1, 0.02)
    found = register(*view("parallel walls", 1), Surfels(*view("parallel walls", 2), 0.3), start, 0.4, planar=True)
    assert_allclose(span(found.degeneracy.translations), span([X]), atol=0.01)
    assert len(found.degeneracy.rotations) == 0
    assert_allclose(found.pose, pose.planar(0.1, 0, 0), atol=0.005)


def test_nothing_to_match_leaves_the_pose_alone():
    found = register(*view("corner", 1), Surfels(np.zeros((0, 3)), np.zeros((0, 3)), 0.3), OFF, 0.4, planar=False)
    assert_allclose(found.pose, OFF)
    assert (found.overlap, len(found.degeneracy.translations), found.information.any()) == (0, 3, False)


@pytest.mark.parametrize("reach", [0.1, 0.3, 0.8])
def test_the_hash_finds_what_brute_force_finds(reach):
    (points, normals), (targets, target_normals) = view("corner", 1), view("corner", 2)
    distances = cdist(pose.apply(OFF, points), targets)
    distances[normals @ OFF[:3, :3].T @ target_normals.T <= AGREEING_COSINE] = np.inf
    expected = np.where(distances.min(1) < reach, distances.argmin(1), -1)
    assert (Surfels(targets, target_normals, 0.3).nearest(points, normals, OFF, reach) == expected).all()
