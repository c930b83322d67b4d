"""Finding the infrared, grey or colour topic that lies on a depth camera's own pixels."""

import math
import re
from collections.abc import Callable

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.recordings.bags import deserialisation as kinds
from planeslam_ros.recordings.bags.rig import Rig
from planeslam_ros.recordings.bags.survey import Source
from planeslam_ros.sensors.cameras import VIEW_TOLERANCE, are_one_lens, decode_camera_info, have_same_proportions
from planeslam_ros.sensors.depth import is_rectified
from planeslam_ros.sensors.images import depth_pixels, picture_pixels

_INFRARED = re.compile(r"(?<![a-z])(ir|infra\w*|nearir|amplitude|intensity)(?![a-z])")
_GREY = re.compile(r"(?<![a-z])(mono|gr[ae]y)(?![a-z])")
_DRAWN = re.compile(
    r"confidence|disparity|thermal|segment|label|mask|normal|debug|detect|overlay|colori[sz]ed|colormap"
)


def registered_picture(
    depth: Source, sources: list[Source], rig: Rig, info_of: Callable[[Source], Source | None]
) -> Source | None:
    """The best of those through the depth's own lens. Infrared goes first, since it works in the dark."""

    def merit(source: Source) -> tuple[bool, int, bool, bool, int]:
        name = source.topic.name
        folder = sum(a == b for a, b in zip(name.split("/")[:-1], depth.topic.name.split("/"), strict=False))
        alike = is_rectified(name) == is_rectified(depth.topic.name)
        return (
            alike,
            folder,
            bool(_INFRARED.search(name.lower())),
            source.topic.type == kinds.IMAGE,
            source.topic.count(),
        )

    pictures = (source for source in sources if _is_picture(source) and _shares_lens(source, depth, rig))
    return max((each for each in pictures if _shares_view(each, depth, info_of)), key=merit, default=None)


def _is_picture(source: Source) -> bool:
    """One of 16 bits was surveyed as depth that its name belies."""
    name = source.topic.name.lower()
    if source.first is None or source.topic.type not in (kinds.IMAGE, kinds.COMPRESSED_IMAGE) or _DRAWN.search(name):
        return False
    if source.sensor == "colour":
        return "depth" not in name.replace("/compressed", "").rpartition("/")[2]
    return bool(source.flaw and (_INFRARED.search(name) or _GREY.search(name)))


def _shares_lens(picture: Source, depth: Source, rig: Rig) -> bool:
    if picture.frame == depth.frame:
        return True
    own, depths = (rig.place("depth", each.frame) for each in (picture, depth))
    return rig.on_robot and own is not None and depths is not None and are_one_lens(pose.inverse(depths) @ own)


def _shares_view(picture: Source, depth: Source, info_of: Callable[[Source], Source | None]) -> bool:
    """Some drivers give all their streams one frame, so the images' shapes and calibrations must agree too."""
    try:
        is_cloud = depth.topic.type == kinds.CLOUD
        rows, columns = (depth.first.height, depth.first.width) if is_cloud else depth_pixels(depth.first).shape
        if not have_same_proportions(picture_pixels(picture.first).shape, (rows, columns)):
            return False
        own, depths = info_of(picture), info_of(depth)
        if own is None or depths is None:
            return True
        ours, theirs = (decode_camera_info(info.first, False).fitted_to(columns, rows) for info in (own, depths))
    except PlaneslamError:
        return False
    return math.isclose(ours.fx, theirs.fx, rel_tol=VIEW_TOLERANCE)
