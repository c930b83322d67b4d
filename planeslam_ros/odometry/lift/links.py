"""The links between the keyframes that mapping gets. A ride is one link, whatever keyframes odometry made in it."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.lift.detector import Ride
from planeslam_ros.odometry.outputs import Link

SCALE_SIGMA = 0.01  # share of the height, by the accelerometer's scale; it is the same error in every ride
UP_SIGMA = 0.005  # rad by which the estimate of up is off the shaft, through the accelerometer's bias


class LinkChain:
    """Numbers the keyframes that are sent, and joins the links of those that are withheld.

    Attributes:
        number: that of the last keyframe sent; -1 before the first.
    """

    def __init__(self) -> None:
        self.number = -1
        self._skipped = 0  # by how much the window's numbers are ahead
        self._arrival: Link | None = None  # the last one that left a cabin; it and those before are not revised
        self._withheld: Link | None = None  # from the last keyframe sent to the window's newest

    def from_last_sent(self, newest_from_base: Pose) -> Pose:
        """A pose relative to the last keyframe sent, from that relative to the window's newest."""
        return newest_from_base if self._withheld is None else self._withheld.previous_from_base @ newest_from_base

    def withhold(self, links: tuple[Link, ...]) -> None:
        """Take the window's links at a keyframe that is not sent."""
        self._withheld = joined(self._withheld, links[-1])
        self._skipped += 1

    def send(self, links: tuple[Link, ...], ride: Ride | None) -> tuple[Link, ...]:
        """The links of the next keyframe, from the window's at it and from the ride that it ends."""
        self.number += 1
        if self._withheld is not None or ride is not None:
            link = joined(self._withheld, links[-1])
            self._arrival = link if ride is None else _raised(link, ride)
            self._withheld = None
        if self._arrival is None:
            return links
        arrival = self._arrival
        since = (arrival if link.number == arrival.number else link for link in links if link.number >= arrival.number)
        return tuple(map(self._renumbered, since))

    def _renumbered(self, link: Link) -> Link:
        return Link(link.number - self._skipped, link.previous_from_base, link.information)


def joined(first: Link | None, second: Link) -> Link:
    """Two successive links as one, which has the second's number."""
    if first is None:
        return second
    carry = pose.adjoint(pose.inverse(second.previous_from_base))
    covariance = carry @ np.linalg.inv(first.information) @ carry.T + np.linalg.inv(second.information)
    return _link(second.number, first.previous_from_base @ second.previous_from_base, covariance)


def _raised(link: Link, ride: Ride) -> Link:
    height = float(ride.heights[-1])
    along = np.outer(ride.up, ride.up)
    covariance = np.linalg.inv(link.information)
    covariance[:3, :3] += (ride.sigma**2 + (SCALE_SIGMA * height) ** 2) * along
    covariance[:3, :3] += (UP_SIGMA * height) ** 2 * (np.eye(3) - along)
    return _link(link.number, link.previous_from_base @ pose.make(np.eye(3), height * ride.up), covariance)


def _link(number: int, previous_from_base: Pose, covariance: Floats) -> Link:
    information = np.linalg.inv(covariance)
    return Link(number, previous_from_base, (information + information.T) / 2)
