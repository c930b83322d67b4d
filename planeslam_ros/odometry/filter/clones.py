"""The sliding window: the latest keyframes, as clones in the filter, and the links between them."""

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.filter.state import CORE
from planeslam_ros.odometry.outputs import Link

MIN_LINK_SIGMAS = np.repeat([1e-3, 2e-4], 3)  # m and rad; a keyframe's own view is noisy, which the filter does not see


class KeyframeWindow:
    """Keeps the last `size` keyframes in the filter's first slots, where later measurements still move them.

    Attributes:
        number: the newest keyframe's; -1 before the first.
    """

    def __init__(self, filter_: Eskf, size: int) -> None:
        self._filter = filter_
        self.size = size
        self.number = -1

    @property
    def newest_slot(self) -> int:
        """The newest keyframe's slot."""
        return self.number % self.size

    @property
    def oldest_slot(self) -> int:
        """The oldest keyframe's slot."""
        return max(self.number + 1 - self.size, 0) % self.size

    @property
    def newest_pose(self) -> Pose:
        """The newest keyframe's pose, as it is now estimated."""
        return self._filter.clones[self.newest_slot].copy()

    def add(self) -> tuple[Link, ...]:
        """Clone the base's pose as a keyframe, and marginalise the oldest. Returns the links within the window."""
        self.number += 1
        self._filter.clone(self.newest_slot, self._filter.pose)
        numbers = np.arange(max(self.number + 2 - self.size, 1), self.number + 1)
        earlier, later = (numbers - 1) % self.size, numbers % self.size
        clones = self._filter.clones
        motions = np.linalg.inv(clones[earlier]) @ clones[later]
        informations = np.linalg.inv(self._relative_covariances(earlier, later) + np.diag(MIN_LINK_SIGMAS**2))
        informations = (informations + informations.transpose(0, 2, 1)) / 2
        return tuple(map(Link, numbers.tolist(), motions, informations))

    def _relative_covariances(self, earlier: Ints, later: Ints) -> Floats:
        """Of the pose in each later slot relative to that in the earlier, in the later one's body axes."""
        clones = self._filter.clones
        to_body = clones[later, :3, :3].transpose(0, 2, 1)
        travel = clones[later, :3, 3] - clones[earlier, :3, 3]
        jacobians = np.zeros((len(later), 6, 12))  # by the earlier pose, then by the later
        jacobians[:, :3, 6:9] = jacobians[:, 3:, 9:] = to_body
        jacobians[:, :, :6] = -jacobians[:, :, 6:]
        jacobians[:, :3, 3:6] = np.cross(to_body, travel[:, None])
        entries = (CORE + 6 * np.stack((earlier, later), 1)[..., None] + np.arange(6)).reshape(-1, 12)
        joint = self._filter.covariance[entries[:, :, None], entries[:, None]]
        return jacobians @ joint @ jacobians.transpose(0, 2, 1)
