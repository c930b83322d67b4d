"""What the nodes must know of a recording before it is played. The launch files ask through the script."""

import json
import sys
from argparse import Namespace
from typing import Any

from planeslam_ros import config
from planeslam_ros.cli import terminal
from planeslam_ros.cli.arguments import overrides, parser
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings import open_recording


def survey(options: Namespace) -> dict[str, Any]:
    """The sensors that `planeslam run` would use with these arguments, and the parameters that follow."""
    settings = config.load_settings(options.config, overrides(options))
    parameters: dict[str, object] = {"colour": bool(settings.input.colour_topic)}
    with open_recording(options.input, settings, Notices()) as recording:
        if not recording.on_robot and settings.imu.axes == "auto":  # a sensor's own frame may lie any way up
            parameters["imu.axes"] = "enu"
        return {"sensors": recording.sensors, "parameters": parameters}


def main() -> int:
    """Print the survey as JSON."""
    try:
        terminal.say(json.dumps(survey(parser().parse_args(["run", *sys.argv[1:]]))))
    except PlaneslamError as error:
        terminal.note(str(error))
        return 1
    return 0
