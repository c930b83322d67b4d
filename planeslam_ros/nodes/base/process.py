"""The life of a process that holds one node, or several."""

import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

import rclpy
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.signals import SignalHandlerOptions

from planeslam_ros import heap
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.base.loop import Loop
from planeslam_ros.nodes.base.shell import Housing, Shell

LINGER_SECONDS = 0.2  # for the last messages to leave
SWITCH_SECONDS = 2e-4  # that mapping may keep the GIL from tracking, which asks for it again after every kernel


@dataclass(frozen=True)
class Member:
    """One node of a process: its class, its default name, and ROS's arguments for it alone."""

    kind: type[Shell]
    name: str
    arguments: list[str] | None = None


def serve(members: Sequence[Member], stop: threading.Event) -> None:
    """Make the nodes, serve them until `stop` is set, and let them finish in their order."""
    heap.reuse_buffers()
    _start_ros()
    try:
        loop, is_shared = Loop(), len(members) > 1
        if is_shared:
            sys.setswitchinterval(SWITCH_SECONDS)
        with heap.rare_collections():
            nodes = [member.kind(member.name, Housing(loop, stop, member.arguments, is_shared)) for member in members]
        with heap.short_collections():
            loop.spin_until(stop.is_set)
            for node in nodes:
                node.finish()
                node.diagnostics.publish()
        time.sleep(LINGER_SECONDS)
        for node in nodes:
            node.destroy_node()
    finally:
        rclpy.shutdown()


def _start_ros() -> None:
    try:
        # rclpy's own handler would close the context at once, before the last keyframe is sent.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except rclpy_implementation.RCLError as error:
        if "logging" not in str(error):
            raise
        raise PlaneslamError("ROS cannot write its log; set ROS_LOG_DIR to a folder that can be written") from None
