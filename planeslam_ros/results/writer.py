"""Writes a run's results into a folder: every file but map.db, which is written as the run goes."""

import itertools
import json
import math
import re
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from planeslam_ros import __version__, config, heap
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.layers.cloud import PointMap
from planeslam_ros.mapping.layers.maps import MapLayers
from planeslam_ros.mapping.layers.storeys import Storeys
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.results import files
from planeslam_ros.results.g2o_file import write_graph
from planeslam_ros.results.page import render_page
from planeslam_ros.results.picture import write_picture
from planeslam_ros.results.scene import storey_scenes
from planeslam_ros.results.surface import surface_mesh
from planeslam_ros.results.three_js import three_js
from planeslam_ros.results.top_view import JUMP, ROOM_COLOURS, STAIRWELL_COLOUR, TopView, room_colours
from planeslam_ros.settings import Settings

RESULTS = (
    *("trajectory.tum", "odometry.tum", "degeneracy.csv", "graph.g2o", "config.yaml", "map.db"),
    *("map.ply", "planes.json", "map.pgm", "map.yaml", "storeys.json", "rooms.json", "walls.ply", "mesh.ply"),
    *("map.png", "report.html", "report.json"),
)
_STOREY_FILE = re.compile(r"storey_\d+\.(pgm|yaml|png)")
STRIDE = 0.1  # m; the path's length is summed in steps of this size, so that jitter at rest adds nothing


def is_result(name: str) -> bool:
    """Whether a run may write a file of this name."""
    return name in RESULTS or _STOREY_FILE.fullmatch(name) is not None


def results_in(folder: Path) -> list[str]:
    """The names of the result files that a folder holds."""
    of_storeys = sorted(path.name for path in folder.iterdir() if _STOREY_FILE.fullmatch(path.name))
    return [name for name in RESULTS if (folder / name).exists()] + of_storeys


def prepare_folder(out: Path) -> None:
    """Make the folder for a run's results, before the run. Earlier results in it are an error, and stay untouched."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        if earlier := results_in(out):
            raise PlaneslamError(f"{out} already holds results ({earlier[0]}); choose another folder, or remove them")
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else str(error.strerror).lower()
        raise PlaneslamError(f"cannot write results to {out}: {cause}; choose another folder") from None


def write_results(
    snapshot: Snapshot,
    out: Path,
    settings: Settings,
    report: Mapping[str, Any],
    mesh: bool = False,
    layers: MapLayers | None = None,
    truth: Path | None = None,
) -> dict[str, Any]:
    """Write the results, replacing those of an earlier call, and return what report.json holds.

    Args:
        report: what the host knows of the run: `input`, `frames`, `dropped_frames`, `warnings`,
            `tracking_cpu_ms_per_frame`, `cpu_seconds` by stage, and anything else that JSON can hold.
        mesh: also reconstruct a surface, which is slow.
        layers: those that a live host has kept up to date, to save making them again.
        truth: a reference to score the trajectory against, as `planeslam eval` takes it.
    """
    folder, notices = _Folder(out), Notices()
    layers = layers or MapLayers(settings.map, notices, growing=False)
    layers.update(snapshot)
    trajectory, frames = snapshot.trajectory(), snapshot.frames()

    # What is cheap and dearest goes first, in case the disk fills.
    folder.write("trajectory.tum", files.write_trajectory, trajectory)
    folder.write("odometry.tum", files.write_trajectory, snapshot.odometry())
    folder.write("degeneracy.csv", files.write_degeneracy, frames)
    folder.write("config.yaml", files.write_text, config.to_yaml(settings))
    folder.write("graph.g2o", lambda path: write_graph(snapshot, path))
    if snapshot.merged:  # robots that drove at one time alternate in it, so the path is drawn and measured run by run
        by_run = replace(snapshot, merged=False)
        trajectory, frames = by_run.trajectory(), by_run.frames()
    start = _starting_storey(snapshot, trajectory, layers.storeys())
    _write_layers(folder, layers, start)
    if mesh:
        _write_surface(folder, layers.cloud(), settings.map.voxel)

    summary = _summary(snapshot, trajectory, frames, layers, {"method": settings.method, **report})
    if truth is not None:
        summary["errors"] = _errors(out / "trajectory.tum", truth, notices)
    library = _library(notices)
    summary["warnings"] = [*summary["warnings"], *(line for line in notices.lines() if line not in summary["warnings"])]
    views = [TopView.of(snapshot, trajectory, frames, layers, number) for number in range(len(layers.storeys()))]
    folder.write("map.png", write_picture, views[start], summary)
    for view in views if len(views) > 1 else ():
        folder.write(f"storey_{view.storey}.png", write_picture, view, summary)
    folder.remove_stale_storeys()
    present = {*folder.written, "report.html", "report.json", *(["map.db"] if (out / "map.db").exists() else [])}
    outputs = [name for name in RESULTS if name in present] + [name for name in folder.written if name not in RESULTS]
    summary |= {"outputs": outputs, "omitted": folder.omitted}
    heap.trim()
    scenes = storey_scenes(snapshot, trajectory, frames, layers, settings.map.voxel) if library else []
    del layers  # the page needs their memory
    heap.trim()
    folder.write("report.html", files.write_text, render_page(views, scenes, library, start, summary))
    folder.write("report.json", files.write_text, json.dumps(summary, indent=2) + "\n")
    return summary


class _Folder:
    """Keeps account of what was written, and why the rest was not."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.written: list[str] = []
        self.omitted: dict[str, str] = {}

    def write(self, name: str, writer: Callable[..., None], *content: Any) -> None:
        heap.trim()
        writer(self.path / name, *content)
        self.written.append(name)

    def omit(self, reason: str, *names: str) -> None:
        for name in names:
            self.omitted[name] = reason
            (self.path / name).unlink(missing_ok=True)  # an earlier save's, which no longer fits the rest

    def remove_stale_storeys(self) -> None:
        """An earlier save may have had more of them."""
        for name in results_in(self.path):
            if name not in RESULTS and name not in self.written:
                (self.path / name).unlink()


