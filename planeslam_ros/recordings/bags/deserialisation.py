"""From a message's bytes to its fields. The standard definitions serve, so a bag needs none of its own."""

import struct
from functools import cache
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.bags.bag import Topic
from planeslam_ros.recordings.bags.files import ZSTD_MAGIC
from planeslam_ros.recordings.bags.storage import unpack

IMAGE, COMPRESSED_IMAGE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
CAMERA_INFO, CLOUD = "sensor_msgs/msg/CameraInfo", "sensor_msgs/msg/PointCloud2"
SCAN, IMU, ODOMETRY = "sensor_msgs/msg/LaserScan", "sensor_msgs/msg/Imu", "nav_msgs/msg/Odometry"
MULTI_ECHO = "sensor_msgs/msg/MultiEchoLaserScan"
SCANS = (SCAN, MULTI_ECHO, CLOUD)
"""The types in which a 2D laser may come."""
FLOAT = "std_msgs/msg/Float32"
PACKETS = "velodyne_msgs/msg/VelodyneScan"
LIVOX = ("livox_ros_driver/msg/CustomMsg", "livox_ros_driver2/msg/CustomMsg")
TRANSFORMS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")

_LIVOX_POINT = "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line"
_LIVOX_CLOUD = "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\n"
_DEFINITIONS = {
    **{name: {name: "geometry_msgs/TransformStamped[] transforms"} for name in TRANSFORMS},
    **{
        name: {name.replace("CustomMsg", "CustomPoint"): _LIVOX_POINT, name: _LIVOX_CLOUD + "CustomPoint[] points"}
        for name in LIVOX
    },
    PACKETS: {
        "velodyne_msgs/msg/VelodynePacket": "builtin_interfaces/Time stamp\nuint8[1206] data",
        PACKETS: "std_msgs/Header header\nVelodynePacket[] packets",
    },
}
"""Of the types that rosbags does not ship."""
_DAMAGE = (SerdeError, struct.error, ValueError, IndexError, OverflowError, AssertionError)


@cache
def _store(encoding: str) -> Any:
    return get_typestore(Stores.ROS1_NOETIC if encoding == "ros1" else Stores.ROS2_HUMBLE)


def deserialise(topic: Topic, data: memoryview) -> Any:
    """One message of a type named in this module. Its arrays are views of `data`."""
    if topic.encoding not in ("cdr", "ros1"):
        raise PlaneslamError(f"{topic.name} is serialised as {topic.encoding[:20]!r}; only ROS's own forms are read")
    store = _store(topic.encoding)
    if topic.type not in store.types:
        for name, definition in _DEFINITIONS[topic.type].items():
            store.register(get_types_from_msg(definition, name))
    try:
        if topic.encoding == "ros1":  # not deserialize_ros1: RealSense's recorder appends a field to the standard Image
            form = store.get_msgdef(topic.type)
            return form.deserialize_ros1(data, 0, form.cls, store)[0]
        if data[:4] == ZSTD_MAGIC:
            data = memoryview(unpack(data, "zstd", f"a message on {topic.name}"))
        return store.deserialize_cdr(data, topic.type)
    except _DAMAGE:
        raise PlaneslamError(f"a message on {topic.name} is damaged, or is not the standard {topic.type}") from None
