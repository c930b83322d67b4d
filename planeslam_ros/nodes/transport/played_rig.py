"""The frames and transforms of a recording's sensors, as the player tells them."""

from collections.abc import Mapping, Sequence

import numpy as np
from tf2_msgs.msg import TFMessage

from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.base.transforms import Broadcaster, link
from planeslam_ros.sensors.joints import KNOT_SECONDS
from planeslam_ros.sensors.measurements import SENSOR_OF, ImuSample, Measurement, RangeMeasurement, WheelSample

FIRST_FRAMES = {"depth": "depth_optical_frame", "lidar": "lidar", "laser": "laser", "imu": "imu_link"}
JUMP_BACK_SECONDS = 1.0  # by which a stamp falls when the recording's clock has been set back


class PlayedRig:
    """Names each sensor's frame, and sends its mount: on /tf_static, or on /tf once it has moved."""

    def __init__(self, node: Shell, labels: Mapping[str, Sequence[str]]) -> None:
        """`labels` lists, by their kind, the range sensors that have a topic each."""
        self._settings = node.settings
        self._labels = labels
        self._static = node.create_publisher(TFMessage, "/tf_static", latched())
        self._moving = Broadcaster(node)
        self._mounts: dict[str, Pose] = {}
        self._moved_until: dict[str, float] = {}

    def identify(self, measurement: Measurement) -> tuple[object, float, int]:
        """What tells its sensor from all others, its stamp with that sensor's time offset, and its topic's number."""
        if isinstance(measurement, ImuSample | WheelSample):
            return type(measurement), measurement.stamp, 1
        source = sensor, label = SENSOR_OF[type(measurement)], measurement.frame
        labels = self._labels.get(sensor, ())
        number = labels.index(label) + 1 if label in labels else 1
        return source, measurement.stamp + self._settings.of(*source).time_offset, number

    def frame(self, measurement: RangeMeasurement | ImuSample) -> str:
        """The sensor's frame, with its transform published. A first sensor at the base's origin is the base."""
        base, mount = self._settings.frames.base, measurement.base_from_sensor
        name = self._name(measurement)
        if not measurement.placed:
            return name
        if not isinstance(measurement, ImuSample) and (measurement.joint is not None or name in self._moved_until):
            self._send_path(name, measurement)
        elif name not in self._mounts and self._is_base(measurement):
            return base
        elif name not in self._mounts or mount.tolist() != self._mounts[name].tolist():
            self._mounts[name] = mount
            links = [messages.transform(0.0, base, child, place) for child, place in self._mounts.items()]
            self._static.publish(TFMessage(transforms=links))
        return name

    def _name(self, measurement: RangeMeasurement | ImuSample) -> str:
        if not isinstance(measurement, ImuSample) and measurement.frame:
            return measurement.frame.lstrip("/")
        name = FIRST_FRAMES[SENSOR_OF.get(type(measurement), "imu")]
        is_taken = any(name == label.lstrip("/") for labels in self._labels.values() for label in labels)
        return f"first_{name}" if is_taken else name

    @staticmethod
    def _is_base(measurement: RangeMeasurement | ImuSample) -> bool:
        is_labelled = not isinstance(measurement, ImuSample) and bool(measurement.frame)
        return not is_labelled and np.array_equal(measurement.base_from_sensor, np.eye(4))

    def _send_path(self, name: str, measurement: RangeMeasurement) -> None:
        """The part of the joint's path that is later than what was sent before."""
        stamp, joint = self.identify(measurement)[1], measurement.joint
        knots = [(0.0, measurement.base_from_sensor)] if joint is None else zip(joint.times, joint.mounts, strict=True)
        self._mounts.pop(name, None)
        until = self._moved_until.get(name, -np.inf)
        for time, mount in knots:
            if not -JUMP_BACK_SECONDS < stamp + time - until < KNOT_SECONDS / 2:
                until = self._moved_until[name] = stamp + float(time)
                self._moving.send(link(until, self._settings.frames.base, name, mount))
