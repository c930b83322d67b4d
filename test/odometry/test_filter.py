"""The filter's Jacobians by finite differences, that it smooths, and that an aid is one class."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.inertial.preintegration import preintegrate
from planeslam_ros.odometry.estimators.auto import Smoother
from planeslam_ros.odometry.filter import constant_velocity, imu_model, relative_motion
from planeslam_ros.odometry.filter.aid import Aid
from planeslam_ros.odometry.filter.clones import KeyframeWindow
from planeslam_ros.odometry.filter.eskf import Eskf, Innovation, Prediction
from planeslam_ros.odometry.filter.state import CORE, GRAVITY, IMU, IMU_DELAY, TWIST, VELOCITY, clone_block
from planeslam_ros.settings import Settings

START = pose.from_vector(np.array([1.0, -2.0, 0.5, 0.2, -0.1, 0.9]))
STEP = pose.from_vector(np.array([0.3, 0.1, 0.0, 0.0, 0.05, 0.2]))
NO_ERROR = np.zeros(CORE)


def moving(slots=0, error=NO_ERROR):
    filter_ = Eskf(slots)
    state = filter_.state.copy()
    state[TWIST], state[GRAVITY] = (0.5, 0.2, 0.0, 0.01, 0.0, 0.02), (0, 0, -9.8)
    state[6:] += error[6:]
    filter_.propagate(Prediction(pose.nudged(START, error), state, np.eye(CORE), np.zeros((CORE, CORE))))
    return filter_


def by_imu(filter_):
    times, history = np.arange(-0.2, 0.3, 0.002), MotionHistory()
    history.add(
        Motion(
            np.c_[times, 0.1 * np.sin(times[:, None] * (3, 5, 7, 2, 4, 6)) + (0.4, -0.5, 0.6, *(9.8 * START[2, :3]))]
        )
    )
    history.imu_delay = filter_.state[IMU_DELAY]
    samples = imu_model.calibrated(history.imu_between(0.0, 0.05), filter_.state)
    return imu_model.predict(
        filter_, samples, preintegrate(samples, np.zeros(6), 0, 0), np.array([0.2, -0.1, 1.0]), np.zeros(6)
    )


def coast(filter_, seconds=0.1, noise=0.0):
    return constant_velocity.predict(filter_.pose, filter_.state.copy(), seconds, np.full(6, noise))


MODELS = {
    "imu": by_imu,
    "wheels": lambda filter_: relative_motion.predict(filter_, STEP, np.zeros((6, 6)), 0.5, by_wheels=True),
    "constant velocity": coast,
}


@pytest.mark.parametrize("model", MODELS)
def test_the_transition_is_what_finite_differences_say(model):
    rows = np.r_[:6] if model == "wheels" else np.r_[:9]
    nominal = MODELS[model](moving())
    for column, error in enumerate(1e-6 * np.eye(CORE)):
        nudged = MODELS[model](moving(error=error))
        change = np.r_[
            pose.difference(nudged.world_from_base, nominal.world_from_base), (nudged.state - nominal.state)[6:]
        ]
        expected = change[rows] / 1e-6
        tolerance = 0.05 if column >= IMU.start else 0.003  # the calibration's columns are means over the step
        assert_allclose(nominal.transition[rows, column], expected, atol=tolerance * np.abs(expected).max() + 1e-8)


def test_propagation_and_update_are_the_textbooks():
    filter_, rng = moving(slots=1), np.random.default_rng(0)
    filter_.inflate(0.01 * np.eye(6))
    filter_.clone(0, filter_.pose)
    prediction, before = coast(filter_, noise=0.3), filter_.covariance.copy()
    transition, noise = np.eye(len(before)), np.zeros_like(before)
    transition[:CORE, :CORE], noise[:CORE, :CORE] = prediction.transition, prediction.noise
    filter_.propagate(prediction)
    prior = transition @ before @ transition.T + noise
    assert_allclose(filter_.covariance, prior, atol=1e-12)

    jacobian, value = rng.normal(size=(4, len(prior))), rng.normal(size=4)
    inverse = np.linalg.inv(jacobian @ prior @ jacobian.T + np.eye(4))
    gain, state = prior @ jacobian.T @ inverse, filter_.state.copy()
    chi2 = filter_.chi2(Innovation(jacobian, value))
    assert chi2 == pytest.approx(value @ inverse @ value)
    gates = 0.99 * chi2, 1.01 * chi2, 2 * value @ value
    assert [filter_.exceeds(Innovation(jacobian, value), gate) for gate in gates] == [True, False, False]
    assert not filter_.update(Innovation(jacobian, value), 0.99 * chi2)
    assert filter_.update(Innovation(jacobian, value))
    assert_allclose(filter_.covariance, prior - gain @ jacobian @ prior, atol=1e-12)
    assert_allclose((filter_.state - state)[6:], (gain @ value)[6:CORE], atol=1e-12)


def test_a_clone_the_relative_covariance_and_the_twist_are_the_textbooks():
    filter_, rng = moving(slots=1), np.random.default_rng(0)
    root = rng.normal(size=(CORE, CORE))
    filter_.inflate(root @ root.T)
    before, own, part = filter_.covariance.copy(), np.diag(rng.random(6)), clone_block(0)
    jacobian = np.eye(len(before))
    jacobian[part] = pose.rigid_step(START[:3, 3], (START @ STEP)[:3, 3]) @ jacobian[:6]
    expected = jacobian @ before @ jacobian.T
    expected[part, part] += own
    filter_.clone(0, START @ STEP, own)
    assert_allclose(filter_.covariance, expected, atol=1e-11)
    relative = filter_.relative_jacobian(np.zeros(6, int), np.eye(6))
    assert_allclose(filter_.relative_covariance(0), relative @ expected @ relative.T, atol=1e-11)

    lever, to_base = np.array([0.2, -0.1, 1.0]), pose.turn_axes(START[:3, :3].T)
    to_base = pose.rigid_step(lever, np.zeros(3)) @ to_base
    twist, covariance = filter_.twist(lever)
    assert_allclose(twist, to_base @ filter_.state[TWIST], atol=1e-12)
    assert_allclose(covariance, to_base @ expected[TWIST, TWIST] @ to_base.T, atol=1e-11)


@pytest.mark.parametrize("name", ["world_from_base", "rotation", "clones", "state", "covariance"])
def test_nothing_else_can_write_the_state(name):
    with pytest.raises(ValueError, match="read-only"):
        getattr(Eskf(1), name)[0] = 0.0


def test_moving_base_and_clone_together_changes_no_measurement():
    filter_, rng = moving(slots=2), np.random.default_rng(0)
    filter_.clone(1, START @ STEP)
    rigid = pose.from_vector(rng.normal(0, 1e-6, 6))
    errors = np.zeros(len(filter_.covariance))
    errors[:6] = pose.difference(rigid @ START, START)
    errors[clone_block(1)] = pose.difference(rigid @ START @ STEP, START @ STEP)
    assert_allclose(filter_.relative_jacobian(np.ones(5, int), rng.normal(size=(5, 6))) @ errors, 0, atol=1e-10)


def test_a_speed_learnt_late_corrects_the_keyframes_before():
    filter_ = Eskf(4)
    window = KeyframeWindow(filter_, 4)
    for _ in range(3):  # blind and thought to stand, but in truth going at 1 m/s
        window.add()
        filter_.propagate(coast(filter_, 1.0, 1e-3))
    blind = window.add()
    filter_.update(Innovation(np.eye(9)[VELOCITY] * 1e3, np.array([1e3, 0.0, 0.0])))
    filter_.propagate(coast(filter_, 1.0, 1e-3))
    sighted = window.add()
    assert [link.number for link in sighted] == [2, 3, 4]
    assert_allclose([link.previous_from_base[0, 3] for link in (*blind, *sighted)], [0, 0, 0, 1, 1, 1], atol=1e-3)
    assert sighted[0].information[0, 0] > 100 * blind[1].information[0, 0]


def test_a_new_aid_is_one_class_and_carries_a_blind_base():
    estimator = Smoother(Settings(), MotionHistory(), Notices())

    class Conveyor(Aid):
        name = "conveyor"

        def begin_frame(self, observation, planar, first):
            pass

        def propagate(self, interval):
            step, covariance = pose.planar(2 * interval.seconds, 0, 0), 1e-4 * np.eye(6)
            estimator.filter.propagate(
                relative_motion.predict(estimator.filter, step, covariance, interval.seconds, False)
            )
            return True

    estimator.propagator.aids += (Conveyor(),)
    points, values = np.zeros((0, 3), np.float32), np.zeros(0, np.float32)
    for stamp in (0.0, 0.5, 1.0):
        nothing = Observation(
            "lidar", stamp, np.eye(4), points, points, values, values, values.astype(np.int32), Facets.empty()
        )
        frame = estimator.track(nothing, planar=False)
    assert frame.interval.aids == ("conveyor",)
    assert_allclose(estimator.filter.pose, pose.planar(2.0, 0, 0))
