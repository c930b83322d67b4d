"""The odometry stage's node: observations and motion in; the pose, its free directions and keyframes out."""

import math
import secrets
import time
from typing import Any

from nav_msgs import msg as navigation
from rclpy.callback_groups import ReentrantCallbackGroup
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Bool, Float64, Float64MultiArray
from std_srvs.srv import SetBool, Trigger
from visualization_msgs.msg import MarkerArray

from planeslam_ros import warmup
from planeslam_ros.calibration.stage import CalibratingOdometry
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.mapping.coverage import without_points
from planeslam_ros.nodes.base import cdr, messages, raw
from planeslam_ros.nodes.base.base_frame import BaseFrameChoice
from planeslam_ros.nodes.base.inputs import FRAME_QUEUE, latched
from planeslam_ros.nodes.base.shell import Housing, Shell
from planeslam_ros.nodes.outputs import markers
from planeslam_ros.nodes.outputs.odom_link import OdomLink
from planeslam_ros.nodes.transport import handover, wire
from planeslam_ros.nodes.transport.joining import Joiner, check_twins
from planeslam_ros.nodes.transport.motion import AWAITED, BATCHES, read_motion
from planeslam_ros.odometry import record
from planeslam_ros.odometry.outputs import Estimate, Keyframe
from planeslam_ros.sensors.messages import pose_of
from planeslam_ros.settings import RANGE_SECTIONS
from planeslam_ros.settings.declaration import names_in

MOTION_QUEUE = 400  # batches: four seconds
MAX_WAITING_KEYFRAMES = 20  # about ten metres of travel; a loop closure holds up fewer
SESSION_BITS = 62  # of a first session's random name, which leaves a record's 64 bits room to count on
DISCOVERY_SECONDS = 2.0  # in which DDS finds graph_optimizer, if it runs
ANSWER_SECONDS = 3.0  # in which it then sends the last pose, even on a busy computer
POLL_SECONDS = 0.02  # between looks for that answer: under a frame period
LAST_RECEIPT_SECONDS = 4.0  # without a receipt after which a node that is ending gives up; launch allows five


