"""The colour or infrared images that a TUM folder lists beside its depth."""

import bisect
import math
import os
from pathlib import Path

from planeslam_ros import text
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.folder import Frame, listed_frame
from planeslam_ros.recordings.recording import any_case, read_bytes
from planeslam_ros.sensors.images import picture_file
from planeslam_ros.sensors.measurements import MAX_PICTURE_LEAD, MIN_PICTURE_PERIOD, Picture

LISTS = ("ir.txt", "rgb.txt")
"""Infrared goes first, since it works in the dark."""


class PictureList:
    """Reads the picture that is nearest to each depth image. One that cannot be read costs only its texture."""

    def __init__(self, frames: list[Frame], notices: Notices) -> None:
        self._frames = sorted(frames)
        self._notices = notices
        self._last_read = -math.inf

    @classmethod
    def beside(cls, folder: Path, associated: list[Frame], notices: Notices) -> "PictureList | None":
        """Of TUM's associations, or else of a list in the folder. None if the images were left out of the download."""
        frames = associated
        for listing in (any_case(folder / name) for name in LISTS):
            if not _are_there(frames) and listing.is_file():
                frames = _listed(listing, notices)
        return cls(frames, notices) if _are_there(frames) else None

    @property
    def folder(self) -> Path:
        """Where the images lie."""
        return self._frames[0][1].parent

    def at(self, stamp: float) -> Picture | None:
        """For the depth image of this stamp, unless the last picture is too recent."""
        after = bisect.bisect(self._frames, stamp, key=lambda frame: frame[0])
        own, path = min(self._frames[max(after - 1, 0) : after + 1], key=lambda frame: abs(frame[0] - stamp))
        if abs(own - stamp) > MAX_PICTURE_LEAD or abs(own - self._last_read) < MIN_PICTURE_PERIOD:
            return None
        self._last_read = own
        try:
            return Picture(own, picture_file(read_bytes(path), str(path)))
        except PlaneslamError as error:
            self._notices.warn("damaged picture", f"an image gave no texture: {error}")
            return None


def _are_there(frames: list[Frame]) -> bool:
    return any(os.path.isfile(path) for _, path in frames)


def _listed(listing: Path, notices: Notices) -> list[Frame]:
    try:
        rows = [(place, fields) for place, fields in text.read_rows(listing) if text.is_number(fields[0])]
        return [listed_frame(fields, listing, place) for place, fields in rows]
    except PlaneslamError as error:
        notices.warn("damaged picture", f"the images of {listing.name} give no texture: {error}")
        return []
