"""The equations of Cho et al., Nashed et al. and classical ICP, on exact facets and points."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.odometry.estimators.cho import MIN_EIGENVALUE_RATIO as CHO_RATIO
from planeslam_ros.odometry.estimators.cho import associate, project, register_planes
from planeslam_ros.odometry.estimators.classical_icp import point_to_point, rigid_fit
from planeslam_ros.odometry.estimators.coplanar import Pairs
from planeslam_ros.odometry.estimators.nashed_terms import Correspondences
from planeslam_ros.odometry.estimators.nashed_window import MIN_EIGENVALUE_RATIO as NASHED_RATIO
from planeslam_ros.odometry.estimators.nashed_window import Node, optimise
from planeslam_ros.odometry.estimators.second_moment import Span

X, Y, Z = np.eye(3)
MOTION = pose.from_vector(np.array([0.1, -0.05, 0.02, 0.03, -0.02, 0.05]))


def apart(degrees):
    return np.array([X, pose.exp(math.radians(degrees) * Z) @ X])


def facets(normals, distances=2.0):
    """Round facets that face the origin."""
    normals = np.array(normals, float)
    spreads = 0.5 * (np.eye(3) - normals[:, :, None] * normals[:, None])
    count = len(normals)
    return Facets(np.full(count, 100.0), -normals * np.c_[distances], spreads, normals, np.full(count, 0.005))


def pairs_of(seen, motion=MOTION):
    return Pairs.of(seen, seen.moved(pose.inverse(motion)), np.eye(4))


def test_chos_threshold_is_the_eigenvalue_ratio_of_normals_four_degrees_apart():
    _, small, large = np.linalg.eigvalsh(apart(4).T @ apart(4) / 2)
    assert (large, small) == pytest.approx((9.988e-1, 1.2e-3), abs=5e-5)  # as eq. 3 prints them
    assert small / large == pytest.approx(CHO_RATIO)
    assert f"{CHO_RATIO:.1e}" == "1.2e-03"


@pytest.mark.parametrize(
    ("normals", "rank"),
    [([X, Y, Z], 3), ([X, -X, Z], 2), (apart(4.1), 2), (apart(3.9), 1), (apart(3), 1), ([X, -X], 1), ([], 0)],
)
def test_the_second_moment_counts_the_independent_pairs(normals, rank):
    normals = np.reshape(normals, (-1, 3))
    assert Span.of(normals.T @ normals, CHO_RATIO).rank == rank


def test_algorithm_one_calls_a_direction_null_past_a_condition_number_of_ten():
    def null_space(parallel):
        normals = np.array([X, Z, Z, *[Y] * parallel])
        return np.abs(Span.of(normals.T @ normals, NASHED_RATIO).free).tolist()

    assert null_space(9) == []
    assert null_space(11) == [[1, 0, 0]]


@pytest.mark.parametrize("seed", range(5))
def test_the_projection_obeys_the_plane_and_leaves_the_turn_about_it_to_the_imu(seed):
    inertial, registered, (_, _, normal) = map(pose.exp, np.random.default_rng(seed).normal(size=(3, 3)))
    projected = project(inertial, registered, normal)
    assert projected @ normal == pytest.approx(registered @ normal)
    assert pose.log(projected @ inertial.T) @ inertial @ normal == pytest.approx(0, abs=1e-9)


def test_three_pairs_give_the_motion_whatever_the_imu_says():
    assert register_planes(pairs_of(facets([X, Y, Z])), np.eye(4), planar=False)[0] == pytest.approx(MOTION, abs=1e-6)


def test_two_pairs_take_only_the_free_translation_from_the_imu():
    inertial = pose.from_vector(np.array([0.3, 0.3, 0.3, 0.1, 0.1, 0.1]))
    motion, span = register_planes(pairs_of(facets([Y, -Y, Z])), inertial, planar=False)
    assert motion == pytest.approx(pose.make(MOTION[:3, :3], (0.3, -0.05, 0.02)), abs=1e-6)
    assert np.abs(span.free @ MOTION[:3, :3].T) == pytest.approx(X[None])


def test_without_the_projection_one_pair_loses_the_turn_about_its_normal():
    rolled = pose.from_vector(np.array([0.1, 0, 0, 0.2, 0, 0]))
    with_it, without = (register_planes(pairs_of(facets([X]), rolled), rolled, False, on)[0] for on in (True, False))
    assert with_it == pytest.approx(rolled, abs=1e-6)
    assert without[:3, :3] == pytest.approx(np.eye(3), abs=1e-6)


def test_a_laser_between_parallel_walls_stays_the_right_way_up():
    first, second = (facets([Y, pose.exp(bend * Z) @ -Y]) for bend in (0.01, -0.01))
    assert register_planes(Pairs.of(first, second, np.eye(4)), np.eye(4), planar=True)[0][2, 2] == pytest.approx(1)


def test_ransac_leaves_out_a_door_that_moved():
    normals = [X, -X, Y, -Y, Z, -Z, X]
    place, view = facets(normals, [2] * 6 + [1.0]), facets(normals, [2] * 6 + [1.1]).moved(pose.inverse(MOTION))
    pairs = associate(place, view, np.eye(4), 0.05**2 * np.eye(6), False, np.random.default_rng(0))
    assert len(pairs) == 6
    assert register_planes(pairs, np.eye(4), planar=False)[0] == pytest.approx(MOTION, abs=1e-6)


def test_a_passer_by_who_alone_faces_along_a_corridor_is_not_paired():
    place, view = (facets([Y, -Y, Z, -X], [1, 1, 1, ahead]) for ahead in (2.0, 2.04))
    pairs = associate(place, view, np.eye(4), 0.001**2 * np.eye(6), False, np.random.default_rng(0))
    assert pairs.normals.tolist() == view.normals[:3].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_the_coplanar_jacobians_match_finite_differences(seed):
    rng = np.random.default_rng(seed)
    pairs, motion = pairs_of(facets(pose.exp(rng.normal(size=3)))), pose.from_vector(rng.normal(size=6))
    steps = [pose.from_vector(step) for step in 1e-7 * np.eye(6)]
    slopes = np.dstack([pairs.residuals(motion @ step) - pairs.residuals(motion) for step in steps]) / 1e-7
    assert pairs.jacobians(motion) == pytest.approx(slopes, abs=1e-2)


@pytest.mark.parametrize("scale", [0.5, 2.0])
def test_nasheds_terms_are_the_plain_distance_from_the_larger_facet_and_the_angle(scale):
    first = facets([X])
    second = replace(first.moved(pose.planar(0.0, 0.0, 0.02)), centres=first.centres + np.array([0.03, 1.0, 0.0]))
    pairs = Correspondences.of(first, replace(second, spreads=scale * second.spreads, noise=10 * second.noise))
    (residuals,), _ = pairs.linearise(np.eye(4))
    assert residuals[0] == pytest.approx(0.05 if scale > 1 else 0.03, abs=1e-4)
    assert np.linalg.norm(residuals[1:]) == pytest.approx(0.02, abs=1e-4)

    motion = pose.from_vector(np.random.default_rng(0).normal(size=6))
    residuals, jacobians = pairs.linearise(motion)
    slopes = np.dstack([pairs.linearise(motion @ pose.from_vector(step))[0] - residuals for step in 1e-7 * np.eye(6)])
    assert jacobians == pytest.approx(slopes / 1e-7, abs=1e-5)


def node(place, inertial, seen, motion, lag):
    """One that sees these facets of the pose `lag` before it, from which they say that it has made this motion."""
    own = seen.moved(pose.inverse(motion))
    return Node(
        place, own, inertial, Correspondences.of(seen, own), np.full(len(own), lag), own.normals.T @ own.normals
    )


def test_the_window_finds_every_pose_from_pairs_that_skip_over_blind_ones():
    truth, corner = [np.linalg.matrix_power(MOTION, k) for k in range(5)], facets([X, Y, Z])
    rng, nodes = np.random.default_rng(0), []
    for k, place in enumerate(truth):
        start = pose.nudged(place, rng.normal(0, 0.01, 6) * (k > 0))
        nodes.append(node(start, MOTION, corner if k in (2, 4) else Facets.empty(), place, k))
    optimise(nodes, "soft", planar=False, iterations=20)
    assert np.array([n.world_from_base for n in nodes]) == pytest.approx(np.array(truth), abs=1e-4)


@pytest.mark.parametrize(("null_space", "share"), [("none", 1 / 2), ("soft", 1 / 3), ("hard", 0.0)])
def test_along_the_null_space_a_facet_the_inertial_term_and_a_soft_constraint_count_alike(null_space, share):
    seen, inertial = facets([X, *[Y, Z] * 11]), pose.planar(0.1, 0, 0)
    nodes = [node(place, inertial, seen, pose.planar(0.2, 0, 0), 1) for place in (np.eye(4), inertial)]
    optimise(nodes, null_space, planar=False, iterations=20)
    assert nodes[1].world_from_base[0, 3] == pytest.approx(0.1 + 0.1 * share, abs=1e-5)


@pytest.mark.parametrize("planar", [False, True])
def test_classical_icp_finds_the_motion_of_a_cloud_and_leaves_out_what_is_far(planar):
    motion = pose.planar(0.1, -0.05, 0.05) if planar else MOTION
    points = np.random.default_rng(0).uniform(-1, 1, (100, 3))
    target = cKDTree(pose.apply(motion, points))
    matches = point_to_point(np.r_[points, points + 9], target, np.eye(4), 0.3, planar)
    assert matches.map_from_points == pytest.approx(motion)
    assert matches.indices.tolist() == list(range(100))
    assert point_to_point(points + 9, target, np.eye(4), 0.3, planar) is None


def test_a_mirrored_cloud_is_fitted_by_a_rotation():
    points = np.random.default_rng(0).normal(size=(30, 3))
    assert np.linalg.det(rigid_fit(points, points * (1, 1, -1), planar=False)) == pytest.approx(1)
