"""Folders with one cloud a file."""

from pathlib import Path

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.cloud_files import read_cloud
from planeslam_ros.recordings.folder import Folder, stamped
from planeslam_ros.sensors.cameras import fit_pinhole
from planeslam_ros.sensors.clouds import CloudDecoder, coordinates
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.measurements import RangeMeasurement
from planeslam_ros.settings import Settings

_USUAL_RATES = {"lidar": 10.0, "depth": 30.0}


class CloudFolder(Folder):
    """A lidar's sweeps, or a depth camera's organised clouds."""

    kind = "cloud files"

    def __init__(self, folder: Path, files: list[Path], settings: Settings, notices: Notices) -> None:
        sensor = "depth" if _is_image(files[0]) else "lidar"
        frames, note = stamped(files, settings.input.rate, _USUAL_RATES[sensor])
        super().__init__(folder, frames, settings, notices)
        self.sensors = (sensor,)
        self.notes.append(note)
        self._mount = self._lone_mount(sensor)
        self._lidar, self._camera = CloudDecoder(notices), DepthDecoder(settings.depth, notices)

    def _frame(self, stamp: float, path: Path) -> RangeMeasurement:
        table = read_cloud(path)
        if "depth" in self.sensors:
            return self._camera.image(stamp, self._camera.cloud_depth(table), self._mount)
        return self._lidar.sweep(stamp, table, self._mount)


def _is_image(path: Path) -> bool:
    try:
        table = read_cloud(path)
    except PlaneslamError:  # it is reported when its turn comes
        return False
    return fit_pinhole(coordinates(table).reshape(*table.shape, 3)) is not None
