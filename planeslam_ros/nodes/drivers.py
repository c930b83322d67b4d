"""The launch files of real sensors: slam.launch.py, the drivers, and the transforms that place them on the base."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import OpaqueFunction

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes import launching
from planeslam_ros.settings.frames import FrameSettings

OPTICAL = (-math.pi / 2, 0.0, -math.pi / 2)
"""Roll, pitch and yaw of an optical frame on a body that has x forward and z up."""
_AXES = ("x", "y", "z", "roll", "pitch", "yaw")


@dataclass(frozen=True)
class Driver:
    """One node of a driver.

    Attributes:
        remedy: how to install one that apt does not have.
        defaults: a plain YAML file in its package that its own launch file would load.
    """

    package: str
    executable: str
    parameters: Mapping[str, object]
    namespace: str = ""
    remedy: str = ""
    defaults: str = ""


@dataclass(frozen=True)
class Device:
    """A sensor, and the root of its driver's frames, which lies at `offset` from the sensor's body."""

    drivers: Sequence[Driver]
    frame: str
    offset: tuple[float, ...] = ()


IMUS = {
    # The UM7's own 20 Hz is too slow to bridge a turn; its driver warns above 60.
    "um7": Device(
        [Driver("umx_driver", "um7_driver", {"update_rate": 60}, remedy="build ros-drivers/um7, branch ros2")],
        "imu_link",
    ),
    "microstrain": Device(
        [
            Driver(
                "microstrain_inertial_driver",
                "microstrain_inertial_driver_node",
                {"use_enu_frame": True, "tf_mode": 0, "publish_mount_to_frame_id_transform": False},
                defaults="microstrain_inertial_driver_common/config/params.yml",
            )
        ],
        "imu_link",
    ),
}
ARGUMENTS = {
    "driver": ("true", "Start the drivers."),
    "mount": ("", "The sensor's body on the base, 'x y z roll pitch yaw', or 'urdf' if TF has it. See docs/robot.md."),
    "imu": ("none", f"{', '.join(IMUS)}, other (its driver is yours to start) or none."),
    "imu_mount": ("", "The same for the IMU."),
    "wheels": ("false", "Use wheel odometry: odom_topic, or with publish_tf:=false the base's TF."),
}


def on_robot(sensor: str, device: Device, **defaults: str) -> LaunchDescription:
    """The launch file of one range sensor. `defaults` replace those of any argument, such as its topics."""

    def start(context: LaunchContext) -> list[Action]:
        imu = context.launch_configurations["imu"]
        if imu not in (*IMUS, "other", "none"):
            raise PlaneslamError(f"imu must be {', '.join(IMUS)}, other or none, not {imu!r}")
        sensors = [sensor, *(["imu"] * (imu != "none")), *(["wheels"] * launching.is_on(context, "wheels"))]
        devices = {"mount": device, **({"imu_mount": IMUS[imu]} if imu in IMUS else {})}
        hardware = OpaqueFunction(function=_hardware, args=[devices])
        return [launching.include("slam", sensors=",".join(sensors)), hardware]

    shared = {name: entry for name, entry in launching.LIVE.items() if name != "sensors"}
    table = {name: (defaults.get(name, value), text) for name, (value, text) in (ARGUMENTS | shared).items()}
    return LaunchDescription([*launching.arguments(table), OpaqueFunction(function=start)])


def _hardware(context: LaunchContext, devices: Mapping[str, Device]) -> list[Action]:
    """Unless told otherwise, a driver that we start sits at the base's origin, and another is placed by the robot."""
    given, actions = context.launch_configurations, []
    driving, base = launching.is_on(context, "driver"), given["base_frame"] or FrameSettings.base
    for argument, device in devices.items() if given["part"] != "mapping" else ():
        if driving:
            actions += [_driver(context, driver) for driver in device.drivers]
        if given[argument] != "urdf" and (driving or given[argument]):
            body = f"{device.frame}_body" if device.offset else device.frame
            actions.append(_link(context, base, body, _six_numbers(argument, given[argument])))
            actions += [_link(context, body, device.frame, device.offset)] if device.offset else []
    return actions


def _driver(context: LaunchContext, driver: Driver) -> Action:
    namespace = "/".join(filter(None, (context.launch_configurations["namespace"], driver.namespace)))
    own = {}
    with suppress(PackageNotFoundError):  # `foreign` tells the user
        if driver.defaults:
            own = yaml.safe_load(Path(get_package_share_directory(driver.package), driver.defaults).read_bytes())
    parameters = [{**own, **driver.parameters}, *launching.params_files(context)]
    return launching.foreign(
        context, driver.package, driver.executable, driver.remedy, namespace=namespace, parameters=parameters
    )


def _link(context: LaunchContext, parent: str, child: str, place: Sequence[float]) -> Action:
    flags = {**dict(zip(_AXES, map(str, place), strict=True)), "frame-id": parent, "child-frame-id": child}
    line = [word for name, value in flags.items() for word in (f"--{name}", value)]
    return launching.foreign(context, "tf2_ros", "static_transform_publisher", arguments=line)


def _six_numbers(argument: str, text: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()] or [0.0] * 6
    except ValueError:
        numbers = []
    if len(numbers) != len(_AXES) or not all(map(math.isfinite, numbers)):
        raise PlaneslamError(f"{argument} must be 'x y z roll pitch yaw' in metres and radians, or urdf; not {text!r}")
    return numbers
