"""The nodes' console scripts. Nothing heavy is imported before Ctrl-C is taken care of."""

import importlib
import threading
import traceback
from functools import partial

from planeslam_ros.cli import terminal
from planeslam_ros.cli.threads import hold_blas
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.bringup.description import CANNOT_START, CRASHED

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
    """Run one node until it is told to stop, and return the exit code."""
    hold_blas()
    stop = threading.Event()
    try:
        with terminal.stop_request() as stop:
            getattr(importlib.import_module(f"planeslam_ros.nodes.{name}"), NODES[name]).main(name, stop)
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


depth_frontend, lidar_frontend, laser_frontend, imu_fusion, odometry, graph_optimizer, player = (
    partial(run, name) for name in NODES
)
