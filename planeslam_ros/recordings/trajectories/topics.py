"""The poses on a topic of a bag."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.bags.bag import Bag, Topic
from planeslam_ros.recordings.bags.deserialisation import ODOMETRY, deserialise
from planeslam_ros.recordings.trajectories.trajectory import Collector, Trajectory
from planeslam_ros.sensors.messages import frame_of, stamp_of

PATH = "nav_msgs/msg/Path"
POSE_TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
    ODOMETRY,
    PATH,
)
_MOST_LISTED = 8  # topics in a message


def read_topic(path: Path, files: list[Path], name: str, flag: str, notices: Notices) -> Trajectory:
    """The topic of this name, or the bag's only one of poses."""
    with closing(Bag(path, files, notices)) as bag:
        topic = _choose(bag, name, flag)
        collector = Collector(f"{topic.name} in {path}", "pose", f"choose another topic with {flag}")
        log_times = []
        for number, (logged, message) in enumerate(_poses(bag, topic), 1):
            log_times.append(logged)
            if isinstance(message, PlaneslamError):
                collector.skip(f"pose {number}", str(message))
            else:
                collector.check_frames(f"pose {number}", _frames(message))
                collector.add(f"pose {number}", _row(message))
    notes = () if name else (f"the poses of {path} are those on {topic.name}",)
    trajectory = replace(collector.trajectory(1.0), notes=notes, warnings=(*notices.lines(), *collector.warnings()))
    if trajectory.is_stamped or topic.type == PATH:
        return trajectory
    rows = np.column_stack((np.array(log_times)[trajectory.indices], trajectory.rows[:, 1:]))
    warning = f"{trajectory.name} has no stamps; the times of logging are used"
    return replace(trajectory, rows=rows, warnings=(*trajectory.warnings, warning))


def _choose(bag: Bag, name: str, flag: str) -> Topic:
    topics = [topic for topic in bag.topics if topic.type in POSE_TYPES and topic.blocks]
    if not topics:
        kinds = ", ".join(kind.rpartition("/")[2] for kind in POSE_TYPES)
        raise PlaneslamError(f"{bag.path} has no topic of poses; record one of the types {kinds}")
    meant = [topic for topic in topics if not name or topic.name.strip("/") == name.strip("/")]
    if len(meant) == 1:
        return meant[0]
    cause = f"no poses on {name}" if not meant else "several topics of poses"
    listed = ", ".join(topic.name for topic in topics[:_MOST_LISTED]) + (", ..." if topics[_MOST_LISTED:] else "")
    raise PlaneslamError(f"{bag.path} has {cause}; give {flag} with one of {listed}")


def _poses(bag: Bag, topic: Topic) -> Iterator[tuple[float, Any]]:
    """Each stamped pose, or why it is unreadable, after its log time. A Path holds all so far, so the last serves."""
    messages = bag.messages([topic])
    for _, logged, data in deque(messages, maxlen=1) if topic.type == PATH else messages:
        try:
            message = deserialise(topic, data)
        except PlaneslamError as error:
            yield math.nan, error
        else:
            yield from ((logged, each) for each in (message.poses if topic.type == PATH else [message]))


def _frames(message: Any) -> tuple[str, ...]:
    return (frame_of(message), message.child_frame_id) if hasattr(message, "child_frame_id") else (frame_of(message),)


def _row(message: Any) -> tuple[float, ...]:
    if hasattr(message, "transform"):
        place, turn = message.transform.translation, message.transform.rotation
    else:
        held = getattr(message.pose, "pose", message.pose)
        place, turn = held.position, held.orientation
    return stamp_of(message), place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w
