"""The launch files, under the real `ros2 launch`. The drivers are stand-ins that write down how they were started."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from ament_index_python.packages import get_packages_with_prefixes
from support.robot import PATIENCE, Robot, between, private_environment
from support.rounds import round_the_lab

from planeslam_ros.simulation.bag import write_bag
from planeslam_ros.simulation.scanners import Laser

pytest.importorskip("launch_ros", reason="launch_ros comes with a ROS install, and not with PyPI's wheels")
if not shutil.which("ros2") or "planeslam_ros" not in get_packages_with_prefixes():
    pytest.skip("needs this package built by colcon, and its workspace sourced", allow_module_level=True)

PACKAGES = {
    "planeslam_ros": (
        "depth_frontend",
        "lidar_frontend",
        "laser_frontend",
        "imu_fusion",
        "odometry",
        "graph_optimizer",
    ),
    "kinect2_bridge": ("kinect2_bridge_node",),
    "openni2_camera": ("openni2_camera_driver",),
    "velodyne_driver": ("velodyne_driver_node",),
    "velodyne_pointcloud": ("velodyne_transform_node",),
    "urg_node": ("urg_node_driver",),
    "umx_driver": ("um7_driver",),
    "microstrain_inertial_driver": ("microstrain_inertial_driver_node",),
    "tf2_ros": ("static_transform_publisher",),
    "rviz2": ("rviz2",),
}
STAND_IN = f"""#!{sys.executable}
import json, os, pathlib, sys, yaml
files = [sys.argv[k + 1] for k, word in enumerate(sys.argv) if word == "--params-file"]
sections = [section for name in files for section in yaml.full_load(open(name)).values()]
parameters = {{key: value for section in sections for key, value in section["ros__parameters"].items()}}
start = [pathlib.Path(sys.argv[0]).name, " ".join(sys.argv[1:]), parameters]
pathlib.Path(f"start-{{os.getpid()}}.json").write_text(json.dumps(start))
"""


def launch_line(name, **arguments):
    return ["ros2", "launch", "planeslam_ros", f"{name}.launch.py", *(f"{k}:={v}" for k, v in arguments.items())]


def launch(folder, name, environment=None, **arguments):
    variables = os.environ | private_environment() | {"ROS_LOG_DIR": str(folder)} | (environment or {})
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "timeout": PATIENCE}
    return subprocess.run(launch_line(name, **arguments), cwd=folder, env=variables, **options)


@pytest.fixture
def started(tmp_path):
    """Launches with a stand-in for every executable, and gives each one's command line and parameters by its name."""
    prefix, ours = tmp_path / "prefix", get_packages_with_prefixes()["planeslam_ros"]
    index = prefix / "share/ament_index/resource_index/packages"
    index.mkdir(parents=True)
    for package, executables in PACKAGES.items():
        (index / package).touch()
        (prefix / "lib" / package).mkdir(parents=True)
        for path in (prefix / "lib" / package / name for name in executables):
            path.write_text(STAND_IN)
            path.chmod(0o755)
    (prefix / "share/planeslam_ros").symlink_to(f"{ours}/share/planeslam_ros")
    defaults = prefix / "share/microstrain_inertial_driver/microstrain_inertial_driver_common/config/params.yml"
    defaults.parent.mkdir(parents=True)
    defaults.write_text("imu_data_rate: 100\ntf_mode: 1\n")

    def start(name, without=(), **arguments):
        for package in without:
            (index / package).unlink()
        ended = launch(tmp_path, name, {"AMENT_PREFIX_PATH": str(prefix)}, respawn="false", **arguments)
        found = {"output": ended.stdout, "static_transform_publisher": ("", {})}
        for executable, line, parameters in (json.loads(path.read_text()) for path in tmp_path.glob("start-*.json")):
            found[executable] = (found.get(executable, [""])[0] + line, parameters)
        return found

    return start


def test_kinect2_with_a_um7_in_a_namespace(started):
    nodes = started(
        "kinect2", imu="um7", mount="0.1 0 0.5 0 0.2 0", namespace="robot2", method="imu-planes", rviz="true"
    )
    assert "depth/image:=kinect2/sd/image_depth_rect" in nodes["depth_frontend"][0]
    assert nodes["odometry"][1]["method"] == "imu-planes"
    assert nodes["kinect2_bridge_node"][1]["publish_tf"] is True and nodes["um7_driver"][1]["update_rate"] == 60
    assert all("__ns:=/robot2" in nodes[name][0] for name in ("imu_fusion", "um7_driver", "graph_optimizer", "rviz2"))
    mounts = nodes["static_transform_publisher"][0]
    assert "--z 0.5 --roll 0.0 --pitch 0.2 --yaw 0.0 --frame-id base_link --child-frame-id kinect2_link_body" in mounts
    assert f"--yaw {-np.pi / 2} --frame-id kinect2_link_body --child-frame-id kinect2_link " in mounts
    assert "--child-frame-id imu_link" in mounts


