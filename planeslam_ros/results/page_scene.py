"""The 3D view's data in report.html: JSON, whose arrays are little-endian binary in base64. It holds no user's text."""

import base64
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.results.scene import Points, StoreyScene, spread
from planeslam_ros.results.top_view import LOOP, PAPER, PATH_STYLES, WALL, TopView

PLANE = "#0a9fb5"
CUT_SHARE = 2 / 3  # of the ceiling's height, where the cut starts: lamps and lintels go too, and furniture stays
FITTED_PLACES = 500  # of a storey's points, and of its path, to which the camera is fitted
LEAST_TOP = 2.0  # m above the floor that the cut reaches in any map
LARGEST_INT16 = 32767
HEIGHT_STEP = 0.01  # m


def scene_json(scenes: Sequence[StoreyScene], views: Sequence[TopView]) -> str:
    """What scene.js draws.

    The cut starts at the height `cut`, which is null if nothing high was seen, and can be raised to `top`.
    """
    ceilings = [ceiling for scene in scenes if (ceiling := scene.points.ceiling) is not None]
    highest = max(float(scene.points.heights.max(initial=0.0)) for scene in scenes)
    content = {
        "inks": {"paper": PAPER, "wall": WALL, "loop": LOOP, "plane": PLANE, "path": [ink for _, ink in PATH_STYLES]},
        "cut": round(CUT_SHARE * min(ceilings), 1) if ceilings else None,
        "highest": highest,
        "top": math.ceil(10 * max(highest, LEAST_TOP)) / 10,
        "storeys": [_storey(scene, view) for scene, view in zip(scenes, views, strict=True)],
    }
    return json.dumps(content, separators=(",", ":"))


def _storey(scene: StoreyScene, view: TopView) -> dict[str, Any]:
    planes = scene.planes
    return {
        "floor": scene.floor,
        "heading": float(view.heading),
        "fitted": _packed(_fitted(scene, view)),
        "points": _points(scene.points) | {"spacing": scene.spacing},
        "planes": _packed(np.c_[planes.centres, planes.ellipses.reshape(-1, 6), planes.normals, scene.plane_heights]),
        "path": [_packed(scene.steps[scene.styles == style]) for style in range(len(PATH_STYLES))],
        "free": _packed(scene.free),
        "loops": _packed(scene.loops),
        "start": _packed(scene.start),
    }


def _fitted(scene: StoreyScene, view: TopView) -> Floats:
    """(N, 3) places that must be in the picture, at least one. As in the top view, stray beams are not among them."""
    low, high = view.bounds(np.eye(2))
    points = scene.points.places[:FITTED_PLACES]
    inside = points[((points[:, :2] > low) & (points[:, :2] < high)).all(1)]
    path = scene.steps[spread(len(scene.steps), FITTED_PLACES), 1]
    return np.vstack((inside, path, scene.start, [*(low + high) / 2, scene.floor]))


def _points(points: Points) -> dict[str, Any]:
    """A place is `middle` plus `step` times three int16: 4 mm steps in a map 260 m long."""
    ends = [(axis.min(), axis.max()) if len(axis) else (0.0, 0.0) for axis in points.places.T]
    middle = np.mean(ends, axis=1, dtype=np.float32)
    step = max(float(np.ptp(ends, axis=1).max()), 1.0) / (2 * LARGEST_INT16)
    return {
        "middle": middle.tolist(),
        "step": step,
        "heightStep": HEIGHT_STEP,
        "places": _quantised(points.places - middle, step, "<i2"),
        "heights": _quantised(points.heights, HEIGHT_STEP, "<i2"),
        "normals": _quantised(points.normals, 1 / np.iinfo(np.int8).max, "i1"),
        "colours": None if points.colours is None else _packed(points.colours, "u1"),
    }


def _quantised(values: Floats, step: float, kind: str) -> str:
    largest = np.iinfo(kind).max
    return _packed(np.rint(values / step).clip(-largest, largest), kind)


def _packed(values: np.ndarray, kind: str = "<f4") -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()
