import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from planeslam_ros.config import load_settings
from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.inertial.motion import STANDARD_GRAVITY
from planeslam_ros.sensors.measurements import ImuSample, WheelSample

UP = np.array([0, 0, STANDARD_GRAVITY])
NED = np.array([1, -1, -1])


def turning(rate=100, seconds=3.0, noise=1.0, bias=0.0, rest=1.0):
    """Rows of a level robot that stands and then turns on the spot."""
    rng, stamps = np.random.default_rng(1), np.arange(0, seconds, 1 / rate)
    gyro = np.outer(np.clip(stamps - rest, 0, 0.5), [0, 0, 1]) + bias + noise * rng.normal(0, 0.003, (len(stamps), 3))
    return np.column_stack((100 + stamps, gyro, UP + noise * rng.normal(0, 0.03, (len(stamps), 3))))


def condition(rows, overrides=None, batch=5, mount=None, on_robot=True, orientations=None):
    notices, batches = Notices(), []
    conditioner = Conditioner(load_settings(None, overrides), notices)
    for place, row in enumerate(rows):
        orientation = None if orientations is None else orientations[place]
        conditioner.add(
            ImuSample(row[0], row[1:4], row[4:], orientation, np.eye(4) if mount is None else mount, on_robot)
        )
        if place % batch == batch - 1 or place == len(rows) - 1:
            batches.append(conditioner.take().imu)
            assert (np.diff(batches[-1][:, 0]) > 0).all()
    return np.concatenate(batches), " ".join(notices.lines()), conditioner


def stamped(stamps):
    return np.array([[stamp, 0, 0, 0, *UP] for stamp in stamps])


