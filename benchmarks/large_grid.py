"""The grid of a simulated warehouse of 300 by 300 m.

A 2D laser sees all of its floor, from every aisle. The poses are the true ones, so only the grid is measured.
"""

import time
from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.peer_process import peak_memory_mb
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.laser.frontend import LaserFrontend
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.layers.grid import UNKNOWN
from planeslam_ros.mapping.layers.maps import MapLayers
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.odometry.outputs import FRAME, Keyframe
from planeslam_ros.settings import Settings
from planeslam_ros.simulation.building import Box, Building, Space
from planeslam_ros.simulation.scanners import Laser
from planeslam_ros.simulation.tracer import Tracer

SIDE = 300.0  # m
PITCH = 10.0  # m from aisle to aisle, and from rack to rack
STEP = 1.0  # m between keyframes
UPDATES = 20  # keyframes at the end, that are added one at a time


def measure() -> dict[str, float]:
    """The cell size, and the CPU seconds of the whole grid and of one more keyframe. Run it in a process of its own."""
    snapshot = _survey(SIDE)
    count = len(snapshot.keyframes)
    layers = MapLayers(Settings().map, Notices())
    layers.update(snapshot.part(range(UPDATES)))
    layers.grid()  # loads the kernels
    before = peak_memory_mb()

    started = time.process_time()
    layers.update(snapshot.part(range(count - UPDATES)))
    layers.grid()
    built = time.process_time()
    for size in range(count - UPDATES + 1, count + 1):
        layers.update(snapshot.part(range(size)))
        layers.grid()
    updated = time.process_time()

    peak = peak_memory_mb()
    grid = layers.grid()
    assert grid is not None
    return {
        "keyframes": count,
        "cell_m": grid.resolution,
        "known_m2": round(np.count_nonzero(grid.cells != UNKNOWN) * grid.resolution**2),
        "build_cpu_s": round(built - started, 1),
        "update_cpu_s": round((updated - built) / UPDATES, 3),
        "keyframes_memory_mb": round(before),
        "memory_mb": round(peak),
    }


def _survey(side: float) -> Snapshot:
    """Up and down the aisles."""
    rng, middles = np.random.default_rng(0), np.arange(PITCH, side, PITCH)
    racks = tuple(Box((x, y), (rng.uniform(4, 7), 1.1, 2.5)) for x in middles for y in middles)
    tracer, laser = Tracer(Building((Space(0, 0, side, side),), boxes=racks)), Laser()
    frontend, along = LaserFrontend(Settings().laser, Notices()), np.arange(2.0, side - 1, STEP)
    poses = [
        pose.planar(side - x if aisle % 2 else x, y, np.pi * (aisle % 2))
        for aisle, y in enumerate(np.arange(PITCH / 2, side, PITCH))
        for x in along
    ]
    keyframes = []
    for number, placed in enumerate(poses):
        standing: Any = SimpleNamespace(poses=lambda times, placed=placed: np.tile(placed, (len(times), 1, 1)))
        seen = frontend.process(laser.capture(tracer, standing, STEP * number, rng))
        view = seen.points, seen.normals, None, seen.clear, seen.facets
        frames = np.zeros(0, FRAME)
        keyframes.append(
            Keyframe(0, number, seen.stamp, "laser", placed, seen.base_from_sensor, pose.UP, *view, (), frames)
        )
    return Snapshot(tuple(keyframes), np.array(poses), ())
