"""Recordings with one file a frame."""

import itertools
import re
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path

from planeslam_ros import text
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.recording import Recording, any_case
from planeslam_ros.sensors.measurements import Measurement, RangeMeasurement
from planeslam_ros.settings import Settings

Frame = tuple[float, Path]

IMAGE_SUFFIXES = (".png", ".pgm", ".tif", ".tiff")
TIMES = "times.txt"
_UNIX_DIGITS = {10: 1.0, 13: 1e-3, 16: 1e-6, 19: 1e-9}
"""Seconds in a unit of a Unix time, by its count of digits."""
_STAMP_IN_NAME = re.compile(r"(?<![0-9.])(?:([0-9]+\.[0-9]+)|([12][0-9]{9})[_-]([0-9]{9})|([12][0-9]{9,18}))$")


class Folder(Recording):
    """Frames read from a list of stamped files."""

    def __init__(self, path: Path, frames: list[Frame], settings: Settings, notices: Notices) -> None:
        super().__init__(path, settings, notices)
        self._start, self._end = self._window(frames[0][0], max(stamp for stamp, _ in frames))
        self._files = [frame for frame in frames if self._start <= frame[0] < self._end]
        self.frames = len(self._files)

    @abstractmethod
    def _frame(self, stamp: float, path: Path) -> RangeMeasurement: ...

    def _read(self) -> Iterator[Measurement]:
        for stamp, path in self._files:
            try:
                yield self._frame(stamp, path)
            except PlaneslamError as error:
                self._drop(error)


def unix_seconds(stamp: float) -> float:
    """A stamp in seconds, if it is a Unix time in milli-, micro- or nanoseconds; any other as it is."""
    return stamp * _UNIX_DIGITS.get(len(str(int(stamp))), 1.0)


def listed_frame(fields: list[str], listing: Path, place: int) -> Frame:
    """From the fields of a `stamp file` line."""
    stamp = unix_seconds(text.numbers(fields[:1], listing, place)[0])
    return stamp, any_case(listing.parent / " ".join(fields[1:]).replace("\\", "/"))


def stamped(files: list[Path], rate: float, usual_rate: float) -> tuple[list[Frame], str]:
    """The files with their stamps, and a line on where those came from: `rate`, the names, KITTI's list or usage."""
    if not rate:
        named = [(stamp, path) for path in files if (stamp := _stamp_in(path.stem)) is not None]
        if len({stamp for stamp, _ in named}) == len(files):
            return sorted(named), "stamps are taken from the files' names"
        for folder in (files[0].parent, files[0].resolve().parent.parent):
            if (listing := any_case(folder / TIMES)).is_file():
                stamps = list(map(unix_seconds, read_times(listing)))
                if len(stamps) == len(files):
                    return list(zip(stamps, files, strict=True)), f"stamps are taken from {listing}"
    note = f"the files are taken in natural order at {rate or usual_rate:g} Hz; --rate sets that"
    return [(place / (rate or usual_rate), path) for place, path in enumerate(files)], note


def read_times(listing: Path) -> list[float]:
    """The first number of each line of KITTI's list, below any heading."""
    rows = itertools.dropwhile(lambda row: not text.is_number(row[1][0]), text.read_rows(listing))
    return [text.numbers(fields[:1], listing, place)[0] for place, fields in rows]


def _stamp_in(name: str) -> float | None:
    found = _STAMP_IN_NAME.search(name)
    if found is None:
        return None
    decimal, whole, nanoseconds, count = found.groups()
    if count:
        return unix_seconds(float(count)) if len(count) in _UNIX_DIGITS else None
    return float(decimal or f"{whole}.{nanoseconds}")
