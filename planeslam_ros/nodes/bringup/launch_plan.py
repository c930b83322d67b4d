"""All that a launch file starts, given its arguments, as plain data. `launching` turns it into launch's actions."""

import json
import subprocess
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.base.options import OPTIONS
from planeslam_ros.nodes.bringup import description, network, params_file
from planeslam_ros.nodes.bringup.description import PACKAGE, Process
from planeslam_ros.nodes.bringup.drivers import IMUS, RIGS, Device, Driver
from planeslam_ros.nodes.bringup.launch_arguments import TOPICS, Arguments
from planeslam_ros.nodes.bringup.serial_ports import SerialPorts
from planeslam_ros.sensors.presets import check_preset
from planeslam_ros.settings.frames import FrameSettings

_AXES = ("x", "y", "z", "roll", "pitch", "yaw")
_CHOSEN_BY = {"imu.enabled": ("sensors", "imu"), "wheels.enabled": ("sensors", "wheels")}
"""The arguments that override each of these settings."""


@dataclass(frozen=True)
class Host:
    """Where a launch file runs.

    Attributes:
        prefix_of: where a package is installed, or None.
        namespace: the one that a parent file has pushed.
    """

    environment: Mapping[str, str]
    prefix_of: Callable[[str], Path | None]
    namespace: str = ""
    devices: Path = Path("/dev")

    def script(self, name: str) -> str:
        """One of our console scripts, which know the Python that has our dependencies."""
        return str(Path(self.prefix_of(PACKAGE) or "", "lib", PACKAGE, name))


@dataclass(frozen=True)
class Plan:
    """The processes, ours first in the order that data flows.

    Attributes:
        environment: the variables to change, for these processes alone.
        notes, warnings: lines for the user.
        respawn: whether our nodes are started again after a crash.
        last: the nodes whose end is the end of the launch.
    """

    processes: Sequence[Process]
    environment: Mapping[str, str]
    warnings: Sequence[str]
    notes: Sequence[str] = ()
    respawn: bool = False
    last: Sequence[str] = ()


def plan(file: str, configurations: Mapping[str, str], host: Host) -> Plan:
    """Of slam, replay or a sensor's launch file."""
    arguments = Arguments(file, configurations)
    return _replay(arguments, host) if file == "replay" else _live(file, arguments, host)


def _live(file: str, arguments: Arguments, host: Host) -> Plan:
    sensors, devices = _sensors(file, arguments)
    remappings = {topic: arguments.topics(name) for name, topic in TOPICS.items() if arguments[name] != topic}
    draft = _Draft(arguments, host)
    for node in description.slam(sensors, arguments.parameters(), remappings, arguments["part"]):
        draft.add_node(node)
    tracking = next((node.parameters for node in draft.processes if node.name == "odometry"), {})
    check_preset(str(tracking.get("method", "auto")), sensors, str(tracking.get("odometry.estimator", "front-end")))
    if arguments["part"] != "mapping":
        for mount, device in devices.items():
            draft.add_device(device, mount)
    draft.add_rviz()
    environment = network.large_messages(host.environment)
    return Plan(draft.started(), environment, draft.warnings(), respawn=arguments.is_on("respawn"))


def _sensors(file: str, arguments: Arguments) -> tuple[list[str], dict[str, Device]]:
    """The kinds of sensor, and the devices that we know, by the arguments that mount them."""
    if file == "slam":
        return arguments["sensors"].replace(",", " ").split(), {}
    sensors = [RIGS[file].sensor]
    devices = {"mount": RIGS[file].device}
    imu = arguments.choice("imu", (*IMUS, "other", "none"))
    if imu != "none":
        sensors.append("imu")
    if imu in IMUS:
        devices["imu_mount"] = IMUS[imu]
    if arguments.is_on("wheels"):
        sensors.append("wheels")
    return sensors, devices


def _replay(arguments: Arguments, host: Host) -> Plan:
    """All end with the recording, unless RViz is there to be looked at."""
    if not arguments["bag"]:
        raise PlaneslamError("name a recording, as in bag:=FOLDER")
    recording = Path(arguments["bag"]).expanduser()
    parameters = arguments.parameters()
    draft = _Draft(arguments, host)
    flags = [f"--{name}={parameters[name]}" for name in ("config", "method") if name in parameters]
    line = [host.script("survey_recording"), *flags, "--", str(recording)]
    survey = subprocess.run(line, capture_output=True, text=True)
    if survey.returncode:
        raise PlaneslamError(survey.stderr.strip())
    for node in description.replay(recording, json.loads(survey.stdout), parameters):
        draft.add_node(node)
    last = [node.title for node in draft.started()]
    if draft.add_rviz():
        last.remove("player")
    environment = network.isolated(host.environment)
    note = f"playing on localhost, with ROS_DOMAIN_ID={environment['ROS_DOMAIN_ID']}"
    return Plan(draft.started(), environment, draft.warnings(), [note], last=last)


