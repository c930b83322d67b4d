"""All that is learnt about one range sensor from tracking it, and mended in its later observations."""

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.clocks import Source
from planeslam_ros.odometry.outputs import Estimate
from planeslam_ros.odometry.preprocessing.riding import View
from planeslam_ros.odometry.preprocessing.self_filter import SelfFilter
from planeslam_ros.odometry.preprocessing.timing import BeamTiming
from planeslam_ros.odometry.session import Session
from planeslam_ros.sensors.notices import SensorNotices
from planeslam_ros.settings import Settings


class Preprocessor:
    """It outlasts the sessions, since a sensor stays the same when the clock jumps."""

    def __init__(self, source: Source, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        self._history = history
        notices = SensorNotices(notices, *source)
        self._timing = BeamTiming(getattr(settings.of(*source), "timing", "driver"), history, notices)
        self._self_filter = SelfFilter(settings.odometry, notices)
        self._session: int | None = None

    def prepare(self, observation: Observation) -> Observation:
        """The observation with its true times and without the footprint. Its stamp may change."""
        return self._self_filter.crop(self._timing.apply(observation))

    def track(self, observation: Observation, session: Session) -> Estimate:
        """Track a prepared observation without the robot's own parts, and learn from the result."""
        if session.name != self._session:
            self._session = session.name
            self._timing.forget_sweeps()
            self._self_filter.forget_views()
        filtered = self._self_filter.apply(observation)
        estimate = session.track(filtered)
        if self._timing.learn(filtered, estimate):
            session.note_new_timing()
        wheels = self._history.wheels_at(observation.stamp)
        self._self_filter.learn(View(observation, estimate.filter_pose.world_from_base, wheels))
        return estimate
