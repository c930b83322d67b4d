"""What the nodes cost while they run: `python -m benchmarks.live`, on a machine that does nothing else.

A simulated walk with a loop, 30 Hz depth and a 200 Hz IMU, is played at its own pace. The player stands for the
drivers and is not counted. Latency runs from the sending of a frame to the sending of its pose, by DDS's own stamps.
"""

import argparse
import json
import os
import signal
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from sensor_msgs.msg import CameraInfo

from benchmarks.cache import CACHE
from planeslam_ros.geometry import pose
from planeslam_ros.nodes.bringup import description, network
from planeslam_ros.nodes.bringup.replay import command
from planeslam_ros.results.evaluation import evaluate_files, read_trajectory, trajectory_errors
from planeslam_ros.sensors.messages import pose_of, stamp_of
from planeslam_ros.simulation.bag import write_bag
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.scenes import simulate

DEPTH_RATE, IMU_RATE = 30.0, 200.0  # Hz
FRAMES = "depth/camera_info"  # it leaves just before its image, and is far cheaper to listen to
TOPICS = {
    FRAMES: CameraInfo,
    "planeslam/odom": Odometry,
    "planeslam/pose": PoseWithCovarianceStamped,
    "map": OccupancyGrid,  # as nav2 would
}
Sent = dict[str, dict[int, float]]
"""When each topic's message of each stamp, in milliseconds, was sent."""


def recording() -> Path:
    """The folder of the walk, which is simulated on first use."""
    folder = CACHE / "live"
    if not (folder / "groundtruth.tum").exists():
        print("simulating the walk", flush=True)
        write_bag(replace(simulate("office-kinect"), sensors=(Kinect(rate=DEPTH_RATE), Imu(rate=IMU_RATE))), folder)
    return folder


def watch(children: dict[str, psutil.Popen]) -> tuple[Sent, dict[str, float], np.ndarray]:
    """Listen until the player ends.

    Returns what was sent when, each process's share of a core meanwhile, and the live trajectory in `map`.
    """
    in_map = []
    node, sent, readings = rclpy.create_node("benchmark"), {topic: {} for topic in TOPICS}, []
    subscriptions = {
        topic: node.create_subscription(kind, topic, lambda _: None, 100) for topic, kind in TOPICS.items()
    }
    while children["player"].poll() is None:
        frames = len(sent[FRAMES])
        for topic, subscription in subscriptions.items():
            while taken := subscription.handle.take_message(subscription.msg_type, False):
                stamp = taken[0].header.stamp
                sent[topic][stamp.sec * 1000 + round(stamp.nanosec / 1e6)] = taken[1]["source_timestamp"] / 1e9
                if topic == "planeslam/pose":
                    in_map.append([stamp_of(taken[0]), *pose.to_row(pose_of(taken[0].pose.pose))])
        if len(sent[FRAMES]) > frames:
            readings.append([time.monotonic(), *(sum(child.cpu_times()[:2]) for child in children.values())])
        time.sleep(0.5)
    seconds, *cpu = np.subtract(readings[-1], readings[0])
    return sent, dict(zip(children, np.divide(cpu, seconds).tolist(), strict=True)), np.array(in_map)


def latency_line(sent: Sent, topic: str) -> str:
    """A frame without a pose counts as late."""
    delays = 1e3 * np.array([sent[topic].get(stamp, np.inf) - at for stamp, at in sent[FRAMES].items()])
    median, worst = np.percentile(delays, (50, 99), method="higher")
    in_time = (delays <= 1e3 / DEPTH_RATE).mean()
    return f"{topic}: {in_time:.1%} within a frame period; median {median:.1f} ms, 99th percentile {worst:.1f} ms"


def main() -> None:
    """Play the walk, and print the figures."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.live", description=__doc__)
    parser.add_argument("--duration", type=float, default=0.0, metavar="S", help="play only this much of the walk")
    duration, folder = parser.parse_args().duration, recording()
    os.environ.update(network.isolated(os.environ))
    rclpy.init()
    psutil.cpu_times_percent()
    with tempfile.TemporaryDirectory() as out:
        survey = {"sensors": ("depth", "imu"), "parameters": {}}
        processes = description.replay(folder / "bag", survey, {"output_dir": out, "input.duration": duration})
        children = {each.name: psutil.Popen(command(each)) for each in processes}
        try:
            sent, cores, in_map = watch(children)
        finally:
            for child in children.values():
                if child.poll() is None:
                    child.send_signal(signal.SIGINT)
                child.wait()
        report = json.loads(Path(out, "report.json").read_bytes())
        errors = evaluate_files(Path(out, "trajectory.tum"), folder / "groundtruth.tum")
    del cores["player"]
    print(f"a virtual machine's host took {psutil.cpu_times_percent().steal:.1f}% of the CPU time away")
    print(f"{report['frames']} frames, {report['dropped_frames']} dropped, {report['loop_closures']} loop closures")
    print("final:", errors.lines()[0])
    print("live in map:", trajectory_errors(in_map, read_trajectory(folder / "groundtruth.tum")).lines()[0])
    print(f"cores: {sum(cores.values()):.2f} =", " + ".join(f"{name} {share:.2f}" for name, share in cores.items()))
    print(latency_line(sent, "planeslam/odom"), latency_line(sent, "planeslam/pose"), sep="\n")


if __name__ == "__main__":
    main()
