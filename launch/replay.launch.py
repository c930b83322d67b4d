"""A recording through the nodes, with simulated time, on localhost."""

from launch import LaunchDescription

from planeslam_ros.nodes.bringup import launching


def generate_launch_description() -> LaunchDescription:
    return launching.launch_file("replay")
