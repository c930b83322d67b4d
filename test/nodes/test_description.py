"""Which nodes run, on which network, and at which pace."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.base.inputs import BACKLOG, thinned
from planeslam_ros.nodes.bringup import description, main, network
from planeslam_ros.nodes.bringup.pace import Pace, Timeline


def names(*arguments, **named):
    return [process.name for process in description.slam(*arguments, **named)]


def test_the_sensors_choose_the_nodes_and_a_part_splits_them():
    assert names(["laser"], {}) == ["laser_frontend", "odometry", "graph_optimizer"]
    assert names(["imu", "lidar"], {}, part="tracking") == ["lidar_frontend", "imu_fusion", "odometry"]
    assert names(["depth"], {}, part="mapping") == ["graph_optimizer"]
    for sensors in (["imu"], ["depth", "sonar"]):
        with pytest.raises(PlaneslamError, match="the sensors are"):
            names(sensors, {})


def test_an_earlier_map_is_gone_on_with_only_when_asked(tmp_path):
    (tmp_path / "map.db").touch()
    with pytest.raises(PlaneslamError, match="already holds results"):
        names(["depth"], {"output_dir": str(tmp_path)})
    assert "graph_optimizer" in names(["depth"], {"output_dir": str(tmp_path), "resume": True})


def test_a_depth_scale_is_applied_once_in_a_replay():
    player, frontend, *_ = description.replay(Path("x"), {"sensors": ["depth"], "parameters": {}}, {"depth.scale": 5e3})
    assert (player.parameters["depth.scale"], frontend.parameters["depth.scale"]) == (5e3, 0.0)


def test_the_description_needs_nothing_that_the_systems_python_lacks():
    check = "import sys, planeslam_ros.nodes.bringup.{}; sys.exit('numpy' in sys.modules)"
    for module in ("launch_plan", "main"):
        assert subprocess.run([sys.executable, "-c", check.format(module)]).returncode == 0


def test_a_replay_keeps_to_localhost_and_a_private_domain_unless_one_is_set():
    changes = network.isolated({"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "ROS_STATIC_PEERS": "robot"})
    assert (changes["ROS_AUTOMATIC_DISCOVERY_RANGE"], changes["ROS_STATIC_PEERS"]) == ("LOCALHOST", "")
    assert int(changes["ROS_DOMAIN_ID"]) in network.PRIVATE_DOMAINS
    assert "UDPv4" not in Path(changes["FASTRTPS_DEFAULT_PROFILES_FILE"]).read_text()
    changes = network.isolated({"ROS_DOMAIN_ID": "7", "ROS_DISTRO": "humble", "FASTRTPS_DEFAULT_PROFILES_FILE": "mine"})
    assert (changes["ROS_DOMAIN_ID"], changes["ROS_LOCALHOST_ONLY"]) == ("7", "1")
    assert "FASTRTPS_DEFAULT_PROFILES_FILE" not in changes


@pytest.mark.parametrize("profile", sorted(network.PROFILE.parent.rglob("*.xml")), ids=lambda path: path.name)
def test_no_profile_of_ours_can_undo_localhost_only(profile):
    """On Humble, rmw_fastrtps adds a UDP transport for localhost to those of the profile, and takes none away."""
    root = ElementTree.parse(profile)
    assert [kind.text for kind in root.findall(".//{*}transport_descriptor/{*}type")] == ["SHM"]
    assert root.find(".//{*}useBuiltinTransports") is None  # where the network is allowed, they carry it


@pytest.mark.parametrize(
    ("fault", "started", "code", "text"),
    [
        (PlaneslamError("no map"), False, 1, "planeslam: odometry: no map"),
        (ImportError("libGL.so.1"), False, 1, "planeslam: odometry cannot load a library (libGL.so.1)"),
        (KeyError("bug"), False, 1, "Traceback"),
        (KeyError("bug"), True, 70, "Traceback"),
    ],
)
def test_the_exit_code_tells_whether_a_node_is_worth_starting_again(monkeypatch, capsys, fault, started, code, text):
    def live(_, stop):
        if started:
            stop.set()
        raise fault

    monkeypatch.setattr("planeslam_ros.nodes.base.process.serve", live)
    assert main.run("odometry") == code
    assert capsys.readouterr().err.startswith(text)


def test_a_backlog_is_thinned_evenly_and_keeps_its_newest():
    assert thinned(list(range(BACKLOG))) == list(range(BACKLOG))
    assert thinned(list(range(2 * BACKLOG))) == list(range(1, 2 * BACKLOG, 2))
    assert thinned([]) == []


def played(events, speed=1.0):
    timeline, pace, now, times = Timeline(), Pace(speed), 50.0, []
    for sensor, stamp in events:
        now += pace.delay(timeline.place(sensor, stamp), now)
        times.append(now - 50.0)
    return times


def test_the_pace_follows_the_stamps_through_jumps_and_other_clocks():
    assert played([("scan", 7.0), ("imu", 7.5), ("scan", 7.4), ("scan", 8.0)], 2.0) == pytest.approx(
        [0, 0.25, 0.25, 0.5]
    )
    assert played([("scan", s) for s in (7.0, 8.0, 1.0, 2.0, 900.0, 901.0)]) == pytest.approx([0, 1, 1, 2, 2, 3])
    assert played([("scan", 7.0), ("imu", 1e8), ("imu", 1e8 + 0.5), ("scan", 8.0)]) == pytest.approx([0, 0, 0.5, 1])


def test_a_player_that_was_held_up_does_not_flood_the_nodes():
    pace = Pace(1.0)
    assert [pace.delay(position, now) for position, now in ((0.0, 0.0), (0.5, 3.0), (1.0, 3.0))] == [0.0, 0.0, 0.5]
