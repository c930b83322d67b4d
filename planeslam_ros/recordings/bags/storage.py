"""One file of a bag, as blocks of messages that can be read one at a time."""

from __future__ import annotations

import array
import bz2
import sys
import zlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import lz4.frame
import numpy as np

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Floats

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK_BYTES = 2**20
"""Messages that a file does not group itself are read in blocks of about this size."""
_DECOMPRESSORS: dict[str, Any] = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}
_PIECE_BYTES = 2**23

Entry = tuple[int, int, memoryview]
"""A message: its channel's number, the nanosecond at which it was logged, and its bytes."""


class Channel(NamedTuple):
    """A topic, its type as in `sensor_msgs/msg/Imu`, and its serialisation: "cdr" or "ros1"."""

    topic: str
    type: str
    encoding: str


@dataclass(eq=False)
class Block:
    """Where some messages lie, and the nanoseconds that they span.

    Attributes:
        index: for each channel, the log time and the offset in the block of one message after another.
    """

    place: int
    size: int = 0
    compression: str = ""
    checksum: int = 0
    index: dict[int, array.array[float]] = field(default_factory=dict)
    first: int = 2**64
    last: int = 0

    def note(self, channel: int, time: int, offset: int) -> None:
        """Note one message."""
        if channel not in self.index:
            self.index[channel] = array.array("d")
        self.index[channel].extend((time, offset))
        self.first, self.last = min(self.first, time), max(self.last, time)

    def log_times(self, channels: Collection[int]) -> Floats:
        """The seconds at which some channels' messages were logged, in the order in which they lie."""
        times, offsets = np.concatenate([self.index[channel] for channel in channels]).reshape(-1, 2).T
        return times[np.argsort(offsets, kind="stable")] * 1e-9


class Storage(ABC):
    """A file's channels and blocks, found by walking it from the start, so that it needs no index at its end."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels: dict[int, Channel] = {}
        self.blocks: list[Block] = []
        self.whole = self._walk()

    @abstractmethod
    def _walk(self) -> bool:
        """Find the channels and blocks; True if the file ends as it should."""

    @abstractmethod
    def read(self, block: Block, wanted: Collection[int]) -> list[Entry]:
        """The messages that some channels have in a block."""


class ChunkedStorage(Storage):
    """A file of chunks of records, each chunk followed by its own index."""

    @abstractmethod
    def _entries(self, records: memoryview) -> Iterator[Entry]:
        """The whole messages among some records; channels that they declare are noted."""

    def read(self, block: Block, wanted: Collection[int]) -> list[Entry]:
        return [entry for entry in self._entries(self._records(block)) if entry[0] in wanted]

    def _records(self, block: Block) -> memoryview:
        limits.BLOCK.check(block.size, f"a chunk of {self.path}")
        with self.path.open("rb") as stream:
            stream.seek(block.place)
            data = stream.read(block.size)
        if block.compression:
            data = unpack(data, block.compression, f"a chunk of {self.path}")
        if block.checksum and zlib.crc32(data) != block.checksum:
            raise PlaneslamError(f"a chunk of {self.path} fails its checksum")
        return memoryview(data)

    def _complete(self, whole: bool) -> bool:
        """Open the chunks that declare a channel, or whose index is absent or may be cut. True if all is sound."""
        sound = whole
        for block in self.blocks:
            suspect = not whole and block is self.blocks[-1]
            if suspect or not block.index or not block.index.keys() <= self.channels.keys():
                try:
                    records = self._records(block)
                except PlaneslamError:
                    if block is self.blocks[0] and len(self.blocks) == 1:
                        raise
                    sound = False
                    continue
                block.index = {}
                for offset, (channel, time, _) in enumerate(self._entries(records)):
                    block.note(channel, time, offset)
        return sound


def type_name(name: str) -> str:
    """A message type by its ROS 2 name."""
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


def unpack(data: bytes | memoryview, compression: str, thing: str) -> bytes:
    """Compressed data, or as much of it as is there, in pieces so that the limit holds."""
    if compression not in _DECOMPRESSORS:
        raise PlaneslamError(f"{thing} is compressed by {compression[:20]!r}; only zstd, lz4 and bz2 are read")
    decompressor, pieces, size = _DECOMPRESSORS[compression](), [], 0
    try:
        while not decompressor.eof and (piece := decompressor.decompress(data, _PIECE_BYTES)):
            data, size = b"", size + len(piece)
            limits.BLOCK.check(size, f"{thing}, unpacked,")
            pieces.append(piece)
    except (OSError, RuntimeError, ValueError, zstd.ZstdError):
        raise PlaneslamError(f"{thing} is damaged and does not unpack") from None
    return b"".join(pieces)


def unpack_file(source: Path, target: Path) -> bool:
    """Unpack a file that zstd compressed as a whole; True if it ends as it should."""
    size = 0
    try:
        with zstd.open(source) as packed, target.open("wb") as plain:
            while piece := packed.read1(BLOCK_BYTES):
                size += plain.write(piece)
                limits.UNPACKED_BAG.check(size, f"{source}, unpacked,")
    except (EOFError, zstd.ZstdError):
        return False
    except OSError as error:
        raise PlaneslamError(f"cannot unpack {source} ({error.strerror}); set TMPDIR to a folder with room") from None
    return True
