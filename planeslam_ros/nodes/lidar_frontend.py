"""The spinning lidar's front end: point clouds in, observations out."""

from typing import Any

from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.shell import Housing
from planeslam_ros.nodes.outputs import markers
from planeslam_ros.nodes.transport.frontend import FrontendNode
from planeslam_ros.sensors.clouds import CloudDecoder


class LidarFrontendNode(FrontendNode):
    """A spinning lidar's clouds."""

    SENSOR, TOPIC, KINDS, LIVE = "lidar", "points", (PointCloud2,), ("lidar.",)

    def __init__(self, name: str, housing: Housing) -> None:
        super().__init__(name, housing)
        self._corner = self.create_publisher(MarkerArray, "planeslam/corner", 1)

    def configure(self) -> None:
        self._decoder = CloudDecoder(self.notices)

    def decode(self, message: Any, base_from_sensor: Pose) -> Any:
        sweep = self._decoder.decode(message, base_from_sensor)
        self.diagnostics.values["point times"] = self._decoder.timing
        return sweep

    def show(self, observation: Observation, stage: Any) -> None:
        if (tracker := stage.corners) is not None and self._corner.get_subscription_count():
            header = messages.header(observation.stamp, self.settings.frames.base)
            self._corner.publish(markers.corner(header, tracker.corner, tracker.corner_is_real))
