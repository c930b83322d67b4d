"""`planeslam calibrate`: the rig's mounts, clocks and scales from a recording, as a table and a settings file."""

import json
import threading
from argparse import Namespace
from pathlib import Path
from typing import Any

from planeslam_ros import config
from planeslam_ros.calibration.findings import Finding, spelt
from planeslam_ros.calibration.fit import Unknown
from planeslam_ros.calibration.survey import Calibration, Survey
from planeslam_ros.cli import terminal
from planeslam_ros.cli.arguments import overrides
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings import open_recording
from planeslam_ros.results.files import write_text
from planeslam_ros.sensors.measurements import RangeMeasurement
from planeslam_ros.settings import Settings
from planeslam_ros.tracking import Tracking


def calibrate(options: Namespace) -> int:
    """Calibrate from the recording that the command line names."""
    settings = config.load_settings(
        options.config, overrides(options) | {"method": "auto", "calibration.enabled": True}
    )
    if options.out.exists():
        raise PlaneslamError(f"{options.out} exists already; give another --out")
    if not options.out.parent.is_dir():
        raise PlaneslamError(f"the folder {options.out.parent} does not exist; make it, or give another --out")
    with terminal.stop_request() as stop:
        calibration = surveyed(options.input, settings, stop)
    if stop.is_set():
        return terminal.INTERRUPTED
    if not calibration.results:
        raise PlaneslamError(f"{options.input} has one range sensor and nothing beside it to calibrate")
    unknown = [f"{name}: {each.remedy}" for name, each in calibration.results.items() if isinstance(each, Unknown)]
    if not calibration.findings:
        raise PlaneslamError(f"the motion shows too little, so nothing is written; record again ({'; '.join(unknown)})")
    terminal.say(*_lines(calibration.findings, unknown))
    found = {finding.key: finding.found for finding in calibration.findings if finding.differs}
    write_text(options.out, _as_yaml(found))
    written = terminal.count(len(found), "setting")
    terminal.say("", f"{options.out} has the {written} that the data changes; give it as --config or params_file")
    return 0


def surveyed(path: Path, settings: Settings, stop: threading.Event) -> Calibration:
    """Track a recording by its main range sensor alone, for as long as it takes to know the others."""
    survey, notices = Survey(settings), Notices()
    tracking = Tracking(settings, notices, survey)
    with open_recording(path, settings, notices) as recording, terminal.progress(recording.frames) as advance:
        for measurement in recording.measurements():
            tracking.process(measurement)
            if isinstance(measurement, RangeMeasurement):
                advance()
            if survey.is_complete or stop.is_set():
                break
    tracking.finish()
    return survey.calibration()


def _as_yaml(found: dict[str, Any]) -> str:
    """A line a setting, in the part of YAML that JSON shares."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}\n" for key, value in found.items()]
    return "".join(lines) or "{}\n"


def _lines(findings: list[Finding], unknown: list[str]) -> list[str]:
    rows = [("setting", "given", "found", "one sigma", "")]
    for each in findings:
        verdict = each.fault or ("differs a little" if each.differs else "agrees")
        rows.append(
            (each.key, "none" if each.given is None else spelt(each.given), spelt(each.found), each.sigma, verdict)
        )
    lines = terminal.table(rows)
    partly = [f"{each.key}, where its sigma is ?: {each.to_show}" for each in findings if each.to_show]
    if partly or unknown:
        lines += ["", "Not shown by this motion, and left as given:", *(f"  {line}" for line in (*partly, *unknown))]
    mounts = [each for each in findings if each.key.endswith(".mount") and each.differs]
    if mounts:
        lines += ["", "For a URDF, in the joint from the base to each sensor's frame:"]
    for each in mounts:
        xyz, rpy = (" ".join(map(str, part)) for part in (each.found[:3], each.found[3:]))
        lines.append(f'  <origin xyz="{xyz}" rpy="{rpy}"/>  <!-- {each.key.removesuffix(".mount")} -->')
    return lines
