"""ROS 1 bags, format 2.0 (wiki.ros.org/Bags/Format/2.0)."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.bags.storage import BLOCK_BYTES, Block, Channel, ChunkedStorage, Entry, type_name

_FIRST_LINE = b"#ROSBAG V2.0\n"
_MESSAGE, _BAG_HEADER, _INDEX, _CHUNK, _CHUNK_INFO, _CONNECTION = (bytes([code]) for code in range(2, 8))
_LENGTH = struct.Struct("<I")
_TIME = struct.Struct("<II")
_INDEX_ENTRY = struct.Struct("<III")
"""The seconds and nanoseconds of a message's log time, and its offset in the chunk."""
_DAMAGE = (struct.error, KeyError, ValueError)


class Ros1Bag(ChunkedStorage):
    """Indexed or not: a `.bag.active` needs no `rosbag reindex`."""

    def _walk(self) -> bool:
        size, place, closed = self.path.stat().st_size, len(_FIRST_LINE), False
        with self.path.open("rb") as stream:
            if stream.read(place) != _FIRST_LINE:
                raise PlaneslamError(f"{self.path} is not of bag format 2.0; convert it with `rosbag fix`")
            try:
                while place < size:
                    stream.seek(place)
                    header = _fields(_counted(stream))
                    (length,) = _LENGTH.unpack(stream.read(_LENGTH.size))
                    place = stream.tell() + length
                    if header[b"op"] == _CHUNK:
                        place = self._chunk(header, stream.tell(), length, size)
                    elif header[b"op"] == _BAG_HEADER:
                        if header.get(b"encryptor", b"rosbag/NoEncryptor") not in (b"", b"rosbag/NoEncryptor"):
                            raise PlaneslamError(f"{self.path} is encrypted; run `rosbag decrypt` on it")
                        closed = 0 < int.from_bytes(header[b"index_pos"], "little") < size
                    elif header[b"op"] == _CONNECTION:
                        self._declare(header, stream.read(min(length, BLOCK_BYTES)))
                    elif header[b"op"] == _INDEX and length and self.blocks and place <= size:
                        self._index(_number(header[b"conn"]), stream.read(min(length, limits.BLOCK.most)))
            except _DAMAGE:
                closed = False
        return self._complete(closed and place == size)

    def _chunk(self, header: dict[bytes, bytes], start: int, length: int, file_size: int) -> int:
        """Note a chunk and give its end. The recorder fills the length in last, so 0 means the rest of the file."""
        compression = header[b"compression"].decode().removeprefix("none")
        rest = min(file_size - start, limits.BLOCK.most)
        self.blocks.append(Block(start, length if 0 < length <= file_size - start else rest, compression))
        return start + (length or file_size)

    def _index(self, channel: int, entries: bytes) -> None:
        for seconds, nanoseconds, offset in _INDEX_ENTRY.iter_unpack(entries):
            self.blocks[-1].note(channel, seconds * 10**9 + nanoseconds, offset)

    def _entries(self, records: memoryview) -> Iterator[Entry]:
        place = 0
        try:
            while place < len(records):
                middle = place + _LENGTH.size + _LENGTH.unpack_from(records, place)[0]
                end = middle + _LENGTH.size + _LENGTH.unpack_from(records, middle)[0]
                header, data = _fields(bytes(records[place + _LENGTH.size : middle])), records[middle + 4 : end]
                if end > len(records):
                    return
                if header[b"op"] == _MESSAGE:
                    yield _number(header[b"conn"]), _nanoseconds(header[b"time"]), data
                elif header[b"op"] == _CONNECTION:
                    self._declare(header, bytes(data))
                place = end
        except _DAMAGE:
            return

    def _declare(self, header: dict[bytes, bytes], data: bytes) -> None:
        topic, kind = header[b"topic"].decode(errors="replace"), _fields(data)[b"type"].decode(errors="replace")
        self.channels.setdefault(_number(header[b"conn"]), Channel(topic, type_name(kind), "ros1"))


def _counted(stream: BinaryIO) -> bytes:
    (length,) = _LENGTH.unpack(stream.read(_LENGTH.size))
    if length > BLOCK_BYTES:
        raise ValueError
    return stream.read(length)


def _fields(header: bytes) -> dict[bytes, bytes]:
    """Counted `name=value` pairs."""
    fields, place = {}, 0
    while place < len(header):
        start = place + _LENGTH.size
        place = start + _LENGTH.unpack_from(header, place)[0]
        name, value = header[start:place].split(b"=", 1)
        if place > len(header):
            raise ValueError
        fields[name] = value
    return fields


def _number(field: bytes) -> int:
    return int(_LENGTH.unpack(field)[0])


def _nanoseconds(field: bytes) -> int:
    seconds, nanoseconds = _TIME.unpack(field)
    return int(seconds * 10**9 + nanoseconds)
