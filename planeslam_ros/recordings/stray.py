"""Folders of Stray Scanner, an app for iPhones and iPads with LiDAR. ARKit's poses in them are never read."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planeslam_ros import text
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.inertial.motion import STANDARD_GRAVITY
from planeslam_ros.recordings.folder import Folder, Frame
from planeslam_ros.recordings.recording import any_case, files_in, read_bytes
from planeslam_ros.sensors.cameras import Calibration
from planeslam_ros.sensors.depth import DepthDecoder
from planeslam_ros.sensors.images import depth_array, depth_file, grey_file
from planeslam_ros.sensors.measurements import Camera, DepthImage, ImuSample, Measurement
from planeslam_ros.sensors.mounts import mount_from_setting
from planeslam_ros.settings import Settings

Row = tuple[int, list[str]]

FRAME_LIST, CAMERA_MATRIX, IMU_LOG = "odometry.csv", "camera_matrix.csv", "imu.csv"
OPTICAL_FROM_DEVICE = pose.make(np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]]), np.zeros(3))
"""The IMU has the screen's axes, held upright; the camera looks out of the back, and its images lie on their side."""
COLOUR_WIDTH = 1920
"""Pixels. The intrinsics are those of the colour image, which shows the same view as the depth."""
HIGH_CONFIDENCE = 2
"""ARKit's best grade. Depth of a lower one is bent, and maps as many small false planes."""
_USUAL_RATE = 60.0
"""Hz, of the app's first versions, which wrote no stamps."""
_MAX_GRAVITY_IN_G = 3.0
"""A median acceleration under this is in g, as the app's later versions write it; the earlier wrote m/s^2."""
_FRAME_COLUMNS = "stamp frame fx fy cx cy or stamp frame"
_IMU_COLUMNS = "stamp a_x a_y a_z alpha_x alpha_y alpha_z"


class StrayFolder(Folder):
    """The depth that ARKit is sure of, and the IMU."""

    kind = "Stray Scanner folder"

    def __init__(self, folder: Path, settings: Settings, notices: Notices) -> None:
        files, rate = _depth_files(folder), settings.input.rate or _USUAL_RATE
        listing = any_case(folder / FRAME_LIST)
        is_stamped = _has_stamps(listing)
        if is_stamped:
            rows = _table(listing, (2, 6), _FRAME_COLUMNS, notices)
        else:
            rows = np.array([(number / rate, number) for number in files])
        frames, self._cameras = _listed(folder, files, rows, notices)
        super().__init__(folder, frames, settings, notices)
        self._mount = self._lone_mount("depth")
        self._decoder = DepthDecoder(settings.depth, notices)
        self._camera = None if self._cameras or settings.depth.intrinsics else _camera(any_case(folder / CAMERA_MATRIX))
        self._imu = self._imu_rows() if settings.imu.enabled and is_stamped else np.zeros((0, 7))
        self.sensors = ("depth", "imu") if len(self._imu) else ("depth",)
        self.notes.append(f"the poses in {FRAME_LIST} are not used")
        if not is_stamped:
            self.notes.append(f"{FRAME_LIST} has no stamps, so the images are taken at {rate:g} Hz; --rate sets that")

    def _imu_rows(self) -> Floats:
        """Stamps, specific forces in m/s^2 and rates. Apple reports the force's opposite: gravity, when at rest."""
        path = any_case(self.path / IMU_LOG)
        if not path.is_file():
            return np.zeros((0, 7))
        try:
            rows = _table(path, (7,), _IMU_COLUMNS, self.notices, finite=False).copy()
        except PlaneslamError as error:
            self.notices.warn("unusable-imu", f"the IMU is not used: {error}")
            return np.zeros((0, 7))
        in_g = np.mean(np.abs(rows[:, 1:4]).max(axis=1) < _MAX_GRAVITY_IN_G) > 0.5
        rows[:, 1:4] *= -STANDARD_GRAVITY if in_g else -1.0
        stamps = rows[:, 0] + self.settings.imu.time_offset
        return rows[np.isfinite(stamps) & (self._start <= stamps) & (stamps < self._end)]

    def _read(self) -> Iterator[Measurement]:
        given, offset = self.settings.imu.mount, self.settings.imu.time_offset
        mount = mount_from_setting(given) if given else self._mount @ OPTICAL_FROM_DEVICE
        samples = (ImuSample(float(row[0]), row[4:], row[1:4], None, mount, self.on_robot) for row in self._imu)
        return heapq.merge(
            samples, super()._read(), key=lambda each: each.stamp + (offset if isinstance(each, ImuSample) else 0.0)
        )

    def _frame(self, stamp: float, path: Path) -> DepthImage:
        pixels = (depth_array if path.suffix.lower() == ".npy" else depth_file)(read_bytes(path), str(path))
        if camera := self._cameras.get(path, self._camera):
            self._decoder.calibrate(_for_depth(camera, *pixels.shape))
        image = self._decoder.image(stamp, pixels, self._mount)
        return replace(image, depth=self._confident(pixels, path))

    def _confident(self, pixels: NDArray[Any], path: Path) -> NDArray[Any]:
        """The depth, with holes where its confidence is less than high."""
        folder = any_case(self.path / "confidence")
        if not folder.is_dir():
            lack = f"{folder} is missing, so depth of low confidence is mapped too; copy the whole recording"
            self.notices.warn("no-confidence", lack)
            return pixels
        file = any_case(folder / f"{path.stem}.png")
        confidence = grey_file(read_bytes(file), str(file))
        if confidence.shape != pixels.shape:
            raise PlaneslamError(f"{file} is not of its depth image's size")
        return np.where(confidence >= HIGH_CONFIDENCE, pixels, pixels.dtype.type(0))


