"""Which nodes run, with which parameters and topics. The launch files and `make replay` both start from here.

`ros2 launch` runs in the system's Python, so this module and those that it is launched with need nothing from pip.
"""

import json
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.settings.declaration import names_in

PACKAGE = "planeslam_ros"
TOGETHER = "together"
"""The executable that runs several nodes in one process."""
CANNOT_START = 1
"""A node's exit code after a fault that the user must mend. Starting it again would only repeat the fault."""
CRASHED = 70
"""Its exit code after a bug that it met once it had started, EX_SOFTWARE of sysexits.h."""
RANGE_SENSORS = ("depth", "lidar", "laser")
SENSORS = (*RANGE_SENSORS, "imu", "wheels")
PARTS = ("all", "tracking", "mapping")
INPUTS = {
    "depth": ("depth/image", "depth/camera_info", "colour/image", "texture/image"),
    "lidar": ("points",),
    "laser": ("scan",),
}
"""The topics of each kind of range sensor, its frames first. Each may be remapped to a list, for several sensors."""
READ_BY_THE_PLAYER = {"depth.intrinsics": "", "depth.scale": 0.0}
_TEXTURE_BESIDE = (
    (r"sd/image_depth(_rect)?$", r"sd/image_ir\1"),  # kinect2_bridge
    (r"(q?hd)/image_depth_rect$", r"\1/image_mono_rect"),
    (r"(^|/)depth/image_rect_raw$", r"\1infra1/image_rect_raw"),  # realsense-ros
    (r"aligned_depth_to_color/image_raw$", "color/image_raw"),
    (r"depth_to_rgb/image_raw$", "rgb/image_raw"),  # the Azure Kinect's driver
    (r"depth_registered/image(_raw)?$", "rgb/image_raw"),  # OpenNI, with depth_registration
    (r"(^|/)camera/depth/image$", r"\1camera/rgb/image_raw"),
)
"""How drivers name the image that is registered to a depth topic."""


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

    @property
    def title(self) -> str:
        """The name of the running node."""
        return self.node_name or self.name


def ros_arguments(process: Process, namespace: str = "") -> list[str]:
    """Its parameters, names and remappings. JSON is YAML, and keeps text that looks like a number text."""
    line = ["--ros-args"]
    for name, value in process.parameters.items():
        line += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
    names = {"__ns": namespace or process.namespace, "__node": process.node_name}
    for name, target in {**process.remappings, **names}.items():
        line += ["-r", f"{name}:={target}"] if target else []
    return line


def in_one_process(processes: Sequence[Process]) -> list[Process]:
    """With our nodes joined into one. The player stays apart, as the drivers do."""
    joined = [each for each in processes if each.package == PACKAGE and each.name != "player"]
    lines = tuple(json.dumps([node.name, *ros_arguments(node)], ensure_ascii=False) for node in joined)
    together = Process(TOGETHER, {}, namespace=joined[0].namespace, arguments=lines)
    return [together if each is joined[0] else each for each in processes if each not in joined[1:]]


def numbered(name: str, number: int) -> str:
    """The name of a node or a topic for this sensor of its kind: scan, scan_2 and so on."""
    return name if number == 1 else f"{name}_{number}"


def results_folder(given: str) -> Path:
    """The folder named, or a new one."""
    return Path(given or time.strftime("results/%Y-%m-%d-%H%M%S")).expanduser().resolve()


