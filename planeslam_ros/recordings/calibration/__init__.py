"""Calibration files beside a folder's images: OpenCV's, ROS's, Kalibr's, Open3D's, and an echoed camera_info."""

import re
from pathlib import Path

from planeslam_ros import limits, text
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.calibration.camera import DEPTH_CAMERA, camera_in
from planeslam_ros.recordings.calibration.entries import echoed_row, read_entries
from planeslam_ros.recordings.folder import IMAGE_SUFFIXES
from planeslam_ros.recordings.recording import files_in
from planeslam_ros.sensors.cameras import Calibration

_STRUCTURED = (".yaml", ".yml", ".json", ".xml")
_PLAIN = (".txt", ".csv", "")
_NAMED = re.compile(r"calib|cam|intrinsic|info")
_KEY_END = r"""["']?\s*(:|>|type_id)"""
_MATRIX = re.compile(rf"(camera|intrinsics?)[ _-]?matrix{_KEY_END}", re.IGNORECASE)
_MATRIX_START = r"""["']?\s*(:\s*([\[{!"]|- |rows|cols|data)|>|type_id)"""
_OTHER_KEYS = re.compile(rf"(?<![a-z])(k{_MATRIX_START}|(mtx|fx|camera_?model|distortion\w*){_KEY_END})", re.IGNORECASE)
_INTRINSICS = re.compile(rf"intrinsics{_KEY_END}", re.IGNORECASE)
_SETTINGS = re.compile(r"^depth:|depth\.intrinsics|ros__parameters", re.MULTILINE)
"""Our own settings have `intrinsics` too."""


def find_calibration(folder: Path, notices: Notices) -> tuple[Path, Calibration] | None:
    """The depth camera's calibration in this folder, or in the one above a folder named depth."""
    ranks = {path: rank for path in _files(folder) if (rank := _rank(path)) is not None}
    if not ranks:
        return None
    best = min(ranks.values())
    first, *others = (path for path, rank in ranks.items() if rank == best)
    calibration = read_calibration(first, notices)
    for other in others:
        if read_calibration(other) != calibration:
            raise PlaneslamError(f"both {first} and {other.name} are calibrations; keep one, or give --intrinsics")
    return first, calibration


def missing_calibration(folder: Path) -> PlaneslamError:
    """The error for a folder in which none is found. It names a file that the user may have taken for one."""
    files = [path for path in _files(folder) if path.suffix.lower() not in IMAGE_SUFFIXES]
    named = [path for path in files if _NAMED.search(path.stem.lower())]
    other = next(iter(named or [path for path in files if path.suffix.lower() in _STRUCTURED]), None)
    passed = f" ({other.name} shows no camera matrix in YAML, JSON or XML)" if other else ""
    return PlaneslamError(f"{folder} has no calibration file{passed}; give --intrinsics FX,FY,CX,CY")


def read_calibration(path: Path, notices: Notices | None = None) -> Calibration:
    """One calibration file."""
    entries = read_entries(path)
    try:
        calibration, warning = camera_in(entries)
    except PlaneslamError as error:
        raise PlaneslamError(f"{path}: {error}") from None
    if warning and notices is not None:
        notices.warn("lens model", f"{path}: {warning}")
    return calibration


def _files(folder: Path) -> list[Path]:
    return files_in(folder) + (files_in(folder.resolve().parent) if folder.resolve().name.lower() == "depth" else [])


def _rank(path: Path) -> tuple[bool, bool, bool] | None:
    """The least is the most likely to be the depth camera's calibration. None if the file is no calibration."""
    is_plain, is_named = path.suffix.lower() in _PLAIN, _NAMED.search(path.stem.lower())
    if not (is_plain or path.suffix.lower() in _STRUCTURED):
        return None
    if path.stat().st_size > limits.SETTINGS.most and not is_named:  # an echo may have run for long
        return None
    try:
        content = text.read_head(path, limits.SETTINGS.most)
    except PlaneslamError:
        if is_plain:
            return None
        raise
    if is_plain and not (is_named or "distortion_model" in content or echoed_row(content)):
        return None
    has_matrix = _MATRIX.search(content)
    has_intrinsics = _INTRINSICS.search(content) and not _SETTINGS.search(content)
    if not (has_matrix or has_intrinsics or _OTHER_KEYS.search(content) or echoed_row(content)):
        return None
    return not DEPTH_CAMERA.search(path.name.lower()), is_plain, not has_matrix