def _depth_files(folder: Path) -> dict[int, Path]:
    """By the number of their frame."""
    files = {
        int(path.stem): path
        for path in files_in(any_case(folder / "depth"))
        if path.stem.isdecimal() and path.suffix.lower() in (".png", ".npy")
    }
    if not files:
        raise PlaneslamError(f"{folder / 'depth'} holds no depth images; record with a device that has LiDAR")
    return files


def _has_stamps(listing: Path) -> bool:
    """The app's first versions listed the poses alone."""
    _, heading = next(text.read_rows(listing), (0, []))
    return [name.lower() for name in heading] != ["x", "y", "z", "qx", "qy", "qz", "qw"]


def _listed(
    folder: Path, files: dict[int, Path], rows: Floats, notices: Notices
) -> tuple[list[Frame], dict[Path, Camera]]:
    """The stamped depth files, and each one's colour camera where the list has it: it changes with the focus."""
    frames, cameras = [], {}
    for stamp, number, *pinhole in rows.tolist():
        path = files.pop(int(number), folder / "depth" / f"{int(number):06d}.png")
        frames.append((stamp, path))
        if pinhole:
            cameras[path] = Camera(*pinhole)
    if files:
        notices.warn("unlisted", f"{folder / FRAME_LIST} lacks the stamps of {len(files)} images, which are left out")
    return sorted(frames), cameras


def _table(path: Path, widths: tuple[int, ...], columns: str, notices: Notices, finite: bool = True) -> Floats:
    """The named columns of a log, as far as it goes."""
    return text.table(_without_cut_end(text.read_rows(path), path, notices), path, widths, columns, finite)


def _without_cut_end(rows: Iterator[Row], path: Path, notices: Notices) -> Iterator[Row]:
    """The rows, but for a last one that is shorter than the one before it."""
    held: list[Row] = []
    for row in rows:
        yield from held[-1:]
        held = [*held[-1:], row]
    if held and len(held[-1][1]) < len(held[0][1]) and text.is_number(held[0][1][0]):
        notices.warn("cut-off", f"{path} is cut off; what is there is used")
    else:
        yield from held[-1:]


def _camera(path: Path) -> Camera:
    """The colour camera, from its 3 by 3 matrix. The app writes that last, so a recording that broke off has none."""
    if not path.is_file():
        raise PlaneslamError(f"{path} is missing; copy it from another recording of this device, or give --intrinsics")
    matrix = text.read_table(path, (3,), "fx 0 cx")
    if len(matrix) != 3:
        raise PlaneslamError(f"{path} has no 3 by 3 camera matrix; mend it, or give --intrinsics")
    fx, _, cx, _, fy, cy = matrix[:2].ravel().tolist()
    return Camera(fx, fy, cx, cy)


def _for_depth(colour: Camera, height: int, width: int) -> Calibration:
    """The colour camera's calibration, for a depth image. Another size of colour image shows by its centre."""
    is_usual = abs(colour.cx / COLOUR_WIDTH - 0.5) < 0.05
    calibration = Calibration(colour)
    colour_width = COLOUR_WIDTH if is_usual else max(round(2 * colour.cx + 1), 1)
    return replace(calibration, width=colour_width, height=round(colour_width * height / width))
