"""A folder in which the other packages that our launch files start seem to be installed."""

import sys

import yaml
from support.drivers.imus import MicroStrain

EXECUTABLES = {
    "kinect2_bridge": "kinect2_bridge_node",
    "openni2_camera": "openni2_camera_driver",
    "velodyne_driver": "velodyne_driver_node",
    "velodyne_pointcloud": "velodyne_transform_node",
    "urg_node": "urg_node_driver",
    "umx_driver": "um7_driver",
    "microstrain_inertial_driver": "microstrain_inertial_driver_node",
    "tf2_ros": "static_transform_publisher",
    "rviz2": "rviz2",
}
INDEX = "share/ament_index/resource_index/packages"
_SHARED = {
    "velodyne_pointcloud/params/VLP16db.yaml": "num_lasers: 16\n",
    "microstrain_inertial_driver/microstrain_inertial_driver_common/config/params.yml": MicroStrain.VENDORS_FILE,
}
_RECORDER = f"""#!{sys.executable}
import json, os, pathlib, signal, sys
signal.signal(signal.SIGINT, lambda *_: sys.exit())
note = pathlib.Path(__file__).parents[2] / f"{{os.getpid()}}.partial"
note.write_text(json.dumps({{"line": sys.argv, "environment": dict(os.environ), "pid": os.getpid()}}))
note.rename(note.with_suffix(".json"))
signal.pause()
"""


def install(prefix, without=()):
    """Each executable writes down how it was started, as PID.json in the prefix, and waits for its end."""
    for package in EXECUTABLES.keys() - set(without):
        add(prefix, package, EXECUTABLES[package])
    for name, text in _SHARED.items():
        write(prefix / "share" / name, text)
    return prefix


def add(prefix, package, *executables):
    write(prefix / INDEX / package, "")
    for executable in executables:
        write(prefix / "lib" / package / executable, _RECORDER).chmod(0o755)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def section(node, **values):
    """One node's part of a parameters file."""
    return yaml.safe_dump({node: {"ros__parameters": values}})
