"""The map at one moment: all that the map layers and the results are made from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.outputs import FRAME, Keyframe

LEVER_WEIGHTS = np.repeat([1.0, 25.0], 3)
"""Turn a pose's six variances into m^2, for a point on a lever of 5 m: about the distance to a room's walls."""

_FREE_INFORMATION = 1e-4  # 1/m^2 or 1/rad^2 along a direction that an edge leaves free: 100 m, or any angle


@dataclass(frozen=True, eq=False)
class Edge:
    """A constraint between two keyframes, by their places in the snapshot. Information is 6x6, in body axes."""

    first: int
    second: int
    first_from_second: Pose
    information: Floats
    loop: bool

    @cached_property
    def covariance(self) -> Floats:
        """The inverse of the information; very large, but finite, along free directions."""
        values, axes = np.linalg.eigh(self.information)
        return (axes / (np.maximum(values, 0.0) + _FREE_INFORMATION)) @ axes.T

    @cached_property
    def lever_variance(self) -> float:
        """The covariance as one number: the variance, in m^2, of a point some metres from the keyframe."""
        return float(self.covariance.diagonal() @ LEVER_WEIGHTS)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Keyframes with their places in `map`. It never changes, so any thread may read it.

    Attributes:
        keyframes: in the order added; a later snapshot of the same map only appends. A keyframe that shows nothing
            new may have lost its points and facets.
        poses: (K, 4, 4) `map_from_base` of each. `map` has z up wherever that is known.
        edges: odometry links and the loop closures that are inliers.
        inherited: how many keyframes, from the first on, came from a stored map. Their frames are not this run's.
        unlocated: the keyframes whose frames have no place in `map`, since the robot was not localised then.
    """

    keyframes: tuple[Keyframe, ...]
    poses: Floats
    edges: tuple[Edge, ...]
    inherited: int = 0
    unlocated: frozenset[int] = frozenset()

    @property
    def loop_closures(self) -> int:
        """How many of this run's closures are inliers."""
        return sum(edge.loop and edge.second >= self.inherited for edge in self.edges)

    def frames(self) -> np.ndarray:
        """The FRAME records of this run, row for row with the trajectory."""
        return _joined([self.keyframes[k].frames for k in self._located()])

    def odometry(self) -> Floats:
        """(N, 8) rows of stamp and pose in `odom`, as they were known live."""
        frames = _joined([keyframe.frames for keyframe in self.keyframes[self.inherited :]])
        return np.column_stack((frames["stamp"], frames["odom_from_base"]))

    def trajectory(self) -> Floats:
        """(N, 8) rows of stamp and pose in `map`. What a link has changed by is spread over the frames along it."""
        located = self._located()
        frames = self.frames()
        by_previous = self._as_first_linked()
        ends = np.array([[pose.to_row(by_previous.get(k, self.poses[k])), pose.to_row(self.poses[k])] for k in located])
        ends = np.repeat(ends.reshape(-1, 2, 7), [len(self.keyframes[k].frames) for k in located], axis=0)
        # Each frame's pose by way of the keyframe before it and by way of its own, blended by the time between them.
        early, late = (_composed(ends[:, end], frames["keyframe_from_base"].astype(float)) for end in (0, 1))
        early[:, 3:] *= np.copysign(1.0, (early[:, 3:] * late[:, 3:]).sum(1, keepdims=True))
        rows = early + frames["share"][:, None] * (late - early)
        rows[:, 3:] /= np.copysign(np.linalg.norm(rows[:, 3:], axis=1, keepdims=True), rows[:, 6:])
        return np.column_stack((frames["stamp"], rows))

    def _located(self) -> list[int]:
        return [k for k in range(self.inherited, len(self.keyframes)) if k not in self.unlocated]

    def _as_first_linked(self) -> dict[int, Pose]:
        """Where each keyframe would be by the one before it and by the link that its frames agree with."""
        places = {}
        for edge in self.edges:
            previous, keyframe = self.keyframes[edge.first], self.keyframes[edge.second]
            if not edge.loop and keyframe.links and follows(previous, keyframe):
                places[edge.second] = self.poses[edge.first] @ keyframe.links[-1].previous_from_base
        return places


def follows(previous: Keyframe, keyframe: Keyframe) -> bool:
    """Whether the two are neighbours in one session."""
    return (previous.session, previous.number + 1) == (keyframe.session, keyframe.number)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, FRAME), *parts])


def _composed(a_from_b: Floats, b_from_c: Floats) -> Floats:
    """The products of two tables of `x y z qx qy qz qw`."""
    axis, scalar = a_from_b[:, 3:6], a_from_b[:, 6:]
    other_axis, other_scalar = b_from_c[:, 3:6], b_from_c[:, 6:]
    shift = b_from_c[:, :3]
    return np.hstack(
        (
            a_from_b[:, :3] + shift + 2 * np.cross(axis, np.cross(axis, shift) + scalar * shift),
            scalar * other_axis + other_scalar * axis + np.cross(axis, other_axis),
            scalar * other_scalar - (axis * other_axis).sum(1, keepdims=True),
        )
    )
