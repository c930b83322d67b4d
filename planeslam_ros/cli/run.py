"""`planeslam run`: a recording through every stage, and the results into a folder."""

import itertools
import json
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from planeslam_ros import config
from planeslam_ros.cli import terminal
from planeslam_ros.cli.arguments import overrides
from planeslam_ros.cli.terminal import count
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.odometry.filter.consistency import USELESS_IMU
from planeslam_ros.pipeline import Pipeline
from planeslam_ros.recordings import Recording, open_recording
from planeslam_ros.results.store import MapStore, load_map
from planeslam_ros.results.writer import prepare_folder, write_results
from planeslam_ros.sensors.measurements import Measurement, RangeMeasurement
from planeslam_ros.settings import Settings

RESULTS_FOLDER = Path("results")


def run(options: Namespace) -> int:
    """Map the recording that the command line names."""
    settings = config.load_settings(options.config, overrides(options))
    if options.localize and options.map is None:
        raise PlaneslamError("--localize needs a map to localise in; give --map MAP.db")
    out = options.out or new_folder(options.input.resolve().name.partition(".")[0])
    return map_recording(options.input, out, settings, options.map, options.localize)


def new_folder(name: str) -> Path:
    """A place for results that nothing occupies yet."""
    names = itertools.chain([name or "run"], (f"{name or 'run'}-{number}" for number in itertools.count(2)))
    return next(RESULTS_FOLDER / name for name in names if not (RESULTS_FOLDER / name).exists())


def map_recording(path: Path, out: Path, settings: Settings, stored: Path | None = None, localize: bool = False) -> int:
    """Map a recording. If its IMU turns out to be useless, start again without it, so that it has done no harm."""
    notices = Notices(terminal.warn)
    try:
        return _map(path, out, settings, stored, localize, notices)
    except _UselessImuError:
        (out / "map.db").unlink()
        terminal.note("starting again without the IMU")
        return _map(path, out, replace(settings, imu=replace(settings.imu, enabled=False)), stored, localize, notices)


class _UselessImuError(Exception):
    """Ends the first try."""


def _map(path: Path, out: Path, settings: Settings, stored: Path | None, localize: bool, notices: Notices) -> int:
    """Track, write the results and sum them up. What was mapped before Ctrl-C or a fault is written too."""
    started = time.monotonic()
    mapper = Mapper(settings, notices, load_map(stored) if stored else None, localize)
    pipeline = Pipeline(settings, notices, mapper)
    with open_recording(path, settings, notices) as recording:
        measurements = _begun(recording)
        if settings.imu.enabled:
            measurements = _while_imu_serves(measurements, notices)
        prepare_folder(out)
        for line in recording.notes:
            terminal.note(line)
        with terminal.stop_request() as stop, closing(MapStore(out / "map.db")) as store:
            store.note("config.yaml", config.to_yaml(settings))
            fault = None
            try:
                _track(measurements, recording.frames, pipeline, mapper, store, stop)
            except PlaneslamError as error:
                fault = error
            if stop.is_set() or fault:
                notices.warn("stopped", f"the run was stopped early ({fault or 'interrupted'}); the results end there")
            pipeline.finish()
            snapshot, report = mapper.snapshot(), _report(recording, pipeline, notices)
            summary = write_results(snapshot, out, settings, report)
            store.update(snapshot)
            store.note("report.json", json.dumps(report))
    for line in summary["warnings"][len(report["warnings"]) :]:
        terminal.warn(line)
    terminal.say(*summary_lines(summary, out, time.monotonic() - started))
    if fault:
        raise fault
    return terminal.INTERRUPTED if stop.is_set() else 0


def _begun(recording: Recording) -> Iterator[Measurement]:
    """The measurements, read as far as the first frame: a recording that gives none leaves no folder behind."""
    measurements, head = recording.measurements(), []
    for measurement in measurements:
        head.append(measurement)
        if isinstance(measurement, RangeMeasurement):
            break
    return itertools.chain(head, measurements)


def _while_imu_serves(measurements: Iterator[Measurement], notices: Notices) -> Iterator[Measurement]:
    for measurement in measurements:
        if USELESS_IMU in notices.counts:
            raise _UselessImuError
        yield measurement


def _track(
    measurements: Iterator[Measurement],
    frames: int,
    pipeline: Pipeline,
    mapper: Mapper,
    store: MapStore,
    stop: threading.Event,
) -> None:
    with terminal.progress(frames) as advance:
        for measurement in measurements:
            if any(estimate.keyframe is not None for estimate in pipeline.process(measurement)):
                store.update(mapper.snapshot())
            if isinstance(measurement, RangeMeasurement):
                advance()
            if stop.is_set():
                return


def _report(recording: Recording, pipeline: Pipeline, notices: Notices) -> dict[str, Any]:
    return {
        "input": terminal.printable(str(recording.path)),
        "sensors": recording.sensors,
        "notes": [terminal.printable(line) for line in recording.notes],
        "frames": pipeline.frames,
        "dropped_frames": recording.dropped + pipeline.dropped_frames,
        "warnings": [terminal.printable(line) for line in notices.lines()],
        "tracking_cpu_ms_per_frame": round(pipeline.tracking_cpu_ms_per_frame, 3),
        "cpu_seconds": {stage: round(seconds, 3) for stage, seconds in pipeline.cpu_seconds.items()},
    }


def summary_lines(summary: dict[str, Any], out: Path, seconds: float) -> list[str]:
    """What report.json says, in short."""
    tracking, warnings = summary["tracking_cpu_ms_per_frame"], len(summary["warnings"])
    tracked = f"{count(summary['frames'], 'frame')}, {summary['dropped_frames']:,} dropped, in {seconds:.1f} s"
    found = (("keyframes", "keyframe"), ("loop_closures", "loop closure"), ("planes", "plane"), ("rooms", "room"))
    return [
        tracked + (f"; tracking took {tracking:.1f} ms of CPU a frame" if tracking else ""),
        f"{summary['path_length_m']:.1f} m of path, " + ", ".join(count(summary[key], noun) for key, noun in found),
        f"the range sensor left a direction free in {summary['degenerate_share']:.0%} of the frames",
        f"results are in {out}; open report.html" + (f", which lists {count(warnings, 'warning')}" if warnings else ""),
    ]
