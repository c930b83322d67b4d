"""Signs and drift against the optical truth of two real trials (BROAD, Laidig et al., CC BY 4.0)."""

import numpy as np
import pytest
import scipy.io
from scipy.spatial.transform import Rotation

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.inertial.motion import STANDARD_GRAVITY
from planeslam_ros.inertial.preintegration import preintegrate
from planeslam_ros.sensors.measurements import ImuSample
from planeslam_ros.settings import Settings

SLOW, FAST = "10_undisturbed_slow_translation_A", "21_undisturbed_fast_combined"
BATCH = 20
MOUNT = pose.from_vector(np.array([0, 0, 0, 0.3, -0.2, 2.0]))


class Trial:
    def __init__(self, data, name):
        content = scipy.io.loadmat(data / "imu" / f"{name}.mat")
        self.rate, self.gyro, self.accel = content["sampling_rate"].item(), content["imu_gyr"], content["imu_acc"]
        self.positions, self.quaternions = content["opt_pos"], content["opt_quat"][:, [1, 2, 3, 0]]
        self.moving = np.flatnonzero(content["movement"])

    def world_from_base(self, place):
        return Rotation.from_quat(self.quaternions[place]).as_matrix() @ MOUNT[:3, :3].T

    def is_seen(self, *places):
        return np.isfinite(self.quaternions[list(places)]).all() and np.isfinite(self.positions[list(places)]).all()

    def conditioned(self, first, count, gyro_factor=1.0, accel_factor=1.0, on_robot=True):
        notices, batches, orientations = Notices(), [], {}
        conditioner = Conditioner(Settings(), notices)
        for k in range(first, first + count):
            conditioner.add(
                ImuSample(
                    k / self.rate, self.gyro[k] * gyro_factor, self.accel[k] * accel_factor, None, MOUNT, on_robot
                )
            )
            if (k - first) % BATCH == BATCH - 1:
                batches.append(conditioner.take().imu)
                orientations[k] = conditioner.orientation
        return np.concatenate(batches), orientations, notices.lines()


@pytest.mark.parametrize(("name", "degrees", "metres"), [(SLOW, 0.5, 0.05), (FAST, 3.0, 0.2)])
def test_a_second_of_preintegration_follows_the_optical_truth(data, name, degrees, metres):
    trial = Trial(data, name)
    rows, orientations, warned = trial.conditioned(0, trial.moving[0] + 18000)
    assert not warned
    biases, second = np.concatenate((rows[:2000, 1:4].mean(0), np.zeros(3))), round(trial.rate)
    turns, shifts = [], []
    for k in range(trial.moving[0], len(rows) - second, second):
        if trial.is_seen(k - 3, k, k + 3, k + second):
            summed, start = preintegrate(rows[k : k + second + 1], biases, 4e-4, 4e-3), trial.world_from_base(k)
            velocity = (trial.positions[k + 3] - trial.positions[k - 3]) * trial.rate / 6
            fall = np.array([0, 0, STANDARD_GRAVITY * summed.seconds**2 / 2])
            end = trial.positions[k] + velocity * summed.seconds + start @ summed.position - fall
            shifts.append(np.linalg.norm(end - trial.positions[k + second]))
            turns.append(np.linalg.norm(pose.log((start @ summed.rotation).T @ trial.world_from_base(k + second))))
    tilts = [
        np.arccos(min(ours[2] @ trial.world_from_base(k)[2], 1)) for k, ours in orientations.items() if trial.is_seen(k)
    ]
    assert len(turns) > 40
    assert np.degrees(np.median(turns)) < degrees
    assert np.median(shifts) < metres
    assert np.degrees(np.median(tilts)) < 2 * degrees + 1


@pytest.mark.parametrize("name", [SLOW, FAST])
def test_real_noise_in_degrees_and_g_is_recognised_at_once(data, name):
    trial = Trial(data, name)
    np.testing.assert_allclose(
        trial.conditioned(0, 600, 180 / np.pi, 1 / STANDARD_GRAVITY)[0], trial.conditioned(0, 600)[0], atol=1e-9
    )


@pytest.mark.parametrize("name", [SLOW, FAST])
def test_a_start_in_real_motion_is_never_taken_for_other_units(data, name):
    trial = Trial(data, name)
    for first in trial.moving[:-1600:2000]:
        rows, _, warned = trial.conditioned(first, 1600, on_robot=False)
        assert not warned
        np.testing.assert_allclose(rows[-1, 1:4], MOUNT[:3, :3] @ trial.gyro[first + 1599], atol=1e-9)
