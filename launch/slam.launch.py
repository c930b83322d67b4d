"""The SLAM nodes for any live sensors, whose drivers are yours to start. Your own launch file can include it."""

from launch import LaunchDescription

from planeslam_ros.nodes.bringup import launching


def generate_launch_description() -> LaunchDescription:
    return launching.launch_file("slam")
