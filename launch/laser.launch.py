"""A Hokuyo, or with driver:=false any 2D laser, in slam_toolbox's place: scan and the base's odom in, map out."""

from launch import LaunchDescription

from planeslam_ros.nodes.bringup import launching


def generate_launch_description() -> LaunchDescription:
    return launching.launch_file("laser")
