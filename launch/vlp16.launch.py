"""A Velodyne VLP-16."""

from launch import LaunchDescription

from planeslam_ros.nodes.bringup import launching


def generate_launch_description() -> LaunchDescription:
    return launching.launch_file("vlp16")
