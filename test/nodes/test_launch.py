"""The launch files, under the real `ros2 launch`. Other packages' executables only write down how they were started."""

import json
import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from ament_index_python.packages import get_packages_with_prefixes
from support import installation
from support.bench import CASES, Bench, assert_tracks
from support.installation import section, write
from support.robot import PATIENCE, Robot, between
from support.rounds import round_the_lab

from planeslam_ros.simulation.bag import write_bag
from planeslam_ros.simulation.scanners import Laser

pytest.importorskip("launch_ros", reason="launch_ros comes with a ROS install, and not with PyPI's wheels")
if not shutil.which("ros2") or "planeslam_ros" not in get_packages_with_prefixes():
    pytest.skip("needs this package built by colcon, and its workspace sourced", allow_module_level=True)

OURS = Path(get_packages_with_prefixes()["planeslam_ros"], "share/planeslam_ros")
LASER_NODES = ("laser_frontend", "imu_fusion", "odometry", "graph_optimizer")
NAV2 = """
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

DEFAULTS = {"params_file": "nav2_params.yaml", "use_sim_time": "true", "namespace": "nav", "map": "depot.yaml"}

def generate_launch_description():
    declared = [DeclareLaunchArgument(name, default_value=value) for name, value in DEFAULTS.items()]
    server = Node(package="nav2", executable="server", arguments=[LaunchConfiguration(name) for name in DEFAULTS])
    return LaunchDescription([*declared, server])
"""
PARENT = """
import json, pathlib
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription, OpaqueFunction

def note(context, name):
    state = dict(configurations=context.launch_configurations, environment=dict(context.environment))
    pathlib.Path(__file__).with_name(name).write_text(json.dumps(state))

def generate_launch_description():
    return LaunchDescription([
        OpaqueFunction(function=note, args=["before"]),
        IncludeLaunchDescription({ours!r}, launch_arguments={arguments!r}),
        OpaqueFunction(function=note, args=["after"]),
        IncludeLaunchDescription({nav2!r}),
    ])
"""


class Launch:
    """`ros2 launch` of one of our files in the robot's domain; with `included`, of a parent of it and nav2's."""

    def __init__(self, robot, file, included=None, **arguments):
        self.robot, self._log = robot, robot.folder / "launch.log"
        self._prefix = installation.install(robot.folder / "prefix")
        installation.add(self._prefix, "nav2", "server")
        target = ["planeslam_ros", f"{file}.launch.py"]
        if included is not None:
            names = {"ours": OURS / "launch" / target[1], "nav2": write(robot.folder / "nav2.launch.py", NAV2)}
            parent = PARENT.format(arguments=list(included.items()), **{key: str(path) for key, path in names.items()})
            target = [str(write(robot.folder / "parent.launch.py", parent))]
        given = [f"{name}:={value}" for name, value in ({"output_dir": robot.out} | arguments).items()]
        environment = {name: value for name, value in os.environ.items() if name != "FASTRTPS_DEFAULT_PROFILES_FILE"}
        environment["AMENT_PREFIX_PATH"] = f"{self._prefix}:{os.environ['AMENT_PREFIX_PATH']}"
        with self._log.open("w") as output:
            self.process = subprocess.Popen(
                ["ros2", "launch", *target, *given],
                cwd=robot.folder,
                env=environment | {"ROS_LOG_DIR": str(robot.folder), "PYTHONUNBUFFERED": "1"},
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
            )
        robot.callback(self._end)

    @property
    def output(self):
        return self._log.read_text()

    @property
    def respawned(self):
        return any(len(self.pids(name)) > 1 for name in LASER_NODES)

    def pids(self, name):
        return [int(pid) for pid in re.findall(rf"{name}-\d+\]: process started with pid \[(\d+)", self.output)]

    def await_nodes(self, *names):
        self.wait(lambda: all(name in self.robot.status for name in names))
        self.wait(lambda: all(self.robot.figure(name, "heard") != "False" for name in names))

    def wait(self, condition):
        self.robot.wait(lambda: self.process.poll() is not None or condition())
        assert self.process.poll() is None, self.output

    def recorded(self):
        """How each process of another package was started, once all have said so."""

        def notes():
            names = (*installation.EXECUTABLES.values(), "server")
            return [self._prefix / f"{pid}.json" for name in names for pid in self.pids(name)]

        self.wait(lambda: notes() and all(map(Path.exists, notes())))
        return [json.loads(note.read_text()) for note in notes()]

    def nav2(self):
        self.wait(lambda: self.pids("server"))
        return self.recorded()[-1]

    def interrupt(self):
        os.killpg(self.process.pid, signal.SIGINT)
        return self.process.wait(PATIENCE)

    def _end(self):
        if self.process.poll() is None:
            with suppress(subprocess.TimeoutExpired):
                self.interrupt()
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)


@pytest.fixture
def robot(tmp_path):
    write(tmp_path / "wrong.yaml", section("odometry", odometry={"window": 1000}))
    with Robot(tmp_path) as robot:
        yield robot


