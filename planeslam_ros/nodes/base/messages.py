"""From arrays to the small ROS messages. Every number goes through `tolist`: rclpy sends a NumPy float32 as garbage."""

from builtin_interfaces.msg import Time
from geometry_msgs import msg as geometry
from std_msgs.msg import Header

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.nodes.base.cdr import split_stamp


def time(stamp: float) -> Time:
    """Seconds as a Time message."""
    whole, nanoseconds = split_stamp(stamp)
    return Time(sec=whole, nanosec=nanoseconds)


def header(stamp: float, frame: str) -> Header:
    """A Header."""
    return Header(stamp=time(stamp), frame_id=frame)


def vector(values: Floats) -> geometry.Vector3:
    """A Vector3."""
    x, y, z = values.tolist()
    return geometry.Vector3(x=x, y=y, z=z)


def points(rows: Floats) -> list[geometry.Point]:
    """A Point for each of (N, 3) rows."""
    return [geometry.Point(x=x, y=y, z=z) for x, y, z in rows.tolist()]


def quaternion(values: Floats) -> geometry.Quaternion:
    """A Quaternion."""
    x, y, z, w = values.tolist()
    return geometry.Quaternion(x=x, y=y, z=z, w=w)


def pose_message(a_from_b: Pose) -> geometry.Pose:
    """A Pose."""
    row = pose.to_row(a_from_b)
    return geometry.Pose(position=points(row[None, :3])[0], orientation=quaternion(row[3:]))


def transform(stamp: float, parent: str, child: str, parent_from_child: Pose) -> geometry.TransformStamped:
    """One link of TF."""
    row = pose.to_row(parent_from_child)
    link = geometry.Transform(translation=vector(row[:3]), rotation=quaternion(row[3:]))
    return geometry.TransformStamped(header=header(stamp, parent), child_frame_id=child, transform=link)
