"""The SLAM nodes for any live sensors. The other launch files build on this one, and yours can include it."""

from launch import LaunchDescription
from launch.actions import OpaqueFunction

from planeslam_ros.nodes import launching


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([*launching.arguments(launching.LIVE), OpaqueFunction(function=launching.slam)])
