"""The small commands. Each imports what it alone needs, since some of that takes a second."""

import shutil
import tempfile
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from planeslam_ros import config
from planeslam_ros.cli import terminal
from planeslam_ros.errors import PlaneslamError

TRAJECTORY = "trajectory.tum"
DEMO_TITLE = "A simulated walk through a lab, a bare corridor and a lobby"


def evaluate(options: Namespace) -> None:
    """`planeslam eval`."""
    from planeslam_ros.results import evaluation

    given = (options.estimate, options.reference)
    estimate, reference = (path / TRAJECTORY if (path / TRAJECTORY).is_file() else path for path in given)
    scored = evaluation.evaluate(estimate, reference, options.estimate_topic, options.reference_topic)
    for line in scored.notes:
        terminal.note(line)
    for line in scored.warnings:
        terminal.warn(line)
    terminal.say(*scored.errors.lines())
    if options.plot:
        from planeslam_ros.results.error_plot import write_plot

        write_plot(options.plot, scored.comparison, scored.errors.lines()[0])
        terminal.note(f"the plot is {options.plot}")


def optimize(options: Namespace) -> None:
    """`planeslam optimize`."""
    from planeslam_ros.results.g2o_file import optimize_file

    terminal.say(*optimize_file(options.input, options.out).lines())


def export(options: Namespace) -> None:
    """`planeslam export`, with the settings and the report of the run that stored the map."""
    from planeslam_ros.cli.outcome import summary_lines
    from planeslam_ros.cli.stored import StoredMap
    from planeslam_ros.results.run_notes import CUT_SHORT
    from planeslam_ros.results.writer import prepare_folder, write_results

    started, stored = time.monotonic(), StoredMap.read(options.input)
    settings, report = stored.settings(options), stored.report()
    prepare_folder(options.out)
    if CUT_SHORT in report.get("warnings", ()):
        terminal.warn(CUT_SHORT)
    summary = write_results(stored.snapshot, options.out, settings, report, mesh=not options.no_mesh)
    if "mesh.ply" in summary["omitted"]:
        terminal.warn(f"no mesh.ply: {summary['omitted']['mesh.ply']}")
    terminal.say(*summary_lines(summary, options.out, time.monotonic() - started))


def simulate(options: Namespace) -> None:
    """`planeslam simulate`."""
    from planeslam_ros.cli.outcome import new_folder
    from planeslam_ros.simulation import bag, scenes

    if options.scene == "list":
        terminal.say(*scenes.SCENES)
        return
    simulation = scenes.simulate(options.scene, options.seed)
    if options.duration is not None:
        if not options.duration >= 1:
            raise PlaneslamError(f"--duration must be at least a second, not {options.duration:g}")
        simulation = replace(simulation, seconds=options.duration)
    out = options.out or new_folder(f"{options.scene}-recording")
    terminal.note(f"simulating {options.scene}")
    terminal.say(f"the bag is {bag.write_bag(simulation, out)}; its ground truth is {out / bag.TRUTH}")


def demo(options: Namespace) -> int:
    """`planeslam demo`: what `simulate`, `run` and `eval` would do, without keeping the bag."""
    from planeslam_ros.cli.outcome import new_folder
    from planeslam_ros.cli.run import map_recording
    from planeslam_ros.results.evaluation import evaluate_files
    from planeslam_ros.results.writer import prepare_folder
    from planeslam_ros.simulation import bag, scenes

    out = options.out or new_folder("demo")
    prepare_folder(out)
    terminal.note("simulating a walk with a Kinect and an IMU, through a lab, a bare corridor and a lobby")
    with tempfile.TemporaryDirectory(prefix="planeslam-demo-") as scratch:
        recording, truth = bag.write_bag(scenes.simulate("demo"), Path(scratch)), Path(scratch) / bag.TRUTH
        code = map_recording(recording, out, config.load_settings(), title=DEMO_TITLE, truth=truth)
        shutil.copy(truth, out)
    if not code:
        terminal.say("against the simulated truth:", *evaluate_files(out / TRAJECTORY, out / bag.TRUTH).lines())
    return code
