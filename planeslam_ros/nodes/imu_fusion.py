"""The inertial stage's node: the IMU and the wheels in, batches of conditioned motion out."""

import math
import time
from dataclasses import replace
from itertools import compress

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, PointCloud2
from std_msgs.msg import Bool, Float64

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.inertial.history import MAX_IMU_GAP_SECONDS
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.nodes.base import cdr, raw
from planeslam_ros.nodes.base.base_frame import follow_base_frame
from planeslam_ros.nodes.base.inputs import Input, latched
from planeslam_ros.nodes.base.shell import Housing, Shell
from planeslam_ros.nodes.base.transforms import Transforms
from planeslam_ros.nodes.outputs.odom_link import SENDS_ODOM
from planeslam_ros.nodes.transport.motion import AWAITED, BATCHES, newest_stamp, write_motion
from planeslam_ros.sensors.measurements import ImuSample, WheelSample
from planeslam_ros.sensors.messages import check_pose, imu_sample

SAMPLE_QUEUE = 400  # two seconds of a fast IMU
BATCH_SECONDS = 0.009  # of samples in a message, while they are streamed
MAX_UNASKED_SECONDS = 0.3  # after odometry last awaited motion, until it is streamed again: over a period of any lidar


class ImuFusionNode(Shell):
    """The wheels come from wheel/odom; without that, and if the base sends odom to base itself, from TF.

    Waking for each sample would cost more than tracking does. So while odometry says at each frame up to which stamp
    it awaits motion, the samples stay in DDS until then. Otherwise, and for any other listener, they are streamed.
    """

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

    def __init__(self, name: str, housing: Housing) -> None:
        super().__init__(name, housing)
        self.configure()
        self._batches = self.create_publisher(PointCloud2, BATCHES, SAMPLE_QUEUE)
        self._fused = self.create_publisher(Imu, "planeslam/imu", 10)
        self._batched_at = self._transform_at = self._asked_at = -math.inf
        self._awaited: float | None = None
        self._is_streaming = True
        self._follows_tf = False
        self._is_draining = False
        wheels = self.settings.wheels.enabled
        self._transforms = Transforms(self)
        follow_base_frame(self)
        if wheels and self.options.publish_tf:
            self.listen([Bool], SENDS_ODOM, self._hear_who_sends_odom, latched())
        elif wheels:
            self._follow_tf(True)
        self._imu = self.listen([Imu], "imu/data", self._take_imu, SAMPLE_QUEUE, raw=True)
        self._wheels = self.listen([Odometry], "wheel/odom", self._take_wheels, SAMPLE_QUEUE, raw=True)
        self.listen([Float64], AWAITED, self._hear_awaited, 1, raw=True)
        self._park()

    @property
    def _calibrates(self) -> bool:
        """Whether samples without a transform go to odometry. It may only be late, so it is given some time."""
        return self.settings.calibrates and self._transforms.has_waited

    def configure(self) -> None:
        self._conditioner = Conditioner(self.settings, self.notices)
        self._mounts: dict[str, Pose | None] = {}

    def tick(self) -> None:
        self._mounts.clear()  # they are looked up again, but not at every sample
        has_listeners = self._fused.get_subscription_count() or self._batches.get_subscription_count() > 1
        self._is_streaming = has_listeners or time.monotonic() - self._asked_at > MAX_UNASKED_SECONDS
        self._drain()
        self._send()
        self._park()
        self.diagnostics.values["stray samples"] = self._conditioner.dropped
        self.diagnostics.values["heard"] = bool(self._batches.get_subscription_count())
        if self.settings.imu.enabled:
            self.expect(self._imu)
        if math.isfinite(self._transform_at):
            self.diagnostics.clear_warning(self._wheels.name)
        elif self.settings.wheels.enabled:
            self.expect(self._wheels)

    def finish(self) -> None:
        self._drain()
        self._send()

    def _sources(self) -> list[Input]:
        used = self.settings.imu.enabled, self.settings.wheels.enabled, self._follows_tf
        return list(compress((self._imu, self._wheels, self._transforms.moving), used))

    def _park(self) -> None:
        awake = self._sources() if self._is_streaming or self._awaited is not None else []
        for source in (self._imu, self._wheels, self._transforms.moving):
            source.parked = source not in awake

    def _drain(self) -> None:
        self._is_draining = True
        for source in self._sources():
            source.drain()
        self._is_draining = False

    def _hear_awaited(self, stamps: list[bytes]) -> None:
        self._asked_at = time.monotonic()
        (self._awaited,) = cdr.Reader(stamps[-1]).floats(1)
        self._drain()
        self._send_if_due()
        self._park()

    def _take_imu(self, samples: list[bytes]) -> None:
        self.each("imu/data", self._add_imu)(samples)
        self._send_if_due()

    def _add_imu(self, serialised: bytes) -> None:
        stamp, frame, numbers = raw.read_imu(serialised)
        if self._mounts.get(frame) is None:
            self._mounts[frame] = self._transforms.mount("imu", frame, 0.0)
        if (mount := self._mounts[frame]) is not None:
            self._conditioner.add(imu_sample(stamp, numbers, mount))
        elif self._calibrates:
            self._conditioner.add(replace(imu_sample(stamp, numbers, np.eye(4)), placed=False))

    def _take_wheels(self, samples: list[bytes]) -> None:
        self.each("wheel/odom", self._add_wheels)(samples)
        self._send_if_due()

    def _add_wheels(self, serialised: bytes) -> None:
        base = self.settings.frames.base
        stamp, _, child, row = raw.read_odometry(serialised)
        child = child or base
        odom_from_child = pose.from_row(np.array(check_pose(row)))
        if (child_from_base := self._transforms.lookup(child, base)) is None:
            self.diagnostics.set_warning(
                "the wheels' frame", f"no transform from {child} to {base}; publish it or set frames.base"
            )
            self._transforms.catch_up()
            if self._calibrates:
                self._conditioner.add(WheelSample(stamp, odom_from_child, placed=False))
            return
        self.diagnostics.clear_warning("the wheels' frame")
        self._conditioner.add(WheelSample(stamp, odom_from_child.dot(child_from_base)))

    def _hear_who_sends_odom(self, answers: list[Bool]) -> None:
        """Our own odometry on TF must never be taken for the wheels."""
        self._follow_tf(not answers[-1].data)
        self._park()

    def _follow_tf(self, follows: bool) -> None:
        self._follows_tf = follows
        self._transforms.watch(self._take_transform if follows else None)

    def _take_transform(self) -> None:
        frames = self.settings.frames
        found = None if self._wheels.count else self._transforms.at(frames.odom, frames.base)
        if found is not None and found[0] != self._transform_at:
            self._transform_at = found[0]
            self._conditioner.add(WheelSample(*found))
            self._send_if_due()

    def _send_if_due(self) -> None:
        if self._is_draining:
            return
        stamps = self._conditioner.newest_stamps
        if self._awaited is not None and _have_reached(stamps, self._awaited):
            if self._send():
                self._awaited = None
                self._park()
        elif self._is_streaming and stamps and not 0 <= max(stamps) - self._batched_at < BATCH_SECONDS:
            self._batched_at = max(stamps)
            self._send()

    def _send(self) -> bool:
        """Returns whether there was anything to send."""
        motion = self._conditioner.take()
        if not (len(motion.imu) or len(motion.wheels)):
            return False
        self._batches.publish(write_motion(motion, self.settings.frames.base))
        self.diagnostics.sent(newest_stamp(motion))
        if len(motion.imu) and "imu" not in motion.unplaced and self._fused.get_subscription_count():
            self._send_fused(motion)
        return True

    def _send_fused(self, motion: Motion) -> None:
        rotation = self._conditioner.orientation
        newest = motion.imu[-1]
        orientation = None if rotation is None else pose.quaternion_from_rotation(rotation)
        sample = ImuSample(float(newest[0]), newest[1:4], newest[4:], orientation)
        self._fused.publish(raw.write_imu(sample, self.settings.frames.base))


def _have_reached(stamps: list[float], awaited: float) -> bool:
    """Whether each aid has come this far, but for one that has long been silent."""
    return not any(awaited - MAX_IMU_GAP_SECONDS < stamp < awaited for stamp in stamps)
