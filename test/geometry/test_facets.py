"""Facets as moments, and how alike two of them are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.geometry.similarity import Tolerances, facet_similarity, segment_similarity

UNIT = Tolerances(angle=1.0, across=1.0, along=1.0)


def fit(points, labels=None, viewpoint=(0.0, 0.0, 9.0), upright=False):
    labels = np.zeros(len(points)) if labels is None else labels
    noise = np.full(len(points), 0.01, np.float32)
    return Facets.fit(points.astype(np.float32), labels.astype(np.int32), noise, np.array(viewpoint), upright)


def ellipse(major, minor, x=0.0, y=0.0, z=0.0, seen_from=9.0):
    u, v = np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1)
    points = np.c_[major * u + x, minor * v + y, np.full(len(u), z)]
    return fit(points[u * u + v * v <= 1], viewpoint=(0.0, 0.0, seen_from))


def segment(start, end):
    return fit(np.linspace((*start, 0), (*end, 0), 2001), viewpoint=(0.0, 9.0, 0.0), upright=True)


@pytest.mark.parametrize("seed", range(10))
def test_moments_match_numpy_and_move_with_their_points(seed):
    rng = np.random.default_rng(seed)
    points, labels = rng.normal(0, (2, 1, 0.01), (300, 3)), rng.integers(-1, 3, 300)
    facets, motion = fit(points, labels), pose.from_vector(rng.normal(0, 2, 6))
    for k in range(3):
        assert_allclose(facets.centres[k], points[labels == k].mean(0), atol=1e-6)
        assert_allclose(facets.spreads[k], np.cov(points[labels == k].T, bias=True), atol=1e-5)
    moved, refitted = facets.moved(motion), fit(pose.apply(motion, points), labels, pose.apply(motion, [0, 0, 9.0]))
    for name in ("centres", "spreads", "normals"):
        assert_allclose(getattr(moved, name), getattr(refitted, name), atol=1e-4)


def test_the_ellipse_of_an_ellipse_is_itself():
    facet = ellipse(2.0, 0.5)
    assert_allclose(np.abs(facet.ellipses[0]), [[2, 0, 0], [0, 0.5, 0]], atol=0.01)
    assert facet.areas[0] == pytest.approx(np.pi, rel=0.01)
    assert_allclose(facet.normals, [[0, 0, 1]], atol=1e-9)


@pytest.mark.parametrize(
    ("place", "expected"), [((2.5, 0, 0), 0.0), ((4, 0, 0), 1.0), ((0, 2, 0), 1.25), ((0, 0, 0.3), 0.3)]
)
def test_facets_differ_by_the_gap_between_their_rims_and_their_planes(place, expected):
    large, small = ellipse(2.0, 0.5), ellipse(1.0, 0.25, *place)
    assert facet_similarity(large, small, UNIT)[0, 0] == pytest.approx(expected, abs=0.02)
    assert facet_similarity(small, large, UNIT)[0, 0] == pytest.approx(expected, abs=0.02)


def test_the_two_faces_of_a_wall_are_unlike():
    assert facet_similarity(ellipse(1, 1), ellipse(1, 1, seen_from=-9.0), UNIT)[0, 0] == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        (((3, 0), (5, 0)), 0.0),
        (((4.5, 0), (6, 0)), 0.5),
        (((1, 0.2), (2, 0.2)), 0.2),
        (((1.6, -0.3), (2.4, 0.3)), 0.6),
    ],
)
def test_segments_differ_by_angle_offset_and_the_gap_between_their_ends(ends, expected):
    wall, other = segment((0, 0), (4, 0)), segment(*ends)
    assert segment_similarity(wall, other, UNIT)[0, 0] == pytest.approx(expected, abs=0.01)
    assert segment_similarity(other, wall, UNIT)[0, 0] == pytest.approx(expected, abs=0.01)
