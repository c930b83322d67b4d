"""Which files make up a bag."""

import re
from pathlib import Path

from planeslam_ros import limits, text
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.recording import any_case, files_in, read_bytes

ROS1_MAGIC = b"#ROSBAG V"
MCAP_MAGIC = b"\x89MCAP0\r\n"
SQLITE_MAGIC = b"SQLite format 3\0"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
METADATA = "metadata.yaml"
_SUFFIXES = (".bag", ".active", ".mcap", ".db3", ".zstd", ".zst")
_LISTED = re.compile(r"""^\s*- +["']?(?:[^:\n]*/)?([^/:\n]+\.(?:mcap|db3)(?:\.zstd)?)["']?\s*$""", re.M | re.I)
_DATED_PIECE = re.compile(r"(\d+)_(.*)_\d{4}(?:_\d\d){2}-\d\d(?:_\d\d){2}\.(?:mcap|db3)(?:\.zstd)?")
"""How newer rosbag2 names a bag's files: their number, the bag's name, and the time at which each was begun."""


def bag_files(path: Path, notices: Notices) -> list[Path]:
    """The files of the bag at `path`, in order; none if it is no bag. A file inside a ROS 2 bag stands for them all.

    metadata.yaml only tells which files belong together: a bag that was cut off has none, or a stale one.
    """
    folder = path if path.is_dir() else path.parent
    if folder != path and _name(path) != METADATA:
        if not _is_storage(path):
            return []
        numbered = re.fullmatch(re.escape(_name(folder.resolve())) + r"_\d+\.(mcap|db3)(\.zstd)?", _name(path))
        if not (numbered or _DATED_PIECE.fullmatch(_name(path))) and _name(path) not in map(str.lower, _listed(folder)):
            return [path]
    candidates, listed = files_in(folder), [name.lower() for name in _listed(folder)]
    names = {_name(file) for file in candidates}
    files = [file for file in candidates if file.suffix.lower() in _SUFFIXES and _is_storage(file)]
    files = [file for file in files if not (file.suffix.lower() in (".zstd", ".zst") and file.stem.lower() in names)]
    if len(series := {_series(_name(file)) for file in files}) > 1:
        meant = {_series(name) for name in listed or [_name(path)]} & series
        if not meant:
            raise _several_bags(folder, files)
        files = [file for file in files if _series(_name(file)) in meant]
    pieces = [piece.groups() for file in files if (piece := _DATED_PIECE.fullmatch(_name(file)))]
    if len(set(pieces)) < len(pieces):  # bags of one name, whose files only metadata.yaml can tell apart
        named = [file for file in files if _name(file) in listed or _name(file) + ".zstd" in listed]
        if path in files and path not in named:
            return [path]
        if not named:
            raise _several_bags(folder, files)
        files = named
    found = {_name(file).removesuffix(".zstd") for file in files}
    if missing := [name for name in _listed(folder) if name.lower().removesuffix(".zstd") not in found]:
        if not files:
            raise PlaneslamError(f"{folder / missing[0]}, which {METADATA} lists, is missing or empty")
        notices.warn("missing-file", f"{folder / missing[0]} is missing or empty; the rest of the bag is used")
    return files


def _name(path: Path) -> str:
    """Names are compared in lower case."""
    return path.name.lower()


def _several_bags(folder: Path, files: list[Path]) -> PlaneslamError:
    return PlaneslamError(f"{folder} holds several bags, such as {files[0].name} and {files[-1].name}; name one")


def _is_storage(path: Path) -> bool:
    return read_bytes(path, 16).startswith((ROS1_MAGIC, MCAP_MAGIC, SQLITE_MAGIC, ZSTD_MAGIC))


def _listed(folder: Path) -> list[str]:
    try:
        return _LISTED.findall(text.read_text(any_case(folder / METADATA), limits.METADATA))
    except PlaneslamError:
        return []


def _series(name: str) -> str:
    """What the pieces of a split bag have in common: the name without its number and its date."""
    if piece := _DATED_PIECE.fullmatch(name):
        return piece[2]
    stem = re.sub(r"(\.(bag|active|mcap|db3|zstd|zst))+$", "", name)
    return re.sub(r"(_?\d{4}(-\d\d){5})?_\d+$", "", stem)
