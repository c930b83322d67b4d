"""`planeslam run`: a recording through every stage, and the results into a folder."""

import gc
import itertools
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from planeslam_ros import config
from planeslam_ros.calibration.survey import Calibration
from planeslam_ros.cli import terminal
from planeslam_ros.cli.arguments import overrides
from planeslam_ros.cli.calibrate import surveyed
from planeslam_ros.cli.outcome import new_folder, summary_lines
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.odometry.filter.consistency import USELESS_IMU
from planeslam_ros.pipeline import Pipeline
from planeslam_ros.recordings import Recording, open_recording
from planeslam_ros.results.run_notes import RunNotes
from planeslam_ros.results.store import MapStore, load_map
from planeslam_ros.results.writer import prepare_folder, write_results
from planeslam_ros.sensors.measurements import Measurement, RangeMeasurement
from planeslam_ros.settings import Settings


def run(options: Namespace) -> int:
    """Map the recording that the command line names."""
    settings = config.load_settings(options.config, overrides(options))
    if options.localize and options.map is None:
        raise PlaneslamError("--localize needs a map to localise in; give --map MAP.db")
    out = options.out or new_folder(options.input.resolve().name.partition(".")[0])
    return map_recording(options.input, out, settings, options.map, options.localize)


def map_recording(
    path: Path,
    out: Path,
    settings: Settings,
    stored: Path | None = None,
    localize: bool = False,
    title: str | None = None,
    truth: Path | None = None,
) -> int:
    """Map a recording. It starts again if the rig turns out otherwise than given, so that the whole recording gains.

    That is with a calibration; or, if none helps, without an IMU that is useless.
    The report has `title` in place of the path, and the error against `truth`.
    """
    notices, calibration = Notices(terminal.warn), None
    while True:
        try:
            return _map(path, out, settings, stored, localize, notices, calibration, title, truth)
        except _RestartError as restart:
            (out / "map.db").unlink()
            calibration = restart.calibration
            if restart.without_imu:
                terminal.note("starting again without the IMU")
                settings = replace(settings, imu=replace(settings.imu, enabled=False))
            else:
                terminal.note("starting again with the calibration")
                settings, notices = config.changed(settings, calibration.taken), Notices(terminal.warn)
                calibration.tell(notices)


class _RestartError(Exception):
    """Ends a try."""

    def __init__(self, calibration: Calibration, without_imu: bool) -> None:
        self.calibration = calibration
        self.without_imu = without_imu


class _RigWatch:
    """Surveys the recording, once, when a try finds something wrong with the rig."""

    def __init__(self, path: Path, settings: Settings, notices: Notices, calibration: Calibration | None) -> None:
        self._path = path
        self._settings = settings
        self._notices = notices
        self.calibration = calibration

    def check(self, pipeline: Pipeline, stop: threading.Event) -> None:
        """Raises `_RestartError` if another try would do better."""
        has_useless_imu = self._settings.imu.enabled and USELESS_IMU in self._notices.counts
        if self.calibration is None and self._settings.calibrates and (pipeline.is_calibrating or has_useless_imu):
            terminal.note("calibrating the rig")
            self.calibration = surveyed(self._path, self._settings, stop)
            if self.calibration.taken and not stop.is_set():
                raise _RestartError(self.calibration, without_imu=False)
        if has_useless_imu and not stop.is_set():
            if self.calibration is not None:
                self.calibration.question(self._notices)
            raise _RestartError(self.calibration or Calibration(), without_imu=True)


def _map(
    path: Path,
    out: Path,
    settings: Settings,
    stored: Path | None,
    localize: bool,
    notices: Notices,
    calibration: Calibration | None,
    title: str | None,
    truth: Path | None,
) -> int:
    """Track, write the results and sum them up. What was mapped before Ctrl-C or a fault is written too."""
    started = time.monotonic()
    mapper = Mapper(settings, notices, load_map(stored) if stored else None, localize)
    with ExitStack() as writing:
        with open_recording(path, settings, notices) as recording:
            measurements = _begun(recording)
            prepare_folder(out)
            for line in recording.notes:
                terminal.note(line)
            stop = writing.enter_context(terminal.stop_request())
            store = writing.enter_context(closing(MapStore(out / "map.db")))
            notes = RunNotes(store)
            watch = _RigWatch(path, settings, notices, calibration)
            pipeline = Pipeline(settings, notices, mapper, expects_imu="imu" in recording.sensors)
            fault = None
            try:
                for _ in _keyframes(measurements, recording.frames, pipeline, watch, stop):
                    notes.under_way(settings, _report(recording, pipeline, notices))
                    store.update(mapper.snapshot(), mapper.take_changed())
            except PlaneslamError as error:
                fault = error
            if stop.is_set() or fault:
                notices.warn("stopped", f"the run was stopped early ({fault or 'interrupted'}); the results end there")
            pipeline.finish()
            snapshot, report = mapper.snapshot(), _report(recording, pipeline, notices)
        report["input"] = title or report["input"]
        if watch.calibration is not None and watch.calibration.turn_rates:
            report["turn_rates"] = watch.calibration.turn_rates
        store.update(snapshot)
        notes.complete(settings, report)
        del recording, measurements, pipeline, mapper  # the results need their memory
        gc.collect()
        summary = write_results(snapshot, out, settings, report, truth=truth)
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


def _keyframes(
    measurements: Iterator[Measurement], frames: int, pipeline: Pipeline, watch: _RigWatch, stop: threading.Event
) -> Iterator[None]:
    """Track, and pause whenever the map has gained a keyframe."""
    with terminal.progress(frames) as advance:
        for measurement in measurements:
            if any(estimate.keyframe is not None for estimate in pipeline.process(measurement)):
                yield
            if isinstance(measurement, RangeMeasurement):
                advance()
                watch.check(pipeline, stop)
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
