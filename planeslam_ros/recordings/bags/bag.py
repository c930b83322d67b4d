"""The topics of a bag, and their messages in the order of their log times."""

import heapq
import math
import tempfile
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.recordings.bags import files, order
from planeslam_ros.recordings.bags.db3 import Db3
from planeslam_ros.recordings.bags.mcap import Mcap
from planeslam_ros.recordings.bags.ros1 import Ros1Bag
from planeslam_ros.recordings.bags.storage import Block, Channel, Storage, unpack_file
from planeslam_ros.recordings.recording import read_bytes, unreadable

_STORAGES = {files.ROS1_MAGIC: Ros1Bag, files.MCAP_MAGIC: Mcap, files.SQLITE_MAGIC: Db3}
_BLOCKS_KEPT = 8
_BYTES_KEPT = 2**25


@dataclass(eq=False)
class Topic:
    """The messages of one name and type, and the blocks that hold them, each with its count."""

    name: str
    type: str
    encoding: str
    blocks: list[tuple[Storage, Block, int]] = field(default_factory=list)

    def count(self, start: float = -math.inf, end: float = math.inf) -> int:
        """How many messages were logged between two times; a block that lies across one counts by its share."""
        total = 0.0
        for _, block, count in self.blocks:
            first, last = block.first * 1e-9, block.last * 1e-9 + 1e-6
            total += count * (max(min(last, end) - max(first, start), 0.0) / (last - first) if last > first else 1.0)
        return round(total)


Message = tuple[Topic, float, memoryview]
"""A topic, the second at which the message was logged, and its bytes."""
ByTopic = dict[Topic, list[tuple[float, memoryview]]]


class Bag:
    """One bag in any number of files.

    Attributes:
        start, end: the first and last log time.
        lost: how many messages the latest reading has missed in damaged blocks.
        fault: what was wrong with the last such block.
    """

    def __init__(self, path: Path, paths: list[Path], notices: Notices) -> None:
        self.path, self._notices = path, notices
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._topic_of: dict[Storage, dict[int, Topic]] = {}
        self.lost: Counter[Topic] = Counter()
        self.fault = ""
        topics: dict[Channel, Topic] = {}
        for storage in map(self._open, paths):
            self._topic_of[storage] = {
                number: topics.setdefault(channel, Topic(*channel)) for number, channel in storage.channels.items()
            }
        self._stretches = self._index()
        self.topics = sorted(topics.values(), key=lambda topic: topic.name)
        blocks = [block for topic in self.topics for _, block, _ in topic.blocks]
        if not blocks:
            raise PlaneslamError(f"{path} holds no message that can be read; it is empty, or was cut off at its start")
        self.start, self.end = min(block.first for block in blocks) * 1e-9, max(block.last for block in blocks) * 1e-9
        self.kind = "ROS 1 bag" if self.topics[0].encoding == "ros1" else "ROS 2 bag"

    def _index(self) -> dict[Topic, list[order.Stretch]]:
        """Give each topic its blocks, and find the order in which to read them."""
        times: dict[Topic, list[Floats]] = defaultdict(list)
        for storage, topic_of in self._topic_of.items():
            for block in storage.blocks:
                channels: dict[Topic, list[int]] = defaultdict(list)
                for number in block.index.keys() & topic_of.keys():
                    channels[topic_of[number]].append(number)
                for topic, numbers in channels.items():
                    times[topic].append(block.log_times(numbers))
                    topic.blocks.append((storage, block, len(times[topic][-1])))
                block.index.clear()  # it grows with the length of the bag, and the stretches say enough
        in_laps = order.has_laps([np.concatenate(blocks) for blocks in times.values()])
        return {topic: order.stretches(blocks, in_laps) for topic, blocks in times.items()}

    def _open(self, path: Path) -> Storage:
        plain, whole = path, True
        if read_bytes(path, 4) == files.ZSTD_MAGIC:
            self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="planeslam-")
            plain = Path(self._scratch.name) / path.stem
            whole = unpack_file(path, plain)
        head = read_bytes(plain, 16)
        kind = next((kind for magic, kind in _STORAGES.items() if head.startswith(magic)), None)
        if kind is None:
            raise PlaneslamError(f"{path} is compressed by zstd, but no bag is inside")
        try:
            storage: Storage = kind(plain)  # type: ignore[abstract]
        except OSError as error:
            raise unreadable(path, error) from None
        if not (whole and storage.whole):
            self._notices.warn("cut-off", f"{path} is cut off or damaged, as after a power loss; what is there is used")
        return storage

    def close(self) -> None:
        """Remove what had to be unpacked."""
        if self._scratch is not None:
            self._scratch.cleanup()

    def messages(self, topics: Collection[Topic], since: float = -math.inf) -> Iterator[Message]:
        """The messages of some topics, by log time. Blocks before `since` may be left out."""
        self.lost, self.fault = Counter(), ""
        cache: OrderedDict[Block, tuple[ByTopic, int]] = OrderedDict()

        def logged(rank: int, topic: Topic) -> Iterator[tuple[int, float, int, Topic, memoryview]]:
            """Under the key that merges the topics: the lap of the clock, then the time."""
            begun = False
            for place, messages, lap, shift in self._stretches.get(topic, ()):
                storage, block, count = topic.blocks[place]
                begun = begun or block.last * 1e-9 >= since
                if not begun:
                    continue
                if block not in cache:
                    while len(cache) >= _BLOCKS_KEPT or sum(size for _, size in cache.values()) > _BYTES_KEPT:
                        cache.popitem(last=False)
                    cache[block] = self._read(storage, block, topics)
                found = cache[block][0][topic][messages]
                self.lost[topic] += len(range(count)[messages]) - len(found)
                yield from ((lap, time + shift, rank, topic, data) for time, data in found)

        streams = [logged(rank, topic) for rank, topic in enumerate(topics)]
        return ((topic, time, data) for _, time, _, topic, data in heapq.merge(*streams))

    def _read(self, storage: Storage, block: Block, topics: Collection[Topic]) -> tuple[ByTopic, int]:
        """The messages of a block by topic, and their size."""
        wanted = {number: topic for number, topic in self._topic_of[storage].items() if topic in topics}
        found: ByTopic = defaultdict(list)
        try:
            entries = storage.read(block, wanted)
        except PlaneslamError as error:
            self.fault = str(error)
            self._notices.warn("damaged-block", f"{error}; its messages are skipped")
            return found, 0
        except OSError as error:
            raise unreadable(storage.path, error) from None
        for number, time, data in entries:
            found[wanted[number]].append((time * 1e-9, data))
        return found, sum(len(data) for _, _, data in entries)
