"""The patches of a picture, against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from planeslam_ros.frontend.observation import Texture
from planeslam_ros.geometry import pose
from planeslam_ros.odometry.matching.patches import Photo

PINHOLE = np.array([90.0, 92.0, 63.0, 50.0])
ROWS, COLUMNS = np.indices((100, 128))
RAYS = np.dstack(((COLUMNS - PINHOLE[2]) / PINHOLE[0], (ROWS - PINHOLE[3]) / PINHOLE[1], np.ones(ROWS.shape)))
PLANE = np.array([0.1, 0.15, 0.5])
PAINT = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(600, 600)), 3)


def photo(first_from_camera, light=0.0):
    """Of the painted plane."""
    rays, eye = RAYS @ first_from_camera[:3, :3].T, first_from_camera[:3, 3]
    depth = (1 - PLANE @ eye) / (rays @ PLANE)
    x, y, _ = np.moveaxis(eye + depth[:, :, None] * rays, 2, 0)
    brightness = ndimage.map_coordinates(PAINT, (300 + 70 * y, 300 + 70 * x)) + light
    return Photo(Texture(0.0, 0.0, brightness.astype(np.float32), (1 / depth).astype(np.float32), PINHOLE), np.eye(4))


def motion(seed):
    return pose.from_vector(np.random.default_rng(seed).normal(size=6) * np.repeat([0.1, 0.04], 3))


def test_every_patch_has_the_plane():
    patches = photo(np.eye(4)).patches
    assert set(patches.spacings) == {1, 2} and np.abs(patches.planes - PLANE).max() < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_patches_fit_at_the_true_pose_whatever_the_exposure_and_the_fall_off_of_the_light(seed):
    patches, later = photo(np.eye(4)).patches, photo(motion(seed), light=2.0 - 3 * (RAYS[:, :, :2] ** 2).sum(2))
    correlation = later.compare(patches, motion(seed)).correlation
    assert np.count_nonzero(correlation) > len(patches) / 2 and correlation[correlation != 0].min() > 0.95
    assert abs(later.correlations(patches, (motion(seed) @ pose.planar(0.2, 0.2, 0))[None]).mean()) < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_the_jacobians_are_the_derivatives_of_the_spot_that_a_ray_sees(seed):
    patches, camera = photo(np.eye(4)).patches, motion(seed)
    in_camera = pose.apply(pose.inverse(camera), patches.rays / (patches.rays @ PLANE)[:, None])

    def spots(step):
        moved = pose.nudged(camera, step)
        rays, eye = in_camera @ moved[:3, :3].T, moved[:3, 3]
        points = eye + rays * ((1 - PLANE @ eye) / (rays @ PLANE))[:, None]
        return PINHOLE[:2] * points[:, :2] / points[:, 2:] / patches.spacings[:, None]

    expected = np.stack([(spots(step) - spots(-step)) / 2e-5 for step in 1e-5 * np.eye(6)], axis=2)
    assert patches.jacobians(PINHOLE, camera[:3, 3]) == pytest.approx(expected, abs=0.02)


def test_the_gradient_gives_a_small_shift():
    patches, true = photo(np.eye(4)).patches, pose.planar(0.004, -0.003, 0.0)
    compared = photo(true).compare(patches, np.eye(4))
    shifts = np.linalg.solve(compared.shared, compared.gradient[:, :, None])[:, :, 0]
    expected = patches.jacobians(PINHOLE, np.zeros(3)) @ pose.to_vector(true)
    assert np.median(shifts / expected, axis=0) == pytest.approx(1, abs=0.15)


def test_noise_is_no_signal_and_is_not_shared():
    def noise(seed):
        brightness = np.random.default_rng(seed).normal(0, 0.05, ROWS.shape).astype(np.float32)
        return Photo(Texture(0.0, 0.0, brightness, np.full(ROWS.shape, 0.5, np.float32), PINHOLE), np.eye(4))

    patches = noise(1).patches
    assert abs(np.median(patches.signal(np.tile([[1.0], [0.0]], (len(patches), 1, 1))))) < 0.25
    shared = noise(2).compare(patches, np.eye(4)).shared
    assert np.abs(shared.sum(0)).max() < 0.05 * patches.structure.sum(0).max()
