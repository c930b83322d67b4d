"""The other odometries, installed from PyPI in an environment of their own and fed by our readers."""

import io
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cache import CACHE
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.sensors.measurements import DepthImage, ImuSample, Measurement, Sweep

REQUIREMENTS = Path(__file__).with_name("peers.txt")
SCRIPT = Path(__file__).with_name("peer_process.py")
USES_IMU = "RKO-LIO"
PHONE_STRIDE = 6  # of a phone's 60 frames a second; RKO-LIO needs several IMU samples between two frames
LEVELLING_MEASUREMENTS = 55  # about half a second of a thinned walk


def python() -> Path:
    """The interpreter of the peers' environment, which is made on first use."""
    folder = CACHE / "peers"
    installed, interpreter = folder / REQUIREMENTS.name, folder / "bin" / "python"
    if not installed.exists() or installed.read_text() != REQUIREMENTS.read_text():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([interpreter, "-m", "pip", "install", "--quiet", "-r", REQUIREMENTS], check=True)
        installed.write_text(REQUIREMENTS.read_text())
    return interpreter


def track(peer: str, voxel: float, max_range: float, measurements: Iterable[Measurement]) -> dict[str, Any]:
    """The peer's `stamps`, its 4x4 `poses` of the base, its `cpu_seconds` of tracking and its `memory_mb`."""
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.NamedTemporaryFile("r") as result, tempfile.TemporaryFile("w+") as output:
        command = [str(python()), "-I", str(SCRIPT), peer, str(voxel), str(max_range), result.name]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, stderr=output, env=one_thread) as process:
            assert process.stdin is not None
            with suppress(BrokenPipeError), process.stdin:  # its exit code tells of that
                for measurement in measurements:
                    if peer == USES_IMU or not isinstance(measurement, ImuSample):
                        process.stdin.write(_packed(measurement))
        if process.returncode:
            output.seek(0)
            last_words = "".join(output.read().splitlines()[-1:])
            raise PlaneslamError(f"{peer} failed: {last_words}; remove {CACHE / 'peers'} to install it again")
        return json.load(result)


def thinned(measurements: Iterable[Measurement]) -> Iterator[Measurement]:
    """All the IMU's samples, and every `PHONE_STRIDE`th image."""
    images = itertools.count()
    return (each for each in measurements if isinstance(each, ImuSample) or next(images) % PHONE_STRIDE == 0)


def levelled(measurements: Iterator[Measurement]) -> tuple[Pose, Iterator[Measurement]]:
    """`level_from_base`, and the measurements as mounted on that base, which starts level as RKO-LIO takes it to."""
    first = list(itertools.islice(measurements, LEVELLING_MEASUREMENTS))
    up = np.sum([each.base_from_sensor[:3, :3] @ each.accel for each in first if isinstance(each, ImuSample)], axis=0)
    level_from_base = pose.make(pose.shortest_arc(up / np.linalg.norm(up), pose.UP), np.zeros(3))
    return level_from_base, (
        replace(each, base_from_sensor=level_from_base @ each.base_from_sensor)
        for each in itertools.chain(first, measurements)
        if isinstance(each, DepthImage | ImuSample)
    )


def _packed(measurement: Measurement) -> bytes:
    fields: dict[str, Any]
    match measurement:
        case DepthImage(camera=camera):
            intrinsics = camera.fx, camera.fy, camera.cx, camera.cy
            fields = {"depth": measurement.depth, "units_per_metre": measurement.units_per_metre}
            fields["intrinsics"] = intrinsics
            if measurement.picture is not None and measurement.picture.stamp == measurement.stamp:
                fields["colour"] = measurement.picture.pixels
        case Sweep():
            fields = {"points": measurement.points, "times": measurement.times}
        case ImuSample():
            fields = {"gyro": measurement.gyro, "accel": measurement.accel}
        case _:
            return b""
    archive = io.BytesIO()
    np.savez(archive, stamp=measurement.stamp, mount=measurement.base_from_sensor, **fields)
    return archive.tell().to_bytes(8, "little") + archive.getvalue()