class _Draft:
    """Gathers the processes, and gives each its namespace, its TF and its part of params_file."""

    def __init__(self, arguments: Arguments, host: Host) -> None:
        self._arguments = arguments
        self._host = host
        self._file = params_file.ParamsFile(arguments["params_file"])
        self._ports = SerialPorts(host.devices)
        self._namespace = _namespace(host.namespace, arguments.ros_name("namespace"))
        moved = ("/tf", "/tf_static") if arguments.is_on("namespace_tf") and self._namespace else ()
        self._tf = {topic: self._namespace + topic for topic in moved}  # absolute, as a driver may lie deeper
        self._missing: list[str] = []
        self.processes: list[Process] = []

    def add_node(self, node: Process) -> None:
        """One of ours. The arguments override the file."""
        written = self._file.of(f"{self._namespace}/{node.title}")
        written = params_file.for_method(written, node.parameters.get("method"))
        for setting, arguments in _CHOSEN_BY.items():
            if not self._arguments.given.keys().isdisjoint(arguments):
                written.pop(setting, None)
        self._add(replace(node, parameters=written | dict(node.parameters)))

    def add_device(self, device: Device, mount: str) -> None:
        """Unless told otherwise, a driver that we start is at the base's origin, and another is placed by the robot."""
        driving = self._arguments.is_on("driver")
        place = self._arguments[mount]
        if driving:
            for driver in device.drivers:
                self._add_driver(driver)
        if place == "urdf" or not (driving or place):
            return
        base_from_body = self._arguments.numbers(mount, " ".join(_AXES), ", or urdf") if place else [0.0] * len(_AXES)
        frame = device.frame.format_map({**device.drivers[0].parameters, **self._written(device.drivers[0])})
        body = f"{frame}_body" if device.offset else frame
        self._add_link(self._base_frame(), body, base_from_body)
        if device.offset:
            self._add_link(body, frame, device.offset)

    def add_rviz(self) -> bool:
        """If it is asked for and installed. It follows the clock that our nodes do."""
        if not (self._arguments.is_on("rviz") and self._share("rviz2", "rviz2")):
            return False
        view = Path(self._share(PACKAGE, "its view") or "", "rviz", "planeslam.rviz")
        clock = {"use_sim_time": self._nodes()[-1].parameters.get("use_sim_time", False)}
        self._add(Process("rviz2", clock, package="rviz2", arguments=("-d", str(view))))
        return True

    def started(self) -> list[Process]:
        """The processes, with our nodes in one if that is asked for."""
        return description.in_one_process(self.processes) if self._arguments.is_on("one_process") else self.processes

    def warnings(self) -> list[str]:
        """What was left out."""
        return [*self._missing, *self._file.unapplied(self._namespace, [node.title for node in self._nodes()])]

    def _nodes(self) -> list[Process]:
        return [process for process in self.processes if process.package == PACKAGE]

    def _add(self, process: Process) -> None:
        namespace = process.namespace or self._namespace or "/"
        self.processes.append(replace(process, namespace=namespace, remappings={**process.remappings, **self._tf}))

    def _add_driver(self, driver: Driver) -> None:
        """The file overrides what we tell a driver, which overrides its vendor's defaults."""
        written = self._written(driver)
        share = self._share(driver.package, driver.executable, driver.remedy)
        if share is None:
            return
        entries = params_file.entries(share / driver.defaults, f"{driver.package}'s file") if driver.defaults else []
        vendors = {".".join(names): value for names, value in entries if value is not None}
        files = {name: str(share / path) for name, path in driver.files.items()}
        parameters = {**vendors, **driver.parameters, **files, **written, **self._ports.claim(driver, written)}
        process = Process(driver.executable, parameters, package=driver.package, node_name=driver.vendor_name)
        self._add(replace(process, namespace=self._namespace_of(driver)))

    def _written(self, driver: Driver) -> dict[str, object]:
        """Our options are not for a driver unless it is named: kinect2_bridge has a publish_tf of its own."""
        names = (f"{self._namespace_of(driver)}/{name}" for name in (driver.own_name, driver.vendor_name) if name)
        return self._file.of(*names, only_if_named=tuple(OPTIONS))

    def _namespace_of(self, driver: Driver) -> str:
        return f"{self._namespace}/{driver.namespace}".rstrip("/")

    def _add_link(self, parent: str, child: str, place: Sequence[float]) -> None:
        if self._share("tf2_ros", "static_transform_publisher"):
            flags = {**dict(zip(_AXES, map(str, place), strict=True)), "frame-id": parent, "child-frame-id": child}
            line = tuple(word for name, value in flags.items() for word in (f"--{name}", value))
            self._add(Process("static_transform_publisher", {}, package="tf2_ros", arguments=line))

    def _base_frame(self) -> str:
        """As the front end will have it."""
        settings = dict(self.processes[0].parameters)
        if settings.get("config"):
            with suppress(PlaneslamError):  # the nodes check a settings file, and say what is wrong with it
                settings = params_file.settings_in(Path(str(settings["config"])).expanduser()) | settings
        return str(settings.get("frames.base") or FrameSettings.base)

    def _share(self, package: str, needed: str, remedy: str = "") -> Path | None:
        """A package's share folder; or, if it is not installed, a warning of how to get it."""
        if prefix := self._host.prefix_of(package):
            return prefix / "share" / package
        distribution = self._host.environment.get("ROS_DISTRO", "$ROS_DISTRO")
        remedy = remedy or f"sudo apt install ros-{distribution}-{package.replace('_', '-')}"
        if (warning := f"{package} is not installed, so {needed} is left out: {remedy}") not in self._missing:
            self._missing.append(warning)
        return None


def _namespace(pushed: str, given: str) -> str:
    """Absolute, and empty for the root. A parent like nav2's pushes its `namespace`, which then reaches us again."""
    pushed = pushed.rstrip("/")
    if given.startswith("/"):
        return given
    return pushed if not given or pushed.endswith(f"/{given}") else f"{pushed}/{given}"
