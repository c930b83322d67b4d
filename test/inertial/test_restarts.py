"""A restart of the wheels' driver is a new origin, and nothing else is. All data is simulated."""

import numpy as np
import pytest

from planeslam_ros.config import load_settings
from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.sensors.measurements import WheelSample
from planeslam_ros.simulation.building import Building
from planeslam_ros.simulation.faulty_wheels import FaultyWheels
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.simulation import Simulation

# It rests from 10 to 16 s, and later drives through its origin, facing as it did at the start.
ROUTE = Route(((0, 0), (3, 0), (3, 3), Rest(6.0), (-2, 3), (-2, 0), (2, 0)), speed=0.6)


def samples(**flaws):
    return list(Simulation(Building(), ROUTE, (FaultyWheels(noise=0.0, **flaws),)).measurements())


def conditioned(samples, overrides=None):
    notices, batches = Notices(), []
    conditioner = Conditioner(load_settings(None, overrides), notices)
    for k, sample in enumerate(samples):
        conditioner.add(sample)
        if k % 3 == 0:
            batches.append(conditioner.take().wheels)
    rows = np.concatenate([*batches, conditioner.take().wheels])
    return pose.from_row(rows[-1, 1:]), " ".join(line for line in notices.lines() if "new origin" in line)


@pytest.mark.parametrize(
    "flaws",
    [
        pytest.param({"restart": 8.0}, id="far away"),
        pytest.param({"restart": 0.4}, id="near the origin"),
        pytest.param({"restart": 2.0, "downtime": 1.0}, id="after a silence in motion"),
        pytest.param({"restart": 11.0, "downtime": 4.0}, id="after a silence at rest"),
        pytest.param({"restart": 8.0, "keeps_position": True}, id="the heading alone"),
        pytest.param({"restart": 4.9, "keeps_position": True}, id="a small heading alone"),
    ],
)
def test_the_pose_goes_on_over_a_restart(flaws):
    true = samples()[-1].odom_from_base
    end, warned = conditioned(samples(**flaws))
    assert max(pose.lengths(pose.difference(end, true))) < 0.05
    assert "wheels.restarts" in warned and "times)" not in warned
    end, warned = conditioned(samples(**flaws), {"wheels.restarts": False})
    assert max(pose.lengths(pose.difference(end, true))) > 0.15 and not warned


@pytest.mark.parametrize("far", [50.0, 1e30])
def test_one_stray_pose_leaves_no_trace(far):
    spoilt = samples()
    spoilt[50] = WheelSample(spoilt[50].stamp, pose.planar(far, -far, 1.0))
    assert conditioned(spoilt)[0] == pytest.approx(samples()[-1].odom_from_base, abs=0.01)


def in_bursts(sound):
    return [WheelSample(sound[k - k % 4].stamp + 1e-4 * (k % 4), s.odom_from_base) for k, s in enumerate(sound)]


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda sound: sound, id="through the origin"),
        pytest.param(in_bursts, id="stamped in bursts"),
        pytest.param(lambda sound: sound[:100] + sound[200:], id="a silence"),
        pytest.param(lambda sound: sound[::12], id="slow"),
        pytest.param(lambda sound: sound + sound, id="a bag that loops"),
    ],
)
def test_sound_wheels_are_left_as_they_are(change):
    given = change(samples())
    end, warned = conditioned(given)
    assert end == pytest.approx(given[-1].odom_from_base) and not warned


def test_wheels_that_catch_up_may_end_at_a_heading_of_zero():
    poses = [(5, 5, 1.0), (5, 5, 1.0), (5, 5, 0.9), (5.4, 5, 0.0), (5.45, 5, 0.0)]
    assert not conditioned([WheelSample(0.2 * k, pose.planar(*place)) for k, place in enumerate(poses)])[1]
