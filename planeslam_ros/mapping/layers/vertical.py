"""Which way is up in a map, and which surfaces count as level or upright."""

import numpy as np

from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.snapshot import Snapshot

MIN_LEVEL_NORMAL_Z = 0.9  # a surface within 26 degrees of level faces up, which allows for ramps and noisy normals
MAX_UPRIGHT_NORMAL_Z = 0.3  # one within 17 degrees of upright is like a wall; a looser limit takes in rounded edges
_MIN_IMAGE_UP_Z = 0.5  # cosine of 60 degrees; if the images' mean up is farther from z, z cannot be up


def up_direction(snapshot: Snapshot) -> Floats:
    """The best guess of up in `map`: z, unless the map is in the frame of a camera that never learnt where up is."""
    z = np.array([0.0, 0.0, 1.0])
    if not snapshot.keyframes or any(frame.up is not None or frame.sensor != "depth" for frame in snapshot.keyframes):
        return z
    image_ups = [
        -placed[:3, :3] @ frame.base_from_sensor[:3, 1]
        for frame, placed in zip(snapshot.keyframes, snapshot.poses, strict=True)
    ]
    mean = np.mean(image_ups, axis=0)
    length = float(np.linalg.norm(mean))
    return z if mean[2] >= _MIN_IMAGE_UP_Z * length else mean / length
