"""The back end's node: keyframes in; the pose in `map`, the maps and the saved results out."""

from concurrent.futures import Future
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from std_srvs.srv import Trigger

from planeslam_ros import warmup
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.mapping.hint import Hint
from planeslam_ros.nodes.base import diagnostics
from planeslam_ros.nodes.base.base_frame import follow_base_frame
from planeslam_ros.nodes.base.shell import Housing, Shell
from planeslam_ros.nodes.bringup.description import results_folder
from planeslam_ros.nodes.outputs.backend import Backend
from planeslam_ros.nodes.outputs.map_pose import MapPose
from planeslam_ros.nodes.outputs.map_services import MapServices
from planeslam_ros.nodes.outputs.map_topics import MapTopics
from planeslam_ros.nodes.transport import handover
from planeslam_ros.sensors.messages import frame_of, pose_of


class GraphOptimizerNode(Shell):
    """It declares every setting, since it writes them into config.yaml."""

    FIXED = (
        *("method", "frames.", "depth.", "lidar.", "laser.", "imu.", "wheels.", "odometry.", "loops."),
        *("publish_tf", "tf_tolerance", "output_dir", "resume", "map_file", "localize", "initial_pose"),
    )
    LIVE = ("map.",)

    def __init__(self, name: str, housing: Housing) -> None:
        super().__init__(name, housing)
        warmup.warm("mapping")
        folder = results_folder(self.options.output_dir)
        self._backend = Backend(self.settings, self.options, folder, self.notices, yields=not self.shares_process)
        self.get_logger().info(f"the map is kept in {self._backend.folder}")
        follow_base_frame(self)
        self._pose = MapPose(self, self._backend)
        self._maps = MapTopics(self, self._backend)
        self._peers = diagnostics.PeerDiagnostics(self)
        self._reports = self.listen(
            [DiagnosticArray], diagnostics.TOPIC, self.each(diagnostics.TOPIC, self._peers.hear), 100, parked=True
        )
        self.listen([PoseWithCovarianceStamped], "initialpose", self._take_hint, 1)
        self._inbox = handover.Inbox(self, self._store)
        self._map_services = MapServices(self, self._backend, self._inbox, self._maps, self._tracking_report)
        if self._backend.has_frames:
            self._inbox.ask_for_keyframe()

    def configure(self) -> None:
        self._backend.configure(self.settings)

    def tick(self) -> None:
        self._hear_peers()
        self._pose.tick()
        snapshot = self._backend.state.snapshot
        position = self._pose.position
        self._maps.tick(position)
        self.diagnostics.values |= {
            "keyframes": len(snapshot.keyframes),
            "loop closures": snapshot.loop_closures,
            "localised": position is not None,
        }
        if position is None and snapshot.keyframes:
            self.diagnostics.set_warning(
                "a place in the map", "not localised; move the robot on, or publish an initialpose"
            )
        else:
            self.diagnostics.clear_warning("a place in the map")

    def finish(self) -> None:
        saved = self.loop.run(self._map_services.save_map(None, Trigger.Response()))
        self._backend.close()
        if not saved.success and self._backend.has_frames:
            raise PlaneslamError(saved.message)

    def _hear_peers(self) -> None:
        self._reports.drain()
        self._backend.settings = self._peers.with_changes(self.settings)

    def _tracking_report(self) -> dict[str, Any]:
        self._hear_peers()
        report = self._peers.report()
        report["cpu_seconds"]["graph_optimizer"] = round(self.diagnostics.cpu_seconds, 3)
        return report

    def _store(self, record: bytes) -> "Future[None]":
        return self._backend.mapping.submit(self._map, record, self._tracking_report())

    def _map(self, record: bytes, tracking: dict[str, Any]) -> None:
        with self.working(handover.RECORDS):
            if record == handover.NEW_MAP:
                self._backend.start_anew(tracking)
            else:
                self._backend.add(record, tracking)

    def _take_hint(self, hints: list[PoseWithCovarianceStamped]) -> None:
        if frame_of(hints[-1]) not in ("", self.settings.frames.map):
            raise PlaneslamError(f"the pose is in {frame_of(hints[-1])}; give it in {self.settings.frames.map}")
        given = hints[-1].pose
        hint = Hint.checked(pose_of(given.pose), given.covariance.reshape(6, 6), self._pose.odom_from_base)
        self._backend.mapping.submit(self.surviving("initialpose")(self._backend.hint), hint)
