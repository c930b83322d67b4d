"""The map of a live run with its folder, worked on by two threads so that the node itself only passes messages."""

import itertools
import json
import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from planeslam_ros import config
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.layers.maps import MapLayers
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.nodes.options import Options
from planeslam_ros.odometry import record
from planeslam_ros.results.store import MapStore, load_map
from planeslam_ros.results.writer import RESULTS, prepare_folder, write_results
from planeslam_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class State:
    """What other threads may know of the mapper. The covariance is the latest keyframe's, in `map`."""

    snapshot: Snapshot
    map_from_odom: Pose | None
    covariance: Floats


class Backend:
    """`add`, `hint`, `save` and `start_anew` run on the thread `mapping`; the layers are touched only on `drawing`."""

    def __init__(self, settings: Settings, options: Options, folder: Path, notices: Notices) -> None:
        if options.localize and not options.map_file:
            raise PlaneslamError("localize needs a map to localise in; set map_file")
        self.settings, self.folder, self._options, self._notices = settings, folder, options, notices
        self.mapping, self.drawing = (ThreadPoolExecutor(1, name, _give_way) for name in ("mapping", "drawing"))
        self._cpu_seconds = 0.0
        self._open(options.resume)

    def add(self, encoded: bytes) -> None:
        """Map one keyframe, and store the map."""
        started = time.thread_time()
        self._mapper.add(record.decode(encoded))
        self._cpu_seconds += time.thread_time() - started
        self._keep()

    def hint(self, map_from_odom: Pose) -> None:
        """Say where `odom` roughly lies; the robot has moved on since the keyframe that the mapper will place."""
        keyframes = self.state.snapshot.keyframes[self.state.snapshot.inherited :]
        self._mapper.hint(map_from_odom @ keyframes[-1].odom_from_base if keyframes else map_from_odom)
        self._keep()

    def save(self, tracking: dict[str, Any]) -> "Future[dict[str, Any]]":
        """Optimise all, and have the results written while mapping goes on. `tracking` is its part of the report."""
        if not self.has_frames:
            raise PlaneslamError("nothing is mapped yet; see /diagnostics for what the nodes lack")
        self._mapper.finish()
        self._keep()
        report = {"input": "ROS 2 topics", **tracking, "warnings": tracking["warnings"] + self._notices.lines()}
        report["cpu_seconds"] = tracking["cpu_seconds"] | {"graph_optimizer": round(self._cpu_seconds, 3)}
        self._store.note("report.json", json.dumps(report))
        arguments = self.state.snapshot, self.folder, self.settings, report
        return self.drawing.submit(write_results, *arguments, layers=self.layers)

    def start_anew(self, tracking: dict[str, Any]) -> None:
        """Save the map into a folder of its own, and begin as at the start."""
        if not self.has_frames:
            return
        self.save(tracking).result()
        shelf = next(path for k in itertools.count(1) if not (path := self.folder / f"before-reset-{k}").exists())
        shelf.mkdir()
        self._store.close()
        for name in RESULTS:
            if (self.folder / name).exists():
                (self.folder / name).rename(shelf / name)
        self._open(resume=False)

    def configure(self, settings: Settings) -> None:
        """Make the layers again, by new settings."""
        self.settings, self.layers = settings, MapLayers(settings.map, self._notices)

    def close(self) -> None:
        """Wait for the work in hand, and let go of the file. A run that mapped nothing leaves its folder free."""
        self.mapping.shutdown()
        self.drawing.shutdown()
        self._store.close()
        if not self.has_frames:
            self._store.path.unlink()

    @property
    def has_frames(self) -> bool:
        """Whether this run has added a keyframe."""
        return len(self.state.snapshot.keyframes) > self.state.snapshot.inherited

    def _open(self, resume: bool) -> None:
        path, options = self.folder / "map.db", self._options
        stored = load_map(path) if resume and path.exists() else None
        if stored is not None and stored.keyframes:
            self._mapper = Mapper(self.settings, self._notices, stored, options.localize, resume=True)
        else:
            prior = load_map(Path(options.map_file).expanduser()) if options.map_file else None
            self._mapper = Mapper(self.settings, self._notices, prior, options.localize)
        if stored is None:
            prepare_folder(self.folder)
        self._store = MapStore(path, stored)
        self._store.note("config.yaml", config.to_yaml(self.settings))
        self.configure(self.settings)
        self._keep()

    def _keep(self) -> None:
        self.state = State(self._mapper.snapshot(), self._mapper.map_from_odom, self._mapper.covariance)
        self._store.update(self.state.snapshot)


def _give_way() -> None:
    """Let tracking have the cores first. On Linux this concerns the calling thread alone."""
    os.nice(15)
