"""What is kept of the keyframes that have left the pose graph: their frames, each hung on a keyframe that stayed."""

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.odometry import record
from planeslam_ros.odometry.outputs import FRAME

NO_ANCHOR = -1
"""In place of an anchor's id, where nothing ties a keyframe to any that stayed. Its pose is then in `map`."""

PRUNED_KEYFRAME = np.dtype(
    [
        ("id", "<i8"),
        ("anchor", "<i8"),  # the id of a keyframe that was in the graph then; a later batch may hold that one too
        ("anchor_from_base", "<f8", (4, 4)),
        ("located", "u1"),
        ("frames", "<u4"),  # how many it has
    ]
)
_COUNT = struct.Struct("<I")  # the count of keyframes at a record's start, and the CRC-32 at its end


@dataclass(frozen=True, eq=False)
class Pruned:
    """Keyframes that left the graph together.

    Attributes:
        keyframes: PRUNED_KEYFRAME rows, by rising id.
        frames: the FRAME records of one after the other, with their poses as the graph had them then.
    """

    keyframes: np.ndarray
    frames: np.ndarray

    def encode(self) -> bytes:
        """The record that map.db stores."""
        body = _COUNT.pack(len(self.keyframes)) + self.keyframes.tobytes() + self.frames.tobytes()
        return body + _COUNT.pack(zlib.crc32(body))

    @classmethod
    def decode(cls, encoded: bytes) -> "Pruned":
        """From a record. Whatever it returns is safe to compute with."""
        body = encoded[: -_COUNT.size]
        if len(body) < _COUNT.size or _COUNT.pack(zlib.crc32(body)) != encoded[len(body) :]:
            raise PlaneslamError("damaged record of pruned keyframes: its checksum is wrong")
        end = _COUNT.size + _COUNT.unpack_from(body)[0] * PRUNED_KEYFRAME.itemsize
        keyframes = np.frombuffer(body[_COUNT.size : end], PRUNED_KEYFRAME) if end <= len(body) else None
        if keyframes is None or end + int(keyframes["frames"].sum()) * FRAME.itemsize != len(body):
            raise PlaneslamError("damaged record of pruned keyframes: its length is wrong")
        frames = np.frombuffer(body[end:], FRAME)
        if not (record.are_rigid(keyframes["anchor_from_base"]) and record.are_sound_frames(frames)):
            raise PlaneslamError("damaged record of pruned keyframes: a pose is not valid")
        return cls(keyframes, frames)


class Batch:
    """The record of one `Pruned`. It is held in memory until a host moves it to disk, which changes nothing else."""

    def __init__(self, encoded: bytes) -> None:
        self._source: bytes | Callable[[], bytes] = encoded

    def encoded(self) -> bytes:
        """The record."""
        source = self._source
        return source if isinstance(source, bytes) else source()

    def read(self) -> Pruned:
        """What it holds."""
        return Pruned.decode(self.encoded())

    def move(self, keep: Callable[[bytes], Callable[[], bytes]]) -> None:
        """Leave a record that is still in memory to `keep`, which returns the way to read it again."""
        if isinstance(self._source, bytes):
            self._source = keep(self._source)