def _starting_storey(snapshot: Snapshot, trajectory: Floats, storeys: Storeys) -> int:
    """The one on which the run started; in a merged map, the one on which its first part did."""
    path = trajectory[:, 1:4] if len(trajectory) else snapshot.poses[:, :3, 3]
    if snapshot.merged:  # its origin is there, whichever part was recorded first
        path = path[np.argsort(np.linalg.norm(path, axis=1))]
    return int(storeys.at(path[:1])[0]) if len(path) else 0


def _write_layers(folder: _Folder, layers: MapLayers, start: int) -> None:
    """The rooms come before the points, so that the memory which each needs is not needed at once."""
    storeys = layers.storeys()
    grids = [_write_grid(folder, "map", layers, start)]
    if len(storeys) > 1:
        grids = [_write_grid(folder, f"storey_{number}", layers, number) for number in range(len(storeys))]
    if any(grids):
        folder.write("storeys.json", files.write_storeys, storeys, grids)
        folder.write("rooms.json", files.write_rooms, layers.rooms())
    else:
        folder.omit(layers.omission, "storeys.json", "rooms.json")
    folder.write("planes.json", files.write_planes, layers.planes())
    cloud = layers.cloud()
    if len(cloud.points):
        folder.write("map.ply", files.write_ply, cloud.points, cloud.colours)
    else:
        folder.omit("the sensor saw nothing", "map.ply")
    walls = layers.each_wall()
    if (first := next(walls, None)) is not None:
        plans = [layers.rooms().on(number) for number in range(len(storeys))]
        colours = np.vstack([*(ROOM_COLOURS[room_colours(plan)] for plan in plans), STAIRWELL_COLOUR])
        folder.write("walls.ply", files.write_walls, itertools.chain([first], walls), colours)
    else:
        folder.omit("wall meshes are made of the rooms that a spinning lidar saw", "walls.ply")


def _write_grid(folder: _Folder, stem: str, layers: MapLayers, storey: int) -> str | None:
    """Returns the name of the grid's description, if the storey has a grid."""
    grid = layers.grid(storey)
    if grid is None:
        folder.omit(layers.omission, f"{stem}.pgm", f"{stem}.yaml")
        return None
    folder.write(f"{stem}.pgm", files.write_grid_image, grid)
    folder.write(f"{stem}.yaml", files.write_grid_description, grid)
    return f"{stem}.yaml"


def _write_surface(folder: _Folder, cloud: PointMap, spacing: float) -> None:
    try:
        surface = surface_mesh(cloud, spacing)
    except PlaneslamError as error:
        folder.omit(str(error), "mesh.ply")
    else:
        folder.write("mesh.ply", files.write_ply, *surface)


def _errors(trajectory: Path, truth: Path, notices: Notices) -> list[str]:
    from planeslam_ros.results.evaluation import evaluate_files  # it brings the readers of bags, which no node needs

    try:
        return evaluate_files(trajectory, truth).lines()
    except PlaneslamError as error:
        notices.warn("not scored", f"the trajectory was not scored: {error}")
        return []


def _library(notices: Notices) -> str:
    """The source of three.js, or nothing: the results are worth more than the 3D view."""
    try:
        return three_js()
    except PlaneslamError as error:
        notices.warn("no 3D view", f"report.html has no 3D view: {error}")
        return ""


def _summary(
    snapshot: Snapshot, trajectory: Floats, frames: np.ndarray, layers: MapLayers, report: Mapping[str, Any]
) -> dict[str, Any]:
    """The host's report, with what the map itself tells."""
    unknown = {"frames": len(snapshot.odometry()), "dropped_frames": 0, "tracking_cpu_ms_per_frame": None}
    degenerate = (frames["free_translations"] > 0) | (frames["free_rotations"] > 0)
    measured = {
        "keyframes": len(snapshot.keyframes),
        "loop_closures": snapshot.loop_closures,
        "path_length_m": round(_length(trajectory[:, 1:4], JUMP if snapshot.merged else math.inf), 2),
        "degenerate_share": round(float(degenerate.sum()) / max(len(frames), 1), 4),
        "points": len(layers.cloud().points),
        "planes": len(layers.planes()),
        "rooms": len(layers.rooms().rooms),
        "storeys": len(layers.storeys()),
    }
    summary = {"version": __version__, **unknown, "warnings": [], **report, **measured}
    # Through JSON and back: NumPy's numbers become plain, paths become text, and NaN, which JSON lacks, null.
    text = json.dumps(summary, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    return json.loads(text, parse_constant=lambda _: None)


def _length(positions: Floats, max_step: float) -> float:
    """A longer step leads from one run to the next, and was not travelled."""
    length, places = 0.0, positions.tolist()
    last = places[0] if places else []
    for place in places:
        if (step := math.dist(place, last)) >= STRIDE:
            length, last = length + (step if step <= max_step else 0.0), place
    return length
