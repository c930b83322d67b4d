"""A subscription that suits its publisher, empties its queue when asked, and knows when it is silent."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

Item = TypeVar("Item")

SILENCE_SECONDS = 3.0  # without a message after which a topic is called silent: several periods of any sensor
FRAME_QUEUE = 30  # frames that DDS keeps for a node: a second of a camera
BACKLOG = 10  # frames that a node catches up on; of more, some are dropped


def latched(depth: int = 1) -> QoSProfile:
    """For a topic whose last messages reach those who come later."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def thinned(frames: list[Item]) -> list[Item]:
    """The frames to process of those that have piled up: evenly spread, since one long gap is what loses track."""
    step = max(math.ceil(len(frames) / BACKLOG), 1)
    return frames[::-step][::-1]


class NotExecuted(ReentrantCallbackGroup):
    """Keeps a publisher's or a subscription's QoS events, and the subscription itself, from rclpy's executor."""

    def can_execute(self, entity: Any) -> bool:
        return False


class Input:
    """Hands `on_messages` all that has arrived, oldest first.

    Waking a node costs far more than taking a message. So a `parked` input wakes nobody: its messages wait in DDS
    until `drain` is called. A `raw` one hands them on as bytes.
    """

    def __init__(
        self,
        node: Node,
        kinds: Sequence[type],
        topic: str,
        on_messages: Callable[[list[Any]], None],
        qos: QoSProfile,
        parked: bool = False,
        raw: bool = False,
    ) -> None:
        self._node = node
        self._topic = topic
        self._on_messages = on_messages
        self._qos = qos
        self._kinds = {f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}": kind for kind in kinds}
        self._raw = raw
        self._overflowed = False
        self.parked = parked
        self._subscribe(kinds[0])
        self.name: str = self._subscription.topic_name
        self.count = self._matched_count = 0
        self._heard = time.monotonic()
        self.publishers: list[Any] = []

    def drain(self) -> None:
        """Deliver what is waiting."""
        messages: list[Any] = []
        depth = self._qos.depth
        while len(messages) <= depth and (entry := self.handle.take_message(self._subscription.msg_type, self._raw)):
            messages.append(entry[0])
        if depth > 1 and len(messages) >= depth:
            self._overflowed = True
        if messages:
            self.count += len(messages)
            self._heard = time.monotonic()
            self._on_messages(messages)

    def match(self) -> None:
        """Follow the publishers' type and reliability.

        A reliable reader hears nothing of a best-effort writer, and a best-effort one loses most large images. A queue
        is shared by all publishers, so one that floods a latched topic can push another's message out: subscribing anew
        brings that back.
        """
        is_flowing = self.count > self._matched_count and not self._overflowed
        self._matched_count = self.count
        if self._node.count_publishers(self.name) == len(self.publishers) and (is_flowing or not self.publishers):
            return
        self.publishers = self._node.get_publishers_info_by_topic(self.name)
        usable = [publisher for publisher in self.publishers if publisher.topic_type in self._kinds]
        if not usable:
            return
        lossy = any(each.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for each in usable)
        reliability = ReliabilityPolicy.BEST_EFFORT if lossy else ReliabilityPolicy.RELIABLE
        kind = self._kinds[min(each.topic_type for each in usable)]
        changed = (kind, reliability) != (self._subscription.msg_type, self._qos.reliability)
        if changed or (self._overflowed and self._qos.durability == DurabilityPolicy.TRANSIENT_LOCAL):
            self._node.destroy_subscription(self._subscription)
            self._qos = QoSProfile(depth=self._qos.depth, durability=self._qos.durability, reliability=reliability)
            self._subscribe(kind)
            self._overflowed = False
        if changed:
            self._node.get_logger().info(f"{self.name} is read as {kind.__name__}, {reliability.short_key}")

    @property
    def silent(self) -> bool:
        """Whether nothing has come for some seconds."""
        return time.monotonic() - self._heard > SILENCE_SECONDS

    def why_silent(self) -> str:
        """The cause and the remedy."""
        kinds = {publisher.topic_type for publisher in self.publishers}
        if not kinds:
            cause = f"nothing publishes it; start its source, or remap {self._topic}"
        elif kinds.isdisjoint(self._kinds):
            cause = f"it carries {min(kinds)}, not {next(iter(self._kinds))}; remap {self._topic}"
        else:
            cause = "its publisher sends nothing; check the sensor and its cable"
        return f"{self.name} is silent after {self.count} messages: {cause}"

    def _subscribe(self, kind: type) -> None:
        self._subscription = self._node.create_subscription(
            kind, self._topic, lambda _: None, self._qos, callback_group=NotExecuted(), raw=self._raw
        )
        self.handle = self._subscription.handle
