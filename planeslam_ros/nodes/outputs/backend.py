"""The map of a live run with its folder, worked on by two threads so that the node itself only passes messages."""

import itertools
import os
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.hint import Hint
from planeslam_ros.mapping.layers.maps import MapLayers
from planeslam_ros.mapping.live_pose import Placement
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.mapping.uncertainty import SearchGate
from planeslam_ros.nodes.base.options import Options
from planeslam_ros.nodes.outputs import solver_process
from planeslam_ros.odometry import record
from planeslam_ros.results.run_notes import RunNotes
from planeslam_ros.results.store import MapStore, load_map
from planeslam_ros.results.writer import is_result, prepare_folder, results_in, write_results
from planeslam_ros.settings import Settings

NICENESS = 15  # of 19; the two threads then get about a thirtieth of a core that tracking wants


@dataclass(frozen=True, eq=False)
class State:
    """What other threads may know of the mapper. The placement and the gate are the newest keyframe's."""

    snapshot: Snapshot
    placement: Placement | None
    gate: SearchGate


class Backend:
    """Whatever changes or saves the map runs on the thread `mapping`; the layers are touched only on `drawing`.

    Attributes:
        settings: those that are saved with the map.
    """

    def __init__(self, settings: Settings, options: Options, folder: Path, notices: Notices, yields: bool) -> None:
        """`yields` lets tracking have the cores first. That is wrong where it shares the GIL with these threads."""
        if options.localize and not options.map_file:
            raise PlaneslamError("localize needs a map to localise in; set map_file")
        self.settings = settings
        self.folder = folder
        self._options = options
        self._notices = notices
        begin = _lower_priority if yields else None
        self.mapping, self.drawing = (ThreadPoolExecutor(1, name, begin) for name in ("mapping", "drawing"))
        self._prior: Snapshot | None = None
        self._open()

    def add(self, encoded: bytes, tracking: dict[str, Any]) -> None:
        """Map one keyframe, and store the map. `tracking` is that stage's part of the report."""
        self._mapper.add(record.decode(encoded))
        try:
            self._notes.under_way(self.settings, self._report(tracking))
        finally:
            self._keep()

    def hint(self, hint: Hint) -> None:
        """Say roughly where the robot is."""
        self._mapper.take_hint(hint)
        self._keep()

    def save(self, tracking: dict[str, Any], folder: Path) -> "Future[dict[str, Any]]":
        """Optimise all, and have the results written while mapping goes on.

        Another folder than the run's own must hold no results yet, and gets a copy of map.db too.
        """
        if not self.has_frames:
            raise PlaneslamError("nothing is mapped yet; see /diagnostics for what the nodes lack")
        if folder != self.folder:
            self._prepare_other(folder)
        self._mapper.finish()
        self._keep()
        report = self._report(tracking)
        self._notes.complete(self.settings, report)
        if folder != self.folder:
            self._store.copy_to(folder / "map.db")
        return self.drawing.submit(
            write_results, self.state.snapshot, folder, self.settings, report, layers=self.layers
        )

    def start_anew(self, tracking: dict[str, Any]) -> None:
        """Save the map into a folder of its own, and begin again in the stored map, if there is one."""
        if self.has_frames:
            prior = self._prior or self._named_map()
            self._archive("before-reset", tracking)
            self._begin(prior)

    @staticmethod
    def read(path: Path) -> Snapshot:
        """The map in a file, if it is one to go on in."""
        if not (prior := load_map(path)).keyframes:
            raise PlaneslamError(f"{path} holds no keyframe; give the map.db of a run that mapped something")
        return prior

    def load(self, prior: Snapshot, tracking: dict[str, Any]) -> None:
        """Save the map into a folder of its own, and go on in this stored one."""
        self._archive("before-load", tracking)
        self._begin(prior)

    def configure(self, settings: Settings) -> None:
        """Make the layers again, by new settings."""
        self.settings = settings
        self.layers = MapLayers(settings.map, self._notices)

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

    def _report(self, tracking: dict[str, Any]) -> dict[str, Any]:
        return {"input": "ROS 2 topics", **tracking, "warnings": tracking["warnings"] + self._notices.lines()}

    def _named_map(self) -> Snapshot | None:
        return load_map(Path(self._options.map_file).expanduser()) if self._options.map_file else None

    def _prepare_other(self, folder: Path) -> None:
        if folder.is_relative_to(self.folder) and is_result(folder.relative_to(self.folder).parts[0]):
            raise PlaneslamError(f"{folder} is the name of one of the run's own files; choose another")
        prepare_folder(folder)

    def _archive(self, name: str, tracking: dict[str, Any]) -> None:
        """Leave the run's folder free. What it had mapped moves into a numbered folder inside."""
        if not self.has_frames:
            self._store.close()
            self._store.path.unlink()
            return
        self.save(tracking, self.folder).result()
        archive = next(path for k in itertools.count(1) if not (path := self.folder / f"{name}-{k}").exists())
        archive.mkdir()
        self._store.close()
        for result in results_in(self.folder):
            (self.folder / result).rename(archive / result)

    def _open(self) -> None:
        path = self.folder / "map.db"
        stored = load_map(path) if self._options.resume and path.exists() else None
        if stored is not None and stored.keyframes:
            self._start(self._new_mapper(stored, resume=True), stored)
        else:
            self._begin(self._named_map(), stored)
        if self._options.initial_pose and not self.has_frames:
            self.hint(Hint.checked(pose.planar(*self._options.initial_pose), None, None))

    def _begin(self, prior: Snapshot | None, stored: Snapshot | None = None) -> None:
        self._prior = prior
        self._start(self._new_mapper(prior, resume=False), stored)

    def _new_mapper(self, prior: Snapshot | None, resume: bool) -> Mapper:
        return Mapper(self.settings, self._notices, prior, self._options.localize, resume, solver=solver_process.solve)

    def _start(self, mapper: Mapper, stored: Snapshot | None) -> None:
        """`stored` is what the run's own map.db holds already."""
        if stored is None:
            prepare_folder(self.folder)
        self._mapper = mapper
        self._store = MapStore(self.folder / "map.db", stored)
        self._notes = RunNotes(self._store)
        self.configure(self.settings)
        self._keep()

    def _keep(self) -> None:
        self.state = State(self._mapper.snapshot(), self._mapper.placement, self._mapper.gate)
        self._store.update(self.state.snapshot, self._mapper.take_changed())


def _lower_priority() -> None:
    """On Linux this concerns the calling thread alone."""
    os.nice(NICENESS)
