"""The commands and their flags. A flag of `run` is short for a setting, and is checked as that setting is."""

import argparse
from pathlib import Path
from typing import NoReturn

from planeslam_ros import __version__
from planeslam_ros.cli import values
from planeslam_ros.cli.terminal import printable
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.settings import METHODS

_VALUE_FLAGS = (
    ("--start", "input.start", "S", "skip this many seconds; calibration and static transforms still apply"),
    ("--duration", "input.duration", "S", "stop after this many seconds"),
    ("--depth-topic", "input.depth_topic", "T[,T...]", "the depth images; topics are found by type unless named"),
    ("--cloud-topic", "input.cloud_topic", "T[,T...]", "the lidars' clouds or packets"),
    ("--scan-topic", "input.scan_topic", "T[,T...]", "the 2D lasers' scans"),
    ("--imu-topic", "input.imu_topic", "T", "the IMU"),
    ("--odom-topic", "input.odom_topic", "T", "the wheel odometry"),
    ("--colour-topic", "input.colour_topic", "T[,T...]", "colour the map from these images, registered to each depth"),
    (
        "--texture-topic",
        "input.texture_topic",
        "T[,T...]",
        "the infrared, grey or colour images on each depth's pixels",
    ),
    ("--intrinsics", "depth.intrinsics", "FX,FY,CX,CY", "the depth camera's, in pixels"),
    ("--depth-scale", "depth.scale", "UNITS_PER_METRE", "1000 for millimetres, 5000 for TUM"),
    ("--rate", "input.rate", "HZ", "the frame rate of a folder without stamps"),
)
_SWITCHES = (
    ("--no-imu", "imu.enabled", "leave the IMU out"),
    ("--no-texture", "depth.texture", "leave the camera's infrared or colour image out of tracking"),
    ("--no-loops", "loops.enabled", "close no loops"),
    ("--no-calibration", "calibration.enabled", "take the mounts and clocks as given"),
)
_INPUT = (
    "a ROS 1 or 2 bag, a TUM or Stray Scanner folder, a folder of depth PNGs or clouds, a CARMEN log or a Velodyne pcap"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"planeslam: {printable(message)}; see `{self.prog} --help`\n")


class _Joined(argparse.Action):
    """A flag that is given again adds to its list."""

    def __call__(self, parser: object, options: argparse.Namespace, value: object, flag: object = None) -> None:
        setattr(options, self.dest, f"{getattr(options, self.dest) or ''},{value}".lstrip(","))


def parser() -> argparse.ArgumentParser:
    """Each command's `handler` is `module:function` in this package."""
    top = _Parser(prog="planeslam", description="Indoor SLAM from planes that knows which directions it cannot see.")
    top.add_argument("--version", action="version", version=f"planeslam {__version__}")
    commands = top.add_subparsers(metavar="COMMAND", required=True)

    def command(name: str, handler: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".")
        added.set_defaults(handler=handler)
        return added

    run = command("run", "run:run", "map a recording")
    run.add_argument("input", type=Path, metavar="INPUT", help=_INPUT)
    run.add_argument("--out", type=Path, metavar="DIR", help="where the results go (default: a new folder in results/)")
    run.add_argument("--map", type=Path, metavar="MAP.db", help="continue this stored map, into a new file")
    run.add_argument("--localize", action="store_true", help="only track in the map of --map")
    _add_run_settings(run)

    inspect = command(
        "inspect", "inspect:inspect", "say what is in a recording, what a run would use, and what is wrong"
    )
    inspect.add_argument("input", type=Path, metavar="INPUT", help=_INPUT)
    _add_run_settings(inspect)

    calibrate = command("calibrate", "calibrate:calibrate", "find the sensors' mounts and clocks from a recording")
    calibrate.add_argument("input", type=Path, metavar="INPUT", help=_INPUT)
    calibrate.add_argument("--out", type=Path, metavar="FILE", required=True, help="the settings file to write")
    _add_run_settings(calibrate)

    optimize = command("optimize", "tools:optimize", "solve an SE2 or SE3 pose graph, giving up false loops")
    optimize.add_argument("input", type=Path, metavar="IN.g2o", help="consecutive ids are odometry")
    optimize.add_argument("--out", type=Path, metavar="OUT.g2o", required=True, help="the solved graph")

    export = command("export", "tools:export", "write every result again from a stored map, and a surface mesh")
    export.add_argument("input", type=Path, metavar="MAP.db", help="the map.db of a run")
    export.add_argument("--out", type=Path, metavar="DIR", required=True, help="where the results go")
    export.add_argument("--no-mesh", action="store_true", help="leave out the mesh, which is slow to make")
    _add_settings(export)

    _add_merging(command("merge", "merge:merge", "join stored maps into one, in the frame of the first"))
    _add_editing(command("closures", "closures:closures", "list a stored map's loop closures, or drop and add some"))

    evaluate = command("eval", "tools:evaluate", "score a trajectory: ATE and RPE, or errors over relations")
    poses = "a folder of results, a TUM, EuRoC or KITTI file, a table with a heading, an echoed topic or a bag"
    evaluate.add_argument("estimate", type=Path, metavar="ESTIMATE", help=poses)
    evaluate.add_argument("reference", type=Path, metavar="REFERENCE", help="any of those, or a .relations file")
    evaluate.add_argument(
        "--estimate-topic", default="", metavar="T", help="if ESTIMATE is a bag with several of poses"
    )
    evaluate.add_argument("--reference-topic", default="", metavar="T", help="likewise for REFERENCE")
    evaluate.add_argument("--plot", type=Path, metavar="FILE", help="draw both paths and the error: .png, .svg or .pdf")

    simulate = command("simulate", "tools:simulate", "write a simulated ROS 2 bag with its ground truth")
    simulate.add_argument("scene", metavar="SCENE", help="demo, or PLACE-SENSOR as in office-vlp16; `list` names all")
    simulate.add_argument("--out", type=Path, metavar="DIR", help="where they go (default: a new folder in results/)")
    simulate.add_argument("--seed", type=int, default=1, metavar="N", help="of the noise (default: 1)")
    simulate.add_argument("--duration", type=float, metavar="S", help="stop after this many seconds")

    demo = command("demo", "tools:demo", "simulate a short walk, map it and print the error")
    demo.add_argument(
        "--out", type=Path, metavar="DIR", help="where the results go (default: a new folder in results/)"
    )
    return top


