"""What an aid is: a source of motion beside the range sensor, such as an IMU or wheels."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry.arrays import Pose


@dataclass(frozen=True, eq=False)
class Interval:
    """The time from one frame to the next. At a session's first frame it has no length.

    Attributes:
        planar: the base is held to the plane.
        world_from_previous: the base's pose at the start.
        noise_scale: the factor on the process noise's standard deviations; see `ConsistencyMonitor`.
        aids: the names of those that covered it; none for constant velocity.
    """

    start: float
    end: float
    planar: bool
    world_from_previous: Pose
    noise_scale: float = 1.0
    aids: tuple[str, ...] = ()

    @property
    def seconds(self) -> float:
        """Its length."""
        return self.end - self.start


class Aid(ABC):
    """The first aid that covers an interval propagates the filter over it, and each of the others updates it.

    A new aid is a subclass in a file of its own, and an entry in `Propagator.aids`.
    """

    name: str

    @abstractmethod
    def begin_frame(self, observation: Observation, planar: bool, first: bool) -> None:
        """Called at every frame, before the filter moves. `first` is true at a session's first."""

    @abstractmethod
    def propagate(self, interval: Interval) -> bool:
        """Move the filter over the interval. Returns False, and moves nothing, if this aid does not cover it."""

    def update(self, interval: Interval) -> bool:
        """Correct what another aid has predicted. Returns whether this one covers the interval."""
        return False

    def skip_frame(self) -> None:  # noqa: B027 (an aid that remembers nothing of the last frame has nothing to do)
        """Called for a frame to which an estimator has moved the filter by its own means."""
