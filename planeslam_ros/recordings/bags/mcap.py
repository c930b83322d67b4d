"""MCAP files, the default of ROS 2 since Iron (mcap.dev/spec)."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from planeslam_ros import limits
from planeslam_ros.recordings.bags.files import MCAP_MAGIC
from planeslam_ros.recordings.bags.storage import BLOCK_BYTES, Block, Channel, ChunkedStorage, Entry, type_name

_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX = range(2, 8)
_RECORD = struct.Struct("<BQ")
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")
"""The channel and the log time, around a sequence number and the time of publication."""
_CHUNK_HEAD = struct.Struct("<QQ8xI")
"""The first and last log time, the unpacked size and the checksum; the compression's name and a length follow."""
_INDEX_HEAD = struct.Struct("<HI")
_INDEX_ENTRY = struct.Struct("<QQ")
"""A message's log time, and its offset in the chunk."""
_HEAD_BYTES = 128


class Mcap(ChunkedStorage):
    """Chunked or not, with a summary or without."""

    def __init__(self, path: Path) -> None:
        self._schemas: dict[int, str] = {}
        self._loose: Block | None = None
        super().__init__(path)

    def _walk(self) -> bool:
        size, place, kind = self.path.stat().st_size, len(MCAP_MAGIC), 0
        with self.path.open("rb") as stream:
            try:
                while place < size and kind != _FOOTER:
                    stream.seek(place)
                    kind, length = _RECORD.unpack(stream.read(_RECORD.size))
                    if kind == _CHUNK:
                        length = self._chunk(stream, length, size)
                    elif kind == 0 or place + _RECORD.size + length > size:  # a power loss may leave zeros
                        break
                    else:
                        self._record(stream, kind, place, length)
                    place += _RECORD.size + length
            except (struct.error, ValueError):
                kind = 0
        return self._complete(kind == _FOOTER and size - place <= len(MCAP_MAGIC))

    def _chunk(self, stream: BinaryIO, length: int, file_size: int) -> int:
        """Note a chunk and give its length, which a writer may not have come back to fill in."""
        start, head = stream.tell(), memoryview(stream.read(_HEAD_BYTES))
        first, last, checksum = _CHUNK_HEAD.unpack_from(head)
        compression, offset = _string(head, _CHUNK_HEAD.size)
        (size,), place = struct.unpack_from("<Q", head, offset), start + offset + 8
        if not length or place + size > file_size:
            size, checksum, length = min(file_size - place, limits.BLOCK.most), 0, file_size
        self.blocks.append(Block(place, size, compression, checksum, {}, *((first, last) if last else ())))
        self._loose = None
        return length

    def _record(self, stream: BinaryIO, kind: int, place: int, length: int) -> None:
        if kind in (_SCHEMA, _CHANNEL):
            self._declare(kind, memoryview(stream.read(min(length, BLOCK_BYTES))))
        elif kind == _MESSAGE_INDEX and self.blocks:
            channel, size = _INDEX_HEAD.unpack(stream.read(_INDEX_HEAD.size))
            for time, offset in _INDEX_ENTRY.iter_unpack(stream.read(min(size, length, limits.BLOCK.most))):
                self.blocks[-1].note(channel, time, offset)
        elif kind == _MESSAGE:
            channel, time = _MESSAGE_HEAD.unpack(stream.read(_MESSAGE_HEAD.size))
            if self._loose is None or place - self._loose.place > BLOCK_BYTES:
                self._loose = Block(place)
                self.blocks.append(self._loose)
            self._loose.size = place + _RECORD.size + length - self._loose.place
            self._loose.note(channel, time, place)

    def _entries(self, records: memoryview) -> Iterator[Entry]:
        place, size = 0, len(records)
        while place + _RECORD.size <= size:
            kind, length = _RECORD.unpack_from(records, place)
            start = place + _RECORD.size
            place = start + length
            if kind == 0 or place > size:
                return
            if kind == _MESSAGE and length >= _MESSAGE_HEAD.size:
                channel, time = _MESSAGE_HEAD.unpack_from(records, start)
                yield channel, time, records[start + _MESSAGE_HEAD.size : place]
            elif kind in (_SCHEMA, _CHANNEL):
                try:
                    self._declare(kind, records[start:place])
                except (struct.error, ValueError):
                    return

    def _declare(self, kind: int, record: memoryview) -> None:
        number, schema = struct.unpack_from("<HH", record)
        if kind == _SCHEMA:
            self._schemas[number] = type_name(_string(record, 2)[0])
        elif schema in self._schemas or not schema:
            topic, offset = _string(record, 4)
            channel = Channel(topic, self._schemas.get(schema, "no type"), _string(record, offset)[0])
            self.channels.setdefault(number, channel)


def _string(record: memoryview, place: int) -> tuple[str, int]:
    """A counted string, and the place after it."""
    end = place + 4 + struct.unpack_from("<I", record, place)[0]
    if end > len(record):
        raise ValueError
    return str(record[place + 4 : end], "utf-8", "replace"), end
