"""One contender on one recording: how it is measured, and where the result is kept."""

import json
import shutil
import subprocess
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.cache import CACHE, ROOT, Figures, NotMeasuredError, digest
from benchmarks.cases import Source
from planeslam_ros.config import load_settings
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.pipeline import Pipeline
from planeslam_ros.recordings import open_recording
from planeslam_ros.results.evaluation import evaluate_files
from planeslam_ros.results.files import write_trajectory

LIVE = "odometry.tum"


@dataclass(frozen=True)
class Contender(ABC):
    """Something that turns a recording into a trajectory."""

    label: str

    def folder(self, source: Source) -> Path:
        """Where its figures, its live trajectory and its report for this recording are kept."""
        return CACHE / "runs" / source.name / digest([self._identity().encode()])

    def figures(self, source: Source) -> Figures:
        """What was last measured."""
        path = self.folder(source) / "figures.json"
        if not path.exists():
            raise NotMeasuredError(f"{self.label} on {source.name}")
        return json.loads(path.read_text())

    def measure(self, source: Source, sitting: float) -> None:
        """Run and keep the figures, with the time at which this sitting began. A run that fails leaves none."""
        files = source.files()
        if files is None:
            raise NotMeasuredError("it is not under PLANESLAM_DATA")
        folder = self.folder(source)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch) / "out"
            figures = self._run(files[0], out) | {"sitting": sitting}
            final = out / "trajectory.tum" if (out / "trajectory.tum").exists() else out / LIVE
            figures |= asdict(evaluate_files(final, files[1]))
            figures |= {f"live_{key}": value for key, value in asdict(evaluate_files(out / LIVE, files[1])).items()}
            for name in (LIVE, "report.json"):
                if (out / name).exists():
                    shutil.copy(out / name, folder)
        (folder / "figures.json").write_text(json.dumps(figures, indent=1))

    @abstractmethod
    def _identity(self) -> str:
        """Everything but the recording and the code that decides the result."""

    @abstractmethod
    def _run(self, recording: Path, out: Path) -> Figures:
        """Write the trajectory into a new folder, and return the costs."""


@dataclass(frozen=True)
class Ours(Contender):
    """`planeslam run` with these flags, in a process of its own."""

    flags: str = ""

    def _identity(self) -> str:
        return f"planeslam run {self.flags}"

    def _run(self, recording: Path, out: Path) -> Figures:
        cost = out.with_name("cost.json")
        command = [sys.executable, "-m", "benchmarks.own_process", str(cost), "run", str(recording), "--out", str(out)]
        done = subprocess.run([*command, *self.flags.split()], cwd=ROOT, capture_output=True, text=True, check=False)
        if done.returncode:
            raise PlaneslamError(f"{self.label} failed on {recording}: {done.stderr.strip().splitlines()[-1:]}")
        report = json.loads((out / "report.json").read_text())
        figures = {key: report[key] for key in ("frames", "keyframes", "loop_closures", "degenerate_share", "planes")}
        figures["tracking_ms"] = report["tracking_cpu_ms_per_frame"]
        figures["warnings"] = len(report["warnings"])
        for stage in ("frontend", "inertial", "odometry", "mapping"):
            figures[f"{stage}_ms"] = 1e3 * report["cpu_seconds"].get(stage, 0.0) / report["frames"]
        sizes = {f"{name}_kb": (out / name).stat().st_size / 1e3 for name in ("planes.json", "map.ply", "map.db")}
        return figures | sizes | json.loads(cost.read_text())


@dataclass(frozen=True)
class InMap(Contender):
    """Our defaults through the Python API. The live pose is that in `map`, which a robot drives on."""

    def _identity(self) -> str:
        return "the live pose in map"

    def _run(self, recording: Path, out: Path) -> Figures:
        settings, notices, rows = load_settings(), Notices(), []
        mapper = Mapper(settings, notices)
        pipeline = Pipeline(settings, notices, mapper, expects_imu=True)
        with open_recording(recording, settings, notices) as opened:
            for measurement in opened.measurements():
                for estimate in pipeline.process(measurement):
                    if mapper.map_from_odom is not None:
                        rows.append([estimate.stamp, *pose.to_row(mapper.map_from_odom @ estimate.odom_from_base)])
        out.mkdir()
        write_trajectory(out / LIVE, np.array(rows))
        return {}


@dataclass(frozen=True)
class Peer(Contender):
    """Another odometry. A phone's walk is put into the form that suits it best."""

    voxel: float
    reach: float
    on_phone: bool = False

    def _identity(self) -> str:
        return f"{self.label} {self.voxel:g} {self.reach:g} {peers.REQUIREMENTS.read_text()}"

    def _run(self, recording: Path, out: Path) -> Figures:
        with open_recording(recording, load_settings(None, {}), Notices()) as opened:
            level_from_base, measurements = np.eye(4), opened.measurements()
            if self.on_phone:
                level_from_base, measurements = peers.levelled(peers.thinned(measurements))
            result = peers.track(self.label, self.voxel, self.reach, measurements)
        out.mkdir()
        rows = [pose.to_row(each @ level_from_base) for each in np.array(result["poses"])]
        write_trajectory(out / LIVE, np.c_[result["stamps"], rows])
        return {"tracking_ms": 1e3 * result["cpu_seconds"] / len(result["stamps"]), "memory_mb": result["memory_mb"]}


Run = tuple[Contender, Source]


def require_one_sitting(runs: Iterable[Run]) -> None:
    """Refuse to set runs side by side that were made at different times, since a machine's speed changes."""
    sittings = {contender.figures(source).get("sitting"): contender.label for contender, source in runs}
    if len(sittings) > 1:
        raise NotMeasuredError(f"one sitting with both {' and '.join(list(sittings.values())[:2])}")