@pytest.mark.parametrize("rate", [20, 100, 400])
@pytest.mark.parametrize("rest", [1.0, -1.0])
@pytest.mark.parametrize(
    ("factors", "said"),
    [
        ([1] * 6, ""),
        ([1, 1, 1, *[1 / STANDARD_GRAVITY] * 3], "in g"),
        ([*[180 / np.pi] * 3, 1, 1, 1], "degrees"),
        ([*NED, *NED], "NED"),
        ([*NED * 180 / np.pi, *NED / STANDARD_GRAVITY], "NED"),
    ],
    ids=["SI", "g", "degrees", "NED", "all three"],
)
def test_every_convention_gives_the_same_motion(rate, rest, factors, said):
    clean = turning(rate, rest=rest)
    got, warned, _ = condition(clean * [1, *factors], batch=rate // 10)
    np.testing.assert_allclose(got, clean, atol=1e-9)
    assert said in warned
    assert bool(said) == bool(warned)


def test_a_smooth_gyro_in_degrees_is_given_away_by_its_bias_or_its_first_turn():
    degrees = [1, *[180 / np.pi] * 3, 1, 1, 1]
    for clean, known_from in ((turning(noise=0, bias=0.02), 70), (turning(noise=0), 125)):
        np.testing.assert_allclose(condition(clean * degrees)[0][known_from:], clean[known_from:], atol=1e-9)


def test_the_settings_settle_the_unit_and_the_axes():
    clean = turning(noise=0)
    got, warned, _ = condition(clean * [1, *NED * 180 / np.pi, *NED], {"imu.gyro_unit": "deg", "imu.axes": "ned"})
    np.testing.assert_allclose(got, clean, atol=1e-9)
    assert not warned
    assert condition(clean * [1, *NED, *NED], {"imu.axes": "enu"})[0][0, 6] == -STANDARD_GRAVITY


def test_a_lidar_that_is_its_own_base_may_hang_upside_down():
    got, warned, _ = condition(turning(noise=0) * [1, *NED, *NED], on_robot=False)
    assert (got[0, 6], warned) == (-STANDARD_GRAVITY, "")
    got, warned, _ = condition(turning(noise=0) * [1, *NED, *NED], {"frames.base": "livox_frame"})
    assert (got[0, 6], warned) == (-STANDARD_GRAVITY, "")


def test_samples_are_turned_into_the_bases_axes_and_onto_its_clock():
    clean, mount = turning(), pose.from_vector(np.array([0.1, 0.2, 0.3, 2.0, -1.0, 0.5]))
    raw = np.column_stack((clean[:, 0] - 1e8, clean[:, 1:4] @ mount[:3, :3], clean[:, 4:] @ mount[:3, :3]))
    got, warned, conditioner = condition(raw, {"imu.time_offset": 1e8}, mount=mount)
    np.testing.assert_allclose(got, clean, atol=1e-7)
    assert (conditioner.take().lever.tolist(), warned) == ([0.1, 0.2, 0.3], "")


def test_an_imu_without_gravity_is_set_aside_until_it_has_some():
    rows = turning(seconds=4)
    rows[:200, 4:] -= UP
    got, warned, _ = condition(rows)
    assert 102 <= got[0, 0] < 102.3
    assert "set aside" in warned


@pytest.mark.parametrize(
    ("stamps", "kept"),
    [
        ([1.0, 1.1, 1.1, 1.05, 1.2], [1.0, 1.1, 1.2]),
        ([1.0, 1.1, 9e8, 1.2, 0.0, 1.3], [1.0, 1.1, 1.2, 1.3]),
        ([1.0, np.nan, 1.1], [1.0, 1.1]),
    ],
)
def test_strays_are_dropped_and_counted(stamps, kept):
    got, warned, conditioner = condition(stamped(stamps), batch=1)
    assert (got[:, 0].tolist(), conditioner.dropped) == (kept, len(stamps) - len(kept))
    assert "dropped" in warned


@pytest.mark.parametrize(
    ("shift", "said"), [(7.0, "silent for 7.01 s"), (0.3, "silent for 0.31 s"), (-50.0, "jumped back")]
)
def test_a_gap_or_a_jump_of_the_clock_is_followed_and_named(shift, said):
    stamps = 100 + np.arange(200) / 100 + np.repeat([0, shift], 100)
    got, warned, _ = condition(stamped(stamps))
    assert got[:, 0].tolist() == stamps.tolist()
    assert said in warned


def test_damaged_samples_never_reach_the_motion():
    rng = np.random.default_rng(0)
    for _ in range(20):
        rows = turning(seconds=1)
        rows[rng.integers(100, size=12), rng.integers(7, size=12)] = rng.choice(
            [np.nan, np.inf, 1e300, -1e9, 0, 500], 12
        )
        got, _, conditioner = condition(rows, batch=int(rng.integers(1, 30)))
        assert np.isfinite(got).all()
        assert np.isfinite(conditioner.orientation).all()
        assert len(got) > 60


def test_wheels_pass_in_order_and_a_sensor_that_is_off_gives_nothing():
    for enabled, expected in ((True, [[1, 1], [2, 2], [3, 3]]), (False, [])):
        conditioner = Conditioner(load_settings(None, {"wheels.enabled": enabled, "imu.enabled": False}), Notices())
        for stamp in (1.0, 1.0, 2.0, 3.0):
            conditioner.add(WheelSample(stamp, pose.planar(stamp, 0, 0)))
            conditioner.add(ImuSample(stamp, np.zeros(3), UP))
        motion = conditioner.take()
        assert (motion.wheels[:, :2].tolist(), len(motion.imu)) == (expected, 0)


def test_a_drivers_orientation_gives_the_heading_only_while_it_is_true():
    rows = turning(seconds=20, noise=0)
    headings = np.cumsum(rows[:, 3]) / 100
    true = Rotation.from_euler("z", headings[:, None] + 1.0)
    _, warned, conditioner = condition(rows, orientations=true.as_quat())
    assert (Rotation.from_matrix(conditioner.orientation) * true[-1].inv()).magnitude() < 0.02
    assert not warned
    # The UM7's driver shuffles the quaternion so that a turn comes out as a tilt.
    _, warned, conditioner = condition(rows, orientations=true.as_quat()[:, [0, 2, 1, 3]])
    assert conditioner.orientation[2, 2] > 0.9999
    assert "orientation disagrees" in warned
