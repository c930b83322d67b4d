"""Telling another device from another topic of the same one: filtered, resized, registered or merged."""

import math
import re

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.recordings.bags import deserialisation as kinds
from planeslam_ros.recordings.bags.rig import Rig
from planeslam_ros.recordings.bags.survey import Source

_DERIVED = re.compile(r"merge|combined|concat|fused|multi(?!_?echo)|virtual|assembled|accumulated|obstacle")
_SAME_SCANNER = 0.05
"""Metres between two frames of one laser or lidar, such as its base and its optics. Two housings cannot be as near."""
_SAME_CAMERA = 0.1
"""Metres between a depth camera's own lens and the colour lens that its depth may be registered to."""
_SAME_HEADING = math.cos(math.radians(15))
"""Two lenses of one camera look the same way, within a few degrees."""
_ALL_ROUND = math.radians(340)


def other_devices(first: Source, ranked: list[Source], cut_from: list[Source], rig: Rig) -> list[Source]:
    """The first of the ranked topics of each other device on this robot. A derived first may hold them all already.

    `cut_from` are sensors of other kinds, from which a topic of this kind may be made.
    """
    if _is_derived(first, rig):
        return []
    devices: list[Source] = []
    for source in ranked:
        if _is_derived(source, rig) or rig.is_elsewhere(source.frame):
            continue
        if not any(_is_copy(source, other, rig) for other in (first, *devices, *cut_from)):
            devices.append(source)
    return devices


def _is_derived(source: Source, rig: Rig) -> bool:
    """Whether a topic seems made from others: by its name, or since it is in the base's frame and not a sensor's."""
    return rig.is_base(source.frame) or bool(_DERIVED.search(f"{source.topic.name} {source.frame}".lower()))


def _is_copy(source: Source, other: Source, rig: Rig) -> bool:
    """Whether two topics come from one device, by their frames and where those sit."""
    if source.frame in (other.frame, ""):
        return True
    own, others = (rig.place(each.sensor, each.frame) for each in (source, other))
    if own is None or others is None:
        return source.sensor == other.sensor == "depth" and _share_a_namespace(source, other)
    other_from_own = pose.inverse(others) @ own
    distance = float(np.linalg.norm(other_from_own[:3, 3]))
    if source.sensor == "depth":
        is_cloud = kinds.CLOUD in (source.topic.type, other.topic.type)  # which may have x forward instead of z
        headings = other_from_own[np.ix_((0, 2), (2, 0))].diagonal() if is_cloud else np.zeros(0)
        return distance < _SAME_CAMERA and headings.max(initial=other_from_own[2, 2]) > _SAME_HEADING
    if source.sensor == other.sensor == "laser" and other.view < _ALL_ROUND:
        return distance < _SAME_SCANNER and other_from_own[0, 0] > _SAME_HEADING
    return distance < _SAME_SCANNER


def _share_a_namespace(one: Source, other: Source) -> bool:
    """A camera's driver keeps each stream in a folder of its own namespace, as in NAMESPACE/depth/image_raw."""
    namespaces = (source.topic.name.split("/")[:-2] for source in (one, other))
    return all(ours == theirs for ours, theirs in zip(*namespaces, strict=False))
