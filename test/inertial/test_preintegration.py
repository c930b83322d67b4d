"""Preintegration against closed forms, finite differences and sampled noise; and the history that feeds it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from planeslam_ros.geometry import pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.inertial.preintegration import preintegrate

TIMES = np.arange(101) / 200
WAVY = np.c_[TIMES, np.sin(TIMES[:, None] * (3, 5, 7, 2, 4, 6) + 1) + 9.8 * np.eye(6)[5]]


def errors(found, true):
    turn = pose.log(found.rotation @ true.rotation.T)
    return np.r_[found.position - true.position, turn, found.velocity - true.velocity]


def history(**rows):
    kept = MotionHistory()
    kept.add(Motion(**rows))
    return kept


def test_a_steady_turn_gives_the_arc_of_a_circle():
    felt = preintegrate(np.c_[TIMES, np.tile([0, 0, 2.0, 0, 4.0, 0], (101, 1))], np.zeros(6), 0.0, 0.0)
    assert_allclose(pose.log(felt.rotation), [0, 0, 1], atol=1e-9)
    assert_allclose(felt.velocity, [2 * np.cos(1) - 2, 2 * np.sin(1), 0], atol=1e-4)
    assert_allclose(felt.position, [np.sin(1) - 1, 1 - np.cos(1), 0], atol=1e-4)


def test_the_bias_jacobian_matches_finite_differences():
    felt = preintegrate(WAVY, np.zeros(6), 0.0, 0.0)
    columns = [errors(preintegrate(WAVY, 1e-6 * bias, 0.0, 0.0), felt) / 1e-6 for bias in np.eye(6)]
    assert_allclose(felt.by_bias, np.transpose(columns), atol=1e-3)


def test_the_covariance_matches_sampled_noise():
    rng, felt = np.random.default_rng(0), preintegrate(WAVY, np.zeros(6), 0.01, 0.03)
    sigmas = np.repeat([0.0, 0.01, 0.03], [1, 3, 3]) * np.sqrt(200)
    drawn = np.array([errors(preintegrate(rng.normal(WAVY, sigmas), np.zeros(6), 0, 0), felt) for _ in range(2000)])
    whitened = drawn @ np.linalg.inv(np.linalg.cholesky(felt.covariance)).T
    assert_allclose(np.cov(whitened.T), np.eye(9), atol=0.12)


def test_the_history_cuts_samples_to_the_time_asked_for():
    kept = history(imu=np.c_[TIMES, np.outer(TIMES, np.ones(6))])
    kept.imu_delay = 0.1
    rows = kept.imu_between(0.101, 0.112)
    assert_allclose(rows[:, :2], [[0.101, 0.201], [0.105, 0.205], [0.11, 0.21], [0.112, 0.212]])
    assert kept.imu_between(0.3, 0.6) is None


def test_the_history_does_not_bridge_a_gap():
    kept = history(imu=np.delete(WAVY, slice(10, 90), axis=0))
    assert kept.imu_between(0.01, 0.04) is not None
    assert kept.imu_between(0.04, 0.1) is None


def test_the_history_measures_the_noise_and_not_the_motion():
    noise = np.random.default_rng(0).normal(0, np.repeat([0.0, 0.002, 0.05], [1, 3, 3]) * np.sqrt(200), WAVY.shape)
    assert history(imu=WAVY + noise).imu_noise() == pytest.approx((0.002, 0.05), rel=0.25)
    assert max(history(imu=WAVY).imu_noise()) < 1e-6


def test_wheel_poses_are_interpolated():
    kept = history(wheels=np.array([[t, *pose.to_row(pose.planar(0, 2 * t, np.pi / 2))] for t in (0.0, 0.5, 1.0)]))
    assert_allclose(kept.wheels_at(0.8), pose.planar(0, 1.6, np.pi / 2), atol=1e-12)
