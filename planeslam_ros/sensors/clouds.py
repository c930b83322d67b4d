"""From a lidar's messages or files to Sweeps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros import limits
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.sensors.measurements import Sweep
from planeslam_ros.sensors.messages import seconds, stamp_of
from planeslam_ros.sensors.packets import PacketDecoder
from planeslam_ros.sensors.points import OTHER_CLOCK, coordinates, point_rings, point_times, records
from planeslam_ros.sensors.scans import holds_a_scan

_LIVOX_POINT = np.dtype([("x", "f4"), ("y", "f4"), ("z", "f4"), ("offset_time", "u4")])


class CloudDecoder:
    """Decodes one lidar. `timing` says in words how the last sweep's point times were read."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._packets: PacketDecoder | None = None
        self.timing = ""

    def decode(self, message: Any, base_from_sensor: Pose) -> Sweep:
        """A PointCloud2, a VelodyneScan or Livox's CustomMsg."""
        if hasattr(message, "packets"):
            packets = [(seconds(packet.stamp), bytes(packet.data)) for packet in message.packets]
            return self.from_packets(packets, base_from_sensor)
        if hasattr(message, "timebase"):
            limits.CLOUD.check(len(message.points), "a cloud")
            table = np.array([(point.x, point.y, point.z, point.offset_time) for point in message.points], _LIVOX_POINT)
        else:
            table = records(message)
        return self.sweep(stamp_of(message), table, base_from_sensor)

    def from_packets(self, packets: list[tuple[float, bytes]], base_from_sensor: Pose) -> Sweep:
        """One turn of Velodyne packets, each with the time of its arrival."""
        self._packets = self._packets or PacketDecoder()
        return self.sweep(*self._packets.decode(packets), base_from_sensor)

    def sweep(self, stamp: float, table: NDArray[Any], base_from_sensor: Pose) -> Sweep:
        """Structured points, whose fields have a driver's names."""
        points = coordinates(table)
        if holds_a_scan(points):
            raise PlaneslamError(
                "a cloud is planar, so it is a 2D laser's and no lidar's; give it as scan_topic (--scan-topic)"
            )
        times, timing = point_times(stamp, table, points)
        if len(points):
            self.timing = timing
        if timing.endswith(OTHER_CLOCK):
            self._notices.warn(
                "point-clock",
                "the points' times are on another clock than the stamps; the stamp is taken as the first's",
            )
        return Sweep(stamp, points, times, point_rings(table), base_from_sensor)
