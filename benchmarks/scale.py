"""The back end on a large map and over many hours: `python -m benchmarks.scale CASE` prints one case's figures.

Each case runs in a process of its own. The graph's cases go through the node's `Backend`, so the stored map counts too.
"""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import keyframe_streams, large_grid
from benchmarks.cache import CACHE, Figures
from benchmarks.peer_process import peak_memory_mb
from benchmarks.standalone import serve
from planeslam_ros.api import Notices, load_map, load_settings
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base.options import Options
from planeslam_ros.nodes.outputs.backend import Backend
from planeslam_ros.odometry import record
from planeslam_ros.odometry.outputs import Keyframe

SIZES = 1_500, 15_000  # keyframes
HOURS = 1, 8
FIRST_LAPS_KEYFRAMES = 200  # of the map to localise in
DRAWING_INTERVAL = 500  # keyframes between two updates of the grid, whose memory counts too
CAMPUS_MAP = CACHE / "campus.db"


def _backend(folder: Path, **options: Any) -> Backend:
    return Backend(load_settings(), Options(**options), folder, Notices(), yields=False)


def _add(backend: Backend, encoded: bytes) -> None:
    backend.add(encoded, tracking={"warnings": []})


def _cpu_seconds() -> float:
    return sum(os.times()[:4])  # with the solver's processes


def _mean_ms(backend: Backend, keyframes: Iterable[Keyframe]) -> float:
    """Map them, and give the CPU time of one."""
    seconds = []
    for encoded in map(record.encode, keyframes):
        started = _cpu_seconds()
        _add(backend, encoded)
        seconds.append(_cpu_seconds() - started)
    return 1e3 * float(np.mean(seconds))


def campus(scratch: Path) -> Figures:
    """The CPU time of a keyframe as the graph grows to each of SIZES; and in one wing, alone and after all that."""
    backend, figures = _backend(scratch / "campus"), {}
    keyframes = (keyframe for keyframe, _ in keyframe_streams.campus())

    def up_to(size: int) -> Iterator[Keyframe]:
        while len(backend.state.snapshot.keyframes) < size:
            yield next(keyframes)

    for size in SIZES:
        _mean_ms(backend, up_to(size * 2 // 3))
        figures[f"ms_{size}"] = _mean_ms(backend, up_to(size))
    shutil.copy(scratch / "campus" / "map.db", CAMPUS_MAP)
    alone = _backend(scratch / "wing")
    for name, host, after in (("alone", alone, None), ("after", backend, backend.state.snapshot.keyframes[-1])):
        figures[f"wing_ms_{name}"] = _mean_ms(host, itertools.islice(keyframe_streams.wing(after), SIZES[0]))
        figures[f"wing_closures_{name}"] = sum(
            edge.loop and edge.second >= len(host.state.snapshot.keyframes) - SIZES[0]
            for edge in host.state.snapshot.edges
        )
        host.close()
    return figures


def _hours(backend: Backend, keyframes: Iterator[tuple[Keyframe, Pose]]) -> Figures:
    """The most that the graph and the process have held by the end of each of HOURS."""
    figures: Figures = {}
    most, start, hours, error = np.zeros(2, int), None, list(HOURS), 0.0
    for keyframe, true in keyframes:
        if start is None:
            start, map_from_world = keyframe.stamp, pose.inverse(true)
        _add(backend, record.encode(keyframe))
        snapshot, placement = backend.state.snapshot, backend.state.placement
        most = np.maximum(most, (len(snapshot.keyframes), len(snapshot.edges)))
        if placement is not None:
            error = max(error, float(np.linalg.norm((placement.map_from_base - map_from_world @ true)[:3, 3])))
        if keyframe.number % DRAWING_INTERVAL == 0:
            backend.layers.update(snapshot)
            backend.layers.grid()
        if keyframe.stamp - start > 3600 * hours[0]:
            values = {"made": keyframe.number + 1, "graph": most[0], "edges": most[1], "error": error}
            figures |= {f"{key}_{hours[0]}": value for key, value in (values | {"mb": peak_memory_mb()}).items()}
            if not (hours := hours[1:]):
                break
    backend.close()
    return figures


def mapping(scratch: Path) -> Figures:
    """Hours of laps."""
    return _hours(_backend(scratch), keyframe_streams.endless_laps())


def localising(scratch: Path) -> Figures:
    """The same in the map of the first laps."""
    first = _backend(scratch / "first")
    for keyframe, _ in itertools.islice(keyframe_streams.endless_laps(), FIRST_LAPS_KEYFRAMES):
        _add(first, record.encode(keyframe))
    first.close()
    backend = _backend(scratch / "later", map_file=str(scratch / "first" / "map.db"), localize=True)
    return _hours(backend, keyframe_streams.endless_laps())


def pauses(scratch: Path) -> Figures:
    """The real node, going on with the map that `campus` left."""
    from benchmarks.pauses import measure_pauses  # it alone needs ROS

    shutil.copy(CAMPUS_MAP, scratch / "map.db")
    mapped = load_map(CAMPUS_MAP).ids[-1] + 1
    return measure_pauses(scratch, [each for each, _ in itertools.islice(keyframe_streams.campus(), mapped, None)])


def warehouse(_scratch: Path) -> Figures:
    """The grid alone."""
    return large_grid.measure()


CASES: dict[str, Callable[[Path], Figures]] = {
    case.__name__: case for case in (campus, pauses, mapping, localising, warehouse)
}
STREAMS = {"campus": ("campus", "wing"), "mapping": ("laps",), "localising": ("laps",)}
"""The keyframes that a case needs. Another process makes them, so that their cost is not counted."""


def measure(name: str) -> Figures:
    """One of `CASES`."""
    if name in STREAMS:
        subprocess.run([sys.executable, "-m", "benchmarks.keyframe_streams", *STREAMS[name]], check=True)
    with tempfile.TemporaryDirectory() as folder:
        return CASES[name](Path(folder))


if __name__ == "__main__":
    serve(measure)
