"""The launch files' arguments: their defaults and descriptions, and their values as checked types."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.base.options import OPTIONS
from planeslam_ros.nodes.bringup import description
from planeslam_ros.nodes.bringup.drivers import IMUS, RIGS
from planeslam_ros.settings import METHODS
from planeslam_ros.settings.declaration import names_in

Table = Mapping[str, tuple[str | None, str]]
"""Each argument's default, None if it must be given, and its description."""

TOPICS = {
    "depth_topic": "depth/image",
    "camera_info_topic": "depth/camera_info",
    "colour_topic": "colour/image",
    "texture_topic": "texture/image",
    "cloud_topic": "points",
    "scan_topic": "scan",
    "imu_topic": "imu/data",
    "odom_topic": "wheel/odom",
}
_LISTED = [name for name, topic in TOPICS.items() if any(topic in topics for topics in description.INPUTS.values())]
_COMMON = {
    "namespace": ("", "Of every node and topic."),
    "namespace_tf": ("false", "Put /tf and /tf_static under the namespace too, as nav2 does."),
    "rviz": ("false", "Start RViz."),
    "one_process": ("false", "Run the nodes in one process, which takes less memory and CPU time."),
    "params_file": ("", "ROS parameters for every node, the drivers too. Launch arguments override it."),
    "method": ("", f"One of {', '.join(METHODS)}."),
    "map": ("", OPTIONS["map_file"].description),
    **{name: ("", OPTIONS[name].description) for name in ("localize", "initial_pose", "output_dir", "config")},
}
_LIVE = {
    **{name: (topic, f"What {topic} is called on this robot.") for name, topic in TOPICS.items()},
    **{name: (TOPICS[name], f"What {TOPICS[name]} is called; with commas between, of several.") for name in _LISTED},
    **_COMMON,
    **{name: ("", OPTIONS[name].description) for name in ("colour", "publish_tf", "resume")},
    "texture": ("", "The setting depth.texture."),
    "base_frame": ("", "The setting frames.base."),
    "use_sim_time": ("", "Follow /clock."),
    "part": ("all", "all; or tracking on the robot, and mapping on a workstation."),
    "respawn": ("true", "Start a node again if it crashes or is killed."),
}
_RIG = {
    "driver": ("true", "Start the drivers."),
    "mount": ("", "The sensor's body on the base, 'x y z roll pitch yaw', or 'urdf' if TF has it. See docs/robot.md."),
    "imu": ("none", f"{', '.join(IMUS)}, other (its driver is yours to start) or none."),
    "imu_mount": ("", "The same for the IMU."),
    "wheels": ("false", "Use wheel odometry: odom_topic, or else the base's own odom on TF."),
    **_LIVE,
}
TABLES: dict[str, Table] = {
    "slam": {"sensors": ("depth", f"Any of {', '.join(description.SENSORS)}, with commas between."), **_LIVE},
    "replay": {"bag": (None, OPTIONS["recording"].description), "speed": ("", OPTIONS["speed"].description), **_COMMON},
    "demo": _COMMON | {"rviz": ("true", "Start RViz."), "speed": ("", OPTIONS["speed"].description)},
    **{
        file: {name: (rig.defaults.get(name, default), text) for name, (default, text) in _RIG.items()}
        for file, rig in RIGS.items()
    },
}
"""By the launch file's name."""

_TEXTS = {
    "base_frame": "frames.base",
    "method": "method",
    "config": "config",
    "output_dir": "output_dir",
    "map": "map_file",
    "speed": "speed",
}
_SWITCHES = ("localize", "resume", "colour", "publish_tf", "use_sim_time")
_TOKEN = r"(?:[A-Za-z_]\w*|\{\w+\})"
_ROS_NAME = re.compile(rf"(?:~?/)?{_TOKEN}(?:/{_TOKEN})*", re.ASCII)


class Arguments:
    """Those of one launch file, out of all the launch configurations. An empty one counts as not given.

    Attributes:
        given: the arguments that the command line or a parent file has set.
    """

    def __init__(self, file: str, configurations: Mapping[str, str]) -> None:
        table = TABLES[file]
        self.given = {name: configurations[name] for name in table if configurations.get(name)}
        self._values = {name: default or "" for name, (default, _) in table.items()} | self.given

    def __getitem__(self, name: str) -> str:
        return self._values[name]

    def is_on(self, name: str) -> bool:
        """The value of an argument that is true or false."""
        text = self[name].lower()
        if text not in ("true", "false", "1", "0"):
            raise PlaneslamError(f"{name} must be true or false, not {text!r}")
        return text in ("true", "1")

    def choice(self, name: str, choices: tuple[str, ...]) -> str:
        """The value of an argument that is one of a few words."""
        if self[name] not in choices:
            raise PlaneslamError(f"{name} must be {', '.join(choices[:-1])} or {choices[-1]}, not {self[name]!r}")
        return self[name]

    def numbers(self, name: str, form: str, otherwise: str = "") -> list[float]:
        """As many numbers as `form` has words. `otherwise` names what else the caller would have taken."""
        try:
            numbers = [float(word) for word in self[name].strip("[]").replace(",", " ").split()]
        except ValueError:
            numbers = []
        if len(numbers) != len(form.split()) or not all(map(math.isfinite, numbers)):
            raise PlaneslamError(f"{name} must be {form!r} in metres and radians{otherwise}; not {self[name]!r}")
        return numbers

    def ros_name(self, name: str) -> str:
        """A topic or a namespace. ROS would refuse a wrong one only in each node, with a traceback."""
        return _checked_name(name, self[name])

    def topics(self, name: str) -> str:
        """A topic; or for range sensors, several with commas between."""
        if name not in _LISTED:
            return self.ros_name(name)
        topics = [_checked_name(name, topic) for topic in names_in(self[name])]
        return ",".join(topics) or self.ros_name(name)

    def parameters(self) -> dict[str, object]:
        """Of the arguments that were given, so that the others leave params_file and the nodes their say."""
        if "method" in self.given:
            self.choice("method", METHODS)
        if Path(self["map"]).suffix in (".yaml", ".yml"):
            raise PlaneslamError(
                f"map {self['map']} is a grid for nav2's map_server, not a map.db; give a map.db, "
                "or include planeslam with an empty map if this one is meant for nav2"
            )
        found: dict[str, object] = {_TEXTS[name]: text for name, text in self.given.items() if name in _TEXTS}
        found |= {name: self.is_on(name) for name in _SWITCHES if name in self.given}
        if "texture" in self.given:
            found["depth.texture"] = self.is_on("texture")
        if "initial_pose" in self.given:
            found["initial_pose"] = self.numbers("initial_pose", "x y yaw")
        return found


def _checked_name(argument: str, text: str) -> str:
    text = text.rstrip("/")
    if text and not _ROS_NAME.fullmatch(text):
        raise PlaneslamError(f"{argument} must be words of letters, digits and _, with / between; not {text!r}")
    return text
