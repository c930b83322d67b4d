"""The filter's Jacobians by finite differences, and that it smooths."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.filter import GRAVITY, IMU, MOVING, TWIST, VELOCITY, Filter
from planeslam_ros.odometry.imu_aid import ImuAid
from planeslam_ros.odometry.window import KeyframeWindow
from planeslam_ros.settings.inertial import ImuSettings

START = pose.from_vector(np.array([1.0, -2.0, 0.5, 0.2, -0.1, 0.9]))
STEP = pose.from_vector(np.array([0.3, 0.1, 0.0, 0.0, 0.05, 0.2]))


def moving(anchors=0):
    filter_ = Filter(anchors)
    filter_.poses[0], filter_.state[TWIST] = START, (0.5, 0.2, 0.0, 0.01, 0.0, 0.02)
    filter_.state[GRAVITY] = 0, 0, -9.8
    return filter_


def by_imu(filter_):
    times, history = np.arange(-0.2, 0.3, 0.002), MotionHistory()
    samples = 0.1 * np.sin(times[:, None] * (3, 5, 7, 2, 4, 6)) + (0.4, -0.5, 0.6, *(9.8 * START[2, :3]))
    history.add(Motion(np.c_[times, samples], lever=np.array([0.2, -0.1, 1.0])))
    aid = ImuAid(filter_, history, ImuSettings(), Notices())
    aid._started = True
    assert aid.integrate(0.0, 0.05, distrust=0.0)


MOTIONS = {
    "imu": by_imu,
    "wheels": lambda filter_: filter_.advance(STEP, np.zeros((6, 6)), 0.5, scaled=True),
    "constant velocity": lambda filter_: filter_.coast(0.1, np.zeros(6)),
}


@pytest.mark.parametrize("motion", MOTIONS)
def test_errors_are_carried_as_finite_differences_say(motion):
    rows = np.r_[:6] if motion == "wheels" else np.r_[:9]
    for state, step in enumerate(1e-6 * np.eye(MOVING)):
        filter_ = moving()
        filter_.covariance = np.outer(step, step) * 1e12
        nudged = copy.deepcopy(filter_)
        nudged.poses[0], nudged.state[6:] = pose.nudged(START, step), filter_.state[6:] + step[6:]
        MOTIONS[motion](filter_), MOTIONS[motion](nudged)
        change = np.r_[pose.difference(nudged.pose, filter_.pose), nudged.state[6:] - filter_.state[6:]] / 1e-6
        expected = np.outer(change[rows], change[rows])
        tolerance = 0.05 if state >= IMU.start else 0.003  # the calibration's columns are means over the step
        assert_allclose(filter_.covariance[np.ix_(rows, rows)], expected, atol=tolerance * expected.max() + 1e-9)


def test_moving_base_and_anchor_together_changes_no_measurement():
    filter_, rng = moving(anchors=2), np.random.default_rng(0)
    filter_.place(1, START @ STEP)
    rigid = pose.from_vector(rng.normal(0, 1e-6, 6))
    errors = np.zeros(len(filter_.covariance))
    errors[:6] = pose.difference(rigid @ START, START)
    errors[filter_.block(1)] = pose.difference(rigid @ START @ STEP, START @ STEP)
    assert_allclose(filter_.rows_against(np.ones(5, int), rng.normal(size=(5, 6))) @ errors, 0, atol=1e-10)


def test_a_speed_learnt_late_corrects_the_keyframes_before():
    filter_ = Filter(4)
    window = KeyframeWindow(filter_, 4)
    for _ in range(3):  # blind and thought to stand, but in truth going at 1 m/s
        window.add()
        filter_.coast(1.0, np.full(6, 1e-3))
    blind = window.add()
    filter_.update(np.eye(9)[VELOCITY] * 1e3, np.array([1e3, 0.0, 0.0]))
    filter_.coast(1.0, np.full(6, 1e-3))
    sighted = window.add()
    assert [link.number for link in sighted] == [2, 3, 4]
    assert_allclose([link.previous_from_base[0, 3] for link in (*blind, *sighted)], [0, 0, 0, 1, 1, 1], atol=1e-3)
    assert sighted[0].information[0, 0] > 100 * blind[1].information[0, 0]
