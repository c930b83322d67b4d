"""What the drivers' stand-ins share. Each is a ROS node that takes its real driver's command line."""

import array

import numpy as np
import rclpy
from rclpy.qos import QoSProfile
from sensor_msgs.msg import PointCloud2, PointField
from tf2_msgs.msg import TFMessage

from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.sensors.mounts import mount_from_setting, setting_from_mount

ORIGIN = (0.0,) * 6
OPTICAL = (0.0, 0.0, 0.0, -np.pi / 2, 0.0, -np.pi / 2)
_DATATYPES = {"u1": PointField.UINT8, "u2": PointField.UINT16, "u4": PointField.UINT32}
_DATATYPES |= {"f4": PointField.FLOAT32, "f8": PointField.FLOAT64}


class StandIn:
    """`NAME` and `DEFAULTS` are the driver's own. A parameter of a wrong type stops it, as in rclcpp.

    Attributes:
        ignored: the parameters that it was given and that the driver does not have.
        inputs: the publishers that planeslam must subscribe to, one of each group.
    """

    NAME = ""
    NAMESPACE = ""
    DEFAULTS = ()

    def __init__(self, bench, line):
        self.bench, self.inputs, self._links, self.static = bench, [], [], None
        self.node = rclpy.create_node(
            self.NAME,
            namespace=self.NAMESPACE,
            context=bench.node.context,
            cli_args=list(line),
            enable_rosout=False,
            start_parameter_services=False,
            automatically_declare_parameters_from_overrides=True,
        )
        bench.callback(self.node.destroy_node)
        given = {name: each.value for name, each in self.node.get_parameters_by_prefix("").items()}
        defaults = dict(self.DEFAULTS)
        for name in given.keys() & defaults.keys():
            assert type(given[name]) is type(defaults[name]), f"{self.NAME} refuses {name}: {given[name]!r}"
        self.ignored = given.keys() - defaults.keys() - {"use_sim_time", "start_type_description_service"}
        self.parameters = defaults | given
        self.open(line)

    def open(self, line):
        """Make the publishers."""

    def sensors(self, body):
        """The simulated sensors of the device whose body is at this place on the base, each with what sends it."""
        return []

    def advertise(self, kind, topic, qos, needed=True):
        publisher = self.node.create_publisher(kind, topic, QoSProfile(depth=qos) if isinstance(qos, int) else qos)
        self.inputs += [[publisher]] if needed else []
        return publisher

    def tie(self, parent, child, place):
        """As tf2's StaticTransformBroadcaster, which sends all its links again with each new one."""
        self.static = self.static or self.node.create_publisher(TFMessage, "/tf_static", latched())
        self._links.append(messages.transform(0.0, parent, child, mount_from_setting(place)))
        self.send_links()

    def send_links(self):
        self.static.publish(TFMessage(transforms=self._links))


class StaticTransformPublisher(StandIn):
    """tf2_ros's, with the flags that Humble and Jazzy share."""

    NAME = "static_transform_publisher"

    def open(self, line):
        words = line[: line.index("--ros-args")]
        flags = dict(zip(words[::2], words[1::2], strict=True))
        place = [float(flags.pop(f"--{axis}", 0)) for axis in ("x", "y", "z", "roll", "pitch", "yaw")]
        self.tie(flags.pop("--frame-id"), flags.pop("--child-frame-id"), place)
        assert not flags


def moved(place, offset):
    """`place` and then `offset`, each x, y, z, roll, pitch and yaw."""
    return setting_from_mount(mount_from_setting(place) @ mount_from_setting(offset))


def cloud(stamp, frame, step, points, dense=False, **columns):
    """A PointCloud2 of (H, W, 3) points. Each further column is its type, its offset and its values."""
    columns = {axis: ("f4", 4 * k, points[..., k]) for k, axis in enumerate("xyz")} | columns
    kinds, offsets, _ = zip(*columns.values(), strict=True)
    layout = np.dtype({"names": list(columns), "formats": kinds, "offsets": offsets, "itemsize": step})
    table = np.zeros(points.shape[:2], layout)
    for name, (_, _, values) in columns.items():
        table[name] = values
    height, width = table.shape
    return PointCloud2(
        header=messages.header(stamp, frame),
        height=height,
        width=width,
        fields=[PointField(name=n, offset=at, datatype=_DATATYPES[k], count=1) for n, (k, at, _) in columns.items()],
        point_step=step,
        row_step=step * width,
        data=array.array("B", table.tobytes()),
        is_dense=dense,
    )
