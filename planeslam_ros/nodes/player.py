"""Publishes any recording that `planeslam run` reads, as drivers would, with /clock and static transforms."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu, LaserScan, PointCloud2

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.base import cdr, diagnostics, raw
from planeslam_ros.nodes.base.inputs import FRAME_QUEUE
from planeslam_ros.nodes.base.shell import Housing, Shell
from planeslam_ros.nodes.bringup.description import numbered
from planeslam_ros.nodes.bringup.pace import Cue, Pace, Timeline
from planeslam_ros.nodes.transport import sensor_messages
from planeslam_ros.nodes.transport.played_rig import PlayedRig
from planeslam_ros.nodes.transport.sensor_messages import encoded_depth, encoded_texture
from planeslam_ros.recordings import open_recording
from planeslam_ros.recordings.bags.recording import BagRecording
from planeslam_ros.sensors.measurements import DepthImage, ImuSample, Measurement, RangeMeasurement, Sweep, WheelSample
from planeslam_ros.sensors.pictures import QUEUE
from planeslam_ros.settings.declaration import names_in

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
CLOCK_STEP_SECONDS = 0.1  # at most between two messages on /clock, which otherwise go with the frames
MAX_SLEEP_SECONDS = 0.1  # for which Ctrl-C may go unnoticed; a plain sleep costs less than a wait that hears it
MAX_READ_AHEAD = 200  # measurements, should no frame come
LINGER_SECONDS = 0.5  # for the last frames to be tracked


class PlayerNode(Shell):
    """It plays on a thread of its own, and the process ends with the recording."""

    FIXED = ("input.", "frames.base", "depth.intrinsics", "depth.scale", "recording", "speed", "wait_for")

    def __init__(self, name: str, housing: Housing) -> None:
        super().__init__(name, housing)
        if not self.options.recording:
            raise PlaneslamError("there is nothing to play; set the parameter recording")
        self._recording = open_recording(Path(self.options.recording).expanduser(), self.settings, self.notices)
        for line in self._recording.notes:
            self.get_logger().info(line)
        sensors = (*self._recording.sensors, *("colour" for _ in names_in(self.settings.input.colour_topic)))
        self._outputs = {
            (topic, number): self.create_publisher(kind, numbered(topic, number), depth)
            for sensor in dict.fromkeys(sensors)
            for number in range(1, sensors.count(sensor) + 1)
            for topic, (kind, depth) in TOPICS[sensor].items()
        }
        for number in (number for number, is_given in enumerate(self._recording.textures, 1) if is_given):
            self._outputs["texture/image", number] = self.create_publisher(
                Image, numbered("texture/image", number), QUEUE
            )
        self._time = self.create_publisher(Clock, "/clock", 1)
        self._rig = PlayedRig(self, self._recording.labels if isinstance(self._recording, BagRecording) else {})
        self._peers = diagnostics.PeerDiagnostics(self)
        hear = self.each(diagnostics.TOPIC, self._peers.hear)
        self._reports = self.listen([DiagnosticArray], diagnostics.TOPIC, hear, 100)
        self._awaited = {name.strip() for name in self.options.wait_for.split(",")} - {""}
        self._playing = ThreadPoolExecutor(1, "playing").submit(self._play)
        self._playing.add_done_callback(lambda _: self.stop.set())

    def tick(self) -> None:
        self.diagnostics.dropped = self._recording.dropped
        self._awaited = {name for name in self._awaited if not self._peers.ready(name)}
        self._reports.parked = not self._awaited
        self.diagnostics.values["waiting for"] = ", ".join(sorted(self._awaited))

    def finish(self) -> None:
        with self._recording:
            self._playing.result()
        self.tick()

    def _play(self) -> None:
        self._await_listeners()
        pace = Pace(self.options.speed)
        for cue in self._read_ahead():
            if (delay := pace.delay(cue.position, time.monotonic())) > MAX_SLEEP_SECONDS:
                self.stop.wait(delay)
            elif delay:
                time.sleep(delay)
            if self.stop.is_set():
                return
            if cue.is_frame:
                self.diagnostics.sent(cue.stamp)
            for publisher, message in cue.messages:
                publisher.publish(message)
        self.stop.wait(LINGER_SECONDS)

    def _read_ahead(self) -> Iterator[Cue]:
        """All up to the next frame is read at once, which costs a fraction of reading a sample at each wake."""
        cues: list[Cue] = []
        for cue in self._cues():
            cues.append(cue)
            if cue.is_frame or len(cues) >= MAX_READ_AHEAD:
                yield from cues
                cues = []
        yield from cues

    def _cues(self) -> Iterator[Cue]:
        """/clock keeps the time of the sensor that gave the first frame."""
        timeline = Timeline()
        timekeeper = None
        told = -math.inf
        for measurement in self._recording.measurements():
            source, stamp, number = self._rig.identify(measurement)
            position, is_frame = timeline.place(source, stamp), isinstance(measurement, RangeMeasurement)
            outgoing = [(self._outputs[topic, number], each) for topic, each in self._messages(measurement).items()]
            if is_frame:
                timekeeper = timekeeper or source
            step = 0.0 if is_frame else CLOCK_STEP_SECONDS
            if timekeeper is not None and abs(timeline.time_by(timekeeper) - told) > step:
                told = timeline.time_by(timekeeper)
                outgoing.insert(0, (self._time, cdr.Writer().stamp(told).done()))
            yield Cue(position, stamp, is_frame, outgoing)

    def _await_listeners(self) -> None:
        while self._awaited and not self.stop.wait(POLL_SECONDS):
            pass
        deadline = time.monotonic() + DISCOVERY_SECONDS
        while not self.stop.wait(POLL_SECONDS) and time.monotonic() < deadline:
            if all(publisher.get_subscription_count() for publisher in self._outputs.values()):
                return

    def _messages(self, measurement: Measurement) -> dict[str, Any]:
        """By topic, some of them serialised; what a frame depends on comes before it."""
        if isinstance(measurement, WheelSample):
            child = self.settings.frames.base if measurement.placed else "wheel_base"
            return {"wheel/odom": sensor_messages.wheels(measurement, "wheel_odom", child)}
        frame = self._rig.frame(measurement)
        if isinstance(measurement, DepthImage):
            outgoing = {}
            if measurement.colour is not None:
                outgoing["colour/image"] = raw.write_image(measurement.stamp, frame, measurement.colour, "rgb8")
            if (picture := measurement.picture) is not None:
                outgoing["texture/image"] = raw.write_image(picture.stamp, frame, *encoded_texture(picture))
            outgoing["depth/camera_info"] = sensor_messages.write_camera_info(measurement, frame)
            return outgoing | {"depth/image": raw.write_image(measurement.stamp, frame, *encoded_depth(measurement))}
        if isinstance(measurement, Sweep):
            return {"points": sensor_messages.cloud(measurement, frame)}
        if isinstance(measurement, ImuSample):
            return {"imu/data": raw.write_imu(measurement, frame)}
        return {"scan": sensor_messages.scan(measurement, frame)}
