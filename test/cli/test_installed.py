"""The `planeslam` script as a process."""

import fcntl
import json
import os
import pty
import resource
import select
import shutil
import signal
import sqlite3
import struct
import subprocess
import sys
import termios
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from planeslam_ros import __version__
from planeslam_ros.cli import terminal as cli_terminal
from planeslam_ros.cli.main import main
from planeslam_ros.results.run_notes import CUT_SHORT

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


@pytest.fixture
def log(tmp_path):
    """Of a laser that stands in a square room."""
    angles = np.radians(np.arange(-90, 91))
    ranges = " ".join(f"{value:.2f}" for value in 2 / np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles))))
    (tmp_path / "log").write_text("".join(f"FLASER 181 {ranges} 0 0 0 0 0 0 {k / 10} host 0\n" for k in range(3000)))
    return tmp_path / "log"


def terminal():
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    return ours, theirs


def await_progress(ours):
    shown = b""
    while shown.count(b"/3000") < 2 and select.select([ours], [], [], PATIENCE)[0] and b"Traceback" not in shown:
        shown += os.read(ours, 4096)


def test_a_terminal_gets_a_progress_bar_and_ctrl_c_writes_what_there_is(log, tmp_path):
    ours, theirs = terminal()
    command = [*COMMAND, "run", log, "--out", tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, text=True) as process:
        await_progress(ours)
        process.send_signal(signal.SIGINT)
        process.send_signal(signal.SIGINT)
        said, _ = process.communicate(timeout=PATIENCE)
    os.close(ours)
    os.close(theirs)
    summary = json.loads((tmp_path / "out/report.json").read_text())
    assert (process.returncode, "results are in" in said) == (130, True)
    assert 0 < summary["frames"] == len(np.loadtxt(tmp_path / "out/trajectory.tum", ndmin=2)) < 3000
    assert "stopped early" in summary["warnings"][-1]


def test_a_terminal_that_is_closed_saves_like_ctrl_c(log, tmp_path):
    """As when ssh's connection ends: the kernel sends SIGHUP, and all further output fails."""
    ours, theirs = terminal()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)

    def attach():
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        fcntl.ioctl(0, termios.TIOCSCTTY, 0)

    command = [*COMMAND, "run", log, "--out", tmp_path / "out"]
    with subprocess.Popen(command, start_new_session=True, preexec_fn=attach, **streams) as process:
        os.close(theirs)
        await_progress(ours)
        os.close(ours)
        assert process.wait(PATIENCE) == 130
    summary = json.loads((tmp_path / "out/report.json").read_text())
    assert 0 < summary["frames"] == len(np.loadtxt(tmp_path / "out/trajectory.tum", ndmin=2)) < 3000
    assert [line for line in summary["warnings"] if "stopped early" in line or line == CUT_SHORT] == [
        "the run was stopped early (interrupted); the results end there"
    ]


def test_under_nohup_a_closed_terminal_ends_nothing():
    earlier = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with cli_terminal.stop_request() as stop:
        signal.raise_signal(signal.SIGHUP)
    signal.signal(signal.SIGHUP, earlier)
    assert not stop.is_set()


def exported(stored, out, capsys):
    """The warnings of an export, which has said the first of them and put it on its page."""
    assert main(["export", str(stored), "--out", str(out), "--no-mesh"]) == 0
    warnings = json.loads((out / "report.json").read_text())["warnings"]
    assert warnings[0] in capsys.readouterr().err and warnings[0] in (out / "report.html").read_text()
    return warnings


def test_an_export_after_a_kill_says_that_the_run_was_cut_short(log, tmp_path, capsys):
    ours, theirs = terminal()
    with subprocess.Popen([*COMMAND, "run", log, "--out", tmp_path / "out"], stderr=theirs) as process:
        await_progress(ours)
        await_progress(ours)
        process.kill()
    os.close(ours)
    os.close(theirs)
    assert exported(tmp_path / "out", tmp_path / "first", capsys)[0] == CUT_SHORT

    with closing(sqlite3.connect(tmp_path / "out/map.db")) as database, database:  # as the first release left it
        database.execute("DELETE FROM notes WHERE name = 'report.json'")
    assert exported(tmp_path / "out", tmp_path / "second", capsys) == [CUT_SHORT]


def test_an_export_after_a_full_disk_says_so_too(log, tmp_path, capsys):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (70_000, 70_000))

    command = [*COMMAND, "run", log, "--out", tmp_path / "out", "--duration", "60"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit_files, timeout=PATIENCE)
    assert done.returncode == 1 and "cannot write" in done.stderr and "Traceback" not in done.stderr
    assert exported(tmp_path / "out", tmp_path / "again", capsys)[0] == CUT_SHORT
