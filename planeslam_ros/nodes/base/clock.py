"""A node's time, which under `use_sim_time` is that of /clock."""

import time

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from planeslam_ros.nodes.base.cdr import Reader


class NodeClock:
    """/clock wakes nobody. Its latest message is taken from rclpy's own subscription when the time is asked for."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._ros_clock = node.get_clock()
        self._simulated = 0.0

    def now(self) -> float:
        """In seconds; zero until /clock has told any."""
        if not self._ros_clock.ros_time_is_active:
            return time.time()
        for subscription in self._node.subscriptions:
            if subscription.msg_type is Clock:
                if taken := subscription.handle.take_message(Clock, True):
                    self._simulated = Reader(taken[0]).stamp()
                break
        return self._simulated
