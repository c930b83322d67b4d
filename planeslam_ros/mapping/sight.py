"""One keyframe as a witness of what was at a place, and its own points as things to look for in others."""

from dataclasses import dataclass, fields

import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.mapping.layers.bodies import on_bodies
from planeslam_ros.mapping.ray_bins import bins_of
from planeslam_ros.mapping.verdicts import measure_things, verdicts_on
from planeslam_ros.odometry.outputs import Keyframe

_OBJECT_BYTES = 8000  # of a Sight beside its tables, with a laser's copy of its rays


@dataclass(frozen=True, eq=False)
class Probes:
    """Points in `map` that are to be looked for, as their own keyframes saw them. All numbers are float32.

    Attributes:
        normals: (N, 3), zero where there is none.
        sizes: (N, 3) the least width and height of the thing that each is on, and the range that it was seen from.
        yielding: (N,) whether a laser's beam with no return may count against each: at first, if it may be on a person.
    """

    points: Floats
    normals: Floats
    sizes: Floats
    yielding: Bools

    @classmethod
    def join(cls, parts: "list[Probes]") -> "Probes":
        """Those of all parts, in order. There must be a part."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Ints | Bools) -> "Probes":
        return Probes(self.points[which], self.normals[which], self.sizes[which], self.yielding[which])


class Sight:
    """A keyframe's rays, ready to be asked. It does not depend on the pose.

    Attributes:
        bytes: about how much memory it takes.
    """

    def __init__(self, keyframe: Keyframe) -> None:
        self._bins = bins_of(keyframe)
        self._bodies = on_bodies(keyframe)
        self.bytes = self._bins.order.nbytes + self._bins.starts.nbytes + self._bodies.nbytes + _OBJECT_BYTES

    def probes(self, map_from_base: Pose, rows: Ints) -> Probes:
        """Some of the keyframe's own points."""
        points, normals = self._bins.ends[rows], self._bins.normals[rows]
        sizes = np.ones((len(points), 3), np.float32)
        sizes[:, 2] = np.linalg.norm(points - self._bins.origin.astype(np.float32), axis=1)
        measure_things(points, sizes, *self._bins)
        motion = map_from_base.astype(np.float32)
        turn = motion[:3, :3].T
        return Probes(points @ turn + motion[:3, 3], normals @ turn, sizes, self._bodies[rows])

    def verdicts(self, map_from_base: Pose, probes: Probes, rows: Ints) -> Floats:
        """For these probes: 1 if it saw them, down to -1 if it saw through them, and 0 if it cannot tell."""
        place = np.array(map_from_base.T, float, order="C")
        return verdicts_on(probes.points, probes.normals, probes.sizes, probes.yielding, rows, place, *self._bins)