def dump(node):
    line = ["ros2", "param", "dump", "--no-daemon", "--spin-time", "3", f"/{node}"]
    return subprocess.run(line, capture_output=True, text=True, check=True, timeout=PATIENCE).stdout


def dumps_of(nodes):
    with ThreadPoolExecutor() as pool:
        return dict(zip(nodes, pool.map(dump, nodes), strict=True))


def parameters(text):
    (content,) = yaml.safe_load(text).values()
    return content["ros__parameters"]


@pytest.mark.parametrize("name", CASES)
def test_a_launch_file_tracks_from_its_drivers_messages(tmp_path, name):
    case = CASES[name]
    with Bench(tmp_path, case) as bench:
        launch = Launch(bench, case.file, **case.arguments)
        launch.wait(lambda: launch.pids("graph_optimizer"))
        launch.await_nodes(*re.findall(r"(\w+_frontend|imu_fusion|odometry|graph_optimizer)-\d+\]", launch.output))
        for start in launch.recorded() if case.file != "slam" else ():
            bench.plug(Path(start["line"][0]).name, start["line"][1:])
        assert_tracks(bench)
        assert launch.interrupt() == 0 and "Traceback" not in launch.output
    assert (bench.out / "map.pgm").exists()


def test_the_microstrain_has_its_vendors_name_and_a_port_of_its_own(tmp_path):
    params = write(tmp_path / "imu.yaml", section("microstrain_inertial_driver", imu_data_rate=200))
    with Bench(tmp_path, CASES["xtion-jazzy"]) as bench:
        launch = Launch(bench, "laser", imu="microstrain", params_file=params)
        launch.await_nodes("odometry")
        for start in launch.recorded():
            bench.plug(Path(start["line"][0]).name, start["line"][1:])
        laser, imu, *_ = bench.stand_ins
        assert (imu.node.get_name(), imu.parameters["imu_data_rate"]) == ("microstrain_inertial_driver", 200)
        assert imu.parameters["port"] != laser.parameters["serial_port"]


def test_rviz_and_the_mounts_follow_the_namespace_and_its_tf(robot):
    launch = Launch(robot, "xtion", namespace="robot2", namespace_tf="true", rviz="true")
    launch.wait(lambda: launch.pids("rviz2"))
    starts = launch.recorded()
    assert len(starts) == 4 and all("/tf_static:=/robot2/tf_static" in start["line"] for start in starts)
    assert "__ns:=/robot2" in starts[-1]["line"] and Path(starts[-1]["line"][2]).is_file()
    assert all(Path(start["environment"]["FASTRTPS_DEFAULT_PROFILES_FILE"]).is_file() for start in starts)


@pytest.mark.parametrize("file", sorted(path.name for path in OURS.glob("launch/*.py")))
def test_show_args_lists_a_files_arguments(file):
    shown = subprocess.run(["ros2", "launch", "planeslam_ros", file, "--show-args"], capture_output=True, text=True)
    assert "'params_file'" in shown.stdout and "'initial_pose'" in shown.stdout


@pytest.mark.parametrize("file", ["slam", "laser", "replay", "demo"])
def test_including_us_changes_nothing_for_nav2(robot, file):
    given = {"method": "auto"}
    if file == "replay":
        given["bag"] = str(write_bag(round_the_lab(Laser(), seconds=9), robot.folder / "bag"))
    nav2 = Launch(robot, file, included=given).nav2()
    assert nav2["line"][1:5] == ["nav2_params.yaml", "true", "nav", "depot.yaml"]
    before, after = (json.loads((robot.folder / name).read_text()) for name in ("before", "after"))
    assert after["configurations"] == before["configurations"] | given
    assert after["environment"] == before["environment"]


def test_arguments_come_from_the_command_line_and_the_includer_and_override_the_file(robot):
    text = section("/**", odometry={"window": 7}) + section("odometry", method="e-slam", frames={"base": "b"})
    given = {"params_file": write(robot.folder / "params.yaml", text), "method": "rank-deficient"}
    Launch(robot, "laser", included={"base_frame": "chassis"}, **given).await_nodes("odometry")
    found = parameters(dump("odometry"))
    assert (found["method"], found["frames"]["base"], found["odometry"]["window"]) == ("rank-deficient", "chassis", 7)


def test_nav2s_own_params_file_is_warned_of(robot):
    params = write(robot.folder / "nav2.yaml", section("amcl", alpha1=0.2))
    launch = Launch(robot, "laser", included={}, params_file=params)
    launch.await_nodes(*LASER_NODES)
    assert "nav2.yaml is not applied" in launch.output and launch.nav2()["line"][1] == str(params)


