"""The nodes' console scripts. Nothing heavy is imported before Ctrl-C is taken care of."""

import importlib
import json
import sys
import threading
import traceback
from collections.abc import Sequence
from functools import partial

from planeslam_ros import compiled, heap
from planeslam_ros.cli import terminal
from planeslam_ros.cli.threads import hold_blas
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.bringup.description import CANNOT_START, CRASHED, TOGETHER

NODES = {
    "depth_frontend": "DepthFrontendNode",
    "lidar_frontend": "LidarFrontendNode",
    "laser_frontend": "LaserFrontendNode",
    "imu_fusion": "ImuFusionNode",
    "odometry": "OdometryNode",
    "graph_optimizer": "GraphOptimizerNode",
    "player": "PlayerNode",
}
"""The class in each node's module."""


def run(name: str) -> int:
    """Run one node, or all those of `together`, until told to stop. Returns the exit code."""
    hold_blas()
    compiled.on_first_compilation(terminal.note)
    stop = threading.Event()
    try:
        with terminal.stop_request() as stop:
            _serve(_listed(sys.argv[1:]) if name == TOGETHER else [(name, None)], stop)
    except ImportError as error:
        lack = f"needs {error.name}" if isinstance(error, ModuleNotFoundError) else f"cannot load a library ({error})"
        terminal.fail(f"{name} {lack}; source a ROS 2, or run `make setup` (see docs/robot.md)")
    except (PlaneslamError, OSError) as error:
        terminal.fail(f"{name}: {error}")
    except KeyboardInterrupt:
        return terminal.INTERRUPTED
    except Exception:
        traceback.print_exc()
        # A running node survives every exception, so this one came either as it started or as it finished.
        return CRASHED if stop.is_set() else CANNOT_START
    else:
        return 0
    return CANNOT_START


def _serve(nodes: Sequence[tuple[str, list[str] | None]], stop: threading.Event) -> None:
    with heap.rare_collections():
        from planeslam_ros.nodes.base import process

        modules = {name: importlib.import_module(f"planeslam_ros.nodes.{name}") for name, _ in nodes}
    kinds = {name: getattr(module, NODES[name]) for name, module in modules.items()}
    process.serve([process.Member(kinds[name], name, arguments) for name, arguments in nodes], stop)


def _listed(line: Sequence[str]) -> list[tuple[str, list[str] | None]]:
    """Each node is one argument, a JSON list: its executable, then its own arguments for ROS."""
    try:
        nodes = [list(map(str, json.loads(word))) for word in line if word.startswith("[")]
    except ValueError:
        nodes = []
    if not nodes or not all(node and node[0] in NODES for node in nodes):
        raise PlaneslamError("its arguments name no nodes; start it by a launch file, with one_process:=true")
    return [(name, arguments) for name, *arguments in nodes]


together = partial(run, TOGETHER)
depth_frontend, lidar_frontend, laser_frontend, imu_fusion, odometry, graph_optimizer, player = (
    partial(run, name) for name in NODES
)
