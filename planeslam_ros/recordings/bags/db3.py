"""SQLite files, the default of ROS 2 up to Humble."""

import sqlite3
from collections.abc import Collection
from contextlib import closing
from pathlib import Path

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.bags.storage import BLOCK_BYTES, Block, Channel, Entry, Storage

_DAMAGE = (sqlite3.Error, UnicodeDecodeError, MemoryError)
_SOUND_ROW = "typeof(topic_id) = 'integer' AND typeof(timestamp) = 'integer' AND typeof(data) = 'blob'"


class Db3(Storage):
    """A block is a range of rows: `place` is its first id, `size` how many ids follow. The file is never written."""

    def _connect(self) -> sqlite3.Connection:
        """After a power loss the last messages may be in the write-ahead log, which `immutable` would pass over."""
        modes = ["mode=ro", "immutable=1"] if Path(f"{self.path}-wal").exists() else ["immutable=1"]
        for mode in modes:
            database = sqlite3.connect(f"{self.path.absolute().as_uri()}?{mode}", uri=True)
            try:
                database.execute("PRAGMA writable_schema = ON")  # only so does SQLite open a file that was cut short
                database.execute("SELECT count(*) FROM sqlite_master").fetchall()
                break
            except _DAMAGE:
                database.close()
                if mode == modes[-1]:
                    raise
        return database

    def _walk(self) -> bool:
        try:
            with closing(self._connect()) as database:
                tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
                if not {"topics", "messages"} <= tables:
                    raise PlaneslamError(f"{self.path} is a database but no ROS 2 bag; a stored map goes after --map")
                for number, *names in database.execute("SELECT id, name, type, serialization_format FROM topics"):
                    self.channels[number] = Channel(*map(str, names))
                self._find_blocks(database)
        except _DAMAGE:
            return False
        return self._has_every_page()

    def _find_blocks(self, database: sqlite3.Connection) -> None:
        filled = BLOCK_BYTES
        query = f"SELECT rowid, topic_id, timestamp, length(data) FROM messages WHERE {_SOUND_ROW} ORDER BY rowid"
        for row, channel, time, size in database.execute(query):
            if filled >= BLOCK_BYTES:
                self.blocks.append(Block(row))
                filled = 0
            self.blocks[-1].size = row - self.blocks[-1].place
            self.blocks[-1].note(channel, time, row)
            filled += size + 64

    def _has_every_page(self) -> bool:
        with self.path.open("rb") as stream:
            header = stream.read(32)
        page, pages = int.from_bytes(header[16:18], "big"), int.from_bytes(header[28:32], "big")
        return self.path.stat().st_size >= pages * (65536 if page == 1 else page)

    def read(self, block: Block, wanted: Collection[int]) -> list[Entry]:
        query = (
            f"SELECT topic_id, timestamp, data FROM messages WHERE rowid BETWEEN ? AND ? AND {_SOUND_ROW} "
            f"AND length(data) <= ? AND topic_id IN ({', '.join('?' * len(wanted))}) ORDER BY rowid"
        )
        entries: list[Entry] = []
        try:
            with closing(self._connect()) as database:
                rows = database.execute(query, (block.place, block.place + block.size, limits.BLOCK.most, *wanted))
                entries.extend((channel, time, memoryview(data)) for channel, time, data in rows)
        except _DAMAGE:
            if not entries:
                raise PlaneslamError(f"a part of {self.path} is damaged") from None
        return entries
