"""The large outputs: latched, built only when changed, and within a share of one core."""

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
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.outputs import markers
from planeslam_ros.nodes.outputs.backend import Backend
from planeslam_ros.nodes.outputs.round_schedule import RoundSchedule
from planeslam_ros.nodes.transport.tables import Table, packed

CLOUD = Table(np.float32, x=1, y=1, z=1, rgb=1)


@dataclass
class _Topic:
    """`content` gives what the message is made from: the same objects while nothing has changed.

    Attributes:
        always: it is kept up to date without a subscriber too.
        state: the back end's, when the topic was last brought up to date.
    """

    name: str
    kind: type
    content: Callable[[], tuple[Any, ...]]
    message: Callable[..., Any]
    always: bool = False
    publisher: Publisher = None
    sent: tuple[Any, ...] = ()
    state: tuple[object, ...] = ()


class MapTopics:
    """Publishes from the back end's drawing thread. Nobody who subscribes late is given a stale message.

    The grid is kept up to date unwatched too, since nav2's map saver takes the first that it gets and waits two seconds
    at most. Any other is withdrawn when it grows stale unwatched, and built again for the next subscriber.

    The grid is that of the robot's storey. The others hold all storeys.
    """

    def __init__(self, node: Shell, backend: Backend) -> None:
        self._node = node
        self._backend = backend
        self._topics = [
            _Topic("map", OccupancyGrid, lambda: (self._grid(),), grid_message, always=True),
            _Topic("map_metadata", MapMetaData, lambda: (self._grid(),), grid_metadata, always=True),
            _Topic("planeslam/path", Path, lambda: (backend.state.snapshot,), path_message),
            _Topic("planeslam/graph", MarkerArray, lambda: (backend.state.snapshot,), markers.graph),
            _Topic("planeslam/cloud", PointCloud2, lambda: (backend.layers.cloud(),), cloud_message),
            _Topic("planeslam/planes", MarkerArray, lambda: (backend.layers.planes(),), markers.planes),
            _Topic("planeslam/rooms", MarkerArray, self._rooms, markers.rooms),
            _Topic("planeslam/walls", MarkerArray, lambda: (backend.layers.walls(),), markers.walls),
        ]
        for topic in self._topics:
            topic.publisher = node.create_publisher(topic.kind, topic.name, latched())
        self._round: Future[None] | None = None
        self._schedule = RoundSchedule()
        self._position: Floats | None = None
        self._on_storey: Floats | None = None  # the position at the last round, if that was on a storey
        self._last_on_storey: Floats | None = None
        self._storey = 0
        node.diagnostics.values |= {"storey": "unknown", "room": "unknown"}

    def tick(self, position: Floats | None) -> None:
        """Start a round, if one is due. `position` is the robot's in `map`."""
        self._position = position
        if not (self._round is None or self._round.done()):
            return
        wanted, is_watched = [], False
        for topic in self._topics:
            has_subscriber = topic.publisher.get_subscription_count() > 0
            is_watched |= has_subscriber
            if topic.always or has_subscriber:
                wanted.append(topic)
            elif topic.sent and topic.state != self._state():
                self._withdraw(topic)
        is_due = self._schedule.is_due(time.monotonic(), self._backend.state, is_watched)
        if is_due and self._backend.state.snapshot.keyframes and not self._node.stop.is_set():
            self._round = self._backend.drawing.submit(self._publish, wanted)

    def grid(self) -> OccupancyGrid:
        """The grid of the robot's storey as it is now, or an empty one. Call it on the drawing thread."""
        self._catch_up()
        grid = self._grid()
        return OccupancyGrid(header=self._header()) if grid is None else grid_message(self._header(), grid)

    def _catch_up(self) -> None:
        """Take the latest snapshot, and find the robot's storey in it."""
        snapshot, position = self._backend.state.snapshot, self._position
        self._backend.layers.update(snapshot)
        storeys = self._backend.layers.storeys()
        # On stairs and in a lift it keeps the storey that it left, which is held as a place since ids can change.
        self._on_storey = None if position is None or storeys.is_between(position) else position
        if self._on_storey is not None:
            self._last_on_storey = position
        known = [place for place in (self._last_on_storey, position, *storeys.bases[:1]) if place is not None]
        self._storey = int(storeys.at(known[0][None])[0]) if known else 0
        elsewhere = "unknown" if position is None else "between"
        self._node.diagnostics.values["storey"] = elsewhere if self._on_storey is None else self._storey

    def _grid(self) -> Grid | None:
        return self._backend.layers.grid(self._storey)

    def _state(self) -> tuple[object, ...]:
        return self._backend.state, self._backend.layers

    def _header(self) -> Header:
        return messages.header(self._node.clock.now(), self._node.settings.frames.map)

    def _withdraw(self, topic: _Topic) -> None:
        """A latched message goes only with its publisher."""
        stale = topic.publisher
        topic.sent = ()
        topic.publisher = self._node.create_publisher(topic.kind, topic.name, latched())
        self._node.destroy_publisher(stale)

    def _publish(self, topics: list[_Topic]) -> None:
        started = time.thread_time()
        state = self._state()
        header = self._header()
        with self._node.working("map"):
            self._catch_up()
        for topic in topics:
            with self._node.working(topic.name):
                content = topic.content()
                topic.state = state
                if content[0] is not None and list(map(id, content)) != list(map(id, topic.sent)):
                    topic.publisher.publish(topic.message(header, *content))
                    topic.sent = content
        self._schedule.note_round(time.monotonic(), time.thread_time() - started)

    def _rooms(self) -> tuple[FloorPlan, Room | None]:
        plan = self._backend.layers.rooms()
        here = None if self._on_storey is None else plan.on(self._storey).room_at(self._on_storey)
        self._node.diagnostics.values["room"] = "unknown" if here is None else f"{here.kind} {here.id}"
        return plan, here


def grid_metadata(header: Header, grid: Grid) -> MapMetaData:
    """Where the grid lies on the floor, and its size."""
    origin = messages.pose_message(pose.make(np.eye(3), np.array([*grid.origin, grid.floor])))
    info = MapMetaData(map_load_time=header.stamp, resolution=float(grid.resolution), origin=origin)
    info.height, info.width = grid.cells.shape
    return info


def grid_message(header: Header, grid: Grid) -> OccupancyGrid:
    """The grid. It is copied row by row, since one copy of a large one would hold the GIL for long."""
    message = OccupancyGrid(header=header, info=grid_metadata(header, grid))
    for row in grid.cells:
        message.data.frombytes(row.astype(np.int8).tobytes())
    return message


def path_message(header: Header, snapshot: Snapshot) -> Path:
    """This run's keyframes; a pose for every frame would take longer to send than to track."""
    own = [k for k in range(snapshot.inherited, len(snapshot.keyframes)) if k not in snapshot.unlocated]
    stamped = ((messages.header(snapshot.keyframes[k].stamp, header.frame_id), snapshot.poses[k]) for k in own)
    return Path(
        header=header, poses=[PoseStamped(header=at, pose=messages.pose_message(place)) for at, place in stamped]
    )


def cloud_message(header: Header, cloud: PointMap) -> PointCloud2:
    """The point map; light grey where no colour was asked for."""
    colours = np.full((len(cloud.points), 3), 200, np.uint8) if cloud.colours is None else cloud.colours
    return CLOUD.cloud(header, np.column_stack((cloud.points.astype(np.float32), packed(colours))))
