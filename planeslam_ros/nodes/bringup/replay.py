"""`make replay`: a recording at its own pace through the node processes, without ROS's launcher.

It takes the arguments of `planeslam run`, and --one-process.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Mapping, Sequence

from planeslam_ros.cli import terminal
from planeslam_ros.cli.arguments import overrides, parser
from planeslam_ros.cli.outcome import new_folder, summary_lines
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.bringup import description, network

ONE_PROCESS = "--one-process"
POLL_SECONDS = 0.1  # between looks at the processes, too short to be noticed


def command(process: description.Process, namespace: str = "") -> list[str]:
    """The command line of one of our nodes."""
    arguments = *process.arguments, *description.ros_arguments(process, namespace)
    return [sys.executable, "-m", "planeslam_ros.nodes", process.name, *arguments]


def replay(options: Namespace, one_process: bool = False) -> int:
    """Play, save and sum up. What was mapped before Ctrl-C or a fault is saved too."""
    # This takes a moment to import, in which Ctrl-C must not end in a traceback.
    from planeslam_ros.nodes.bringup.survey import survey

    started = time.monotonic()
    out = options.out or new_folder(options.input.resolve().name.partition(".")[0])
    if options.localize and options.map is None:
        raise PlaneslamError("--localize needs a map to localise in; give --map MAP.db")
    paths = {"config": options.config, "map_file": options.map, "output_dir": out}
    parameters: dict[str, object] = {name: str(path.resolve()) for name, path in paths.items() if path}
    parameters |= {**overrides(options), "localize": options.localize}
    processes = description.replay(options.input, survey(options), parameters)
    if one_process:
        processes = description.in_one_process(processes)
    environment = {**os.environ, **network.isolated(os.environ)}
    terminal.note(f"playing on localhost, with ROS_DOMAIN_ID={environment['ROS_DOMAIN_ID']}")
    with terminal.stop_request() as stop:
        codes = _run(processes, environment, stop)
    if (out / "report.json").exists():
        terminal.say(*summary_lines(json.loads((out / "report.json").read_bytes()), out, time.monotonic() - started))
    if stop.is_set():
        return terminal.INTERRUPTED
    if failed := [name for name, code in codes.items() if code]:
        raise PlaneslamError(f"{failed[0]} failed; the reason stands above")
    if not (out / "report.json").exists():
        raise PlaneslamError("no frame reached the map; the nodes' warnings stand above")
    return 0


def _run(
    processes: Sequence[description.Process], environment: Mapping[str, str], stop: threading.Event
) -> dict[str, int]:
    """Run until one ends, then end the others in the order that data flows. Returns the exit codes."""
    running = {process.title: subprocess.Popen(command(process), env=environment) for process in processes}
    try:
        while all(child.poll() is None for child in running.values()) and not stop.wait(POLL_SECONDS):
            pass
        for child in running.values():
            child.send_signal(signal.SIGINT)
            if not stop.is_set():  # Ctrl-C has reached them all, and another signal later would cut the save short
                child.wait()
        return {name: child.wait() for name, child in running.items()}
    finally:
        for child in running.values():
            child.kill()


def main() -> int:
    """Returns the exit code."""
    if not "".join(sys.argv[1:2]):
        terminal.fail("name a recording: make replay INPUT=RECORDING OUT=FOLDER")
        return 2
    try:
        line = [word for word in sys.argv[1:] if word != ONE_PROCESS]
        return replay(parser().parse_args(["run", *line]), one_process=ONE_PROCESS in sys.argv)
    except PlaneslamError as error:
        terminal.fail(str(error))
        return 1
    except KeyboardInterrupt:
        return terminal.INTERRUPTED


if __name__ == "__main__":
    sys.exit(main())
