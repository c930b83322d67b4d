"""Publishes any recording that `planeslam run` reads, as drivers would, with /clock and static transforms."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu, LaserScan, PointCloud2
from tf2_msgs.msg import TFMessage

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base import diagnostics, messages
from planeslam_ros.nodes.base.inputs import FRAME_QUEUE, latched
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.bringup.pace import Pace
from planeslam_ros.nodes.transport import sensor_messages
from planeslam_ros.recordings import open_recording
from planeslam_ros.sensors.measurements import DepthImage, ImuSample, Measurement, RangeMeasurement, Scan, Sweep

TOPICS: dict[str, dict[str, tuple[type, int]]] = {
    "depth": {"depth/camera_info": (CameraInfo, 1), "depth/image": (Image, FRAME_QUEUE)},
    "colour": {"colour/image": (Image, 2)},
    "lidar": {"points": (PointCloud2, FRAME_QUEUE)},
    "laser": {"scan": (LaserScan, FRAME_QUEUE)},
    "imu": {"imu/data": (Imu, 400)},
    "wheels": {"wheel/odom": (Odometry, 400)},
}
DISCOVERY_SECONDS = 5.0  # for which a topic without a subscriber holds up the start
POLL_SECONDS = 0.1  # between looks at the listeners, too short to be noticed
CLOCK_STEP_SECONDS = 0.03  # s; each message on /clock wakes every node
LINGER_SECONDS = 0.5  # for the last frames to be tracked


class PlayerNode(Shell):
    """It plays on a thread of its own, and the process ends with the recording."""

    FIXED = ("input.", "frames.base", "depth.intrinsics", "depth.scale", "recording", "speed", "wait_for")

    def __init__(self, name: str, stop: threading.Event) -> None:
        super().__init__(name, stop)
        if not self.options.recording:
            raise PlaneslamError("there is nothing to play; set the parameter recording")
        self._recording = open_recording(Path(self.options.recording).expanduser(), self.settings, self.notices)
        for line in self._recording.notes:
            self.get_logger().info(line)
        sensors = (*self._recording.sensors, *(["colour"] if self.settings.input.colour_topic else []))
        self._outputs = {
            topic: self.create_publisher(kind, topic, depth)
            for sensor in sensors
            for topic, (kind, depth) in TOPICS[sensor].items()
        }
        self._time = self.create_publisher(Clock, "/clock", 1)
        self._static = self.create_publisher(TFMessage, "/tf_static", latched())
        self._mounts: dict[str, Pose] = {}
        self._peers = diagnostics.PeerDiagnostics(self)
        self.listen([DiagnosticArray], diagnostics.TOPIC, self.each(diagnostics.TOPIC, self._peers.hear), 100)
        self._awaited = {name.strip() for name in self.options.wait_for.split(",")} - {""}
        self._playing = ThreadPoolExecutor(1, "playing").submit(self._play)
        self._playing.add_done_callback(lambda _: stop.set())

    def tick(self) -> None:
        self.diagnostics.dropped = self._recording.dropped
        self._awaited = {name for name in self._awaited if not self._peers.ready(name)}
        self.diagnostics.values["waiting for"] = ", ".join(sorted(self._awaited))

    def finish(self) -> None:
        with self._recording:
            self._playing.result()
        self.tick()

    def _play(self) -> None:
        self._await_listeners()
        pace = Pace(self.options.speed)
        timekeeper = None
        told = -math.inf
        for measurement in self._recording.measurements():
            outgoing = self._messages(measurement)
            if self.stop.wait(pace.delay(type(measurement), measurement.stamp, time.monotonic())):
                return
            if isinstance(measurement, RangeMeasurement):
                timekeeper = timekeeper or type(measurement)
                self.diagnostics.sent(measurement.stamp)
            if timekeeper is not None and abs(pace.time_by(timekeeper) - told) >= CLOCK_STEP_SECONDS:
                told = pace.time_by(timekeeper)
                self._time.publish(Clock(clock=messages.time(told)))
            for topic, message in outgoing.items():
                self._outputs[topic].publish(message)
        self.stop.wait(LINGER_SECONDS)

    def _await_listeners(self) -> None:
        while self._awaited and not self.stop.wait(POLL_SECONDS):
            pass
        deadline = time.monotonic() + DISCOVERY_SECONDS
        while not self.stop.wait(POLL_SECONDS) and time.monotonic() < deadline:
            if all(publisher.get_subscription_count() for publisher in self._outputs.values()):
                return

    def _messages(self, measurement: Measurement) -> dict[str, Any]:
        """By topic; what a frame depends on comes before it."""
        if isinstance(measurement, DepthImage):
            frame = self._frame("depth_optical_frame", measurement)
            outgoing = {}
            if measurement.colour is not None:
                outgoing["colour/image"] = sensor_messages.picture(measurement.stamp, frame, measurement.colour, "rgb8")
            outgoing["depth/camera_info"] = sensor_messages.camera_info(measurement, frame)
            return outgoing | {"depth/image": sensor_messages.depth(measurement, frame)}
        if isinstance(measurement, Sweep):
            return {"points": sensor_messages.cloud(measurement, self._frame("lidar", measurement))}
        if isinstance(measurement, Scan):
            return {"scan": sensor_messages.scan(measurement, self._frame("laser", measurement))}
        if isinstance(measurement, ImuSample):
            return {"imu/data": sensor_messages.imu(measurement, self._frame("imu_link", measurement))}
        return {"wheel/odom": sensor_messages.wheels(measurement, "wheel_odom", self.settings.frames.base)}

    def _frame(self, name: str, measurement: RangeMeasurement | ImuSample) -> str:
        """The sensor's frame, with its transform published. A sensor that sits at the base's origin is the base."""
        base = self.settings.frames.base
        mount = measurement.base_from_sensor
        if name not in self._mounts and np.array_equal(mount, np.eye(4)):
            return base
        if not np.array_equal(mount, self._mounts.get(name, ())):
            self._mounts[name] = mount
            links = [messages.transform(0.0, base, child, place) for child, place in self._mounts.items()]
            self._static.publish(TFMessage(transforms=links))
        return name
