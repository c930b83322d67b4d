"""The large outputs: latched, built only for subscribers, only when changed, and within a share of one core."""

import array
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import MapMetaData, OccupancyGrid, Path
from rclpy.publisher import Publisher
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.layers.cloud import PointMap
from planeslam_ros.mapping.layers.grid import Grid
from planeslam_ros.mapping.layers.rooms import FloorPlan, Room
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.nodes import markers, messages
from planeslam_ros.nodes.backend import Backend
from planeslam_ros.nodes.inputs import latched
from planeslam_ros.nodes.shell import Shell
from planeslam_ros.nodes.tables import Table, packed

PERIOD = 1.0  # s, at least, between two rounds of publishing
REST = 6.0  # times the CPU time of a round that pass before the next
CLOUD = Table(np.float32, x=1, y=1, z=1, rgb=1)


@dataclass
class _Topic:
    """`content` gives what the message is made from: the same objects while nothing has changed."""

    publisher: Publisher
    content: Callable[[], tuple[Any, ...]]
    message: Callable[..., Any]
    sent: tuple[Any, ...] = ()


class MapTopics:
    """Publishes from the back end's drawing thread."""

    def __init__(self, node: Shell, backend: Backend) -> None:
        self._node, self._backend = node, backend
        table: dict[str, tuple[type, Callable[[], tuple[Any, ...]], Callable[..., Any]]] = {
            "map": (OccupancyGrid, lambda: (backend.layers.grid(),), grid_message),
            "planeslam/path": (Path, lambda: (backend.state.snapshot,), path_message),
            "planeslam/graph": (MarkerArray, lambda: (backend.state.snapshot,), markers.graph),
            "planeslam/cloud": (PointCloud2, lambda: (backend.layers.cloud(),), cloud_message),
            "planeslam/planes": (MarkerArray, lambda: (backend.layers.planes(),), markers.planes),
            "planeslam/rooms": (MarkerArray, self._rooms, markers.rooms),
            "planeslam/walls": (MarkerArray, lambda: (backend.layers.walls(),), markers.walls),
        }
        self._topics = [
            _Topic(node.create_publisher(kind, name, latched()), content, message)
            for name, (kind, content, message) in table.items()
        ]
        self._round: Future[None] | None = None
        self._due = 0.0
        self._position: Floats | None = None
        node.health.values["room"] = "unknown"

    def tick(self, position: Floats | None) -> None:
        """Start a round, if one is due. `position` is the robot's in `map`."""
        self._position = position
        if time.monotonic() < self._due or not (self._round is None or self._round.done()):
            return
        wanted = [topic for topic in self._topics if topic.publisher.get_subscription_count()]
        if wanted and self._backend.state.snapshot.keyframes and not self._node.stop.is_set():
            self._round = self._backend.drawing.submit(self._publish, wanted)

    def _publish(self, topics: list[_Topic]) -> None:
        started, snapshot = time.thread_time(), self._backend.state.snapshot
        self._backend.layers.update(snapshot)
        header = Header(stamp=self._node.get_clock().now().to_msg(), frame_id=self._node.settings.frames.map)
        for topic in topics:
            with self._node.surviving(topic.publisher.topic):
                content = topic.content()
                if content[0] is not None and list(map(id, content)) != list(map(id, topic.sent)):
                    topic.publisher.publish(topic.message(header, *content))
                    topic.sent = content
        self._due = time.monotonic() + max(PERIOD, REST * (time.thread_time() - started))

    def _rooms(self) -> tuple[FloorPlan, Room | None]:
        plan, position = self._backend.layers.rooms(), self._position
        here = None if position is None else plan.room_at(position[:2])
        self._node.health.values["room"] = "unknown" if here is None else f"{here.kind} {here.id}"
        return plan, here


def grid_message(header: Header, grid: Grid) -> OccupancyGrid:
    """The grid, lying on the floor."""
    height, width = grid.cells.shape
    origin = messages.placed(pose.make(np.eye(3), np.array([*grid.origin, grid.floor])))
    info = MapMetaData(map_load_time=header.stamp, resolution=float(grid.resolution), origin=origin)
    info.width, info.height = width, height
    return OccupancyGrid(header=header, info=info, data=array.array("b", grid.cells.astype(np.int8).tobytes()))


def path_message(header: Header, snapshot: Snapshot) -> Path:
    """This run's keyframes; a pose for every frame would take longer to send than to track."""
    own = [k for k in range(snapshot.inherited, len(snapshot.keyframes)) if k not in snapshot.unlocated]
    stamped = ((messages.header(snapshot.keyframes[k].stamp, header.frame_id), snapshot.poses[k]) for k in own)
    return Path(header=header, poses=[PoseStamped(header=at, pose=messages.placed(place)) for at, place in stamped])


def cloud_message(header: Header, cloud: PointMap) -> PointCloud2:
    """The point map; light grey where no colour was asked for."""
    colours = np.full((len(cloud.points), 3), 200, np.uint8) if cloud.colours is None else cloud.colours
    return CLOUD.cloud(header, np.column_stack((cloud.points.astype(np.float32), packed(colours))))
