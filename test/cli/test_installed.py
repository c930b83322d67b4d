"""The `planeslam` script as a process."""

import fcntl
import json
import os
import pty
import select
import shutil
import signal
import struct
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest

from planeslam_ros import __version__

SCRIPT = shutil.which("planeslam", path=Path(sys.executable).parent)
COMMAND = [SCRIPT] if SCRIPT else [sys.executable, "-m", "planeslam_ros"]  # colcon puts scripts elsewhere
PATIENCE = 300  # s; kernels may have to be compiled


def planeslam(*arguments, **variables):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | variables, timeout=PATIENCE)


def test_help_loads_no_numerical_library():
    done = planeslam("run", "--help", PYTHONPROFILEIMPORTTIME="1")
    assert done.returncode == 0
    assert "--depth-scale UNITS_PER_METRE" in done.stdout
    assert "argparse" in done.stderr
    assert "numpy" not in done.stderr


def test_the_version_is_the_packages():
    assert planeslam("--version").stdout == f"planeslam {__version__}\n"


@pytest.mark.parametrize(("arguments", "code"), [([], 2), (["run", "x", "--fast"], 2), (["eval", "é", "b"], 1)])
def test_a_fault_is_one_line_in_any_locale(arguments, code):
    done = planeslam(*arguments, PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (code, "", 1)


def test_blas_is_held_to_one_thread_before_numpy_loads():
    script = "from planeslam_ros.cli.main import main; main(['inspect', 'x'])\n"
    script += "import os; print(os.listdir('/proc/self/task'))"
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=plain, timeout=PATIENCE)
    assert "does not exist" in done.stderr
    assert done.stdout.count("'") == 2


def test_a_terminal_gets_a_progress_bar_and_ctrl_c_writes_what_there_is(tmp_path):
    angles = np.radians(np.arange(-90, 91))
    ranges = " ".join(f"{value:.2f}" for value in 2 / np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles))))
    (tmp_path / "log").write_text("".join(f"FLASER 181 {ranges} 0 0 0 0 0 0 {k / 10} host 0\n" for k in range(3000)))
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    command = [*COMMAND, "run", tmp_path / "log", "--out", tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, text=True) as process:
        shown = b""
        while shown.count(b"/3000") < 2 and select.select([ours], [], [], PATIENCE)[0] and b"Traceback" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        process.send_signal(signal.SIGINT)
        said, _ = process.communicate(timeout=PATIENCE)
    os.close(ours)
    os.close(theirs)
    summary = json.loads((tmp_path / "out/report.json").read_text())
    assert (process.returncode, "results are in" in said) == (130, True)
    assert 0 < summary["frames"] == len(np.loadtxt(tmp_path / "out/trajectory.tum", ndmin=2)) < 3000
    assert "stopped early" in summary["warnings"][-1]
