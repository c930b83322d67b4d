"""Captures of a Velodyne's network packets: pcap and pcapng."""

import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.recording import Recording
from planeslam_ros.recordings.refusals import packet_refusal
from planeslam_ros.sensors.clouds import CloudDecoder
from planeslam_ros.sensors.measurements import Sweep
from planeslam_ros.sensors.packets import FULL_TURN
from planeslam_ros.settings import Settings

Packet = tuple[float, bytes]

_DATAGRAM = re.compile(rb"(.{4}).{6}(..)\x04\xbe..(\xff\xee.{1204})", re.DOTALL)
"""The source address, the port and the payload of a UDP datagram of 1214 bytes, over any link layer."""
_LONGEST_HEADERS = 128
_LARGEST_RECORD = 2**20
_MOST_PACKETS = 4000
"""In one turn: a lidar whose motor stands never finishes it."""


class _BoundedFile(io.BufferedReader):
    """Refuses the vast read that a damaged length asks for."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= _LARGEST_RECORD:
            raise ValueError("a record's length is damaged")
        return super().read(size)


class Capture(Recording):
    """The sweeps of the first lidar heard."""

    kind = "Velodyne packet capture"

    def __init__(self, path: Path, settings: Settings, notices: Notices) -> None:
        super().__init__(path, settings, notices)
        self.sensors = ("lidar",)
        self._mount = self._lone_mount("lidar")
        self._refusal = ""
        stamps = [turn[-1][0] for turn in self._turns(notices)]
        if not stamps and self._refusal:
            raise PlaneslamError(f"{path}: {self._refusal}")
        if not stamps:
            raise PlaneslamError(f"{path} holds no whole turn of Velodyne data packets (UDP, 1206 bytes each)")
        self._start, self._end = self._window(stamps[0], max(stamps))
        self.frames = sum(self._start <= stamp < self._end for stamp in stamps)

    def _read(self) -> Iterator[Sweep]:
        decoder = CloudDecoder(self.notices)
        for turn in self._turns(Notices()):
            if self._start <= turn[-1][0] < self._end:
                try:
                    yield decoder.from_packets(turn, self._mount)
                except PlaneslamError as error:
                    self._drop(error)

    def _turns(self, notices: Notices) -> Iterator[list[Packet]]:
        """The packets of each turn. The last counts if more than half of it is there."""
        turn: list[Packet] = []
        swept, previous = 0, None
        for packet in self._packets(notices):
            azimuth = int.from_bytes(packet[1][2:4], "little")
            swept, previous = swept + (0 if previous is None else (azimuth - previous) % FULL_TURN), azimuth
            if swept >= FULL_TURN or len(turn) == _MOST_PACKETS:
                yield turn
                turn, swept = [], 0
            turn.append(packet)
        if swept > FULL_TURN / 2:
            yield turn

    def _packets(self, notices: Notices) -> Iterator[Packet]:
        import dpkt

        sender = None
        with _BoundedFile(io.FileIO(self.path)) as stream:
            try:
                for stamp, frame in dpkt.pcap.UniversalReader(stream):
                    if found := _DATAGRAM.search(frame, 0, _LONGEST_HEADERS + 1206):
                        sender = sender or found.group(1, 2)
                        if found.group(1, 2) == sender:
                            yield float(stamp), found[3]
                        elif "second-lidar" not in notices.texts:
                            first = ".".join(map(str, sender[0]))
                            notices.warn("second-lidar", f"{self.path} holds several lidars; only {first} is used")
                    elif sender is None:
                        self._refusal = self._refusal or packet_refusal(frame)
            except (dpkt.Error, ValueError, IndexError, ArithmeticError, struct.error):
                notices.warn("cut-off", f"{self.path} is cut off or damaged; the part before that is used")
