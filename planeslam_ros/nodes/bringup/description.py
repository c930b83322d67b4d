"""Which nodes run, with which parameters and topics. The launch files and `make replay` both start from here.

`ros2 launch` runs in the system's Python, so this module and those that it is launched with need nothing from pip.
"""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from planeslam_ros.errors import PlaneslamError

PACKAGE = "planeslam_ros"
CANNOT_START = 1
"""A node's exit code after a fault that the user must mend. Starting it again would only repeat the fault."""
CRASHED = 70
"""Its exit code after a bug that it met once it had started, EX_SOFTWARE of sysexits.h."""
RANGE_SENSORS = ("depth", "lidar", "laser")
SENSORS = (*RANGE_SENSORS, "imu", "wheels")
PARTS = ("all", "tracking", "mapping")
_READ_BY_THE_PLAYER = {"depth.intrinsics": "", "depth.scale": 0.0}


@dataclass(frozen=True)
class Process:
    """One node, named as its executable.

    Attributes:
        namespace: absolute; empty leaves it to whoever starts the process.
        node_name: in place of the one that the executable gives itself.
        arguments: those before ROS's own.
    """

    name: str
    parameters: Mapping[str, object]
    remappings: Mapping[str, str] = field(default_factory=dict)
    package: str = PACKAGE
    namespace: str = ""
    node_name: str = ""
    arguments: tuple[str, ...] = ()


def results_folder(given: str) -> Path:
    """The folder named, or a new one."""
    return Path(given or time.strftime("results/%Y-%m-%d-%H%M%S")).expanduser().resolve()


def slam(
    sensors: Collection[str],
    parameters: Mapping[str, object],
    remappings: Mapping[str, str] | None = None,
    part: str = "all",
) -> list[Process]:
    """The nodes for these sensors, in the order that data flows. `part` splits them between two machines."""
    if not set(sensors) <= set(SENSORS) or set(sensors).isdisjoint(RANGE_SENSORS):
        raise PlaneslamError(f"the sensors are {', '.join(SENSORS)}; name at least one of the first three")
    if part not in PARTS:
        raise PlaneslamError(f"part must be one of {', '.join(PARTS)}")
    tracking = [f"{sensor}_frontend" for sensor in RANGE_SENSORS if sensor in sensors]
    tracking += ["imu_fusion", "odometry"] if {"imu", "wheels"} & set(sensors) else ["odometry"]
    absent = {f"{sensor}.enabled": False for sensor in ("imu", "wheels") if sensor not in sensors}
    processes = [Process(name, {**parameters, **absent}, remappings or {}) for name in tracking if part != "mapping"]
    if part != "tracking":
        # The folder is checked once, here, so that a graph_optimizer that is started again may go on in it.
        folder = results_folder(str(parameters.get("output_dir", "")))
        if (folder / "map.db").exists() and not parameters.get("resume"):
            raise PlaneslamError(f"{folder} already holds results (map.db); choose another folder, or remove them")
        processes.append(Process("graph_optimizer", {**parameters, "output_dir": str(folder), "resume": True}))
    return processes


def replay(recording: Path, survey: Mapping[str, Any], parameters: Mapping[str, object]) -> list[Process]:
    """The player, then the nodes that its recording needs. `survey` is what `survey.survey` says of it."""
    nodes = [
        replace(node, parameters={**node.parameters, **_READ_BY_THE_PLAYER}) if node.name == "depth_frontend" else node
        for node in slam(survey["sensors"], {**parameters, **survey["parameters"], "use_sim_time": True})
    ]
    playing = {"recording": str(recording.resolve()), "wait_for": ",".join(node.name for node in nodes)}
    return [Process("player", {**parameters, **playing}), *nodes]
