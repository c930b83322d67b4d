"""Calibration files beside a folder's images: OpenCV's and ROS's YAML, and Open3D's JSON."""

import re
from pathlib import Path
from typing import Any

import yaml

from planeslam_ros import limits, text
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.recordings.recording import files_in
from planeslam_ros.sensors.cameras import Calibration, lens
from planeslam_ros.sensors.measurements import Camera

_MATRIX = re.compile(r"camera_?matrix|intrinsic_matrix", re.IGNORECASE)


def find_calibration(folder: Path) -> tuple[Path, Calibration] | None:
    """The depth camera's calibration in this folder, or in the one above a folder named depth."""
    files = files_in(folder) + (files_in(folder.resolve().parent) if folder.resolve().name == "depth" else [])
    found = [
        path
        for path in files
        if path.suffix.lower() in (".yaml", ".yml", ".json")
        and path.stat().st_size <= limits.SETTINGS.most
        and _MATRIX.search(text.read_text(path))
    ]
    found = [path for path in found if re.search(r"depth|(?<![a-z])ir(?![a-z])", path.name.lower())] or found
    if len(found) > 1:
        raise PlaneslamError(f"both {found[0]} and {found[1].name} are calibrations; keep one, or give --intrinsics")
    return (found[0], read_calibration(found[0])) if found else None


def read_calibration(path: Path) -> Calibration:
    """One calibration file."""
    content = re.sub(r"^%YAML.*\n(---)?", "", text.read_text(path).expandtabs(4))  # OpenCV's first line is not YAML
    try:
        tree = {key.lower().replace("_", ""): value for key, value in yaml.load(content, yaml.BaseLoader).items()}
        if "intrinsicmatrix" in tree:  # column by column
            fx, _, _, _, fy, _, cx, cy, _ = _values(tree["intrinsicmatrix"])
        else:
            fx, _, cx, _, fy, cy, _, _, _ = _values(tree["cameramatrix"])
        distortion = lens(_values(tree.get("distortioncoefficients", tree.get("distcoeffs", []))))
        width, height = (int(tree.get("image" + side, tree.get(side, 0))) for side in ("width", "height"))
        model = tree.get("distortionmodel", "")
    except (yaml.YAMLError, RecursionError, AttributeError, KeyError, TypeError, ValueError):
        raise PlaneslamError(f"{path} has no readable 3 by 3 camera matrix; mend it, or give --intrinsics") from None
    if distortion and model == "equidistant":
        raise PlaneslamError(f"the lens model of {path} is not read; rectify the images, and give --intrinsics")
    return Calibration(Camera(fx, fy, cx, cy, distortion), width, height)


def _values(matrix: Any) -> list[float]:
    return [float(value) for value in (matrix["data"] if isinstance(matrix, dict) else matrix)]
