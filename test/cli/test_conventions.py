"""From bag to trajectory: a driver's conventions change nothing, and a useless IMU costs nothing."""

from dataclasses import replace

import numpy as np
import pytest
from support.bag_files import write_bag

from planeslam_ros.cli.main import main
from planeslam_ros.inertial.motion import STANDARD_GRAVITY
from planeslam_ros.sensors.measurements import ImuSample
from planeslam_ros.simulation import messages, scenes
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.route import Rest, Route, Turn
from planeslam_ros.simulation.scanners import Vlp16

NED = np.array([1.0, -1.0, -1.0])


@pytest.fixture(scope="module")
def track(tmp_path_factory):
    walk = replace(scenes.simulate("office-vlp16"), sensors=(Vlp16(firings=300, rate=5), Imu()), seconds=4)
    walk = replace(walk, route=Route(((2.2, -3.6), Rest(1.0), Turn(2.0))))
    events = list(walk.events())

    def tracked(change, *flags):
        folder, start = tmp_path_factory.mktemp("walk"), events[0][0]
        published = [(start, "/tf_static", messages.mounts_message(walk.sensors, start))]
        for arrival, sensor, measurement in events:
            sent = change(measurement) if isinstance(measurement, ImuSample) else measurement
            published += [(arrival, *pair) for pair in messages.messages(sensor, sent)]
        assert main(["run", str(write_bag(folder / "bag", published)), "--out", str(folder / "out"), *flags]) == 0
        return np.loadtxt(folder / "out/trajectory.tum")

    return tracked


def test_an_imu_in_degrees_g_and_ned_gives_the_clean_trajectory(track):
    def odd(sample):
        return replace(
            sample, gyro=np.degrees(sample.gyro) * NED, accel=sample.accel * NED / STANDARD_GRAVITY, orientation=None
        )

    np.testing.assert_allclose(track(odd), track(lambda sample: sample), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda sample: replace(sample, stamp=sample.stamp - 1e8),
        lambda sample: replace(sample, accel=np.zeros(3)),
        lambda sample: replace(sample, gyro=-sample.gyro),
    ],
    ids=["another clock", "no gravity", "gyro reversed"],
)
def test_a_useless_imu_gives_the_trajectory_of_none(track, spoil, capsys):
    spoilt = track(spoil)
    assert "warning: the IMU" in capsys.readouterr().err
    np.testing.assert_allclose(spoilt, track(spoil, "--no-imu"), atol=1e-6, rtol=0)
