from dataclasses import replace

import numpy as np
import pytest

from planeslam_ros.config import load_settings
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings import open_recording
from planeslam_ros.simulation.bag import write_bag
from planeslam_ros.simulation.scanners import Mid360
from planeslam_ros.simulation.scenes import RIGS, simulate

DATA = {
    "DepthImage": "depth",
    "Sweep": "points",
    "Scan": "ranges",
    "ImuSample": "accel",
    "WheelSample": "odom_from_base",
}


def of_kind(measurements, kind):
    return [measurement for measurement in measurements if type(measurement).__name__ == kind]


@pytest.mark.parametrize("rig", RIGS)
def test_a_bag_reads_back_as_what_was_simulated(rig, tmp_path):
    simulation, notices = replace(simulate(f"ramp-{rig}"), seconds=0.3), Notices()
    with open_recording(write_bag(simulation, tmp_path), load_settings(None, {}), notices) as recording:
        read = list(recording.measurements())
    made = list(simulation.measurements())
    assert len(read) == len(made) > 5
    for kind, data in DATA.items():
        for got, wanted in zip(of_kind(read, kind), of_kind(made, kind), strict=True):
            assert got.stamp == pytest.approx(wanted.stamp, abs=2e-6, rel=0)
            np.testing.assert_allclose(getattr(got, data), getattr(wanted, data), atol=1e-9)
            np.testing.assert_allclose(
                getattr(got, "base_from_sensor", 0), getattr(wanted, "base_from_sensor", 0), atol=1e-9
            )
    assert not notices.lines()
    np.testing.assert_allclose(np.loadtxt(tmp_path / "groundtruth.tum"), simulation.truth(), atol=1e-6, rtol=0)


def test_a_mid360s_points_read_back_with_their_own_times_and_no_rings(tmp_path):
    simulation = replace(simulate("ramp-vlp16"), sensors=(Mid360(firings=500),), seconds=0.2)
    with open_recording(write_bag(simulation, tmp_path), load_settings(), Notices()) as recording:
        (got,) = recording.measurements()
    (made,) = simulation.measurements()
    seen = np.isfinite(made.points[:, 0])
    assert got.rings is None and got.stamp == pytest.approx(made.stamp - 0.1, abs=2e-6, rel=0)
    np.testing.assert_array_equal(got.points[seen], made.points[seen])
    np.testing.assert_allclose(got.times - 0.1, made.times, atol=2e-6)


def test_a_recording_is_never_overwritten(tmp_path):
    simulation = replace(simulate("ramp-laser"), seconds=0.3)
    write_bag(simulation, tmp_path)
    with pytest.raises(PlaneslamError, match="already holds"):
        write_bag(simulation, tmp_path)
