"""What a node says of itself on /diagnostics, and what a run's report takes from that."""

import json
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from planeslam_ros import config
from planeslam_ros.cli.terminal import printable
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.clock import NodeClock
from planeslam_ros.settings import Settings

TOPIC = "/diagnostics"
CHANGED_SETTINGS = "changed settings"
NOTICE_SECONDS = 5.0  # for which a notice keeps a node's level at WARN


class SharedNotices(Notices):
    """Notices that several threads write, with the time of each kind's latest."""

    def __init__(self, on_first: Callable[[str], None]) -> None:
        super().__init__(on_first)
        self._lock = threading.Lock()
        self._times: dict[str, float] = {}

    def warn(self, kind: str, text: str) -> None:
        with self._lock:
            super().warn(kind, printable(text))
            self._times[kind] = time.monotonic()

    def withdraw(self, *kinds: str) -> None:
        with self._lock:
            super().withdraw(*kinds)
            for kind in kinds:
                self._times.pop(kind, None)

    def lines(self) -> list[str]:
        with self._lock:
            return super().lines()

    def fresh(self) -> list[str]:
        """The faults of the last few seconds."""
        with self._lock:
            return [self.texts[kind] for kind, at in self._times.items() if time.monotonic() - at < NOTICE_SECONDS]


class Diagnostics:
    """One node's figures and faults.

    Attributes:
        notices: faults that happened.
        values: further figures, by name.
        processed, dropped, cpu_seconds: totals of the node's own work.
    """

    def __init__(self, node: Node, clock: NodeClock) -> None:
        self._node = node
        self._clock = clock
        self._log = node.get_logger()
        self._publisher = node.create_publisher(DiagnosticArray, TOPIC, 10)
        self.notices = SharedNotices(self._log.warning)
        self.values: dict[str, object] = {}
        self.processed = 0
        self.dropped = 0
        self.cpu_seconds = 0.0
        self._standing: dict[str, str] = {}
        self._latencies: list[float] = []
        self._since = time.monotonic()

    def set_warning(self, thing: str, text: str) -> None:
        """Hold the level at WARN with this text, until `clear_warning` names the same thing."""
        if thing not in self._standing:
            self._log.warning(printable(text))
        self._standing[thing] = printable(text)

    def clear_warning(self, thing: str) -> None:
        """The thing is in order again."""
        if self._standing.pop(thing, None):
            self._log.info(printable(f"recovered: {thing}"))

    def sent(self, stamp: float) -> None:
        """Count the result of the measurement with this stamp."""
        self.processed += 1
        self._latencies.append(self._clock.now() - stamp)

    def publish(self) -> None:
        """Send the totals, and the rate and latency since the last call."""
        at = time.monotonic()
        latencies = self._latencies
        self._latencies = []
        values = {
            "rate_hz": f"{len(latencies) / max(at - self._since, 1e-3):.1f}",
            "latency_ms": f"{1e3 * max(latencies, default=0.0):.1f}",
            "processed": self.processed,
            "dropped": self.dropped,
            "cpu_seconds": f"{self.cpu_seconds:.3f}",
            **self.values,
            **{f"warning {number}": line for number, line in enumerate(self.notices.lines(), 1)},
        }
        self._since = at
        faults = [*self._standing.values(), *self.notices.fresh()]
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if faults else DiagnosticStatus.OK,
            name=self._node.get_name(),
            message=". ".join(faults) or "running",
            hardware_id=_suite(self._node),
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        self._publisher.publish(DiagnosticArray(header=messages.header(self._clock.now(), ""), status=[status]))


class PeerDiagnostics:
    """The latest figures of each other planeslam node in this namespace, by the node's name."""

    def __init__(self, node: Node) -> None:
        self._suite = _suite(node)
        self._own = node.get_name()
        self.figures: dict[str, dict[str, str]] = {}

    def hear(self, message: DiagnosticArray) -> None:
        """Take a message of /diagnostics."""
        for status in message.status:
            if status.hardware_id == self._suite and status.name != self._own:
                self.figures[status.name] = {pair.key: pair.value for pair in status.values}

    def ready(self, name: str) -> bool:
        """Whether that node runs, and odometry hears it: DDS can take seconds to join two that run already."""
        return name in self.figures and self.figures[name].get("heard") != "False"

    def with_changes(self, settings: Settings) -> Settings:
        """These settings, with those that were changed in the other nodes while they ran."""
        for figures in self.figures.values():
            if CHANGED_SETTINGS in figures:
                with suppress(PlaneslamError, ValueError, TypeError, RecursionError):
                    settings = config.changed(settings, dict(json.loads(figures[CHANGED_SETTINGS])))
        return settings

    def report(self) -> dict[str, Any]:
        """What report.json tells of tracking, which happens in other processes."""
        cpu = {name: _number(figures, "cpu_seconds") for name, figures in self.figures.items() if name != "player"}
        frames = sum(_number(figures, "processed") for figures in self.figures.values() if "aid" in figures)
        return {
            "dropped_frames": int(sum(_number(figures, "dropped") for figures in self.figures.values())),
            "tracking_cpu_ms_per_frame": round(1e3 * sum(cpu.values()) / frames, 3) if frames else None,
            "cpu_seconds": cpu,
            "warnings": [
                text for figures in self.figures.values() for key, text in figures.items() if key.startswith("warning")
            ],
        }


def _suite(node: Node) -> str:
    return f"planeslam {node.get_namespace()}"


def _number(figures: dict[str, str], key: str) -> float:
    text = figures.get(key, "")
    return float(text) if text.replace(".", "", 1).isdecimal() and len(text) < 20 else 0.0
