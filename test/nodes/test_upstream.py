"""What the nodes rely on, of ROS's own packages where they are installed, and always of the fallback."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from rclpy.serialization import deserialize_message, serialize_message
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2

from planeslam_ros.geometry import pose
from planeslam_ros.nodes.base import fallback, messages, upstream
from planeslam_ros.nodes.transport import wire
from planeslam_ros.sensors.messages import pose_of, stamp_of


@pytest.fixture(params=["fallback", "ROS's own"])
def library(request):
    if request.param == "fallback":
        return fallback
    for name in ("tf2_ros", "message_filters", "sensor_msgs_py"):
        pytest.importorskip(name, reason=f"{name} comes with a ROS install, and not with PyPI's wheels")
    assert not any(getattr(upstream, name) is getattr(fallback, name) for name in upstream.__all__)
    return upstream


def test_transforms_chain_interpolate_and_do_not_extrapolate(library):
    buffer, mount = library.Buffer(), pose.planar(0.0, 1.0, 0.5)
    buffer.set_transform_static(messages.transform(0.0, "base", "laser", mount), "test")
    for stamp in (10.0, 12.0):
        buffer.set_transform(messages.transform(stamp, "odom", "base", pose.planar(stamp, 0.0, stamp / 10)), "test")
    found = buffer.lookup_transform_core("odom", "laser", Time(seconds=11))
    assert pose_of(found.transform) == pytest.approx(pose.planar(11.0, 0.0, 1.1) @ mount)
    assert stamp_of(buffer.lookup_transform_core("laser", "odom", Time())) == 12.0
    for frame, seconds in (("laser", 13), ("laser", 9), ("camera", 11)):
        with pytest.raises(library.TransformException):
            buffer.lookup_transform_core("odom", frame, Time(seconds=seconds))
    buffer.clear()
    assert pose_of(buffer.lookup_transform_core("base", "laser", Time()).transform) == pytest.approx(mount)
    with pytest.raises(library.TransformException):
        buffer.lookup_transform_core("odom", "base", Time())


def test_only_messages_of_one_stamp_are_joined(library):
    sources, joined = [library.SimpleFilter(), library.SimpleFilter()], []
    synchroniser = library.TimeSynchronizer(sources, 2)
    synchroniser.registerCallback(lambda *parts: joined.append([stamp_of(part) for part in parts]))
    for source, stamp in ((0, 1.0), (0, 2.0), (0, 3.0), (1, 1.0), (1, 3.0)):
        sources[source].signalMessage(PoseStamped(header=messages.header(stamp, "")))
    assert joined == [[3.0, 3.0]]
    assert [len(queue) for queue in synchroniser.queues] == [1, 1]


@pytest.mark.parametrize("count", [0, 5])
def test_a_table_is_written_and_read_as_the_library_has_a_cloud(library, count):
    rows, fields = np.arange(count * 12, dtype=np.float32), wire.POINTS.fields
    cloud = library.create_cloud(messages.header(1.0, "base"), fields, rows.view(library.dtype_from_fields(fields)))
    cloud.is_dense = False
    assert (cloud.height, cloud.width, cloud.point_step, cloud.row_step) == (1, count, 48, 48 * count)
    written = deserialize_message(wire.POINTS.write(1.0, "base", rows.reshape(count, 12)), PointCloud2)
    assert written == cloud
    assert np.array_equal(wire.POINTS.read(wire.RawPart.of(serialize_message(cloud)).body).ravel(), rows)
