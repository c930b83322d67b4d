"""`make replay`, and the split of a robot and its workstation."""

import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack

import numpy as np
import pytest
import yaml
from support.robot import PATIENCE, end, private_environment, replay
from support.rounds import round_the_lab

from planeslam_ros.nodes.bringup import description
from planeslam_ros.nodes.bringup.replay import command
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.results.store import load_map
from planeslam_ros.simulation.bag import write_bag
from planeslam_ros.simulation.motion_sensors import Imu, Wheels
from planeslam_ros.simulation.scanners import Laser, Vlp16

CUT = 10.0  # s


def test_replay_plays_saves_and_ends(tmp_path):
    trip, out = round_the_lab(Vlp16(firings=450), Imu(), Wheels(), seconds=4), tmp_path / "résultats: 1"
    bag = write_bag(trip, tmp_path / "my bag")
    ended = replay(bag, "--out", out, "--set", "map.resolution=0.1")
    assert ended.returncode == 0 and "Traceback" not in ended.stderr, ended.stderr
    assert f"results are in {out}" in ended.stdout
    report, trajectory = json.loads((out / "report.json").read_text()), np.loadtxt(out / "trajectory.tum")
    assert len(trajectory) + report["dropped_frames"] == 39
    assert trajectory_errors(trajectory, trip.truth()).ate_rmse < 0.03
    assert yaml.safe_load((out / "map.yaml").read_text())["resolution"] == 0.1

    again = replay(bag, "--out", out)
    assert again.returncode == 1 and again.stderr.count("\n") == 1 and "already holds results" in again.stderr


@pytest.fixture
def link():
    """Two network namespaces of the test's own, joined by one cable and to nothing else."""
    names = [f"planeslam-{os.getpid()}-{side}" for side in ("robot", "desk")]
    with ExitStack() as stack:
        for name in names:
            if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode:
                pytest.skip("needs iproute2, and the right to make network namespaces")
            stack.callback(ip, "netns", "delete", name)
        ip("link", "add", "cable", "netns", names[0], "type", "veth", "peer", "name", "cable", "netns", names[1])
        for number, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"192.0.2.{number}/24", "dev", "cable")
            for device in ("lo", "cable"):
                ip("-n", name, "link", "set", device, "up")
        yield names


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)


def stored(path):
    return len(load_map(path).keyframes) if path.exists() and path.stat().st_size else 0


@pytest.mark.thorough
def test_a_cut_between_robot_and_workstation_loses_no_keyframe(tmp_path, link):
    trip, out = round_the_lab(Laser(), seconds=13), tmp_path / "out"
    survey = {"sensors": ["laser"], "parameters": {}}
    processes = description.replay(write_bag(trip, tmp_path / "bag"), survey, {"output_dir": str(out)})
    # Shared memory would bypass the cable.
    wired = {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
        "ROS_LOCALHOST_ONLY": "0",
        "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",
    }
    environment = os.environ | private_environment() | wired
    environment.pop("FASTRTPS_DEFAULT_PROFILES_FILE", None)
    with ExitStack() as stack:
        children = {}
        for process in processes:
            side = link[process.name == "graph_optimizer"]
            children[process.name] = subprocess.Popen(["ip", "netns", "exec", side, *command(process)], env=environment)
            stack.callback(end, children[process.name])
        deadline = time.monotonic() + PATIENCE
        while stored(out / "map.db") < 2:
            assert time.monotonic() < deadline
            time.sleep(0.2)
        ip("-n", link[1], "link", "set", "cable", "down")
        time.sleep(CUT)
        during = stored(out / "map.db")
        ip("-n", link[1], "link", "set", "cable", "up")
        assert children.pop("player").wait(PATIENCE) == 0
        while stored(out / "map.db") == during:
            assert time.monotonic() < deadline
            time.sleep(0.2)
        for child in children.values():
            child.send_signal(signal.SIGINT)
            assert child.wait(PATIENCE) == 0

    numbers = [keyframe.number for keyframe in load_map(out / "map.db").keyframes]
    assert numbers == list(range(len(numbers))) and len(numbers) > during + 10
    report, trajectory = json.loads((out / "report.json").read_text()), np.loadtxt(out / "trajectory.tum")
    assert len(trajectory) + report["dropped_frames"] == len(list(trip.measurements()))
