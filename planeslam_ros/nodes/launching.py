"""The actions of the launch files: `description`'s nodes, and RViz."""

import json
import subprocess
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix, get_package_share_directory
from launch import Action, LaunchContext
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, LogInfo, SetEnvironmentVariable, Shutdown
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes import description, network
from planeslam_ros.nodes.options import OPTIONS
from planeslam_ros.settings import METHODS

PACKAGE = "planeslam_ros"
SAVE_SECONDS = "120"  # that graph_optimizer may take after Ctrl-C; launch's own five would cut a large map short
COMMON = {
    "namespace": ("", "Of every node and topic."),
    "rviz": ("false", "Start RViz."),
    "params_file": ("", "ROS parameters for every node, the drivers too. Launch arguments override it."),
    "method": ("", f"One of {', '.join(METHODS)}."),
    "map": ("", OPTIONS["map_file"].description),
    **{name: ("", OPTIONS[name].description) for name in ("localize", "output_dir", "config")},
}
TOPICS = {
    "depth_topic": "depth/image",
    "camera_info_topic": "depth/camera_info",
    "colour_topic": "colour/image",
    "cloud_topic": "points",
    "scan_topic": "scan",
    "imu_topic": "imu/data",
    "odom_topic": "wheel/odom",
}
LIVE = {
    "sensors": ("depth", f"Any of {', '.join(description.SENSORS)}, with commas between."),
    **{name: (topic, f"What {topic} is called on this robot.") for name, topic in TOPICS.items()},
    **COMMON,
    **{name: ("", OPTIONS[name].description) for name in ("colour", "publish_tf", "resume")},
    "base_frame": ("", "The setting frames.base."),
    "use_sim_time": ("", "Follow /clock."),
    "part": ("all", "all; or tracking on the robot, and mapping on a workstation."),
    "respawn": ("true", "Start a node again if it ends."),
}
_TEXTS = {
    "base_frame": "frames.base",
    "method": "method",
    "config": "config",
    "output_dir": "output_dir",
    "map": "map_file",
}
_SWITCHES = ("localize", "resume", "colour", "publish_tf", "use_sim_time")


def arguments(table: Mapping[str, tuple[str | None, str]]) -> list[Action]:
    """Declarations, from each name's default and description."""
    return [DeclareLaunchArgument(name, default_value=value, description=text) for name, (value, text) in table.items()]


def include(name: str, **given: str) -> Action:
    """Another of our launch files."""
    path = Path(get_package_share_directory(PACKAGE), "launch", f"{name}.launch.py")
    return IncludeLaunchDescription(PythonLaunchDescriptionSource(str(path)), launch_arguments=list(given.items()))


def script(name: str) -> str:
    """The path of one of our console scripts, which know the Python that has our dependencies."""
    return str(Path(get_package_prefix(PACKAGE), "lib", PACKAGE, name))


def is_on(context: LaunchContext, name: str) -> bool:
    """The value of an argument that is true or false."""
    text = context.launch_configurations[name].lower()
    if text not in ("true", "false", "1", "0"):
        raise PlaneslamError(f"{name} must be true or false, not {text!r}")
    return text in ("true", "1")


def slam(context: LaunchContext) -> list[Action]:
    """The nodes for live sensors."""
    given = context.launch_configurations
    remappings = {topic: given[name] for name, topic in TOPICS.items() if given[name] != topic}
    sensors = given["sensors"].replace(",", " ").split()
    processes = description.slam(sensors, _parameters(context), remappings, given["part"])
    nodes = [_node(context, process, respawn=is_on(context, "respawn"), respawn_delay=1.0) for process in processes]
    return [*_exports(network.large_messages(context.environment)), *nodes, *_rviz(context)]


def replay(context: LaunchContext) -> list[Action]:
    """The player and its nodes. All end with the recording, unless RViz is there to be looked at."""
    recording, parameters = Path(context.launch_configurations["bag"]).expanduser(), _parameters(context)
    flags = [f"--{name}={parameters[name]}" for name in ("config", "method") if name in parameters]
    survey = subprocess.run([script("survey_recording"), *flags, "--", str(recording)], capture_output=True, text=True)
    if survey.returncode:
        raise PlaneslamError(survey.stderr.strip())
    parameters["speed"] = context.launch_configurations["speed"]
    player, *others = description.replay(recording, json.loads(survey.stdout), parameters)
    changes, rviz = network.isolated(context.environment), _rviz(context, use_sim_time=True)
    watched = any(isinstance(action, Node) for action in rviz)
    return [
        LogInfo(msg=f"playing on localhost, with ROS_DOMAIN_ID={changes['ROS_DOMAIN_ID']}"),
        *_exports(changes),
        _node(context, player, on_exit=None if watched else Shutdown(reason="the recording is over")),
        *(_node(context, process, on_exit=Shutdown(reason=f"{process.name} has ended")) for process in others),
        *rviz,
    ]


def foreign(context: LaunchContext, package: str, executable: str, remedy: str = "", **options: Any) -> Action:
    """A node of another package; or, if that is not installed, a line on how to get it."""
    try:
        get_package_prefix(package)
    except PackageNotFoundError:
        distribution = context.environment.get("ROS_DISTRO", "$ROS_DISTRO")
        remedy = remedy or f"sudo apt install ros-{distribution}-{package.replace('_', '-')}"
        return LogInfo(msg=f"{package} is not installed, so {executable} is left out: {remedy}")
    options.setdefault("namespace", context.launch_configurations["namespace"])
    return Node(package=package, executable=executable, output="screen", **options)


def params_files(context: LaunchContext) -> list[str]:
    """The user's file, if there is one. launch_ros would pass over a missing one."""
    given = context.launch_configurations["params_file"]
    if given and not Path(given).expanduser().is_file():
        raise PlaneslamError(f"params_file {given} does not exist")
    return [str(Path(given).expanduser())] if given else []


def _parameters(context: LaunchContext) -> dict[str, object]:
    """Of the arguments that are not empty, so that the others leave params_file its say."""
    given = context.launch_configurations
    texts = {parameter: given[name] for name, parameter in _TEXTS.items() if given.get(name)}
    return texts | {name: is_on(context, name) for name in _SWITCHES if given.get(name)}


def _node(context: LaunchContext, process: description.Process, **options: Any) -> Action:
    return Node(
        package=PACKAGE,
        executable=process.name,
        namespace=context.launch_configurations["namespace"],
        parameters=[*params_files(context), *([dict(process.parameters)] if process.parameters else [])],
        remappings=list(process.remappings.items()),
        output="screen",
        sigterm_timeout=SAVE_SECONDS,
        **options,
    )


def _rviz(context: LaunchContext, **parameters: object) -> list[Action]:
    if not is_on(context, "rviz"):
        return []
    view = Path(get_package_share_directory(PACKAGE), "rviz", "planeslam.rviz")
    parameters = {"use_sim_time": _parameters(context).get("use_sim_time", False), **parameters}
    return [foreign(context, "rviz2", "rviz2", arguments=["-d", str(view)], parameters=[parameters])]


def _exports(changes: Mapping[str, str]) -> Iterable[Action]:
    return (SetEnvironmentVariable(name, value) for name, value in changes.items())
