"""Simulates a short walk with a depth camera and an IMU, and replays it in RViz."""

from launch import LaunchDescription

from planeslam_ros.nodes.bringup import launching


def generate_launch_description() -> LaunchDescription:
    return launching.launch_file("demo")
