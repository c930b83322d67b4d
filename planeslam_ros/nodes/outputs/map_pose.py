"""The robot's pose in `map` and the transform from `map` to `odom`, at odometry's rate."""

import math
from collections import deque

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from std_msgs.msg import Float64MultiArray

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.live_pose import LivePose
from planeslam_ros.nodes.base import messages, raw
from planeslam_ros.nodes.base.inputs import FRAME_QUEUE, latched
from planeslam_ros.nodes.base.raw import TfLink
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.base.transforms import Broadcaster, Transforms, link
from planeslam_ros.nodes.outputs.backend import Backend, State
from planeslam_ros.nodes.transport import wire
from planeslam_ros.odometry.outputs import UNCERTAIN_SIGMA, FilterPose
from planeslam_ros.settings.frames import FrameSettings

RECENT_POSES = 20  # poses among which one is sought that the base's own transform has reached
MIN_TOLD_JUMP = 0.3  # m; the robot may have gone as far in the frames that were not heard


class MapPose:
    """Applies the back end's latest placement to each pose of odometry. Nothing is sent while not localised."""

    def __init__(self, node: Shell, backend: Backend) -> None:
        self._node = node
        self._backend = backend
        self._poses = node.create_publisher(PoseWithCovarianceStamped, "planeslam/pose", latched())
        self._last_poses = node.create_publisher(Odometry, "planeslam/odom_last", latched())
        self._broadcaster = Broadcaster(node)
        self._transforms = Transforms(node, self._broadcaster)
        self._live = LivePose()
        self._state = backend.state
        self._live.place(self._state.placement)
        self._recent: deque[tuple[float, Pose]] = deque(maxlen=RECENT_POSES)
        self._unsent: FilterPose | None = None
        self._odom_frame = self._frames.odom
        take = node.each(wire.FILTER_POSE, self._take)
        self._source = node.listen([Float64MultiArray], wire.FILTER_POSE, take, FRAME_QUEUE, raw=True)

    @property
    def _frames(self) -> FrameSettings:
        return self._node.settings.frames

    @property
    def odom_from_base(self) -> Pose | None:
        """The latest pose in odometry's frame."""
        return None if self._live.newest is None else self._live.newest.odom_from_base

    @property
    def position(self) -> Floats | None:
        """The latest place in `map`; None while not localised."""
        if self._live.map_from_odom is None or self.odom_from_base is None:
            return None
        return (self._live.map_from_odom @ self.odom_from_base)[:3, 3]

    def tick(self) -> None:
        """Report, and tell an odometry that is started again the last pose, or by a blank one that there is none."""
        self._node.expect(self._source)
        self._send()
        self._report_uncertainty(self._refresh())
        self._report_other_publisher()
        last = Odometry()
        newest = self._live.newest
        if newest is not None:
            last.header = messages.header(newest.stamp, self._odom_frame)
            last.child_frame_id = self._frames.base
            last.pose.pose = messages.pose_message(newest.odom_from_base)
        self._last_poses.publish(last)

    def _refresh(self) -> State:
        if (state := self._backend.state) is not self._state:
            self._state = state
            self._live.place(state.placement)
        return state

    def _take(self, message: bytes) -> None:
        odom_frame, frame = wire.filter_pose(message)
        if odom_frame != self._odom_frame:  # odometry has given way, and what it sent itself is no longer true
            self._odom_frame = odom_frame
            self._transforms.watch(None)
        self._check_continuity(frame)
        self._live.follow(frame)
        self._recent.appendleft((frame.stamp, frame.odom_from_base))
        self._unsent = frame
        self._send()

    def _check_continuity(self, frame: FilterPose) -> None:
        """An odometry that is started again begins at the origin if DDS does not bring it the last pose in time."""
        last = self._live.newest
        if last is None or last.session == frame.session:
            return
        position = frame.odom_from_base[:3, 3].tolist()
        jump = math.dist(position, last.odom_from_base[:3, 3].tolist())
        if jump > max(MIN_TOLD_JUMP, math.hypot(*position)):
            self._node.notices.warn(
                "odom began anew",
                f"{self._odom_frame} has jumped by {jump:.1f} m: odometry was started again, and heard too late where"
                " it had left off; clear whatever is kept in that frame, such as nav2's local costmap",
            )

    def _send(self) -> None:
        """The newest frame's pose, once, and as soon as it has a place in the map."""
        state = self._refresh()
        frame, map_from_odom = self._unsent, self._live.map_from_odom
        if frame is None or map_from_odom is None:
            return
        self._unsent = None
        map_from_base = map_from_odom.dot(frame.odom_from_base)
        covariance = self._live.covariance(state.gate.covariance)
        self._poses.publish(raw.write_pose(frame.stamp, self._frames.map, map_from_base, covariance))
        ahead = frame.stamp + self._node.options.tf_tolerance
        own = link(ahead, self._frames.map, self._odom_frame, map_from_odom)
        self._broadcaster.send(own, *self._to_the_bases_odom(ahead, map_from_odom))
        self._node.diagnostics.sent(frame.stamp)

    def _to_the_bases_odom(self, ahead: float, map_from_odom: Pose) -> list[TfLink]:
        """Where the base sends odom to base itself: the link that puts the base where we have it."""
        frames = self._frames
        diagnostics = self._node.diagnostics
        if self._odom_frame == frames.odom:
            diagnostics.clear_warning("the base's odometry")
            return []
        self._transforms.catch_up()
        for stamp, odom_from_base in self._recent:
            if (found := self._transforms.at(frames.odom, frames.base, stamp)) is not None:
                diagnostics.clear_warning("the base's odometry")
                map_from_its_odom = map_from_odom @ odom_from_base @ pose.inverse(found[1])
                return [link(ahead, frames.map, frames.odom, map_from_its_odom)]
        if len(self._recent) == RECENT_POSES:
            text = f"no transform from {frames.odom} to {frames.base} at the sensor's stamps"
            diagnostics.set_warning("the base's odometry", f"{text}; start the base's driver, or set publish_tf")
        return []

    def _report_uncertainty(self, state: State) -> None:
        """By what was measured. The allowance for drift is left out: it grows in any large building."""
        sigma = 0.0
        if self.position is not None:
            sigma = pose.position_sigma(self._live.covariance(state.gate.covariance - state.gate.allowance))
        self._node.diagnostics.values["position sigma"] = f"{sigma:.3f}"
        if sigma > UNCERTAIN_SIGMA:
            self._node.diagnostics.set_warning(
                "a sure position",
                f"the position in {self._frames.map} is uncertain, with a standard deviation of {sigma:.1f} m;"
                " lead the robot to a mapped place that has corners",
            )
        else:
            self._node.diagnostics.clear_warning("a sure position")

    def _report_other_publisher(self) -> None:
        self._transforms.catch_up()
        odom = self._frames.odom
        diagnostics = self._node.diagnostics
        if self._transforms.is_sent(odom):
            link = " -> ".join(self._transforms.ancestry(odom)[1::-1])
            diagnostics.set_warning(
                "the map link", f"another node sends {link} on TF too; stop AMCL, slam_toolbox or the like"
            )
        else:
            diagnostics.clear_warning("the map link")