class OdometryNode(Shell):
    """Once it tracks it never waits for graph_optimizer, which may be slow, elsewhere or absent."""

    FIXED = (
        "method",
        "frames.",
        "imu.",
        "wheels.",
        "calibration.",
        "odometry.",
        "publish_tf",
        "further_sensors",
        "lidar.timing",
        "laser.timing",
    )

    def __init__(self, name: str, housing: Housing) -> None:
        super().__init__(name, housing)
        self._link = OdomLink(self)
        self._base_choice = BaseFrameChoice(self, self._link.transforms)
        self._poses = self.create_publisher(navigation.Odometry, "planeslam/odom", FRAME_QUEUE)
        self._arrows = self.create_publisher(MarkerArray, "planeslam/degeneracy", 1)
        self._filter_poses = self.create_publisher(Float64MultiArray, wire.FILTER_POSE, FRAME_QUEUE)
        self._guess_needs = self.create_publisher(Bool, wire.NEEDS_GUESS, latched())
        self._needs_guess: bool | None = None
        self._outbox = handover.Outbox(self)
        self._last_pose = self.listen(
            [navigation.Odometry], "planeslam/odom_last", self._take_last_pose, latched(), parked=True
        )
        self._started_at = time.monotonic()
        warmup.warm("odometry")
        if self.settings.uses_texture():
            warmup.warm("texture")
        self._stage = CalibratingOdometry(self.settings, self.notices, secrets.randbits(SESSION_BITS), expects_imu=True)
        self._paused = False
        self._given_stamp = math.nan
        self._tracked_stamp = math.nan
        self._dropped_by_stage = 0
        self._motion = self.listen([PointCloud2], BATCHES, self._take_motion, MOTION_QUEUE, parked=True, raw=True)
        self._awaited = self.create_publisher(Float64, AWAITED, 1)
        senders = (*RANGE_SECTIONS, *names_in(self.options.further_sensors))
        self._joiners = [Joiner(self, sender, self._add) for sender in senders]
        self.create_service(Trigger, "planeslam/reset", self._reset)
        self.create_service(SetBool, "planeslam/pause", self._pause)
        self.create_service(Trigger, handover.FLUSH, self._flush, callback_group=ReentrantCallbackGroup())

    def tick(self) -> None:
        self._outbox.resend()
        for joiner in self._joiners:
            joiner.drain()
        self._base_choice.tick(tracking=not math.isnan(self._given_stamp))
        self._link.tick()
        check_twins(self._joiners, self.notices)
        self.diagnostics.values["heard"] = self._link.ready
        self.diagnostics.values["paused"] = self._paused
        self._report_keyframes()
        self._report_calibration()
        if not all(joiner.silent for joiner in self._joiners):
            self.diagnostics.clear_warning("observations")
        elif self.time_passes:
            self.diagnostics.set_warning(
                "observations", "no observations come; start a front end, or see what it lacks"
            )

    def finish(self) -> None:
        for joiner in self._joiners:
            joiner.drain()
        self._close_stretch()
        self.diagnostics.publish()
        outbox = self._outbox
        stored = -1
        while outbox.heard and stored < outbox.stored < outbox.queued:
            stored = outbox.stored
            self.spin_until(lambda: outbox.stored > stored, LAST_RECEIPT_SECONDS)  # noqa: B023 (it is called at once)

    def _report_calibration(self) -> None:
        needs = [f"{name}: {motion}" for name, motion in self._stage.suspects.items()]
        self.diagnostics.values["calibration"] = "; ".join(needs) or "nothing to do"

    def _report_keyframes(self) -> None:
        waiting = self._outbox.queued - self._outbox.stored
        self.diagnostics.values |= {"keyframes": self._outbox.queued, "keyframes waiting": waiting}
        if waiting >= MAX_WAITING_KEYFRAMES:
            text = f"{waiting} keyframes wait for graph_optimizer; is it running?"
            self.diagnostics.set_warning("graph_optimizer", text)
        elif not waiting:
            self.diagnostics.clear_warning("graph_optimizer")

    def _take_last_pose(self, earlier: list[navigation.Odometry]) -> None:
        if earlier[-1].child_frame_id:
            self._stage.odometry.odom.odom_from_base = pose_of(earlier[-1].pose.pose)

    def _await_last_pose(self) -> None:
        """Before the first pose, hear where an earlier process left off. Frames may get through DDS sooner."""
        deadline = time.monotonic() + ANSWER_SECONDS
        self._last_pose.drain()
        while not self._last_pose.count and time.monotonic() < deadline:
            discovered = time.monotonic() > self._started_at + DISCOVERY_SECONDS
            if discovered and not self.count_publishers(self._last_pose.name):
                return
            time.sleep(POLL_SECONDS)
            self._last_pose.drain()

    def _take_motion(self, batches: list[bytes]) -> None:
        self.each(BATCHES, lambda batch: self._send(self._stage.add_motion(read_motion(batch))))(batches)
        self._await_motion()

    def _add(self, observation: Observation) -> None:
        if math.isnan(self._given_stamp):
            self._await_last_pose()
        self._motion.drain()
        self._given_stamp = observation.stamp
        estimates = self._stage.add(observation)
        self.diagnostics.dropped += self._stage.odometry.dropped - self._dropped_by_stage
        self._dropped_by_stage = self._stage.odometry.dropped
        self._send(estimates)
        self._await_motion()

    def _await_motion(self) -> None:
        """Motion is worth waking for, and asking for, only while a frame waits for it."""
        stamp = self._stage.odometry.awaited_stamp
        self._motion.parked = stamp is None
        if stamp is not None:
            self._awaited.publish(cdr.Writer().floats([stamp]).done())

    def _send(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            if estimate.stamp != self._tracked_stamp:  # a session's closing keyframe rides on a repeat
                self._tracked_stamp = estimate.stamp
                self._publish(estimate)
            if estimate.keyframe is not None:
                self._hand_over(estimate.keyframe)
        if self._needs_guess != self._stage.needs_guess:
            self._needs_guess = self._stage.needs_guess
            self._guess_needs.publish(Bool(data=self._needs_guess))

    def _publish(self, estimate: Estimate) -> None:
        base = self.settings.frames.base
        free = estimate.degeneracy
        place, twist = (estimate.odom_from_base, estimate.covariance), (estimate.twist, estimate.twist_covariance)
        self._poses.publish(raw.write_odometry(estimate.stamp, (self._link.frame, base), place, twist))
        self._filter_poses.publish(wire.filter_pose_message(estimate.filter_pose, self._link.frame))
        self._link.send(estimate.stamp, estimate.odom_from_base)
        if self._arrows.get_subscription_count():
            self._arrows.publish(markers.free_directions(messages.header(estimate.stamp, base), free))
        self.diagnostics.sent(estimate.stamp)
        self.diagnostics.values |= {
            "aid": estimate.aid or "constant velocity",
            "filled by": estimate.filled_by or "nothing",
            "free translations": len(free.translations),
            "free rotations": len(free.rotations),
            "weakest axis": "{:.2f} {:.2f} {:.2f}".format(*free.weakest_axis.tolist()),
        }

    def _hand_over(self, keyframe: Keyframe) -> None:
        self._outbox.put(record.encode(without_points(keyframe) if self._paused else keyframe))

    def _close_stretch(self) -> None:
        """Send a keyframe for all frames so far."""
        self._motion.drain()
        self._send(self._stage.drain())
        if (keyframe := self._stage.odometry.flush()) is not None:
            self._hand_over(keyframe)

    async def _flush(self, _: Any, response: Trigger.Response) -> Trigger.Response:
        self._close_stretch()
        self.diagnostics.publish()
        last = self._outbox.queued
        await self.until(lambda: self._outbox.stored >= last)
        response.success = True
        response.message = "every frame so far is stored"
        return response

    def _reset(self, _: Any, response: Trigger.Response) -> Trigger.Response:
        self._close_stretch()
        self._stage.odometry.reset()
        self._outbox.put(handover.NEW_MAP)
        response.success = True
        response.message = "a new map begins; the last is saved in a folder of output_dir"
        return response

    def _pause(self, request: SetBool.Request, response: SetBool.Response) -> SetBool.Response:
        self._paused = request.data
        response.success = True
        response.message = "tracking goes on, and nothing is added to the map" if request.data else "mapping goes on"
        return response
