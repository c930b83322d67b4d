"""One peer's odometry, as a script for the peers' own environment: `python peer_process.py PEER VOXEL MAX_RANGE OUT`.

Measurements come in on stdin, each a length and an .npz archive. The poses of the base and their cost go to the
file OUT as JSON. Every peer gets one thread, the sensor's true reach, the mounts and the points' times.
"""

import io
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

Record = dict[str, Any]
MIN_RANGE = 0.3
"""In metres."""
IMAGE_WIDTH = 320
"""For the lidar odometries, wider depth images are thinned to about this many pixels a row; they thin further."""
POSE_SHARES = {"Open3D": 0.0, "KISS-ICP": 1.0, "GenZ-ICP": 0.5, "RKO-LIO": 1.0}
"""The instant that each peer's pose belongs to, from 0 at a sweep's first point to 1 at its last.

It is the one that the peer deskews to: see `Preprocess` in KISS-ICP's Preprocessing.cpp, `mid_pose_timestamp` in
GenZ-ICP's Deskew.cpp, and `register_scan` in RKO-LIO's lio.cpp. Open3D takes only images, which have one instant.
"""


def pose_stamp(peer: str, record: Record) -> float:
    """When the base was at the pose that this peer gives for a frame."""
    times = cloud(record)[1] if "times" in record else np.zeros(0)
    if not len(times):
        return float(record["stamp"])
    return float(record["stamp"] + times.min() + POSE_SHARES[peer] * np.ptp(times))


def cloud(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The points of a sweep or of a depth image in the sensor's frame, and their times after the stamp."""
    if "points" in record:
        seen = np.isfinite(record["points"][:, 0])
        return record["points"][seen].astype(float), record["times"][seen].astype(float)
    fx, fy, cx, cy = record["intrinsics"]
    stride = max(record["depth"].shape[1] // IMAGE_WIDTH, 1)
    rows, columns = (stride * index for index in np.nonzero(record["depth"][::stride, ::stride]))
    depth = record["depth"][rows, columns] / record["units_per_metre"]
    return np.c_[(columns - cx) / fx, (rows - cy) / fy, np.ones(len(depth))] * depth[:, None], np.zeros(len(depth))


class Open3D:
    """Odometry from one depth image to the next: point to plane, or its hybrid of depth and intensity."""

    def __init__(self, name: str, voxel: float, max_range: float) -> None:
        import open3d

        self._open3d, self._max_range = open3d, max_range
        self._method = "Hybrid" if name.endswith("hybrid") else "PointToPlane"
        self._previous, self._pose = None, np.eye(4)

    def track(self, record: Record) -> np.ndarray:
        shapes, odometry, tensor = self._open3d.t.geometry, self._open3d.t.pipelines.odometry, self._open3d.core.Tensor
        depth, (fx, fy, cx, cy) = record["depth"], record["intrinsics"]
        colour = record["colour"] if self._method == "Hybrid" else np.zeros((*depth.shape, 3), np.uint8)
        image = shapes.RGBDImage(shapes.Image(colour), shapes.Image(depth))
        previous, self._previous = self._previous, image
        if previous is not None:
            found = odometry.rgbd_odometry_multi_scale(
                image,
                previous,
                tensor(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])),
                depth_scale=float(record["units_per_metre"]),
                depth_max=self._max_range,
                method=getattr(odometry.Method, self._method),
            )
            self._pose = self._pose @ found.transformation.numpy()
        return self._pose @ np.linalg.inv(record["mount"])


class Icp:
    """KISS-ICP or GenZ-ICP, which share their interface."""

    def __init__(self, name: str, voxel: float, max_range: float) -> None:
        if name == "KISS-ICP":
            from kiss_icp.config import load_config
            from kiss_icp.kiss_icp import KissICP as Odometry
        else:
            from genz_icp.config import load_config
            from genz_icp.genz_icp import GenZICP as Odometry
        config = load_config(None)
        config.mapping.voxel_size, config.registration.max_num_threads = voxel, 1
        config.data.min_range, config.data.max_range, config.data.deskew = MIN_RANGE, max_range, True
        self._odometry = Odometry(config)

    def track(self, record: Record) -> np.ndarray:
        points, times = cloud(record)
        shares = (times - times.min()) / np.ptp(times) if times.any() else np.zeros(0)
        self._odometry.register_frame(points, shares)
        return self._odometry.last_pose @ np.linalg.inv(record["mount"])


class Rko:
    """RKO-LIO, the one peer that uses the IMU."""

    def __init__(self, name: str, voxel: float, max_range: float) -> None:
        from rko_lio.config import LIOConfig
        from rko_lio.lio import LIO

        self._lio = LIO(LIOConfig(voxel_size=voxel, min_range=MIN_RANGE, max_range=max_range, max_num_threads=1))

    def track(self, record: Record) -> np.ndarray | None:
        nanoseconds = round(1e9 * float(record["stamp"]))
        if "gyro" in record:
            self._lio.add_imu_measurement(record["accel"], record["gyro"], nanoseconds, record["mount"])
            return None
        points, times = cloud(record)
        self._lio.register_scan(points, nanoseconds + (1e9 * times).astype(np.int64), record["mount"])
        return self._lio.pose()


def records() -> Iterator[Record]:
    """What comes in on stdin."""
    while length := int.from_bytes(sys.stdin.buffer.read(8), "little"):
        yield dict(np.load(io.BytesIO(sys.stdin.buffer.read(length))))


def peak_memory_mb() -> float:
    """Of this process alone; getrusage would also count the one that started it."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def main(name: str, voxel: str, max_range: str, out: str) -> None:
    """Track every frame. One that the peer refuses keeps the pose before."""
    family = name.split()[0]
    kind: Any = {"Open3D": Open3D, "KISS-ICP": Icp, "GenZ-ICP": Icp, "RKO-LIO": Rko}[family]
    peer, cpu_seconds = kind(name, float(voxel), float(max_range)), 0.0
    stamps, poses = list[float](), list[list[list[float]]]()
    for record in records():
        started = time.process_time()
        try:
            pose = peer.track(record)
        except (RuntimeError, ValueError):
            pose = None if "gyro" in record else np.array(poses[-1]) if poses else np.eye(4)
        cpu_seconds += time.process_time() - started
        if pose is not None:
            stamps.append(pose_stamp(family, record))
            poses.append(pose.tolist())
    result = {"stamps": stamps, "poses": poses, "cpu_seconds": cpu_seconds, "memory_mb": peak_memory_mb()}
    Path(out).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
