"""The robot's pose in `map` and the transform from `map` to `odom`, at odometry's rate."""

from collections import deque

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.nodes import messages
from planeslam_ros.nodes.backend import Backend, State
from planeslam_ros.nodes.inputs import BACKLOG, latched
from planeslam_ros.nodes.shell import Shell
from planeslam_ros.nodes.transforms import Transforms
from planeslam_ros.sensors.messages import frame_of, pose_of, stamp_of

RECENT = 20  # poses among which one is sought that the base's own transform has reached


class MapPose:
    """Applies the back end's latest correction to each pose of odometry. Nothing is sent while not localised.

    Attributes:
        odom_from_base, position: the latest pose in odometry's frame, and place in `map`.
    """

    def __init__(self, node: Shell, backend: Backend) -> None:
        self._node, self._backend, self._frames = node, backend, node.settings.frames
        self._poses = node.create_publisher(PoseWithCovarianceStamped, "planeslam/pose", latched())
        self._tf = node.create_publisher(TFMessage, "/tf", 100)
        self._memory = node.create_publisher(Odometry, "planeslam/odom_last", latched())
        self._transforms = None if node.options.publish_tf else Transforms(node)
        self._recent: deque[tuple[float, Pose]] = deque(maxlen=RECENT)
        self._last = Odometry()
        self._state: State | None = None
        self._covariance_then = np.zeros((6, 6))
        self.odom_from_base: Pose | None = None
        self.position: Floats | None = None
        self._source = node.listen([Odometry], "planeslam/odom", node.each("planeslam/odom", self._take), BACKLOG)

    def tick(self) -> None:
        """Tell an odometry that is started again the last pose, or by a blank one that there is none."""
        self._node.expect(self._source)
        self._memory.publish(self._last)

    def _take(self, message: Odometry) -> None:
        stamp, state, self.odom_from_base = stamp_of(message), self._backend.state, pose_of(message.pose.pose)
        self._last = message
        self._recent.appendleft((stamp, self.odom_from_base))
        if state.map_from_odom is None:
            self.position = None
            return
        map_from_base = state.map_from_odom @ self.odom_from_base
        covariance = self._covariance(state, state.map_from_odom, message.pose.covariance.reshape(6, 6))
        header, self.position = messages.header(stamp, self._frames.map), map_from_base[:3, 3]
        self._poses.publish(
            PoseWithCovarianceStamped(header=header, pose=messages.uncertain(map_from_base, covariance))
        )
        ahead = stamp + self._node.options.tf_tolerance
        own = messages.transform(ahead, self._frames.map, frame_of(message), state.map_from_odom)
        self._tf.publish(TFMessage(transforms=[own, *self._to_the_bases_odom(ahead, state.map_from_odom)]))
        self._node.health.sent(stamp)

    def _covariance(self, state: State, map_from_odom: Pose, in_odom: Floats) -> Floats:
        """The latest keyframe's, and what odometry's has grown by since."""
        if state is not self._state:
            self._state, self._covariance_then = state, in_odom
        growth, directions = np.linalg.eigh(in_odom - self._covariance_then)
        directions = pose.turn_axes(map_from_odom[:3, :3]) @ directions
        return state.covariance + (directions * np.maximum(growth, 0.0)) @ directions.T

    def _to_the_bases_odom(self, ahead: float, map_from_odom: Pose) -> list[TransformStamped]:
        """Where the base sends odom to base itself: the link that puts the base where we have it."""
        if self._transforms is None:
            return []
        self._transforms.catch_up()
        frames, health = self._frames, self._node.health
        for stamp, odom_from_base in self._recent:
            if (found := self._transforms.at(frames.odom, frames.base, stamp)) is not None:
                health.has("the base's odometry")
                return [
                    messages.transform(
                        ahead, frames.map, frames.odom, map_from_odom @ odom_from_base @ pose.inverse(found[1])
                    )
                ]
        if len(self._recent) == RECENT:
            text = f"no transform from {frames.odom} to {frames.base} at the sensor's stamps"
            health.lacks("the base's odometry", f"{text}; start the base's driver, or set publish_tf")
        return []
