"""Simulates a short walk with a depth camera and an IMU, and replays it in RViz."""

import atexit
import shutil
import tempfile

from launch import LaunchDescription
from launch.actions import ExecuteProcess

from planeslam_ros.nodes import launching


def generate_launch_description() -> LaunchDescription:
    scratch = tempfile.mkdtemp(prefix="planeslam-demo-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    replay = launching.include("replay", bag=f"{scratch}/walk/bag")
    simulate = ExecuteProcess(
        cmd=[launching.script("planeslam"), "simulate", "demo", "--out", f"{scratch}/walk"],
        output="screen",
        on_exit=lambda ended, _: None if ended.returncode else [replay],
    )
    return LaunchDescription([*launching.arguments(launching.COMMON | {"rviz": ("true", "Start RViz.")}), simulate])
