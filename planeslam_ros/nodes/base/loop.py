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
CALL_SECONDS = 0.1  # between two waits that also hear calls: a node has seven services or more, and each adds cost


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
        self._next_look_for_calls = 0.0
        self._wait_sets: dict[tuple[int, int, int], Any] = {}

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
            for node in self._nodes:
                with node.working("housekeeping"):
                    node.on_tick()
        if has_calls or (is_due and any(node.has_coroutines for node in self._nodes)):
            with self._nodes[0].working("a callback"):
                self._execute()

    def _wait(self, subscriptions: list[Any]) -> tuple[set[int], bool]:
        """Until the next tick at most. Returns the subscriptions that have a message, and whether a call has come."""
        now = time.monotonic()
        hears_calls = now >= self._next_look_for_calls or not subscriptions
        clients = [client.handle for node in self._nodes for client in node.clients] if hears_calls else []
        services = [service.handle for node in self._nodes for service in node.services] if hears_calls else []
        wait_set = self._empty_wait_set(len(subscriptions), len(clients), len(services))
        for subscription in subscriptions:
            wait_set.add_subscription(subscription)
        for client in clients:
            wait_set.add_client(client)
        for service in services:
            wait_set.add_service(service)
        wait_set.wait(max(round((self._next_tick - now) * 1e9), 0))
        has_calls = hears_calls and any(map(wait_set.get_ready_entities, ("client", "service")))
        if hears_calls and not has_calls:
            self._next_look_for_calls = now + CALL_SECONDS
        return set(wait_set.get_ready_entities("subscription")), has_calls

    def _empty_wait_set(self, subscriptions: int, clients: int, services: int) -> Any:
        """One with room for so many."""
        sizes = subscriptions, clients, services
        if sizes not in self._wait_sets:
            context = rclpy.get_default_context().handle
            self._wait_sets[sizes] = rclpy_implementation.WaitSet(subscriptions, 0, 0, clients, services, 0, context)
        self._wait_sets[sizes].clear_entities()
        return self._wait_sets[sizes]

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
