"""What every estimator is: ours, and each paper's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.filter import Filter
from planeslam_ros.odometry.outputs import Degeneracy, Link
from planeslam_ros.odometry.prediction import Predictor
from planeslam_ros.odometry.window import KeyframeWindow
from planeslam_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class Fix:
    """What an estimator says of one frame, beside the pose that it leaves in its filter.

    Attributes:
        observation: deskewed.
        novel: the view holds much that the estimator's map lacks, so it asks for a keyframe.
    """

    observation: Observation
    degeneracy: Degeneracy
    novel: bool = False


class Estimator(ABC):
    """Turns observations into poses.

    Every estimator keeps its pose, velocity and covariance in a Filter, which also integrates the IMU and the wheels
    and gives the links between keyframes. What it measures, and how, is its own.
    """

    def __init__(
        self, settings: Settings, history: MotionHistory, notices: Notices, window: int = 2, extra: int = 0
    ) -> None:
        self.filter = Filter(window + extra)
        self.predictor = Predictor(self.filter, history, settings, notices)
        self.window = KeyframeWindow(self.filter, window)

    @abstractmethod
    def track(self, observation: Observation, planar: bool) -> Fix:
        """Bring the filter to this observation. `planar` holds the base to the plane."""

    def keep(self, fix: Fix) -> tuple[Link, ...]:
        """Make the frame last tracked a keyframe, as the first frame always is. Returns its links."""
        return self.window.add()
