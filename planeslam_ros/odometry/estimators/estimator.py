"""What every estimator is: ours, and each paper's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.filter import cabin, zero_velocity
from planeslam_ros.odometry.filter.aid import Interval
from planeslam_ros.odometry.filter.clones import KeyframeWindow
from planeslam_ros.odometry.filter.consistency import IMU_NAME, ConsistencyMonitor
from planeslam_ros.odometry.filter.eskf import Eskf
from planeslam_ros.odometry.filter.propagation import Propagator
from planeslam_ros.odometry.matching.deskew import Deskewer
from planeslam_ros.odometry.outputs import Degeneracy, Link, RegisteredPose
from planeslam_ros.settings import Settings

MIN_WINDOW = 2  # keyframes, the ends of one link: for an estimator that smooths none


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """What an estimator says of one frame, beside the pose that it leaves in its filter.

    Attributes:
        view: the observation, deskewed.
        novel: it holds much that the estimator's map lacks, so it asks for a keyframe.
        landmarks: the landmark that each of its facets lies on, or -1; None for an estimator that has none.
        registered: None for an estimator that keeps no local map, and for a frame that was not used.
        textured: shape left some direction free, and texture fills all such.
    """

    view: Observation
    interval: Interval
    degeneracy: Degeneracy
    novel: bool = False
    landmarks: Ints | None = None
    registered: RegisteredPose | None = None
    textured: bool = False


class Estimator(ABC):
    """Turns observations into poses.

    Every estimator keeps its pose, velocity and covariance in the filter, which also integrates the IMU and the wheels
    and gives the links between keyframes. What it measures, and how, is its own.

    Attributes:
        was_free: what the range sensor left free at the previous frame.
    """

    def __init__(
        self, settings: Settings, history: MotionHistory, notices: Notices, window: int = MIN_WINDOW, own_slots: int = 0
    ) -> None:
        """`own_slots` are for the estimator's own clones, and follow those of the window's keyframes."""
        self.filter = Eskf(window + own_slots)
        self.window = KeyframeWindow(self.filter, window)
        self.monitor = ConsistencyMonitor(self.filter, settings.imu.enabled, notices)
        self.propagator = Propagator(self.filter, self.monitor, history, settings, notices)
        self.was_free = Degeneracy(np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(3))
        self._deskewer = Deskewer(notices)

    @abstractmethod
    def track(self, observation: Observation, planar: bool) -> TrackedFrame:
        """Bring the filter to this observation. `planar` holds the base to the plane."""

    def add_keyframe(self, frame: TrackedFrame) -> tuple[Link, ...]:
        """Make the frame last tracked a keyframe, as the first frame always is. Returns its links."""
        return self.window.add()

    def end_frame(self, frame: TrackedFrame) -> None:
        """Make the frame last tracked the previous one."""
        self.filter.clone(self.filter.previous_slot, self.filter.pose)
        self.was_free = frame.degeneracy

    def deskew(self, observation: Observation, interval: Interval, twist: Floats | None = None) -> Observation:
        """The observation as of its stamp: by the gyro if that is trusted, and by this twist or the predicted one."""
        if not observation.is_swept:
            return observation
        twist = self.propagator.twist()[0] if twist is None else twist
        imu_samples = self.propagator.imu.samples if self.monitor.is_consistent else None
        return self._deskewer.deskew(observation, twist, imu_samples, aided=bool(interval.aids))

    def bound_blind_drift(self, interval: Interval, free: Degeneracy) -> None:
        """Keep a base from drifting off for ever along a free direction. One that has wheels cannot."""
        if not interval.aids:
            self.propagator.constant_velocity.keep_mean_velocity(interval, free)
        elif interval.aids == (IMU_NAME,) and len(free.translations):
            if self.monitor.in_lift:
                cabin.update(self.filter, free.translations @ self.filter.rotation.T)
            else:
                zero_velocity.update(self.filter)
