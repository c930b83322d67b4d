"""The README's picture: one corridor's sweeps, laid down by each odometry's live poses."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from benchmarks import plan
from benchmarks.cases import BLIND_VLP16, Simulated
from benchmarks.runs import LIVE, require_one_sitting
from planeslam_ros.geometry import pose
from planeslam_ros.results.evaluation import read_trajectory
from planeslam_ros.sensors.measurements import Sweep

OURS, THEIRS, WALLS, PATH = "#1769aa", "#c2571a", "#b9bec4", "#20242a"
SLICE = 0.5  # m above and below the lidar
EVERY = 5  # sweeps


def draw(path: Path) -> None:
    """Draw the first seed, `auto` above the peers, each over the true walls from the true start."""
    source = BLIND_VLP16.sources[0]
    assert isinstance(source, Simulated)
    simulation, contenders = source.simulation, [plan.AUTO, *plan.peers(BLIND_VLP16)]
    require_one_sitting((contender, source) for contender in contenders)
    sweeps = [m for m in simulation.measurements() if isinstance(m, Sweep)][::EVERY]
    walls = [(wall.start, wall.end) for wall in simulation.building.outline()]

    figure = Figure(figsize=(9, 1.45 * len(contenders)), layout="constrained")
    for axes, contender in zip(figure.subplots(len(contenders)), contenders, strict=True):
        rows = read_trajectory(contender.folder(source) / LIVE)
        map_from_odom = simulation.pose_at(rows[0, 0]) @ pose.inverse(pose.from_row(rows[0, 1:]))
        colour, name = (OURS, "planeslam") if contender is plan.AUTO else (THEIRS, contender.label)
        axes.add_collection(LineCollection(walls, colors=WALLS, linewidths=3, zorder=0))
        for sweep in sweeps:
            odom_from_base = pose.from_row(rows[np.abs(rows[:, 0] - sweep.stamp).argmin(), 1:])
            level = sweep.points[np.abs(sweep.points[:, 2]) < SLICE][::7]
            points = pose.apply(map_from_odom @ odom_from_base @ sweep.base_from_sensor, level)
            axes.plot(points[:, 0], points[:, 1], ",", color=colour)
        way = pose.apply(map_from_odom, rows[:, 1:4])
        axes.plot(way[:, 0], way[:, 1], color=PATH, linewidth=1, marker="o", markersize=4, markevery=[-1])
        axes.text(28.5, 1.9, name, color=colour, ha="center", weight="bold")
        axes.set(xlim=(-6, 42), ylim=(-3.6, 3.6), aspect=1)
        axes.set_axis_off()
    figure.supxlabel("A simulated 36 m corridor with no door, and a VLP-16 that sees 10 m. Grey: the walls.", size=9)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
