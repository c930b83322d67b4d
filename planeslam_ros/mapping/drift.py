"""How much of a loop closure's disagreement with odometry is drift, and how much is the closure's own noise.

Most of a link's covariance is the error of its two keyframes against odometry's local map, which cancels from one link
to the next. The pose graph adds it up all the same, so it trusts a long chain of links far too little, and would bend
good odometry to the noise of any closure. The drift is therefore estimated from the disagreement itself (empirical
Bayes): noise alone explains a chi-squared of one for each degree of freedom, and only the excess is drift.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.snapshot import Edge, follows
from planeslam_ros.odometry.outputs import Keyframe

_PLANAR_FREEDOMS, _SPATIAL_FREEDOMS = 3, 6  # degrees of freedom of a closure by a 2D laser, and of any other


class Drift:
    """Weighs closures against the links alone. It reads a graph's keyframes and links as they grow."""

    def __init__(self, keyframes: Sequence[Keyframe], links: Mapping[int, Edge]) -> None:
        self._keyframes = keyframes
        self._links = links
        # For each keyframe, the first of its unbroken chain of links, and its pose in that one's frame.
        self._chained: list[tuple[int, Pose]] = []

    def forget_from(self, k: int) -> None:
        """The link into this keyframe has changed, and later ones may have."""
        del self._chained[k:]

    def weighed(self, closure: Edge) -> Edge:
        """The weighted mean of a closure and of odometry between its ends, if unbroken odometry joins them."""
        self._chain_up_to(closure.second)
        first_root, root_from_first = self._chained[closure.first]
        second_root, root_from_second = self._chained[closure.second]
        if first_root != second_root:
            return closure
        by_odometry = pose.inverse(root_from_first) @ root_from_second
        innovation = pose.to_vector(pose.inverse(closure.first_from_second) @ by_odometry)
        chi2 = float(innovation @ closure.information @ innovation)
        planar = self._keyframes[closure.second].sensor == "laser"
        freedoms = _PLANAR_FREEDOMS if planar else _SPATIAL_FREEDOMS
        noise_share = freedoms / max(chi2, freedoms)
        return replace(
            closure, first_from_second=closure.first_from_second @ pose.from_vector(noise_share * innovation)
        )

    def _chain_up_to(self, last: int) -> None:
        for k in range(len(self._chained), last + 1):
            if k in self._links and follows(self._keyframes[k - 1], self._keyframes[k]):
                root, root_from_previous = self._chained[-1]
                self._chained.append((root, root_from_previous @ self._links[k].first_from_second))
            else:
                self._chained.append((k, np.eye(4)))
