"""The loop that serves one node, or several in one process.

rclpy's executor builds its wait set anew, in Python, for every message, which costs more than most of our callbacks.
This loop waits for the inputs itself, and leaves the executor only services, clients and coroutines.
"""

import time
from collections.abc import Callable, Coroutine
from contextlib import AbstractContextManager, suppress
from typing import Any, Protocol, TypeVar, cast

import rclpy
from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.impl.implementation_singleton import rclpy_implementation

from planeslam_ros.nodes.base.inputs import Input

Result = TypeVar("Result")

TICK_SECONDS = 0.25  # of wall time, so that a node still reports when simulated time stands still
_KINDS = ("subscription", "client", "service")


class Served(Protocol):
    """What the loop needs of a node."""

    inputs: list[Input]
    clients: Any
    services: Any

    @property
    def has_coroutines(self) -> bool: ...

    def working(self, what: str) -> AbstractContextManager[None]: ...

    def on_tick(self) -> None: ...


class Loop:
    """Drains each input that has a message and is not parked, and ticks every node."""

    def __init__(self) -> None:
        self._executor = SingleThreadedExecutor()
        self._nodes: list[Served] = []
        self._next_tick = 0.0
        self._clients: list[Any] = []
        self._services: list[Any] = []
        self._wait_set: Any = None
        self._sizes = (0, 0, 0)

    def add(self, node: Served) -> None:
        """Nodes are served in the order in which they were added."""
        self._nodes.append(node)
        self._executor.add_node(node)

    def run(self, coroutine: Coroutine[Any, Any, Result]) -> Result:
        """Serve until it has ended."""
        task = self._executor.create_task(coroutine)
        self._execute()
        self.spin_until(task.done)
        return cast(Result, task.result())

    def spin_until(self, condition: Callable[[], bool], seconds: float = float("inf")) -> None:
        """Serve until the condition holds, or the time is up."""
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            self._spin_once()

    def _spin_once(self) -> None:
        awake = [(node, source) for node in self._nodes for source in node.inputs if not source.parked]
        with_messages, has_calls = self._wait([source.handle for _, source in awake])
        for node, source in [(node, source) for node, source in awake if source.handle.pointer in with_messages]:
            with node.working(source.name):
                source.drain()
        if is_due := time.monotonic() >= self._next_tick:
            self._next_tick = time.monotonic() + TICK_SECONDS
            self._clients = [client.handle for node in self._nodes for client in node.clients]
            self._services = [service.handle for node in self._nodes for service in node.services]
            for node in self._nodes:
                with node.working("housekeeping"):
                    node.on_tick()
        if has_calls or (is_due and any(node.has_coroutines for node in self._nodes)):
            with self._nodes[0].working("a callback"):
                self._execute()

    def _wait(self, subscriptions: list[Any]) -> tuple[set[int], bool]:
        """Until the next tick at most. Returns the subscriptions that have a message, and whether a call has come."""
        sizes = len(subscriptions), len(self._clients), len(self._services)
        if self._wait_set is None or sizes[0] > self._sizes[0] or sizes[1:] != self._sizes[1:]:
            self._sizes = sizes
            context = rclpy.get_default_context().handle
            self._wait_set = rclpy_implementation.WaitSet(sizes[0], 0, 0, sizes[1], sizes[2], 0, context)
        wait_set = self._wait_set
        wait_set.clear_entities()
        for subscription in subscriptions:
            wait_set.add_subscription(subscription)
        for client in self._clients:
            wait_set.add_client(client)
        for service in self._services:
            wait_set.add_service(service)
        wait_set.wait(max(round((self._next_tick - time.monotonic()) * 1e9), 0))
        with_messages, answered, called = map(wait_set.get_ready_entities, _KINDS)
        return set(with_messages), bool(answered or called)

    def _execute(self) -> None:
        """One pass of the executor over all that is ready."""
        faults = []
        with suppress(TimeoutException):
            while True:
                handler, _, _ = self._executor.wait_for_ready_callbacks(timeout_sec=0)
                handler()
                faults.append(handler.exception())
        if (fault := next(filter(None, faults), None)) is not None:
            raise fault
