"""The little that the nodes use of tf2_ros, message_filters and sensor_msgs_py, which PyPI's ROS wheels lack."""

import array
import bisect
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from geometry_msgs.msg import TransformStamped
from numpy.typing import NDArray
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base import messages
from planeslam_ros.sensors.messages import frame_of, pose_of, stamp_of
from planeslam_ros.sensors.mounts import TransformTree

_HISTORY = 2000  # transforms of each moving link: tf2's ten seconds at 200 Hz
_SAME_INSTANT = 1e-6  # s; all that a float holds of a stamp
_FIELD_TYPES = {PointField.FLOAT32: "<f4", PointField.FLOAT64: "<f8"}


class TransformException(Exception):
    """The frames are not tied, or not at that time."""


class Buffer:
    """The tree of transforms, with the recent past of those that move."""

    def __init__(self) -> None:
        self._tree = TransformTree(is_limited=False)  # as in tf2; `FrameLimit` chooses what comes in
        self._past: dict[str, deque[tuple[float, Pose]]] = {}

    def set_transform_static(self, transform: TransformStamped, authority: str) -> None:
        child = transform.child_frame_id.lstrip("/")
        self._tree.tie(frame_of(transform), child, pose_of(transform.transform))
        self._past.pop(child, None)

    def set_transform(self, transform: TransformStamped, authority: str) -> None:
        child = transform.child_frame_id.lstrip("/")
        stamp = stamp_of(transform)
        place = pose_of(transform.transform)
        self._tree.tie(frame_of(transform), child, place)
        past = self._past.setdefault(child, deque(maxlen=_HISTORY))
        if not past or stamp > past[-1][0]:
            past.append((stamp, place))

    def clear(self) -> None:
        for child in self._past:
            del self._tree.links[child]
        self._past.clear()

    def lookup_transform_core(self, target: str, source: str, time: Time) -> TransformStamped:
        """At time zero, that is the latest instant which all links on the way have reached."""
        path = self._tree.path(target, source)
        if path is None:
            raise TransformException(f"{target} and {source} are not tied")
        moving = [child for child in (*path[0], *path[1]) if child in self._past]
        stamp = time.nanoseconds * 1e-9 or min((self._past[child][-1][0] for child in moving), default=0.0)
        for child in moving:
            self._tree.tie(self._tree.links[child][0], child, _at(self._past[child], stamp))
        return messages.transform(stamp, target, source, cast(Pose, self._tree.lookup(target, source)))


def _at(past: deque[tuple[float, Pose]], stamp: float) -> Pose:
    after = bisect.bisect_left(past, stamp - _SAME_INSTANT, key=lambda entry: entry[0])
    if after < len(past) and past[after][0] <= stamp + _SAME_INSTANT:
        return past[after][1]
    if not 0 < after < len(past):
        raise TransformException("that would be extrapolation")
    early, start = past[after - 1]
    late, end = past[after]
    return pose.interpolate(start, end, (stamp - early) / (late - early))


class SimpleFilter:
    """Passes messages on to its callbacks."""

    def __init__(self) -> None:
        self._callbacks: list[Callable[..., None]] = []

    def registerCallback(self, callback: Callable[..., None]) -> None:
        self._callbacks.append(callback)

    def signalMessage(self, *parts: Any) -> None:
        for callback in self._callbacks:
            callback(*parts)


class TimeSynchronizer(SimpleFilter):
    """Passes on one message of each source, when all have one of the same stamp."""

    def __init__(self, sources: Sequence[SimpleFilter], queue_size: int) -> None:
        super().__init__()
        self._size = queue_size
        self.queues: list[dict[float, Any]] = [{} for _ in sources]
        for source, queue in zip(sources, self.queues, strict=True):
            source.registerCallback(partial(self._add, queue))

    def _add(self, own: dict[float, Any], message: Any) -> None:
        own[stamp := stamp_of(message)] = message
        if all(stamp in queue for queue in self.queues):
            self.signalMessage(*(queue.pop(stamp) for queue in self.queues))
        elif len(own) > self._size:
            del own[min(own)]


def dtype_from_fields(fields: Sequence[PointField]) -> np.dtype[Any]:
    """Of floats without padding."""
    return np.dtype([(f"{f.name}_{k}", _FIELD_TYPES[f.datatype]) for f in fields for k in range(f.count)])


def create_cloud(header: Header, fields: Sequence[PointField], points: NDArray[Any]) -> PointCloud2:
    """One row of structured points."""
    cloud = PointCloud2(header=header, height=1, width=len(points), fields=fields)
    cloud.point_step = points.itemsize
    cloud.row_step = points.nbytes
    cloud.data = array.array("B", points.tobytes())
    return cloud
