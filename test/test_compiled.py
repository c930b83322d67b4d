"""The kernels' cache, with copies of the package in processes of their own."""

import ast
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from planeslam_ros import compiled, kernel_cache
from planeslam_ros.compiled import COMPILING, COMPILING_AGAIN

ROOT = Path(__file__).parents[1]
RELEASE = "e6ec5cf"
# A kernel of range_flow.py that calls one of cleaning.py, which tells whether the middle cell is flat.
FLAT_CELLS = """
import numpy as np
from planeslam_ros import compiled
from planeslam_ros.frontend.depth.range_flow import _with_gradients
getattr(compiled, "on_first_compilation", id)(print)
for _ in range(2):
    print(int(_with_gradients(np.ones((3, 3), np.float32), 100.0)[1, 1, 0]))
"""


def install(folder):
    """As pip does, it replaces the source and leaves the caches."""
    shutil.copytree(
        kernel_cache.PACKAGE, folder / "planeslam_ros", dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__")
    )


def output(folder, script=FLAT_CELLS, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": "1", **variables}
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def change_the_callee(folder):
    path = folder / "planeslam_ros/frontend/depth/cleaning.py"
    path.write_text(path.read_text().replace("(before > 0) &", "(before > 2) &"))


def test_a_changed_kernel_is_seen_by_its_callers_and_compiling_is_told_once(tmp_path):
    install(tmp_path)
    assert output(tmp_path) == [COMPILING, "1", "1"]
    assert output(tmp_path) == ["1", "1"]
    change_the_callee(tmp_path)
    assert output(tmp_path) == [COMPILING, "0", "0"]
    assert len(list(tmp_path.glob("planeslam_ros/__pycache__/kernels-*"))) == 1


def test_an_upgrade_from_the_release_runs_none_of_its_machine_code(tmp_path):
    """The caller's file is left as the release has it, which is when numba alone keeps the old code."""
    packed = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "planeslam_ros"], capture_output=True)
    if packed.returncode:
        pytest.skip("needs the repository's history")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=packed.stdout, check=True)
    assert output(tmp_path) == ["1", "1"]
    assert list(tmp_path.rglob("*_with_gradients*.nbi"))

    caller = tmp_path / "planeslam_ros/frontend/depth/range_flow.py"
    kept = shutil.copy2(caller, tmp_path)
    (tmp_path / "planeslam_ros/methods").unlink()
    install(tmp_path)
    shutil.copy2(kept, caller)
    change_the_callee(tmp_path)
    assert output(tmp_path) == [COMPILING, "0", "0"]


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    """A file where each folder would be made stops root too."""
    (tmp_path / "planeslam_ros").mkdir()
    (tmp_path / "planeslam_ros/__pycache__").touch()
    (tmp_path / "tmp").mkdir()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", os.devnull)
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    return tmp_path / f"tmp/planeslam-{os.getuid()}"


def test_a_read_only_install_keeps_its_kernels_in_the_home_or_else_in_a_private_folder(
    read_only, tmp_path, monkeypatch
):
    monkeypatch.setattr(kernel_cache, "PACKAGE", tmp_path / "planeslam_ros")
    monkeypatch.setattr("tempfile.tempdir", None)
    assert kernel_cache.folder.__wrapped__().is_relative_to(read_only)
    assert read_only.stat().st_mode & 0o777 == 0o700
    monkeypatch.setenv("HOME", str(tmp_path))
    assert kernel_cache.folder.__wrapped__().is_relative_to(tmp_path / ".cache")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    assert kernel_cache.folder.__wrapped__().is_relative_to(tmp_path / "chosen")


def test_with_no_safe_folder_the_kernels_still_run_and_the_remedy_is_told(read_only, tmp_path):
    install(tmp_path)
    read_only.mkdir()
    read_only.chmod(0o777)
    assert output(tmp_path) == [COMPILING_AGAIN, "1", "1"]
    assert not list(read_only.iterdir())


def test_compiling_is_kept_out_of_the_timing(monkeypatch):
    """The clock is replaced, and runs only while the compiler does."""
    now = [0.0]
    monkeypatch.setattr(compiled.time, "process_time", lambda: now[0])
    monkeypatch.setattr(compiled._WATCH, "tell", lambda _: now.__setitem__(0, 25.0))
    compiled._numba()
    before = compiled.process_time()
    assert numba.njit(lambda: 7)() == 7
    assert (now[0], compiled.process_time()) == (25.0, pytest.approx(before))


def test_all_that_a_kernel_is_compiled_from_is_in_the_caches_key():
    keyed = set(kernel_cache.sources())
    outside = []
    for path in kernel_cache.PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text())
        functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
        kernels = [node for node in functions if "kernel" in map(ast.unparse, node.decorator_list)]
        assert not kernels or path in keyed
        values = {ast.unparse(node.targets[0]): node.value for node in tree.body if isinstance(node, ast.Assign)}
        read = {name for each in kernels for line in each.body for name in names_in(line)}
        read |= {name for known in read & values.keys() for name in names_in(values[known])}
        for line in (node for node in tree.body if isinstance(node, ast.ImportFrom) and "planeslam" in node.module):
            used = read & {alias.name for alias in line.names}
            if used and Path(importlib.import_module(line.module).__file__).resolve() not in keyed:
                outside.append((path.name, used))
    assert outside == []


def names_in(node):
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


AFTER_THE_WARM_UP = """
import sys
from dataclasses import replace
from numba.core.dispatcher import Dispatcher
from planeslam_ros import warmup
from planeslam_ros.api import Mapper, Notices, Pipeline, load_settings
from planeslam_ros.simulation.cameras import Kinect
from planeslam_ros.simulation.pictures import Look
from planeslam_ros.simulation.scenes import simulate

def signatures():
    kernels = {each for module in list(sys.modules.values()) for each in vars(module).values() if type(each) in KINDS}
    return {(each.__name__, signature) for each in kernels for signature in each.signatures}

KINDS = Dispatcher.__subclasses__()
for stage in warmup.STAGES:
    warmup.warm(stage)
warm, settings = signatures(), load_settings()
unaided = replace(simulate("corridor-kinect"), sensors=(Kinect(shrink=2, picture=Look()),))
for scene in (*map(simulate, ("office-kinect", "office-vlp16", "office-laser")), unaided):
    pipeline = Pipeline(settings, Notices(), Mapper(settings, Notices()))
    for measurement in replace(scene, seconds=4.0).measurements():
        pipeline.process(measurement)
print(len(warm) > 50, sorted(name for name, _ in signatures() - warm))
"""


@pytest.mark.thorough
def test_the_warm_up_leaves_no_kernel_for_a_running_robot_to_wait_for():
    assert output(ROOT, AFTER_THE_WARM_UP) == ["True []"]
