"""Keeps records out of memory, in a file that has no name and so goes with its last reader."""

import os
import tempfile
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO


class Spool:
    """An append-only file in `folder`, or among the temporary files. Any thread may read from it."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._size = 0

    def keep(self, data: bytes) -> Callable[[], bytes]:
        """Returns the way to read it again. What the disk has no room for stays in memory."""
        try:
            written = os.pwrite(self._descriptor(), data, self._size)
        except OSError:
            written = 0
        if written < len(data):
            return lambda: data
        self._size += written
        return partial(self._read, self._size - written, written)

    def _read(self, start: int, size: int) -> bytes:
        return os.pread(self._descriptor(), size, start)

    def _descriptor(self) -> int:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file.fileno()
