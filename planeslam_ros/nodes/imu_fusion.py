"""The inertial stage's node: the IMU and the wheels in, batches of conditioned motion out."""

import math
import threading
from dataclasses import replace

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, PointCloud2
from std_msgs.msg import Bool

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.nodes.base.base_frame import follow_base_frame
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.base.transforms import Transforms
from planeslam_ros.nodes.outputs.odom_link import SENDS_ODOM
from planeslam_ros.nodes.transport import sensor_messages, wire
from planeslam_ros.sensors.measurements import ImuSample, WheelSample
from planeslam_ros.sensors.messages import decode_imu, decode_wheels, frame_of, stamp_of

SAMPLE_QUEUE = 400  # two seconds of a fast IMU
BATCH_SECONDS = 0.009  # of IMU samples in a message; a pose waits this long at most for the sample that covers it


class ImuFusionNode(Shell):
    """The wheels come from wheel/odom; without that, and if the base sends odom to base itself, from TF."""

    FIXED = (
        "method",
        "frames.base",
        "frames.odom",
        "imu.enabled",
        "wheels.enabled",
        "publish_tf",
        "calibration.",
        "wheels.time_offset",
        "wheels.scale",
        "wheels.turn_scale",
        "wheels.restarts",
    )
    LIVE = ("imu.mount", "imu.time_offset", "imu.gyro_unit", "imu.axes", "imu.negated")

    def __init__(self, name: str, stop: threading.Event) -> None:
        super().__init__(name, stop)
        self.configure()
        self._batches = self.create_publisher(PointCloud2, "planeslam/motion", SAMPLE_QUEUE)
        self._fused = self.create_publisher(Imu, "planeslam/imu", 10)
        self._batched_at = self._transform_at = -math.inf
        imu = self.settings.imu.enabled
        wheels = self.settings.wheels.enabled
        self._transforms = Transforms(self)
        follow_base_frame(self)
        if wheels and self.options.publish_tf:
            self.listen([Bool], SENDS_ODOM, self._hear_who_sends_odom, latched())
        elif wheels:
            self._transforms.watch(self._take_transform)
        self._imu = self.listen([Imu], "imu/data", self._take_imu, SAMPLE_QUEUE, parked=not imu)
        take_wheels = self.each("wheel/odom", self._take_wheels)
        self._wheels = self.listen([Odometry], "wheel/odom", take_wheels, SAMPLE_QUEUE, parked=not wheels)

    @property
    def _calibrates(self) -> bool:
        """Whether samples without a transform go to odometry. It may only be late, so it is given some time."""
        return self.settings.calibrates and self._transforms.has_waited

    def configure(self) -> None:
        self._conditioner = Conditioner(self.settings, self.notices)
        self._mounts: dict[str, Pose | None] = {}

    def tick(self) -> None:
        self._mounts.clear()  # they are looked up again, but not at every sample
        self._send()
        self.diagnostics.values["stray samples"] = self._conditioner.dropped
        self.diagnostics.values["heard"] = bool(self._batches.get_subscription_count())
        if self.settings.imu.enabled:
            self.expect(self._imu)
        if math.isfinite(self._transform_at):
            self.diagnostics.clear_warning(self._wheels.name)
        elif self.settings.wheels.enabled:
            self.expect(self._wheels)

    def finish(self) -> None:
        self._imu.drain()
        self._wheels.drain()
        self._send()

    def _take_imu(self, samples: list[Imu]) -> None:
        self.each("imu/data", self._add_imu)(samples)
        if not 0 <= stamp_of(samples[-1]) - self._batched_at < BATCH_SECONDS:
            self._batched_at = stamp_of(samples[-1])
            self._send()

    def _add_imu(self, message: Imu) -> None:
        if self._mounts.get(frame := frame_of(message)) is None:
            self._mounts[frame] = self._transforms.mount("imu", frame, 0.0)
        if (mount := self._mounts[frame]) is not None:
            self._conditioner.add(decode_imu(message, mount))
        elif self._calibrates:
            self._conditioner.add(replace(decode_imu(message, np.eye(4)), placed=False))

    def _take_wheels(self, message: Odometry) -> None:
        base = self.settings.frames.base
        child = message.child_frame_id or base
        if (child_from_base := self._transforms.lookup(child, base)) is None:
            self.diagnostics.set_warning(
                "the wheels' frame", f"no transform from {child} to {base}; publish it or set frames.base"
            )
            self._transforms.catch_up()
            if self._calibrates:
                self._conditioner.add(replace(decode_wheels(message, np.eye(4)), placed=False))
                self._send()
            return
        self.diagnostics.clear_warning("the wheels' frame")
        self._conditioner.add(decode_wheels(message, child_from_base))
        self._send()

    def _hear_who_sends_odom(self, answers: list[Bool]) -> None:
        """Our own odometry on TF must never be taken for the wheels."""
        self._transforms.watch(None if answers[-1].data else self._take_transform)

    def _take_transform(self) -> None:
        found = (
            None if self._wheels.count else self._transforms.at(self.settings.frames.odom, self.settings.frames.base)
        )
        if found is not None and found[0] != self._transform_at:
            self._transform_at = found[0]
            self._conditioner.add(WheelSample(*found))
            self._send()

    def _send(self) -> None:
        with self.diagnostics.working():
            motion = self._conditioner.take()
        if len(motion.imu) or len(motion.wheels):
            cloud = wire.motion_cloud(motion, self.settings.frames.base)
            self._batches.publish(cloud)
            self.diagnostics.sent(stamp_of(cloud))
        if len(motion.imu) and "imu" not in motion.unplaced and self._fused.get_subscription_count():
            self._send_fused(motion)

    def _send_fused(self, motion: Motion) -> None:
        rotation = self._conditioner.orientation
        newest = motion.imu[-1]
        orientation = None if rotation is None else pose.quaternion_from_rotation(rotation)
        sample = ImuSample(float(newest[0]), newest[1:4], newest[4:], orientation)
        self._fused.publish(sensor_messages.imu(sample, self.settings.frames.base))
