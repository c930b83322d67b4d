"""The public names, as the manual shows them."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from planeslam_ros import api, warmup
from planeslam_ros.results.evaluation import trajectory_errors
from planeslam_ros.simulation import scenes
from planeslam_ros.simulation.bag import write_bag

PAGE = (Path(__file__).parents[1] / "docs/python-api.md").read_text()


def test_the_manuals_example_maps_a_bag(tmp_path):
    simulation = replace(scenes.simulate("office-laser"), seconds=5.0)
    (tmp_path / "example.py").write_text(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1])
    command = [sys.executable, tmp_path / "example.py", write_bag(simulation, tmp_path / "walk"), tmp_path / "out"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "with 0 axes free" in printed
    assert trajectory_errors(np.loadtxt(tmp_path / "out/trajectory.tum"), simulation.truth()).ate_rmse < 0.02


def test_the_manual_names_every_public_name():
    assert [name for name in api.__all__ if not re.search(rf"\b{name}[(`]", PAGE)] == []


def test_a_warm_stage_compiles_nothing_more():
    for stage in warmup.STAGES:
        warmup.warm(stage)
    modules = [module for name, module in sys.modules.items() if name.startswith("planeslam_ros.")]
    kernels = {
        value for module in modules for value in vars(module).values() if type(value).__name__ == "CPUDispatcher"
    }
    before = {kernel: len(kernel.signatures) for kernel in kernels}
    for scene in ("demo", "office-vlp16", "office-laser"):
        settings, notices = api.load_settings(), api.Notices()
        pipeline = api.Pipeline(settings, notices, api.Mapper(settings, notices))
        for measurement in replace(scenes.simulate(scene), seconds=3.0).measurements():
            pipeline.process(measurement)
        pipeline.finish()
    assert [kernel for kernel in kernels if len(kernel.signatures) > before[kernel]] == []
