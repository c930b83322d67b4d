"""A simulation written as a ROS 2 bag, with its ground truth."""

import heapq
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.simulation.joints import Swinging
from planeslam_ros.simulation.messages import TYPES, messages, mounts_message, nanoseconds, transforms_message
from planeslam_ros.simulation.motion_sensors import Wheels
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.simulation import Simulation

BAG, TRUTH = "bag", "groundtruth.tum"
"""The names inside the folder that is written."""

_UNSET = QosTime(0, 0)
# `ros2 bag play` latches the static transforms only if the bag says that their publisher did.
_LATCHED = Qos(
    history=QosHistory.KEEP_LAST,
    depth=1,
    reliability=QosReliability.RELIABLE,
    durability=QosDurability.TRANSIENT_LOCAL,
    deadline=_UNSET,
    lifespan=_UNSET,
    liveliness=QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=_UNSET,
    avoid_ros_namespace_conventions=False,
)


def write_bag(simulation: Simulation, folder: Path) -> Path:
    """Write the bag and then the base's true poses into a folder, and return the bag's path."""
    bag, truth = folder / BAG, folder / TRUTH
    if bag.exists() or truth.exists():
        raise PlaneslamError(f"{folder} already holds a recording; remove it or choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Version 8 is the last whose metadata Humble reads.
        with Writer(bag, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
            connections = {}
            for arrival, topic, message in _published(simulation):
                kind = message.__msgtype__
                if topic not in connections:
                    qos = [_LATCHED] if topic == "/tf_static" else []
                    connections[topic] = writer.add_connection(topic, kind, typestore=TYPES, offered_qos_profiles=qos)
                writer.write(connections[topic], nanoseconds(arrival), TYPES.serialize_cdr(message, kind))
        np.savetxt(truth, simulation.truth(), fmt="%.6f", header="stamp x y z qx qy qz qw")
    except OSError as error:
        raise PlaneslamError(f"cannot write to {folder}: {error.strerror}; choose another folder") from error
    return bag


def _published(simulation: Simulation) -> Iterator[tuple[float, str, Any]]:
    fixed = [sensor for sensor in simulation.sensors if not isinstance(sensor, Wheels | Swinging)]
    yield EPOCH, "/tf_static", mounts_message(fixed, EPOCH)
    joints = [_joint(sensor, simulation) for sensor in simulation.sensors if isinstance(sensor, Swinging)]
    yield from heapq.merge(*joints, _measured(simulation), key=lambda event: event[0])


def _joint(sensor: Swinging, simulation: Simulation) -> Iterator[tuple[float, str, Any]]:
    for arrival, stamp, mount in sensor.transforms(simulation.trajectory.duration):
        yield arrival, "/tf", transforms_message({sensor.frame: mount}, stamp)


def _measured(simulation: Simulation) -> Iterator[tuple[float, str, Any]]:
    for arrival, sensor, measurement in simulation.events():
        for topic, message in messages(sensor, measurement):
            yield arrival, topic, message
