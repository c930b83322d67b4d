"""Folders of 16-bit depth images, with TUM's list or without."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from planeslam_ros import text
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.calibration import find_calibration, missing_calibration
from planeslam_ros.recordings.folder import IMAGE_SUFFIXES, Folder, Frame, listed_frame, stamped
from planeslam_ros.recordings.picture_list import PictureList
from planeslam_ros.recordings.recording import read_bytes
from planeslam_ros.sensors.cameras import Calibration
from planeslam_ros.sensors.depth import MILLIMETRES, DepthDecoder
from planeslam_ros.sensors.images import depth_file
from planeslam_ros.sensors.measurements import Camera, DepthImage
from planeslam_ros.settings import Settings

TUM_UNITS = 5000.0
TUM_CAMERAS = {
    "1": Camera(517.3, 516.5, 318.6, 255.3, (0.2624, -0.9531, -0.0054, 0.0026, 1.1633)),
    "2": Camera(520.9, 521.0, 325.1, 249.7, (0.2312, -0.7849, -0.0033, -0.0001, 0.9172)),
    "3": Camera(535.4, 539.2, 320.1, 247.6),
}
"""As published with the TUM RGB-D benchmark (Sturm et al. 2012), by the number in a sequence's name.

They are the colour cameras', to whose lenses the depth is registered; freiburg3's images are already rectified.
"""
_USUAL_RATE = 30.0
_PNG_GREY_16 = b"\x10\x00"
"""Bytes 24 and 25 of a PNG: its bit depth and its colour type."""


class DepthFolder(Folder):
    """Depth images, and the calibration that lies beside them."""

    kind = "depth images"

    def __init__(self, folder: Path, frames: list[Frame], listed: bool, settings: Settings, notices: Notices) -> None:
        super().__init__(folder, frames, settings, notices)
        self.sensors = ("depth",)
        self._pictures: PictureList | None = None
        self._mount = self._lone_mount("depth")
        self._decoder = DepthDecoder(settings.depth, notices)
        names = " ".join((folder.absolute().name, *folder.resolve().parts[:-3:-1]))
        sequence = re.search(r"(?:freiburg|\bfr)([123])(?![0-9])", names.lower())
        self._units = TUM_UNITS if listed or sequence else MILLIMETRES
        if settings.depth.intrinsics:
            return
        if found := find_calibration(folder, notices):
            self._decoder.calibrate(found[1])
            lens = "with its distortion" if found[1].camera.distortion else "which gives no distortion"
            self.notes.append(f"the calibration is taken from {found[0].name}, {lens}")
        elif sequence:
            self._decoder.calibrate(Calibration(TUM_CAMERAS[sequence[1]], 640, 480))
            self.notes.append(f"the intrinsics are those published for TUM's freiburg{sequence[1]}")
        else:
            raise missing_calibration(folder)

    @classmethod
    def of_images(cls, folder: Path, images: list[Path], settings: Settings, notices: Notices) -> DepthFolder:
        """Images without a list."""
        frames, note = stamped(images, settings.input.rate, _USUAL_RATE)
        recording = cls(folder, frames, False, settings, notices)
        recording.notes.append(note)
        return recording

    @classmethod
    def of_list(cls, listing: Path, settings: Settings, notices: Notices) -> DepthFolder:
        """The images of a list of `stamp file` lines, or of TUM's associations, which put the colour image beside."""
        frames: list[Frame] = []
        pictures: list[Frame] = []
        for place, fields in text.read_rows(listing):
            if not frames and not text.is_number(fields[0]) and not fields[-1].lower().endswith(IMAGE_SUFFIXES):
                continue
            if len(fields) == 4 and text.is_number(fields[2]):
                fields, other = (fields[2:], fields[:2]) if "depth" in fields[3].lower() else (fields[:2], fields[2:])
                if text.is_number(other[0]):
                    pictures.append(listed_frame(other, listing, place))
            if len(fields) < 2 or text.is_number(fields[1]):
                raise PlaneslamError(f"{listing}, line {place}: this is not `stamp depth/name.png`; mend or remove it")
            frames.append(listed_frame(fields, listing, place))
        if not frames:
            raise PlaneslamError(f"{listing} lists no images; its lines should be `stamp depth/name.png`")
        recording = cls(listing.parent, sorted(frames), True, settings, notices)
        if settings.uses_texture() and (found := PictureList.beside(listing.parent, pictures, notices)) is not None:
            recording._pictures, recording.textures = found, (True,)
            recording.notes.append(f"texture: the images in {found.folder.name}; --no-texture leaves them out")
        return recording

    def _frame(self, stamp: float, path: Path) -> DepthImage:
        pixels = depth_file(read_bytes(path), str(path))
        image = self._decoder.image(stamp, pixels, self._mount, integer_units=self._units)
        return image if self._pictures is None else replace(image, picture=self._pictures.at(stamp))


def depth_images(images: list[Path]) -> list[Path]:
    """Those that hold depth, where colour and infrared images lie among them."""
    named = [path for path in images if "depth" in path.name.lower()] or images
    heads = ((path, read_bytes(path, 26)) for path in named)
    return [path for path, head in heads if not head.startswith(b"\x89PNG") or head[24:] == _PNG_GREY_16]
