"""What all readers share: the part of a recording that is asked for, and what becomes of a frame that is damaged."""

from __future__ import annotations

import math
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from planeslam_ros import limits
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.recordings.in_step import in_step
from planeslam_ros.sensors.measurements import Measurement, RangeMeasurement
from planeslam_ros.sensors.mounts import mount_from_setting
from planeslam_ros.settings import Settings

_PATIENCE = 30
"""A recording whose first frames all fail to decode, this many of them, is given up."""


class Recording(ABC):
    """A stream of measurements with their mounts. Use it in a `with` block.

    Attributes:
        kind: the format, in words.
        sensors: which of "depth", "lidar", "laser", "imu" and "wheels" it gives.
        textures: for each depth camera, whether it gives pictures.
        frames: how many range frames to expect.
        dropped: how many of them could not be read, so far.
        notes: what was picked and what was passed over, a line each.
        on_robot: False if nothing ties the range sensor to a base, so that its own frame serves as one.
    """

    kind = ""

    def __init__(self, path: Path, settings: Settings, notices: Notices) -> None:
        self.path, self.settings, self.notices = path, settings, notices
        self.sensors: tuple[str, ...] = ()
        self.textures: tuple[bool, ...] = ()
        self.frames = self.dropped = 0
        self.notes: list[str] = []
        self.on_robot = False
        self._delivered, self._first_fault = 0, ""

    def measurements(self) -> Iterator[Measurement]:
        """Every measurement of the part asked for, in order of arrival."""
        self.dropped, self._delivered, self._first_fault = 0, 0, ""
        for measurement in in_step(self._read(), self.settings):
            self._delivered += isinstance(measurement, RangeMeasurement)
            yield measurement
        if not self._delivered:
            raise self._nothing_read()

    @abstractmethod
    def _read(self) -> Iterator[Measurement]: ...

    def close(self) -> None:  # noqa: B027
        """Give up temporary files, where a format needs any."""

    def __enter__(self) -> Recording:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _drop(self, error: PlaneslamError) -> None:
        """Count a range frame that cannot be read, and carry on while others can."""
        self.dropped += 1
        self._first_fault = self._first_fault or str(error)
        if not self._delivered and self.dropped >= min(_PATIENCE, self.frames):
            raise self._nothing_read()
        self.notices.warn("damaged-frame", f"a frame was skipped: {error}")

    def _nothing_read(self) -> PlaneslamError:
        return PlaneslamError(self._first_fault or f"{self.path} has no frame in the part asked for; check --start")

    def _window(self, first: float, last: float) -> tuple[float, float]:
        """The times between which to read a recording that runs from `first` to `last`."""
        start, duration = self.settings.input.start, self.settings.input.duration
        if start > last - first:
            raise PlaneslamError(f"--start {start:g} is past the end of {self.path}, which lasts {last - first:.1f} s")
        return first + start if start else -math.inf, first + start + duration if duration else math.inf

    def _lone_mount(self, sensor: str) -> Pose:
        """The mount of a sensor in a format without transforms."""
        given = getattr(self.settings, sensor).mount
        self.on_robot = bool(given)
        return mount_from_setting(given) if given else np.eye(4)


def natural_order(path: Path) -> list[str | int]:
    """A sort key by which 2.pcd comes before 10.pcd."""
    return [int(part) if place % 2 else part.lower() for place, part in enumerate(re.split(r"([0-9]+)", path.name))]


def files_in(folder: Path) -> list[Path]:
    """The files of a folder in natural order, without the hidden ones that desktops leave."""
    try:
        return sorted((path for path in folder.iterdir() if path.name[0] != "." and path.is_file()), key=natural_order)
    except OSError as error:
        raise unreadable(folder, error) from None


def any_case(path: Path) -> Path:
    """The path as it is spelled on disk, where that differs only in case, as it may on Windows. Else as it is given."""
    if os.path.lexists(path):
        return path
    found = Path()
    try:
        for name in path.parts:
            is_exact = os.path.lexists(found / name)
            found /= name if is_exact else _spellings(found.absolute(), found.stat().st_mtime_ns)[name.lower()]
    except (KeyError, OSError, ValueError):  # whoever opens it says why it cannot be read
        return path
    return found


@lru_cache(maxsize=8)
def _spellings(folder: Path, _modified: int) -> dict[str, str]:
    return {name.lower(): name for name in sorted(os.listdir(folder))}


def read_bytes(path: Path, count: int = 0) -> bytes:
    """The first `count` bytes of a file, or all of one that is within the limit."""
    try:
        with path.open("rb") as stream:
            size = count or path.stat().st_size
            limits.BLOCK.check(size, str(path))
            return stream.read(size)
    except OSError as error:
        raise unreadable(path, error) from None
    except ValueError:
        raise PlaneslamError(f"{str(path)!r} is no file name") from None


def unreadable(path: Path, error: OSError) -> PlaneslamError:
    """The error for a file that the system will not give."""
    return PlaneslamError(f"cannot read {path}: {(error.strerror or str(error)).lower()}")
