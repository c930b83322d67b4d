"""Folders with one cloud a file, and .pts files with many."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from planeslam_ros import text
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.cloud_files import read_cloud, text_cloud
from planeslam_ros.recordings.folder import Folder, stamped
from planeslam_ros.recordings.recording import Recording
from planeslam_ros.sensors.clouds import CloudDecoder
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.measurements import RangeMeasurement
from planeslam_ros.sensors.points import coordinates, point_rings
from planeslam_ros.sensors.projection import find_camera
from planeslam_ros.sensors.scans import holds_a_scan, scan_from_cloud
from planeslam_ros.settings import Settings

_USUAL_RATES = {"lidar": 10.0, "laser": 10.0, "depth": 30.0}


class CloudFolder(Folder):
    """A lidar's sweeps, or the clouds of a depth camera or a 2D laser."""

    kind = "cloud files"

    def __init__(self, folder: Path, files: list[Path], settings: Settings, notices: Notices) -> None:
        sensor = _sensor_of(files[0])
        frames, note = stamped(files, settings.input.rate, _USUAL_RATES[sensor])
        super().__init__(folder, frames, settings, notices)
        self.sensors = (sensor,)
        self.notes.append(note)
        self._mount = self._lone_mount(sensor)
        self._lidar, self._camera = CloudDecoder(notices), DepthDecoder(settings.depth, notices)

    def _frame(self, stamp: float, path: Path) -> RangeMeasurement:
        table = read_cloud(path)
        if "depth" in self.sensors:
            return self._camera.cloud(stamp, table, self._mount)
        if "laser" in self.sensors:
            return scan_from_cloud(stamp, table, self._mount)
        return self._lidar.sweep(stamp, table, self._mount)


class PtsLog(Recording):
    """Sweeps one after another in a text file, each under a line that counts its points (Ismail et al., 3)."""

    kind = ".pts file"

    def __init__(self, path: Path, settings: Settings, notices: Notices) -> None:
        super().__init__(path, settings, notices)
        self.sensors = ("lidar",)
        self._mount = self._lone_mount("lidar")
        self._rate = settings.input.rate or _USUAL_RATES["lidar"]
        count = sum(1 for _ in self._sweeps())
        self._start, self._end = self._window(0.0, max(count - 1, 0) / self._rate)
        self.frames = sum(self._start <= place / self._rate < self._end for place in range(count))
        self.notes.append(f"the sweeps are taken at {self._rate:g} Hz; --rate sets that")

    def _sweeps(self) -> Iterator[Iterator[tuple[int, list[str]]]]:
        groups = itertools.groupby(text.read_rows(self.path), lambda row: len(row[1]) > 1)
        return (rows for points, rows in groups if points)

    def _read(self) -> Iterator[RangeMeasurement]:
        lidar = CloudDecoder(self.notices)
        for place, rows in enumerate(self._sweeps()):
            if (stamp := place / self._rate) >= self._end:
                return
            if stamp >= self._start:
                try:
                    yield lidar.sweep(stamp, text_cloud(rows, self.path), self._mount)
                except PlaneslamError as error:
                    self._drop(error)


def _sensor_of(path: Path) -> str:
    try:
        table = read_cloud(path)
        points = coordinates(table)
        camera = find_camera(points.reshape(*table.shape, 3))
    except PlaneslamError:  # it is reported when its turn comes
        return "lidar"
    if camera is not None and camera.exact and point_rings(table) is None:
        return "depth"
    return "laser" if holds_a_scan(points) else "lidar"