def _add_merging(merge: argparse.ArgumentParser) -> None:
    merge.add_argument("first", type=Path, metavar="MAP.db", help="a map.db or its folder; its frame is kept")
    merge.add_argument("others", type=Path, nargs="+", metavar="MAP.db", help="the maps to join to it, in any order")
    merge.add_argument("--out", type=Path, metavar="DIR", required=True, help="where the new map and its results go")
    merge.add_argument(
        "--pose",
        type=values.numbered_pose,
        action="append",
        default=[],
        metavar="N=X,Y[,Z],YAW",
        help="roughly where the origin of the Nth map lies in the first, in metres and radians",
    )
    merge.add_argument("--force", action="store_true", help="keep to --pose although the maps contradict it")
    _add_settings(merge)


def _add_editing(closures: argparse.ArgumentParser) -> None:
    closures.add_argument("input", type=Path, metavar="MAP.db", help="a map.db or its folder, which is only read")
    closures.add_argument("--keyframes", action="store_true", help="list the keyframes instead, to find their ids")
    closures.add_argument(
        "--drop",
        type=values.closure_ranges,
        action="append",
        default=[],
        metavar="A:B",
        help="drop the closure between two keyframes, or all between two ranges such as 10-20:300-340",
    )
    closures.add_argument(
        "--add",
        type=values.new_closure,
        action="append",
        default=[],
        metavar="A:B[=X,Y[,Z],YAW]",
        help="add a closure, by ICP from a rough pose of B as seen from A, in metres and radians (default: near A)",
    )
    closures.add_argument("--force", action="store_true", help="add it at that pose although it cannot be verified")
    closures.add_argument("--out", type=Path, metavar="DIR", help="where the new map and its results go")
    _add_settings(closures)


def _add_settings(command: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
    group = command.add_argument_group("settings", "A flag overrides --set, which overrides the file.")
    group.add_argument("--config", type=Path, metavar="FILE", help="YAML, such as the config.yaml of a run")
    group.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="such as map.resolution=0.02")
    return group


def _add_run_settings(command: argparse.ArgumentParser) -> None:
    group = _add_settings(command)
    group.add_argument("--method", dest="setting method", metavar="M", help=", ".join(METHODS) + " (default: auto)")
    for flag, key, purpose in _SWITCHES:
        group.add_argument(flag, dest=f"setting {key}", action="store_const", const=False, help=purpose)
    for flag, key, value, purpose in _VALUE_FLAGS:
        action = _Joined if value.endswith("...]") else "store"
        group.add_argument(flag, dest=f"setting {key}", action=action, metavar=value, help=purpose)


def overrides(options: argparse.Namespace) -> dict[str, object]:
    """The settings that the command line gives, by their dotted names."""
    given: dict[str, object] = {}
    for pair in options.set:
        key, equals, value = pair.partition("=")
        if not equals:
            raise PlaneslamError(f"--set {pair} gives no value; write --set KEY=VALUE")
        given[key.strip()] = value.strip()
    flags = {name: value for name, value in vars(options).items() if name.startswith("setting ") and value is not None}
    return given | {name.removeprefix("setting "): value for name, value in flags.items()}
