"""What every node is: parameters, inputs, diagnostics, and a life that no message can end."""

import json
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.task import Future

from planeslam_ros import config
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.base.clock import NodeClock
from planeslam_ros.nodes.base.diagnostics import CHANGED_SETTINGS, Diagnostics
from planeslam_ros.nodes.base.inputs import Input, NotExecuted
from planeslam_ros.nodes.base.loop import Loop
from planeslam_ros.nodes.base.options import Options
from planeslam_ros.nodes.base.parameters import Parameters
from planeslam_ros.settings import Settings

TICKS_A_REPORT = 4  # so that diagnostics go out once a second, as is usual in ROS


@dataclass(frozen=True)
class Housing:
    """What the process gives a node.

    Attributes:
        stop: set when the process is to end.
        arguments: ROS's arguments for this node alone, over those of the command line.
        is_shared: whether other nodes run in the process.
    """

    loop: Loop
    stop: threading.Event
    arguments: list[str] | None = None
    is_shared: bool = False


class Shell(Node):
    """The base of the nodes. `FIXED` and `LIVE` are the beginnings of the names of a node's parameters.

    Attributes:
        first_settings: as they were at the start.
        time_passes: false while simulated time stands still, when silence is no fault.
    """

    FIXED: tuple[str, ...] = ()
    LIVE: tuple[str, ...] = ()

    def __init__(self, name: str, housing: Housing) -> None:
        super().__init__(name, cli_args=housing.arguments, automatically_declare_parameters_from_overrides=True)
        self.loop = housing.loop
        self.stop = housing.stop
        self.shares_process = housing.is_shared
        self.clock = NodeClock(self)
        self.diagnostics = Diagnostics(self, self.clock)
        self.notices = self.diagnostics.notices
        self._source = Parameters(self, self.notices)
        self._source.declare(("config", *self.FIXED), self.LIVE, self._reconfigure)
        self.first_settings = self.settings
        self._tick_callbacks: list[Callable[[], None]] = []
        self.inputs: list[Input] = []
        self._ticks = 0
        self._next_tick = Future()
        self._waiting = 0
        self._ticked_at = 0.0
        self.time_passes = False
        self.loop.add(self)

    @property
    def settings(self) -> Settings:
        """As they are now."""
        return self._source.settings

    @property
    def options(self) -> Options:
        """As they are now."""
        return self._source.options

    def is_explicit(self, option: str) -> bool:
        """Whether the option was given, even if at its default."""
        return option in self._source.explicit

    def set_option(self, option: str, value: Any) -> None:
        """Change an option that the user left to the node."""
        self._source.set_option(option, value)

    def set_base_frame(self, frame: str) -> None:
        """Change a frames.base that the user left at its default."""
        self._source.set_base_frame(frame)

    def every_tick(self, callback: Callable[[], None]) -> None:
        """Have this called before each `tick`."""
        self._tick_callbacks.append(callback)

    def configure(self) -> None:
        """Build the stage from the settings. It is called again when a live parameter changes."""

    def tick(self) -> None:
        """Do what is due a few times a second."""

    def finish(self) -> None:
        """Do the last work before the process ends."""

    def create_publisher(self, *arguments: Any, **named: Any) -> Any:
        """As any node's, but that its QoS events stay out of the wait set."""
        return super().create_publisher(*arguments, **{"callback_group": NotExecuted(), **named})

    def listen(
        self,
        kinds: Sequence[type],
        topic: str,
        on_messages: Callable[[list[Any]], None],
        qos: int | QoSProfile,
        parked: bool = False,
        raw: bool = False,
    ) -> Input:
        """Subscribe to a topic of one of these types."""

        def deliver(messages: list[Any]) -> None:
            try:
                on_messages(messages)
            except Exception as error:
                self._note_fault(topic, error)

        profile = QoSProfile(depth=qos) if isinstance(qos, int) else qos
        self.inputs.append(Input(self, kinds, topic, deliver, profile, parked, raw))
        return self.inputs[-1]

    def each(self, topic: str, on_message: Callable[[Any], None]) -> Callable[[list[Any]], None]:
        """A handler for `listen` by which a bad message spoils only itself."""

        def on_messages(messages: list[Any]) -> None:
            for message in messages:
                try:
                    on_message(message)
                except Exception as error:
                    self._note_fault(topic, error)

        return on_messages

    @contextmanager
    def surviving(self, what: str) -> Iterator[None]:
        """Turn any fault into a notice."""
        try:
            yield
        except Exception as error:
            self._note_fault(what, error)

    @contextmanager
    def working(self, what: str) -> Iterator[None]:
        """Survive any fault, and count this thread's CPU time as the node's."""
        started = time.thread_time()
        try:
            yield
        except Exception as error:
            self._note_fault(what, error)
        self.diagnostics.cpu_seconds += time.thread_time() - started

    def changed_settings(self) -> dict[str, Any]:
        """Those that have been changed since the start, by their names in a settings file."""
        first = config.values(self.first_settings)
        return {name: value for name, value in config.values(self.settings).items() if value != first.get(name)}

    def expect(self, source: Input) -> None:
        """Name this input in the diagnostics for as long as it is silent."""
        self.diagnostics.values[f"messages on {source.name}"] = source.count
        if not source.silent:
            self.diagnostics.clear_warning(source.name)
        elif self.time_passes or not (source.count or source.publishers):
            self.diagnostics.set_warning(source.name, source.why_silent())

    def spin_until(self, condition: Callable[[], bool], seconds: float = float("inf")) -> None:
        """Serve callbacks until the condition holds, or the time is up."""
        self.loop.spin_until(condition, seconds)

    async def until(self, condition: Callable[[], bool], seconds: float = float("inf")) -> None:
        """The same from inside a service's callback, which holds up nothing else meanwhile."""
        deadline = time.monotonic() + seconds
        self._waiting += 1
        try:
            while not condition() and time.monotonic() < deadline:
                await self._next_tick
        finally:
            self._waiting -= 1

    @property
    def has_coroutines(self) -> bool:
        """Whether any waits in `until`."""
        return self._waiting > 0

    def on_tick(self) -> None:
        """The loop calls it a few times a second."""
        reporting = self._ticks % TICKS_A_REPORT == 0
        self._ticks += 1
        passed = self._next_tick
        self._next_tick = Future()
        passed.set_result(None)
        before = self._ticked_at
        self._ticked_at = self.clock.now()
        self.time_passes = before not in (0, self._ticked_at)
        for source in self.inputs if reporting else ():
            source.match()
        for callback in (*self._tick_callbacks, self.tick):
            with self.surviving("housekeeping"):
                callback()
        if reporting:
            self._report()

    def _note_fault(self, what: str, error: Exception) -> None:
        if isinstance(error, PlaneslamError):
            self.notices.warn(f"refused {what}", f"{what}: {error}")
            return
        if f"bug {what}" not in self.notices.texts:
            self.get_logger().error("".join(traceback.format_exception(error)))
        self.notices.warn(f"bug {what}", f"{what}: {error!r}; this is a bug, please report it with the log")

    def _reconfigure(self) -> None:
        self.configure()
        self._report()

    def _report(self) -> None:
        if self.settings is not self.first_settings:
            self.diagnostics.values[CHANGED_SETTINGS] = json.dumps(self.changed_settings())
        self.diagnostics.publish()
