"""The back end's node: keyframes in; the pose in `map`, the maps and the saved results out."""

import threading
from concurrent.futures import Future
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.callback_groups import ReentrantCallbackGroup
from std_msgs.msg import UInt8MultiArray, UInt32
from std_srvs.srv import Trigger

from planeslam_ros import warmup
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.nodes import handover, health
from planeslam_ros.nodes.backend import Backend
from planeslam_ros.nodes.description import results_folder
from planeslam_ros.nodes.map_pose import MapPose
from planeslam_ros.nodes.map_topics import MapTopics
from planeslam_ros.nodes.shell import Shell
from planeslam_ros.sensors.messages import frame_of, pose_of

FLUSH_PATIENCE = 3.0  # s without a new keyframe after which a save goes ahead without odometry's last frames


class GraphOptimizerNode(Shell):
    """It declares every setting, since it writes them into config.yaml."""

    FIXED = (
        *("method", "frames.", "depth.", "lidar.", "laser.", "imu.", "wheels.", "odometry.", "loops."),
        *("publish_tf", "tf_tolerance", "output_dir", "resume", "map_file", "localize"),
    )
    LIVE = ("map.",)

    def __init__(self, name: str, stop: threading.Event) -> None:
        super().__init__(name, stop)
        warmup.warm("mapping")
        self._backend = Backend(self.settings, self.options, results_folder(self.options.output_dir), self.notices)
        self.get_logger().info(f"the map is kept in {self._backend.folder}")
        self._pose, self._maps = MapPose(self, self._backend), MapTopics(self, self._backend)
        self._siblings = health.Siblings(self)
        self._receipts = self.create_publisher(UInt32, handover.RECEIPTS, 10)
        self._taken = self._stored = -1
        self._reports = self.listen([DiagnosticArray], health.TOPIC, self.each(health.TOPIC, self._siblings.hear), 100)
        self.listen([UInt8MultiArray], handover.RECORDS, self.each(handover.RECORDS, self._take_record), 2)
        self.listen([PoseWithCovarianceStamped], "initialpose", self._take_hint, 1)
        meanwhile = ReentrantCallbackGroup()
        self._flush = self.create_client(Trigger, handover.FLUSH, callback_group=meanwhile)
        self.create_service(Trigger, "planeslam/save_map", self._save_map, callback_group=meanwhile)

    def configure(self) -> None:
        self._backend.configure(self.settings)

    def tick(self) -> None:
        state = self._backend.state
        self._pose.tick()
        self._maps.tick(self._pose.position)
        self.health.values |= {
            "keyframes": len(state.snapshot.keyframes),
            "loop closures": state.snapshot.loop_closures,
            "localised": state.map_from_odom is not None,
        }
        if state.map_from_odom is None and state.snapshot.keyframes:
            self.health.lacks("a place in the map", "not localised; move the robot on, or publish an initialpose")
        else:
            self.health.has("a place in the map")

    def finish(self) -> None:
        saving = self.executor.create_task(self._save_map(None, Trigger.Response()))
        self.spin_until(saving.done)
        self._backend.close()
        if not saving.result().success and self._backend.has_frames:
            raise PlaneslamError(saving.result().message)

    def _take_record(self, message: UInt8MultiArray) -> None:
        number = handover.number_of(message)
        if number == self._stored:
            self._receipts.publish(UInt32(data=number))
        elif number != self._taken:
            self._taken = number
            self._backend.mapping.submit(self._map, number, message.data.tobytes(), self._siblings.report())

    def _map(self, number: int, record: bytes, tracking: dict[str, Any]) -> None:
        """A record that fails is acknowledged too: sent again it would fail again, and hold up all the others."""
        with self.surviving(handover.RECORDS):
            if record == handover.NEW_MAP:
                self._backend.start_anew(tracking)
            else:
                self._backend.add(record)
        self._stored = number
        self._receipts.publish(UInt32(data=number))

    def _take_hint(self, hints: list[PoseWithCovarianceStamped]) -> None:
        if frame_of(hints[-1]) not in ("", self.settings.frames.map):
            raise PlaneslamError(f"the pose is in {frame_of(hints[-1])}; give it in {self.settings.frames.map}")
        odom_from_base = np.eye(4) if self._pose.odom_from_base is None else self._pose.odom_from_base
        map_from_odom = pose_of(hints[-1].pose.pose) @ pose.inverse(odom_from_base)
        self._backend.mapping.submit(self.surviving("initialpose")(self._backend.hint), map_from_odom)

    async def _save_map(self, _: Any, response: Trigger.Response) -> Trigger.Response:
        await self._gather_last_frames()
        self._reports.drain()
        try:
            writing = await self._result(self._backend.mapping.submit(self._backend.save, self._siblings.report()))
            await self._result(writing)
        except Exception as error:  # whatever it was, the caller is waiting for an answer
            response.message = str(error) if isinstance(error, PlaneslamError | OSError) else repr(error)
            self.get_logger().warning(f"not saved: {response.message}")
        else:
            response.success, response.message = True, str(self._backend.folder)
            self.get_logger().info(f"saved in {response.message}")
        return response

    async def _gather_last_frames(self) -> None:
        """Ask odometry for a closing keyframe, and wait for as long as keyframes keep coming."""
        if not self._flush.service_is_ready():
            return
        flushed, seen = self._flush.call_async(Trigger.Request()), None

        def over() -> bool:
            return flushed.done() or not self._flush.service_is_ready()

        while not over() and (seen != self._taken or self._taken != self._stored):
            seen = self._taken
            await self.until(over, FLUSH_PATIENCE)
        flushed.cancel()

    async def _result(self, work: "Future[Any]") -> Any:
        await self.until(work.done)
        return work.result()
