"""What a launch does when one of our nodes ends, or when none can start."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import EmitEvent, IncludeLaunchDescription, Shutdown
from launch.events.process import ProcessExited, ShutdownProcess
from launch.logging import get_logger

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.bringup.description import CANNOT_START, PACKAGE


def is_whole_launch(ours: LaunchDescription, context: LaunchContext) -> bool:
    """Whether `ros2 launch` was given our file itself. It wraps its file in a description of that one include."""
    root = getattr(context.get_locals_as_dict().get("event"), "launch_description", None)
    if root is None or root is ours:
        return root is ours
    first, *others = root.entities
    if others or not isinstance(first, IncludeLaunchDescription):
        return False
    return first.launch_description_source.get_launch_description(context) is ours


@dataclass
class Supervisor:
    """Ends what one of our launch files started, at the first fault of configuration. A parent's processes go on.

    Attributes:
        alone: whether nothing else is in the launch, which may then fail as a whole.
    """

    alone: bool
    started: list[Action] = field(default_factory=list)
    _failed: bool = False

    def fail(self, line: str) -> list[Action]:
        """Say why, and return the actions that end our processes and call off their respawning."""
        self._failed = True
        if self.alone:
            raise PlaneslamError(line)  # the only way to have `ros2 launch` exit with 1
        get_logger(PACKAGE).error(line)
        return [EmitEvent(event=ShutdownProcess(process_matcher=lambda action: action in self.started))]

    def on_exit(self, name: str, last: Sequence[str], ended: ProcessExited, context: LaunchContext) -> list[Action]:
        """After any other end than a fault, launch's own respawning has its way, unless the node is among `last`."""
        if self._failed or context.is_shutdown:
            return []
        if ended.returncode == CANNOT_START:
            return self.fail(f"{name} cannot run, so planeslam ends; the reason stands above")
        if name in last:
            return [Shutdown(reason="the recording is over" if name == "player" else f"{name} has ended")]
        return []