def test_xtion_with_a_params_file_and_a_missing_imu_driver(started, tmp_path):
    (tmp_path / "robot.yaml").write_text("/**:\n  ros__parameters: {method: direct-depth, depth_mode: QVGA_30Hz}\n")
    nodes = started("xtion", ["umx_driver"], imu="um7", params_file=tmp_path / "robot.yaml", mount="urdf")
    assert "depth/image:=camera/depth/image_raw" in nodes["depth_frontend"][0]
    assert "__ns:=/camera" in nodes["openni2_camera_driver"][0]
    assert nodes["openni2_camera_driver"][1]["depth_mode"] == "QVGA_30Hz"
    assert nodes["odometry"][1]["method"] == "direct-depth"
    assert "umx_driver is not installed, so um7_driver is left out: build ros-drivers/um7" in nodes["output"]
    assert "optical" not in nodes["static_transform_publisher"][0]


def test_vlp16_with_a_microstrain(started):
    nodes = started("vlp16", imu="microstrain")
    converter, imu = nodes["velodyne_transform_node"][1], nodes["microstrain_inertial_driver_node"][1]
    assert (converter["model"], converter["min_range"]) == ("VLP16", 0.4)
    assert converter["calibration"].endswith("velodyne_pointcloud/params/VLP16db.yaml")
    assert (imu["imu_data_rate"], imu["tf_mode"]) == (100, 0)
    assert "points:=velodyne_points" in nodes["lidar_frontend"][0]


def test_laser_without_its_driver_takes_slam_toolboxs_place(started):
    nodes = started("laser", driver="false", map="office.db", localize="true")
    assert "urg_node_driver" not in nodes and not nodes["static_transform_publisher"][0]
    assert nodes["imu_fusion"][1] == nodes["imu_fusion"][1] | {"publish_tf": False, "imu.enabled": False}
    assert (nodes["graph_optimizer"][1]["map_file"], nodes["graph_optimizer"][1]["localize"]) == ("office.db", True)


def test_a_wrong_argument_starts_nothing_and_is_named(started):
    nodes = started("laser", imu="xsens")
    assert "imu must be um7, microstrain, other or none, not 'xsens'" in nodes["output"] and "odometry" not in nodes


def test_replay_plays_saves_and_ends(tmp_path):
    bag = write_bag(round_the_lab(Laser(), seconds=3), tmp_path / "my bag")
    ended = launch(tmp_path, "replay", bag=bag, output_dir="out", namespace="robot2")
    assert ended.returncode == 0 and "Traceback" not in ended.stdout, ended.stdout
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert report["frames"] + report["dropped_frames"] == 29


def test_a_killed_node_is_respawned_and_ctrl_c_saves(tmp_path):
    trip, log = round_the_lab(Laser(), seconds=6), tmp_path / "launch.log"
    events = list(trip.events())
    with Robot(tmp_path) as robot, log.open("w") as output:
        line, variables = launch_line("slam", sensors="laser", output_dir=robot.out), {"ROS_LOG_DIR": str(tmp_path)}
        options = {"stdout": output, "stderr": output, "start_new_session": True}
        options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
        launcher = robot.running["launch"] = subprocess.Popen(line, env=os.environ | variables, **options)
        robot.callback(lambda: launcher.poll() is None and os.killpg(launcher.pid, signal.SIGKILL))
        robot.wait(lambda: len(robot.status) == 3)
        robot.mount(trip.sensors)
        stamps = robot.play(between(events, 0, 3))
        os.kill(
            int(re.search(r"graph_optimizer-\d\]: process started with pid \[(\d+)", log.read_text())[1]),
            signal.SIGKILL,
        )
        robot.wait(lambda: log.read_text().count("the map is kept in") == 2)
        stamps += robot.play(between(events, 3, 6))
        robot.wait(lambda: len(robot.odometry) == len(stamps) and robot.figure("odometry", "keyframes waiting") == "0")
        os.killpg(launcher.pid, signal.SIGINT)
        assert launcher.wait(PATIENCE) == 0 and "Traceback" not in log.read_text()
    assert np.loadtxt(robot.out / "trajectory.tum")[:, 0] == pytest.approx(stamps, abs=1e-5)