def test_the_dumps_of_all_the_nodes_are_a_params_file(robot):
    nodes, sensors = ("depth_frontend", "lidar_frontend", *LASER_NODES), "depth,lidar,laser,imu"
    first = Launch(robot, "slam", sensors=sensors, method="imu-planes", base_frame="chassis")
    first.await_nodes(*nodes)
    dumps = dumps_of(nodes)
    assert first.interrupt() == 0 and "mount: null" in dumps["graph_optimizer"]
    robot.spin(0.5)
    robot.status.clear()

    params, again = write(robot.folder / "dump.yaml", "".join(dumps.values())), robot.folder / "again"
    second = Launch(robot, "slam", sensors=sensors, params_file=params, output_dir=again)
    second.wait(lambda: "process has died" in second.output or len(robot.status) == len(nodes))
    assert "process has died" not in second.output and "unknown setting" not in second.output
    assert {node: text.replace(str(again), str(robot.out)) for node, text in dumps_of(nodes).items()} == dumps


FAULTS = {
    "map": ("/nowhere/map.db", "cannot read /nowhere/map.db"),
    "method": ("icp", "method must be"),
    "params_file": ("wrong.yaml", "odometry.window must be a whole number"),
}


@pytest.mark.parametrize("argument", FAULTS)
def test_a_fault_of_configuration_ends_a_launch_that_is_ours_alone(robot, argument):
    value, line = FAULTS[argument]
    launch = Launch(robot, "laser", **{argument: value})
    robot.wait(lambda: launch.process.poll() is not None or launch.respawned)
    assert launch.process.poll() == 1 and launch.output.count(line) == 1 and "Traceback" not in launch.output


@pytest.mark.parametrize(
    ("argument", "value", "line"),
    [
        *((argument, *fault) for argument, fault in FAULTS.items()),
        ("map", "depot.yaml", "is a grid for nav2's map_server"),
        ("mount", "1 2", "mount must be"),
    ],
)
def test_a_fault_of_configuration_ends_our_processes_and_not_the_parents(robot, argument, value, line):
    launch = Launch(robot, "laser", included={}, **{argument: value})
    nav2, launcher = launch.nav2()["pid"], psutil.Process(launch.process.pid)

    def only_nav2_is_left():
        return [child.pid for child in launcher.children()] == [nav2]

    launch.wait(lambda: only_nav2_is_left() or launch.respawned)
    robot.spin(2.0)  # twice the delay of a respawn
    assert only_nav2_is_left() and launch.output.count(line) == 1 and "Traceback" not in launch.output
    assert launch.interrupt() == 0


@pytest.mark.parametrize("one_process", ["false", "true"])
def test_replay_plays_saves_and_ends(robot, one_process):
    bag = write_bag(round_the_lab(Laser(), seconds=3), robot.folder / "my bag")
    given = {"namespace": "robot2", "namespace_tf": "true", "speed": 1, "one_process": one_process}
    launch = Launch(robot, "replay", bag=bag, output_dir="out", **given)
    assert launch.process.wait(PATIENCE) == 0 and "Traceback" not in launch.output, launch.output
    report = json.loads((robot.out / "report.json").read_text())
    assert report["frames"] > 0 and report["frames"] + report["dropped_frames"] == 29


def test_a_killed_node_is_respawned_and_ctrl_c_saves(robot):
    trip = round_the_lab(Laser(), seconds=6)
    events, launch = list(trip.events()), Launch(robot, "slam", sensors="laser")
    launch.await_nodes("laser_frontend", "odometry", "graph_optimizer")
    robot.mount(trip.sensors)
    stamps = robot.play(between(events, 0, 3))
    os.kill(launch.pids("graph_optimizer")[0], signal.SIGKILL)
    launch.wait(lambda: launch.output.count("the map is kept in") == 2)
    stamps += robot.play(between(events, 3, 6))
    launch.wait(lambda: len(robot.odometry) == len(stamps) and robot.figure("odometry", "keyframes waiting") == "0")
    assert launch.interrupt() == 0 and "Traceback" not in launch.output
    assert np.loadtxt(robot.out / "trajectory.tum")[:, 0] == pytest.approx(stamps, abs=1e-5)


def test_one_process_takes_the_arguments_is_respawned_and_saves(robot):
    trip = round_the_lab(Laser(), seconds=6)
    params = write(robot.folder / "params.yaml", section("odometry", odometry={"window": 7}))
    launch = Launch(robot, "slam", sensors="laser", one_process="true", params_file=params)
    launch.await_nodes("laser_frontend", "odometry", "graph_optimizer")
    os.kill(launch.pids("together")[0], signal.SIGKILL)
    launch.wait(lambda: launch.output.count("the map is kept in") == 2)
    robot.status.clear()
    launch.await_nodes("laser_frontend", "odometry", "graph_optimizer")
    assert not launch.pids("odometry") and parameters(dump("odometry"))["odometry"]["window"] == 7
    robot.mount(trip.sensors)
    stamps = robot.play(list(trip.events()))
    launch.wait(lambda: len(robot.odometry) == len(stamps))
    assert launch.interrupt() == 0 and "Traceback" not in launch.output
    assert np.loadtxt(robot.out / "trajectory.tum")[:, 0] == pytest.approx(stamps, abs=1e-5)
