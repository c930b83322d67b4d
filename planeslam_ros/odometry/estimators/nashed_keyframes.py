"""Carries what the window of Nashed et al. learns of its earlier poses to the map (III-C)."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.odometry.estimators.nashed_window import POSES, Node
from planeslam_ros.odometry.outputs import Link


@dataclass(frozen=True, eq=False)
class AttachedKeyframe:
    """A keyframe that moves with a pose of the window. `links` holds the link to it, unless it is the first."""

    node: Node
    node_from_base: Pose
    links: tuple[Link, ...]

    @property
    def world_from_base(self) -> Pose:
        """As the window has it now."""
        return self.node.world_from_base @ self.node_from_base


class RevisedKeyframes:
    """The keyframes that the window can still move, and the one before them."""

    def __init__(self) -> None:
        self._keyframes: deque[AttachedKeyframe] = deque()

    @property
    def newest_pose(self) -> Pose:
        """The newest keyframe's pose, as the window has it now."""
        return self._keyframes[-1].world_from_base

    def add(self, world_from_base: Pose, links: tuple[Link, ...], nodes: Sequence[Node]) -> tuple[Link, ...]:
        """Attach a keyframe to the last of the window's nodes. Returns its own link, after the revised earlier ones."""
        keyframes, node = self._keyframes, nodes[-1]
        keyframes.append(AttachedKeyframe(node, pose.inverse(node.world_from_base) @ world_from_base, links))
        revised = tuple(
            replace(later.links[-1], previous_from_base=pose.inverse(earlier.world_from_base) @ later.world_from_base)
            for earlier, later in pairwise(keyframes)
        )
        while len(keyframes) > POSES or (len(keyframes) > 1 and keyframes[1].node not in nodes):
            keyframes.popleft()
        return revised
