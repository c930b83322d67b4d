"""What the nodes must know of a recording before it is played. The launch files ask through the script."""

import json
import sys
from argparse import Namespace
from typing import Any

from planeslam_ros import config
from planeslam_ros.cli import terminal
from planeslam_ros.cli.arguments import overrides, parser
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.nodes.bringup.description import READ_BY_THE_PLAYER, numbered
from planeslam_ros.recordings import open_recording
from planeslam_ros.settings.declaration import names_in


def survey(options: Namespace) -> dict[str, Any]:
    """The sensors that `planeslam run` would use with these arguments, and the parameters that follow."""
    settings = config.load_settings(options.config, overrides(options))
    parameters: dict[str, object] = {"colour": bool(settings.input.colour_topic)}
    with open_recording(options.input, settings, Notices()) as recording:
        if not recording.on_robot and settings.imu.axes == "auto":  # a sensor's own frame may lie any way up
            parameters["imu.axes"] = "enu"
        found: dict[str, Any] = {"sensors": recording.sensors, "parameters": parameters}
    if (colours := len(names_in(settings.input.colour_topic))) > 1:
        found["remappings"] = {"colour/image": ",".join(numbered("colour/image", k + 1) for k in range(colours))}
    for sensor, frame, name, _ in settings.by_frame:
        if (undone := READ_BY_THE_PLAYER.get(f"{sensor}.{name}")) is not None:
            found.setdefault("depth_parameters", {})[f"{sensor}.{frame}.{name}"] = undone
    return found


def main() -> int:
    """Print the survey as JSON."""
    try:
        terminal.say(json.dumps(survey(parser().parse_args(["run", *sys.argv[1:]]))))
    except PlaneslamError as error:
        terminal.note(str(error))
        return 1
    return 0
