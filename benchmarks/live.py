"""What the nodes cost while they run: `python -m benchmarks.live RIG LAYOUT [SECONDS]`, on an idle machine.

A simulated walk is played at its own pace, as by `make replay`. The player stands for the drivers and is not counted;
every other process that the replay starts is. Latency runs from the sending of a frame to the sending of its pose in
`map`, by DDS's own stamps.
"""

import json
import os
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import CameraInfo, LaserScan, PointCloud2

from benchmarks.cache import Figures
from benchmarks.replays import LAYOUTS, RIGS, Rig, latencies
from benchmarks.standalone import serve
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.nodes.bringup import network
from planeslam_ros.results.evaluation import read_trajectory, trajectory_errors
from planeslam_ros.sensors.messages import pose_of, stamp_of

FRAME_TYPES = {"depth/camera_info": CameraInfo, "points": PointCloud2, "scan": LaserScan}
POLL_SECONDS = 0.5  # seldom, so that the listener takes little from the nodes
QUEUE = 100  # messages; more than come between two polls


class Listener:
    """Hears the frames and the poses, and takes `map` as nav2 would.

    Attributes:
        frames, poses: rows of a message's stamp and the time of its sending.
        trajectory: the live poses in `map`.
    """

    def __init__(self, rig: Rig) -> None:
        self._node = rclpy.create_node("benchmark")
        topics = {rig.topic: FRAME_TYPES[rig.topic], "planeslam/pose": PoseWithCovarianceStamped, "map": OccupancyGrid}
        self._subscriptions = [self._node.create_subscription(kind, name, id, QUEUE) for name, kind in topics.items()]
        self.frames: list[tuple[float, float]] = []
        self.poses: list[tuple[float, float]] = []
        self.trajectory: list[list[float]] = []

    def poll(self) -> bool:
        """Take what has come. True if a frame has."""
        frames, poses, _ = map(_taken, self._subscriptions)
        self.frames += [(stamp_of(message), sent) for message, sent in frames]
        self.poses += [(stamp_of(message), sent) for message, sent in poses]
        self.trajectory += [[stamp_of(message), *pose.to_row(pose_of(message.pose.pose))] for message, _ in poses]
        return bool(frames)


def _taken(subscription: Any) -> list[tuple[Any, float]]:
    messages = []
    while taken := subscription.handle.take_message(subscription.msg_type, False):
        messages.append((taken[0], taken[1]["source_timestamp"] / 1e9))
    return messages


def usage(replay: psutil.Process) -> tuple[float, float]:
    """The CPU seconds so far and the proportional set size in MB, of all that the replay started but the player."""
    cpu_seconds, memory = 0.0, 0
    for process in replay.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if "player" not in process.cmdline()[:4]:
                cpu_seconds += sum(process.cpu_times()[:4])  # with its children that have ended
                memory += process.memory_full_info().pss
    return cpu_seconds, memory / 2**20


def watch(replay: psutil.Popen, listener: Listener) -> Figures:
    """Listen until the replay ends. Returns what the nodes took while frames came."""
    readings: list[tuple[float, float, float]] = []
    while replay.poll() is None:
        if listener.poll():
            readings.append((time.monotonic(), *usage(replay)))
        time.sleep(POLL_SECONDS)
    readings = readings[:-1]  # by the last, the nodes may have been ending
    if replay.returncode or len(readings) < 2:
        raise PlaneslamError("the replay failed, or played nothing")
    seconds, cpu_seconds, _ = np.subtract(readings[-1], readings[0])
    return {"cores": cpu_seconds / seconds, "memory_mb": max(memory for _, _, memory in readings)}


def measure(name: str, layout: str, seconds: str = "0") -> Figures:
    """Play one rig's walk, or its first seconds."""
    rig = RIGS[name]
    bag, truth = rig.recording().files()
    os.environ.update(network.isolated(os.environ))
    rclpy.init()
    listener = Listener(rig)
    psutil.cpu_times_percent()
    with tempfile.TemporaryDirectory() as out:
        arguments = str(bag), "--out", out, "--duration", seconds, *LAYOUTS[layout]
        command = [sys.executable, "-m", "planeslam_ros.nodes.bringup.replay", *arguments]
        replay = psutil.Popen(command, stdout=sys.stderr)
        try:
            figures = watch(replay, listener)
        finally:
            if replay.poll() is None:
                replay.send_signal(signal.SIGINT)
            replay.wait()
        report = json.loads(Path(out, "report.json").read_bytes())
    listener.poll()
    delays = latencies(rig, np.array(listener.frames), np.array(listener.poses))
    figures["median_ms"], figures["worst_ms"] = 1e3 * np.percentile(delays[np.isfinite(delays)], (50, 99))
    return figures | {
        "in_time": np.mean(delays <= 1 / rig.sensor.rate),
        "frames": len(delays),
        "dropped": report["dropped_frames"],
        "loop_closures": report["loop_closures"],
        "tracking_ms": report["tracking_cpu_ms_per_frame"],
        "ate_rmse": trajectory_errors(np.array(listener.trajectory), read_trajectory(truth)).ate_rmse,
        "stolen_percent": psutil.cpu_times_percent().steal,  # by a virtual machine's host; it explains late poses
    }


if __name__ == "__main__":
    serve(measure)
