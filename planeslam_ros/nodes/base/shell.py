"""What every node is: parameters, inputs, diagnostics, and a life that no message can end."""

import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future

from planeslam_ros import heap
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.base.diagnostics import Diagnostics
from planeslam_ros.nodes.base.inputs import Input, WaitSetFilter
from planeslam_ros.nodes.base.options import Options
from planeslam_ros.nodes.base.parameters import Parameters
from planeslam_ros.settings import Settings

TICK_SECONDS = 0.25  # of wall time, so that a node still reports when simulated time stands still
TICKS_A_REPORT = 4  # so that diagnostics go out once a second, as is usual in ROS
LINGER_SECONDS = 0.2  # for a node's last messages to leave


class Shell(Node):
    """The base of the nodes. `FIXED` and `LIVE` are the beginnings of the names of a node's parameters.

    Attributes:
        time_passes: false while simulated time stands still, when silence is no fault.
    """

    FIXED: tuple[str, ...] = ()
    LIVE: tuple[str, ...] = ()

    def __init__(self, name: str, stop: threading.Event) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        self.stop = stop
        self.diagnostics = Diagnostics(self)
        self.notices = self.diagnostics.notices
        self._source = Parameters(self, self.notices)
        self._source.declare(("config", *self.FIXED), self.LIVE, self.configure)
        self._tick_callbacks: list[Callable[[], None]] = []
        self._inputs: list[Input] = []
        self._ticks = 0
        self._next_tick = Future()
        self._ticked_at = 0
        self.time_passes = False
        self._own_executor = SingleThreadedExecutor()
        self._own_executor.add_node(self)
        self.create_timer(TICK_SECONDS, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    @classmethod
    def main(cls, name: str, stop: threading.Event) -> None:
        """Make the node, spin it until `stop` is set, and let it finish."""
        # rclpy's own handler would close the context at once, before the last keyframe is sent.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        try:
            node = cls(name, stop)
            with heap.short_collections():
                node.spin_until(stop.is_set)
            node.finish()
            node.diagnostics.publish()
            time.sleep(LINGER_SECONDS)
            node.destroy_node()
        finally:
            rclpy.shutdown()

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
        return super().create_publisher(*arguments, **{"callback_group": WaitSetFilter(), **named})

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
            with self.surviving(topic):
                on_messages(messages)

        profile = QoSProfile(depth=qos) if isinstance(qos, int) else qos
        self._inputs.append(Input(self, kinds, topic, deliver, profile, parked, raw))
        return self._inputs[-1]

    def each(self, topic: str, on_message: Callable[[Any], None]) -> Callable[[list[Any]], None]:
        """A handler for `listen` by which a bad message spoils only itself."""

        def on_messages(messages: list[Any]) -> None:
            for message in messages:
                with self.surviving(topic):
                    on_message(message)

        return on_messages

    @contextmanager
    def surviving(self, what: str) -> Iterator[None]:
        """Turn any fault into a notice."""
        try:
            yield
        except PlaneslamError as error:
            self.notices.warn(f"refused {what}", f"{what}: {error}")
        except Exception as error:
            if f"bug {what}" not in self.notices.texts:
                self.get_logger().error(traceback.format_exc())
            self.notices.warn(f"bug {what}", f"{what}: {error!r}; this is a bug, please report it with the log")

    def expect(self, source: Input) -> None:
        """Name this input in the diagnostics for as long as it is silent."""
        self.diagnostics.values[f"messages on {source.name}"] = source.count
        if not source.silent:
            self.diagnostics.clear_warning(source.name)
        elif self.time_passes or not (source.count or source.publishers):
            self.diagnostics.set_warning(source.name, source.why_silent())

    def spin_until(self, condition: Callable[[], bool], seconds: float = float("inf")) -> None:
        """Serve callbacks until the condition holds, or the time is up."""
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            with self.surviving("a callback"):
                self._own_executor.spin_once()

    async def until(self, condition: Callable[[], bool], seconds: float = float("inf")) -> None:
        """The same from inside a service's callback, which holds up nothing else meanwhile."""
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            await self._next_tick

    def _tick(self) -> None:
        reporting = self._ticks % TICKS_A_REPORT == 0
        self._ticks += 1
        passed = self._next_tick
        self._next_tick = Future()
        passed.set_result(None)
        before = self._ticked_at
        self._ticked_at = self.get_clock().now().nanoseconds
        self.time_passes = before not in (0, self._ticked_at)
        for source in self._inputs if reporting else ():
            source.match()
        for callback in (*self._tick_callbacks, self.tick):
            with self.surviving("housekeeping"):
                callback()
        if reporting:
            self.diagnostics.publish()
