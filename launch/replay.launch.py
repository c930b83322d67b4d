"""A recording through the nodes, with simulated time, on localhost."""

from launch import LaunchDescription
from launch.actions import OpaqueFunction

from planeslam_ros.nodes import launching
from planeslam_ros.nodes.options import OPTIONS


def generate_launch_description() -> LaunchDescription:
    own = {"bag": (None, OPTIONS["recording"].description), "speed": ("1.0", OPTIONS["speed"].description)}
    return LaunchDescription([*launching.arguments(own | launching.COMMON), OpaqueFunction(function=launching.replay)])
