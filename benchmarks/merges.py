"""The Intel log, mapped in parts and merged: `python -m benchmarks.merges CUT` prints the figures for one cut."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.cache import ROOT, Figures, NotMeasuredError
from benchmarks.cases import INTEL
from benchmarks.standalone import serve
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.results.evaluation import evaluate_files

CUTS = {
    "halves": ("the first 1,400 s, and all from 1,300 s on", ("--duration 1400", "--start 1300")),
    "pieces": (
        "300 s each from 700, 1,500, 250 and 0 s",
        tuple(f"--start {start} --duration 300" for start in (700, 1500, 250, 0)),
    ),
}
"""Each one's title, and the flags of its parts' runs."""


def measure(cut: str) -> Figures:
    """The merged trajectory's error over the relations that it covers, and the merge's CPU time."""
    if (files := INTEL.sources[0].files()) is None:
        raise NotMeasuredError("the Intel log is not under PLANESLAM_DATA")
    log, relations = files
    with tempfile.TemporaryDirectory() as scratch:
        parts = {Path(scratch, str(number)): flags for number, flags in enumerate(CUTS[cut][1])}
        for part, flags in parts.items():
            _planeslam(part, "run", str(log), *flags.split())
        merged = Path(scratch, "merged")
        seconds = _planeslam(merged, "merge", *map(str, parts))
        notes = " ".join(json.loads((merged / "report.json").read_text())["notes"])
        errors = vars(evaluate_files(merged / "trajectory.tum", relations))
    return errors | {"cpu_s": seconds, "closures": sum(map(int, re.findall(r"(\d+) new closure", notes)))}


def _planeslam(out: Path, *arguments: str) -> float:
    """Run a command, and return its CPU time."""
    cost = out.with_suffix(".json")
    command = [sys.executable, "-m", "benchmarks.own_process", str(cost), *arguments, "--out", str(out)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    if done.returncode:
        raise PlaneslamError(f"planeslam {arguments[0]} failed: {done.stderr.strip().splitlines()[-1:]}")
    return float(json.loads(cost.read_text())["whole_cpu_s"])


if __name__ == "__main__":
    serve(measure)