def slam(
    sensors: Sequence[str],
    parameters: Mapping[str, object],
    remappings: Mapping[str, str] | None = None,
    part: str = "all",
) -> list[Process]:
    """The nodes for these sensors, in the order that data flows. `part` splits them between two machines.

    A range sensor that is listed again, or whose topic is remapped to a list, gets further front ends.
    """
    if not set(sensors) <= set(SENSORS) or set(sensors).isdisjoint(RANGE_SENSORS):
        raise PlaneslamError(f"the sensors are {', '.join(SENSORS)}; name at least one of the first three")
    if part not in PARTS:
        raise PlaneslamError(f"part must be one of {', '.join(PARTS)}")
    absent = {f"{sensor}.enabled": False for sensor in ("imu", "wheels") if sensor not in sensors}
    processes = [] if part == "mapping" else _tracking(sensors, {**parameters, **absent}, remappings or {})
    if part != "tracking":
        # The folder is checked once, here, so that a graph_optimizer that is started again may go on in it.
        folder = results_folder(str(parameters.get("output_dir", "")))
        if (folder / "map.db").exists() and not parameters.get("resume"):
            raise PlaneslamError(f"{folder} already holds results (map.db); choose another folder, or remove them")
        processes.append(Process("graph_optimizer", {**parameters, "output_dir": str(folder), "resume": True}))
    return processes


def _tracking(sensors: Sequence[str], parameters: Mapping[str, object], remappings: Mapping[str, str]) -> list[Process]:
    listed = {topic: names_in(names) for topic, names in remappings.items()}
    of_firsts = {topic: names[0] for topic, names in listed.items() if names}
    of_firsts |= _texture_beside(of_firsts)
    processes, further = [], []
    for sensor in (sensor for sensor in RANGE_SENSORS if sensor in sensors):
        processes.append(Process(f"{sensor}_frontend", parameters, of_firsts))
        count = max(sensors.count(sensor), len(listed.get(INPUTS[sensor][0], ())))
        for number in range(2, count + 1):
            processes.append(_further_frontend(sensor, number, parameters, listed))
            further.append(numbered(sensor, number))
    if {"imu", "wheels"} & set(sensors):
        processes.append(Process("imu_fusion", parameters, of_firsts))
    senders = {"further_sensors": ",".join(further)} if further else {}
    return [*processes, Process("odometry", {**parameters, **senders}, of_firsts)]


def _further_frontend(
    sensor: str, number: int, parameters: Mapping[str, object], listed: Mapping[str, Sequence[str]]
) -> Process:
    """A camera whose calibration is not listed has it beside its images. One whose colour is not listed has none."""
    given = {topic: listed[topic][number - 1] for topic in INPUTS[sensor] if len(listed.get(topic, ())) >= number}
    if "depth/image" in given:
        given.setdefault("depth/camera_info", re.sub(r"[^/]+(/compressed\w*)?$", "camera_info", given["depth/image"]))
    given |= _texture_beside(given)
    own: dict[str, object] = {"sensor_number": number}
    if sensor == "depth" and "colour/image" not in given:
        own["colour"] = False
    remappings = {topic: numbered(topic, number) for topic in INPUTS[sensor]} | given
    name = f"{sensor}_frontend"
    return Process(name, {**parameters, **own}, remappings, node_name=numbered(name, number))


def _texture_beside(remappings: Mapping[str, str]) -> dict[str, str]:
    """The remapping of a camera's texture, if it has none and its depth topic tells the driver."""
    depth = re.sub(r"/compressed\w*$", "", remappings.get("depth/image", ""))
    found = (re.sub(pattern, name, depth) for pattern, name in _TEXTURE_BESIDE if re.search(pattern, depth))
    texture = remappings.get("texture/image") or next(found, None)
    return {} if texture is None else {"texture/image": texture}


def replay(recording: Path, survey: Mapping[str, Any], parameters: Mapping[str, object]) -> list[Process]:
    """The player, then the nodes that its recording needs. `survey` is what `survey.survey` says of it."""
    common = {**parameters, **survey["parameters"], "use_sim_time": True}
    undone = {**READ_BY_THE_PLAYER, **survey.get("depth_parameters", {})}
    nodes = [
        replace(node, parameters={**node.parameters, **undone}) if node.name == "depth_frontend" else node
        for node in slam(survey["sensors"], common, survey.get("remappings"))
    ]
    playing = {"recording": str(recording.resolve()), "wait_for": ",".join(node.title for node in nodes)}
    return [Process("player", {**parameters, **playing}), *nodes]
