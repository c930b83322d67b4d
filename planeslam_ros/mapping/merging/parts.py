"""The maps that are to be merged, what a user says of them, and what is said of those that cannot be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.layers.vertical import up_direction
from planeslam_ros.mapping.merging.choice import Finding
from planeslam_ros.mapping.snapshot import Snapshot

_MAX_OFFERED = 4  # poses in one line of text


@dataclass(frozen=True)
class RoughPose:
    """Where a user has one frame in another, in metres and radians. Without `z`, the height is to be found."""

    x: float
    y: float
    yaw: float
    z: float | None = None

    @property
    def matrix(self) -> Pose:
        """The pose, at height 0 if it has none."""
        return pose.from_vector(np.array([self.x, self.y, self.z or 0.0, 0.0, 0.0, self.yaw]))


@dataclass(frozen=True, eq=False)
class Part:
    """A map to merge, with its name for messages, and perhaps a rough pose of its origin in the first map's frame."""

    name: str
    snapshot: Snapshot
    rough_pose: RoughPose | None = None


def check_sensors(parts: Sequence[Part]) -> None:
    """Refuse maps that show nothing, or nothing that the others could show too."""
    planar, spatial = [], []
    for part in parts:
        sensors = {keyframe.sensor for keyframe in part.snapshot.keyframes if len(keyframe.points)}
        if not sensors:
            raise PlaneslamError(f"{part.name} holds no points, so nothing can place it; leave it out")
        if sensors == {"laser"}:
            planar.append(part)
        elif "laser" not in sensors:
            spatial.append(part)
    if planar and spatial:
        raise PlaneslamError(
            f"{planar[0].name} is a 2D laser's map and {spatial[0].name} a 3D sensor's, and no closure between the two "
            "can be verified; merge the maps of each kind apart"
        )


def check_level(parts: Sequence[Part]) -> None:
    """Refuse maps that cannot be searched, since that is done as seen from above."""
    for part in parts:
        if up_direction(part.snapshot)[2] < 1.0:
            raise PlaneslamError(
                f"up is not known in {part.name}, as there was no IMU and no floor in view; map it with depth.mount set"
            )


def as_flag(origin: Pose) -> str:
    """A pose as `--pose` takes it."""
    x, y, z, yaw = (round(value, 2) + 0.0 for value in (*origin[:3, 3].tolist(), pose.yaw_of(origin)))
    return f"{x:g},{y:g},{z:g},{yaw:g}"


def refusal(part: Part, number: int, joined: str, finding: Finding, origins: Sequence[Pose]) -> str:
    """Why a map was not joined to those named in `joined`, and what its user can do. Maps are numbered from 1."""
    flags = " or ".join(f"--pose {number}={as_flag(origin)}" for origin in origins[:_MAX_OFFERED])
    any_pose = f"--pose {number}=X,Y,YAW"
    if finding == "ambiguous":
        return f"{part.name} overlaps {joined} ambiguously: it fits in {len(origins)} ways; choose one, as in {flags}"
    if part.rough_pose is not None:
        return f"{part.name} contradicts {joined} at and near the pose given; correct --pose {number}, or add --force"
    if finding == "apart":
        return (
            f"{part.name} does not overlap {joined} in any place that can be verified; give its rough pose, {any_pose}"
        )
    cause = "in too little to be sure" if finding == "slight" else "in some places, and contradicts it in others"
    return f"{part.name} may overlap {joined}, but fits {cause}; give its rough pose, which may be {flags}"
