"""The nodes' console scripts. Nothing heavy is imported before Ctrl-C is taken care of."""

import importlib
import threading
import traceback
from functools import partial

from planeslam_ros.cli import terminal
from planeslam_ros.cli.threads import hold_blas
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.description import CANNOT_START, CRASHED

NODES = {
    "depth_frontend": "frontends:DepthFrontendNode",
    "lidar_frontend": "frontends:LidarFrontendNode",
    "laser_frontend": "frontends:LaserFrontendNode",
    "imu_fusion": "imu_fusion:ImuFusionNode",
    "odometry": "odometry:OdometryNode",
    "graph_optimizer": "graph_optimizer:GraphOptimizerNode",
    "player": "player:PlayerNode",
}


def run(name: str) -> int:
    """Run one node until it is told to stop, and return the exit code."""
    hold_blas()
    module, _, kind = NODES[name].partition(":")
    stop = threading.Event()
    try:
        with terminal.stop_request() as stop:
            getattr(importlib.import_module(f"planeslam_ros.nodes.{module}"), kind).main(name, stop)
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
