"""The latest keyframes, as anchors of the filter, and the links between them."""

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.odometry.filter import MOVING, Filter
from planeslam_ros.odometry.outputs import Link

# A keyframe's own view is noisy too, which the filter does not see: no link is surer than this, in m and rad.
LEAST_LINK_SIGMAS = np.repeat([1e-3, 2e-4], 3)


class KeyframeWindow:
    """Keeps the last `size` keyframes in the filter's first slots, where later measurements still move them."""

    def __init__(self, filter_: Filter, size: int) -> None:
        self._filter, self.size = filter_, size
        self.number = -1

    @property
    def slot(self) -> int:
        """The newest keyframe's slot."""
        return self.number % self.size

    @property
    def oldest_slot(self) -> int:
        """The oldest keyframe's slot."""
        return max(self.number + 1 - self.size, 0) % self.size

    @property
    def pose(self) -> Pose:
        """The newest keyframe's pose, as it is now estimated."""
        return self._filter.anchors[self.slot].copy()

    def add(self) -> tuple[Link, ...]:
        """Make the base's present pose a keyframe, in the oldest one's place. Returns the window's links."""
        self.number += 1
        self._filter.place(self.slot, self._filter.pose)
        numbers = np.arange(max(self.number + 2 - self.size, 1), self.number + 1)
        before, after = (numbers - 1) % self.size, numbers % self.size
        anchors = self._filter.anchors
        motions = np.linalg.inv(anchors[before]) @ anchors[after]
        informations = np.linalg.inv(self._covariances(before, after) + np.diag(LEAST_LINK_SIGMAS**2))
        informations = (informations + informations.transpose(0, 2, 1)) / 2
        return tuple(map(Link, numbers.tolist(), motions, informations))

    def _covariances(self, before: Ints, after: Ints) -> Floats:
        """Of each later pose relative to the earlier, in the later one's body axes."""
        anchors = self._filter.anchors
        to_body, travel = anchors[after, :3, :3].transpose(0, 2, 1), anchors[after, :3, 3] - anchors[before, :3, 3]
        jacobians = np.zeros((len(after), 6, 12))
        jacobians[:, :3, 6:9] = jacobians[:, 3:, 9:] = to_body
        jacobians[:, :, :6] = -jacobians[:, :, 6:]
        jacobians[:, :3, 3:6] = np.cross(to_body, travel[:, None])
        places = (MOVING + 6 * np.stack((before, after), 1)[..., None] + np.arange(6)).reshape(-1, 12)
        return jacobians @ self._filter.covariance[places[:, :, None], places[:, None]] @ jacobians.transpose(0, 2, 1)
