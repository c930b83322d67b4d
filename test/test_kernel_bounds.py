"""Kernels do not check their indices, so a read out of bounds can pass unseen. Here they are made to check."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent


@pytest.mark.thorough
def test_no_input_makes_a_kernel_read_out_of_bounds(tmp_path):
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    folders = [str(TESTS / name) for name in ("frontend", "sensors", "recordings", "odometry")]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "test_any_ or damage", *folders]
    checked = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert checked.returncode == 0, checked.stdout[-3000:]
