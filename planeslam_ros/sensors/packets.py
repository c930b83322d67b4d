"""Raw Velodyne packets, through velodyne-decoder."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError

PACKET_BYTES = 1206
FULL_TURN = 36000
"""Azimuths count hundredths of a degree."""
_BLOCK = np.dtype([("flag", "u1"), ("bank", "u1"), ("azimuth", "<u2"), ("returns", "V96")])
_PACKET = np.dtype([("blocks", _BLOCK, 12), ("microseconds", "<u4"), ("factory", "<u2")])
_BANKS = (0xEE, 0xDD, 0xCC, 0xBB)
_POINTS_A_PACKET = 384


class PacketDecoder:
    """Decodes one lidar, whose model the packets name."""

    def __init__(self) -> None:
        import velodyne_decoder

        self._library = velodyne_decoder
        self._decoder = velodyne_decoder.ScanDecoder(velodyne_decoder.Config())

    def decode(self, packets: list[tuple[float, bytes]]) -> tuple[float, NDArray[Any]]:
        """The arrival of the last sound packet, and structured points whose `time` counts from it."""
        limits.CLOUD.check(len(packets) * _POINTS_A_PACKET, "a turn of packets")
        sound = [self._library.VelodynePacket(*packet) for packet in _sound(packets)]
        if not sound:
            raise PlaneslamError("a Velodyne scan has no sound packet")
        try:
            stamp, points = self._decoder.decode(self._library.PacketVector(sound), as_pcl_structs=True)
        except (RuntimeError, ValueError) as error:
            self._decoder = self._library.ScanDecoder(self._library.Config())  # it may have settled on a false model
            cause = " ".join(str(error).split())
            raise PlaneslamError(f"Velodyne packets cannot be decoded ({cause}); record the driver's clouds") from None
        return stamp.host, points


def _sound(packets: list[tuple[float, bytes]]) -> list[tuple[float, bytes]]:
    """Those that the library can be trusted with: it looks azimuths and banks up in tables."""
    whole = [packet for packet in packets if len(packet[1]) == PACKET_BYTES]
    if not whole:
        return []
    table = np.frombuffer(b"".join(data for _, data in whole), _PACKET)
    blocks = table["blocks"]
    good = ((blocks["flag"] == 0xFF) & np.isin(blocks["bank"], _BANKS) & (blocks["azimuth"] < FULL_TURN)).all(1)
    good &= table["factory"] == np.sort(table["factory"])[len(table) // 2]
    return [packet for packet, keep in zip(whole, good, strict=True) if keep]
