"""The map at one moment: all that the map layers and the results are made from."""

from dataclasses import dataclass

from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.outputs import Keyframe


@dataclass(frozen=True, eq=False)
class Edge:
    """A constraint between two keyframes, by their places in the snapshot. Information is 6x6, in body axes."""

    first: int
    second: int
    first_from_second: Pose
    information: Floats
    loop: bool


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Keyframes with their places in `map`. It never changes, so any thread may read it.

    Attributes:
        keyframes: in the order added; a later snapshot of the same map only appends. A keyframe that shows nothing
            new may have lost its points and facets.
        poses: (K, 4, 4) `map_from_base` of each. `map` has z up wherever that is known.
        edges: odometry links and the loop closures that stand.
    """

    keyframes: tuple[Keyframe, ...]
    poses: Floats
    edges: tuple[Edge, ...]
