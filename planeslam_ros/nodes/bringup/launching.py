"""The launch files: `launch_plan`'s processes as actions. They change nothing for what a parent includes next."""

import atexit
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, GroupAction, LogInfo, OpaqueFunction
from launch.logging import get_logger
from launch_ros.actions import Node

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.bringup import launch_plan
from planeslam_ros.nodes.bringup.description import PACKAGE, Process
from planeslam_ros.nodes.bringup.launch_arguments import TABLES, Arguments
from planeslam_ros.nodes.bringup.supervision import Supervisor, is_whole_launch

SAVE_SECONDS = "120"  # that graph_optimizer may take after Ctrl-C; launch's own five would cut a large map short
RESPAWN_SECONDS = 1.0  # within which a fault of configuration calls the respawn off


def launch_file(name: str) -> LaunchDescription:
    """The description of one of our launch files."""
    start: Callable[..., list[Action]] = _demo if name == "demo" else partial(_start, file=name)

    def begin(context: LaunchContext) -> list[Action]:
        return start(context, Supervisor(is_whole_launch(whole, context)))

    # Declared for --show-args, in a scope that ends at once: a declaration's default would stand for nav2 too.
    declared = [
        DeclareLaunchArgument(argument, default_value=default, description=text)
        for argument, (default, text) in TABLES[name].items()
    ]
    whole = LaunchDescription([GroupAction(declared), OpaqueFunction(function=begin)])
    return whole


def _start(context: LaunchContext, supervisor: Supervisor, file: str) -> list[Action]:
    try:
        plan = launch_plan.plan(file, context.launch_configurations, _host(context))
    except (PlaneslamError, OSError) as error:
        return supervisor.fail(str(error))
    for warning in plan.warnings:
        get_logger(PACKAGE).warning(warning)
    supervisor.started += [_node(process, plan, supervisor) for process in plan.processes]
    return [*(LogInfo(msg=note) for note in plan.notes), *supervisor.started]


def _demo(context: LaunchContext, supervisor: Supervisor) -> list[Action]:
    """Simulates a walk, and then replays it with the configurations of now: by then a parent may have others."""
    scratch = tempfile.mkdtemp(prefix="planeslam-demo-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    rviz = Arguments("demo", context.launch_configurations)["rviz"]
    configurations = {**context.launch_configurations, "bag": f"{scratch}/walk/bag", "rviz": rviz}

    def replay(later: LaunchContext) -> list[Action]:
        later.launch_configurations.clear()
        later.launch_configurations.update(configurations)
        return _start(later, supervisor, "replay")

    simulate = ExecuteProcess(
        cmd=[_host(context).script("planeslam"), "simulate", "demo", "--out", f"{scratch}/walk"],
        output="screen",
        on_exit=lambda ended, _: None if ended.returncode else [GroupAction([OpaqueFunction(function=replay)])],
    )
    return [simulate]


def _node(process: Process, plan: launch_plan.Plan, supervisor: Supervisor) -> Action:
    supervised: dict[str, Any] = {
        "respawn": plan.respawn,
        "respawn_delay": RESPAWN_SECONDS,
        "sigterm_timeout": SAVE_SECONDS,
        "on_exit": partial(supervisor.on_exit, process.title, plan.last),
    }
    return Node(
        package=process.package,
        executable=process.name,
        name=process.node_name or None,
        namespace=process.namespace,
        arguments=list(process.arguments),
        parameters=[dict(process.parameters)] if process.parameters else [],
        remappings=list(process.remappings.items()),
        additional_env=dict(plan.environment),
        output="screen",
        **(supervised if process.package == PACKAGE else {}),
    )


def _host(context: LaunchContext) -> launch_plan.Host:
    pushed = context.launch_configurations.get("ros_namespace", "")
    return launch_plan.Host(dict(context.environment), _prefix_of, pushed)


def _prefix_of(package: str) -> Path | None:
    try:
        return Path(get_package_prefix(package))
    except PackageNotFoundError:
        return None
