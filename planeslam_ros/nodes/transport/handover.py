"""Keyframes from odometry to graph_optimizer: one at a time, in order, each resent until it is acknowledged.

DDS's own reliability ends with a process or a long cut of the link; this does not.
"""

import array
import math
import secrets
import tempfile
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from std_msgs.msg import MultiArrayDimension, MultiArrayLayout, UInt8MultiArray, UInt32
from std_srvs.srv import Trigger

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.base.shell import Shell

RECORDS, RECEIPTS, FLUSH = "planeslam/keyframe", "planeslam/keyframe_stored", "planeslam/flush"
NEW_MAP = b""
"""In place of a record: the keyframes that follow begin a new map."""
RESEND_SECONDS = 1.0  # far longer than a keyframe takes to map
MAX_MEMORY_BYTES = 32 << 20  # bytes of waiting records, beyond which they wait on disk
FLUSH_SECONDS = 3.0  # without a new keyframe after which a save goes ahead without odometry's last frames
_NUMBERS = 1 << 32  # that a receipt, a UInt32, can tell apart


class Outbox:
    """The sending end. Its numbers start anywhere, so that a receipt for an earlier process means nothing to it.

    Attributes:
        queued, stored: how many records were put in, and how many acknowledged.
    """

    def __init__(self, node: Shell) -> None:
        self._publisher = node.create_publisher(UInt8MultiArray, RECORDS, 1)
        node.listen([UInt32], RECEIPTS, node.each(RECEIPTS, self._take_receipt), 10)
        self._spool = tempfile.SpooledTemporaryFile(MAX_MEMORY_BYTES)  # noqa: SIM115 (it lives as long as the node)
        self._spans: deque[tuple[int, int]] = deque()
        self._first = secrets.randbelow(_NUMBERS)
        self._sent_at = 0.0
        self.queued = self.stored = 0

    @property
    def heard(self) -> bool:
        """Whether anyone is there to take them."""
        return bool(self._publisher.get_subscription_count())

    def put(self, record: bytes) -> None:
        """Queue a record."""
        self._spans.append((self._spool.seek(0, 2), self._spool.write(record)))
        self.queued += 1
        if len(self._spans) == 1:
            self._send()

    def resend(self) -> None:
        """Send the oldest record again, if its receipt is overdue."""
        if self._spans and time.monotonic() - self._sent_at > RESEND_SECONDS:
            self._send()

    def _number(self) -> int:
        return (self._first + self.stored) % _NUMBERS

    def _send(self) -> None:
        start, size = self._spans[0]
        self._spool.seek(start)
        layout = MultiArrayLayout(dim=[MultiArrayDimension(label=str(self._number()), size=size, stride=size)])
        self._publisher.publish(UInt8MultiArray(layout=layout, data=array.array("B", self._spool.read(size))))
        self._sent_at = time.monotonic()

    def _take_receipt(self, receipt: UInt32) -> None:
        if self._spans and receipt.data == self._number():
            self._spans.popleft()
            self.stored += 1
            if self._spans:
                self._send()
            else:
                self._spool.truncate(0)


class Inbox:
    """The receiving end. `store` starts the work on a record, which is acknowledged when that is over.

    A record that fails is acknowledged too: sent again it would fail again, and hold up all the others.
    """

    def __init__(self, node: Shell, store: Callable[[bytes], "Future[Any]"]) -> None:
        self._node = node
        self._store = store
        self._receipts = node.create_publisher(UInt32, RECEIPTS, 10)
        self._flush = node.create_client(Trigger, FLUSH, callback_group=ReentrantCallbackGroup())
        self._taken = self._stored = -1
        self._ask_at = math.inf
        node.listen([UInt8MultiArray], RECORDS, node.each(RECORDS, self._take), 2)
        node.every_tick(self._ask)

    def ask_for_keyframe(self) -> None:
        """Keep asking odometry for one of its present view, until one comes. A parked robot makes none by itself."""
        self._ask_at = 0.0

    async def gather(self) -> None:
        """Ask odometry for a closing keyframe, and wait for as long as keyframes keep coming."""
        if not self._flush.service_is_ready():
            return
        flushed = self._flush.call_async(Trigger.Request())
        seen = None

        def over() -> bool:
            return flushed.done() or not self._flush.service_is_ready()

        while not over() and (seen != self._taken or self._taken != self._stored):
            seen = self._taken
            await self._node.until(over, FLUSH_SECONDS)
        flushed.cancel()

    def _ask(self) -> None:
        if time.monotonic() > self._ask_at and self._flush.service_is_ready():
            self._ask_at = time.monotonic() + RESEND_SECONDS
            self._flush.call_async(Trigger.Request())

    def _take(self, message: UInt8MultiArray) -> None:
        number = number_of(message)
        if number == self._stored:
            self._receipts.publish(UInt32(data=number))
        elif number != self._taken:
            self._taken = number
            self._ask_at = math.inf
            self._store(message.data.tobytes()).add_done_callback(lambda _: self._acknowledge(number))

    def _acknowledge(self, number: int) -> None:
        self._stored = number
        self._receipts.publish(UInt32(data=number))


def number_of(message: UInt8MultiArray) -> int:
    """The number that a record is acknowledged by."""
    label = message.layout.dim[0].label if message.layout.dim else ""
    if not (label.isdecimal() and len(label) <= 10 and int(label) < _NUMBERS):
        raise PlaneslamError("a keyframe has no number; only planeslam's odometry should publish here")
    return int(label)
