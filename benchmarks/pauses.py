"""How long the real graph_optimizer node leaves `map` to `odom` unsent while it maps, draws and saves a large map."""

import array
import itertools
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import rclpy
from nav_msgs.msg import OccupancyGrid
from std_msgs.msg import Float64MultiArray, MultiArrayDimension, MultiArrayLayout, UInt8MultiArray, UInt32
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from benchmarks.cache import Figures
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.bringup import network
from planeslam_ros.nodes.transport import handover, wire
from planeslam_ros.odometry import record
from planeslam_ros.odometry.outputs import FilterPose, Keyframe

FRAME_RATE = 50.0  # Hz
KEYFRAMES = 1000
FRAMES_A_KEYFRAME = 5  # five times a robot's pace


class _Odometry:
    """Stands for the odometry node, and listens as nav2 would.

    Attributes:
        frames_sent, links_sent: when each frame left, and each `map` to `odom`, by DDS's own stamps.
    """

    def __init__(self) -> None:
        self._node = node = rclpy.create_node("benchmark")
        self._poses = node.create_publisher(Float64MultiArray, wire.FILTER_POSE, 100)
        self._records = node.create_publisher(UInt8MultiArray, handover.RECORDS, 1)
        self._receipts = node.create_subscription(UInt32, handover.RECEIPTS, lambda _: None, 10)
        self._links = node.create_subscription(TFMessage, "/tf", lambda _: None, 1000)
        self._grids = node.create_subscription(OccupancyGrid, "map", lambda _: None, latched())
        self._save = node.create_client(Trigger, "planeslam/save_map")
        self._stored = -1
        self.frames_sent: list[float] = []
        self.links_sent: list[float] = []

    def hand_over(self, keyframe: Keyframe) -> None:
        """Send a keyframe, and frames at its pose until it is stored."""
        encoded = record.encode(keyframe)
        layout = MultiArrayLayout(dim=[MultiArrayDimension(label=str(keyframe.number), size=len(encoded))])
        for frame in itertools.count():
            if frame % FRAME_RATE == 0:
                self._records.publish(UInt8MultiArray(layout=layout, data=array.array("B", encoded)))
            if frame >= FRAMES_A_KEYFRAME and self._stored == keyframe.number:
                return
            self._frame(keyframe)

    def save(self, keyframe: Keyframe) -> None:
        """Have the whole map optimised and written, and send frames until it is."""
        saved = self._save.call_async(Trigger.Request())
        while not saved.done():
            self._frame(keyframe)
            rclpy.spin_once(self._node, timeout_sec=0)

    def _frame(self, keyframe: Keyframe) -> None:
        place = keyframe.odom_from_base
        frame = FilterPose(keyframe.session, keyframe.stamp, place, place, np.zeros((6, 6)))
        self._poses.publish(wire.filter_pose_message(frame, "odom"))
        self.frames_sent.append(time.time())
        time.sleep(1 / FRAME_RATE)
        while taken := self._links.handle.take_message(TFMessage, False):
            self.links_sent.append(taken[1]["source_timestamp"] / 1e9)
        while taken := self._receipts.handle.take_message(UInt32, False):
            self._stored = taken[0].data


def measure_pauses(folder: Path, keyframes: Sequence[Keyframe]) -> Figures:
    """Resume the map in a folder with these keyframes. A pause runs from a frame to the next transform."""
    os.environ.update(network.isolated(os.environ))
    rclpy.init()
    parameters = "--ros-args", "-p", f"output_dir:={folder}", "-p", "resume:=true"
    node = subprocess.Popen([sys.executable, "-m", "planeslam_ros.nodes", "graph_optimizer", *parameters])
    try:
        odometry = _Odometry()
        for keyframe in keyframes[:KEYFRAMES]:
            odometry.hand_over(keyframe)
        saving_from = time.time()
        odometry.save(keyframe)
    finally:
        node.send_signal(signal.SIGKILL)
        node.wait()
    frames, links = np.array(odometry.frames_sent), np.array(odometry.links_sent)
    frames = frames[(frames > links[0]) & (frames < links[-1])]
    pauses = links[links.searchsorted(frames)] - frames
    return {"mapping": pauses[frames < saving_from].max(), "saving": pauses[frames >= saving_from].max()}
